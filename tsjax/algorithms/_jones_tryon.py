"""The Jones-Tryon Kalman filter, and its reductions."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._priors import prior, with_new_drifts
from tsjax.algorithms._reductions import brown, greenhall, greenhall_weights
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step

_REDUCTIONS = (None, "greenhall", "brown", "combined")


class JonesTryon(AbstractAlgorithm):
    """A Kalman filter on the phase, frequency and perhaps drift of every clock.

    `weights` are each clock's share of a step, from the gain as in equation 24.

    Args:
        clocks: the noise model.
        states: 2, or 3 to estimate drift too.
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
            raise ValueError(f"`states` must be 2 or 3, not {self.states!r}.")
        if self.reduction not in _REDUCTIONS:
            raise ValueError(f"`reduction` must be one of {_REDUCTIONS}, not {self.reduction!r}.")

    def init(self, clocks: Clocks) -> kalman.Estimate:
        return prior(clocks, self.states)

    def step(self, state: kalman.Estimate, epoch: Epoch) -> tuple[kalman.Estimate, Step]:
        weights = epoch.weights(epoch.clocks.phase_variance() + or_zero(epoch.clocks.wpm))
        noise = kalman.process_noise(epoch.clocks, self.states)
        predicted = kalman.predict(state, noise, epoch)  # (13), (14)
        if self.states == 3 and epoch.clocks.drift is None:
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

    def _needs_float64(self) -> bool:
        return self.states == 3 or self.reduction in (None, "brown")
