"""The one-state Kalman time scale (Wu et al. 2016, section 3)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import Numbers, duration
from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._kalman import Estimate
from tsjax.clocks import Clocks, has_term, or_zero
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, MeanRates, Step


class PhaseFilter(NamedTuple):
    estimate: Estimate
    learnt: MeanRates
    # Whether every clock has been usable at every epoch.
    unbroken: Bool[Array, ""]


def phase_filter(size: int) -> PhaseFilter:
    zero = jnp.zeros(size)
    estimate = Estimate(zero[None], jnp.zeros((1, size, 1, size)))
    return PhaseFilter(estimate, MeanRates(zero, zero), jnp.array(True))


def with_rates(
    state: PhaseFilter, epoch: Epoch, weights: Float[Array, " clocks"]
) -> tuple[PhaseFilter, Epoch]:
    """Move the phases by their rates, and tell the update which of those count as known.

    The paper predicts no rates, so its estimates lag behind clocks that have one. That is
    harmless until the set of clocks changes. From then on the rates are predicted, and the
    estimates start again from the last readings. Under a guard with a memory, which moves the
    weights, they are predicted from the start.
    """
    learnt = state.learnt.after(epoch, weights)
    unbroken = state.unbroken & epoch.usable.all() & (epoch.stand_in is None)
    given = jnp.where(epoch.first, 0, or_zero(epoch.clocks.frequency) + jnp.zeros_like(weights))
    mean, rates, age = state.estimate.mean, given - weights @ given, jnp.full_like(given, jnp.inf)
    if not epoch.complete:
        mean = jnp.where(state.unbroken & ~unbroken, 0, mean)
        rates, age = jnp.where(unbroken, rates, learnt.rates), jnp.where(unbroken, age, epoch.age)
    moved = PhaseFilter(state.estimate._replace(mean=mean + rates), learnt, unbroken)
    return moved, dataclasses.replace(epoch, age=age)


class OneState(AbstractAlgorithm):
    """A Kalman filter on the phases alone, steadiest at the averaging time `tv`.

    Without measurement noise the gain has a closed form, with weights ∝ 1/Q (equations 44 and
    45), and a step costs O(N). With `clocks.wpm` the full filter runs. `weights` are each clock's
    share of a step, from the gain (24).

    Args:
        clocks: the noise model.
        tv: the virtual sampling interval Tv, in seconds. `None` is the real one.
        guard: handles outliers and steps, and caps the weights.

    Examples:
        >>> clocks = Clocks(wfm=[5e-25, 5e-25, 4.8e-23], rwfm=[3e-35, 3e-35, 1e-36])
        >>> OneState(clocks, tv=100 * 86400)(jnp.zeros((1, 3)), dt=14400).weights.round(4)
        Array([[0.0816, 0.0816, 0.8367]], dtype=float64)
    """

    clocks: Clocks
    tv: Float[Array, ""] | None
    guard: Guard | None

    def __init__(
        self, clocks: Clocks, tv: Numbers | None = None, *, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        self.tv = None if tv is None else duration("tv", tv)
        self.guard = guard

    def init(self, clocks: Clocks) -> PhaseFilter | None:
        return phase_filter(len(clocks)) if has_term(clocks, "wpm") else None

    def step(self, state: PhaseFilter | None, epoch: Epoch) -> tuple[PhaseFilter | None, Step]:
        q = epoch.covariance(lambda clocks: clocks.phase_variance(epoch.steps(self.tv)))  # (44)
        weights = epoch.weights(q)  # (45)
        if state is None:
            return None, Step(weights @ epoch.errors, weights)  # (1), (18)

        state, epoch = with_rates(state, epoch, weights)
        estimate = kalman.predict(state.estimate, q, epoch)  # (13), (14)
        estimate, step, _ = kalman.update(estimate, epoch, weights)  # (15) to (18), (24)
        # P grows without bound in the common phase, which the gain does not depend on (35).
        common = kalman.common_covariance(estimate.covariance, weights)
        return state._replace(estimate=kalman.without_common(estimate, common)), step

    def _take_over(
        self, state: PhaseFilter | None, old: Clocks, new: Clocks, drift: Float[Array, " clocks"]
    ) -> PhaseFilter | None:
        if state is not None or not has_term(new, "wpm"):
            return state
        return phase_filter(len(new))._replace(unbroken=jnp.array(False))
