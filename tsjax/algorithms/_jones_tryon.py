"""The Jones-Tryon Kalman filter, and its reductions."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.errors import InputError
from tsjax._base.whitening import whitening
from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._kalman import Estimate, differences
from tsjax.clocks import (
    Clocks,
    build_covariance,
    has_term,
    or_zero,
    process_noise,
    step_variance,
    zeros_for,
)
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step

_REDUCTIONS = (None, "greenhall", "brown", "combined")
# An unknown drift may move the rate by ten times the clock's noise in a single step.
_DRIFT_PRIOR = 10.0**2


class JonesTryon(AbstractAlgorithm):
    """A Kalman filter on the phase, frequency and perhaps drift of every clock.

    `weights` are each clock's share of a step, from the gain as in equation 24.

    Args:
        clocks: the noise model.
        states: 2, or 3 to estimate drift too. The model's `drift_error` is then its prior.
        reduction: what is done about the covariance of the unobservable common state.
            `None` and `"brown"` (the GPS composite clock) give a scale that follows the clock
            that is best in the long term. `"greenhall"` (Kred) and `"combined"` give one that is
            also steady in the short term.
        guard: handles outliers and steps, and caps the weights.
    """

    clocks: Clocks
    _: dataclasses.KW_ONLY
    states: int = eqx.field(static=True, default=2)
    reduction: str | None = eqx.field(static=True, default=None)
    guard: Guard | None = None

    def __check_init__(self) -> None:
        if self.states not in (2, 3):
            raise InputError(f"`states` must be 2 or 3, not {self.states!r}.")
        if self.reduction not in _REDUCTIONS:
            raise InputError(f"`reduction` must be one of {_REDUCTIONS}, not {self.reduction!r}.")

    def init(self, clocks: Clocks) -> kalman.Estimate:
        return prior(clocks, self.states)

    def step(self, state: kalman.Estimate, epoch: Epoch) -> tuple[kalman.Estimate, Step]:
        weights = epoch.weights(epoch.covariance(step_variance))
        noise = epoch.covariance(partial(process_noise, states=self.states))
        predicted = kalman.predict(state, noise, epoch)  # (13), (14)
        if (
            self.states == 3
            and epoch.clocks.drift is None
            and not has_term(epoch.clocks, "drift_error")
        ):
            predicted = with_new_drifts(predicted, epoch, weights)
        # Even without a reduction the common part goes: it would only cost digits as it grew.
        common = kalman.common_covariance(predicted.covariance, weights)
        if self.reduction in ("brown", "combined"):
            exact = brown(jax.lax.stop_gradient(predicted.covariance))
            common = jnp.where(jnp.isfinite(exact).all(), exact, common)
        predicted = kalman.without_common(predicted, common)
        estimate, step, _ = kalman.update(predicted, epoch, weights)  # (15) to (18)
        if self.reduction in ("greenhall", "combined"):
            estimate = greenhall(estimate, greenhall_weights(predicted, epoch, step))
        return estimate, step

    def _take_over(
        self, state: Estimate, old: Clocks, new: Clocks, drift: Float[Array, " clocks"]
    ) -> Estimate:
        return state._replace(mean=state.mean.at[2:].add(-drift))

    def _needs_float64(self) -> bool:
        return self.states == 3 or self.reduction in (None, "brown")


def prior(clocks: Clocks, states: int) -> Estimate:
    """Rates that `clocks` gives are exact. The driver has the others learnt from the readings."""
    size, zero = len(clocks), zeros_for(clocks)
    mean = jnp.stack([zero, zero + or_zero(clocks.frequency), zero])
    covariance = jnp.zeros((states, size, states, size), zero.dtype)
    if states == 3 and has_term(clocks, "drift_error"):
        doubt = build_covariance(clocks, lambda part: or_zero(part.drift_error) ** 2)
        covariance = covariance.at[2, :, 2].set(doubt.matrix())
    return Estimate(mean[:states], covariance)


def with_new_drifts(estimate: Estimate, epoch: Epoch, weights: Float[Array, " clocks"]) -> Estimate:
    """A clock that starts afresh has the ensemble's drift, give or take a wide prior.

    A prior about zero would be news of the common drift, and would pull the whole scale.
    """
    new = epoch.read & ~epoch.linked & (epoch.first | (epoch.age == 0))
    take = jnp.where(new[:, None], weights, jnp.eye(len(new), dtype=weights.dtype))
    mean, p = estimate
    p = p.at[2].set(jnp.tensordot(take, p[2], 1))
    p = p.at[:, :, 2].set(p[:, :, 2] @ take.T)
    p = p.at[2, :, 2].add(jnp.diag(new * _DRIFT_PRIOR * epoch.clocks.phase_variance()))
    return Estimate(mean.at[2].set(take @ mean[2]), p)


def greenhall_weights(predicted: Estimate, epoch: Epoch, step: Step) -> Float[Array, " clocks"]:
    """`a ∝ Pxx⁻¹ 1`. An update leaves that unchanged, and the predicted Pxx is never singular."""
    if not has_term(epoch.clocks, "wpm"):
        return step.weights
    among = epoch.measured & epoch.usable
    best = differences(predicted.covariance[0, :, 0], among)[2]
    return jnp.where(among.any(), best, step.weights)


def greenhall(estimate: Estimate, a: Float[Array, " clocks"]) -> Estimate:
    """`P ← S P Sᵀ`, where S takes the mean `a` off the phases."""
    p = estimate.covariance
    p = p.at[0].add(-jnp.tensordot(a, p[0], 1))
    p = p.at[:, :, 0].add(-(p[:, :, 0] @ a)[..., None])
    return estimate._replace(covariance=p)


def brown(
    covariance: Float[Array, "states clocks states clocks"],
) -> Float[Array, "states states"]:
    """`(Bᵀ P⁻¹ B)⁻¹`, or NaN where P is singular."""
    states, size = covariance.shape[:2]
    b = jnp.repeat(jnp.eye(states, dtype=covariance.dtype), size, axis=0)
    half = whitening(covariance.reshape(len(b), -1)) @ b
    root = whitening(half.T @ half)
    return root.T @ root
