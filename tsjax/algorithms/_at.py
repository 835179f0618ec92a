"""AT1 and AT2: weighted means that learn their weights from prediction errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.arrays import divide, root
from tsjax._base.checks import Numbers, duration, positive
from tsjax._base.units import DAY
from tsjax.clocks import (
    Clocks,
    or_zero,
    step_variance,
    white_noise,
    zeros_for,
)
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step

# AT2 looks for a frequency step in about this many prediction errors.
_RUN = 8


class _Clocks(NamedTuple):
    rates: Float[Array, " clocks"]
    # The mean squared prediction error e², over the model's, so that it has no unit.
    level: Float[Array, " clocks"]
    rate_variance: Float[Array, " clocks"]
    # A running mean of prediction errors, in which a frequency step shows.
    trend: Float[Array, " clocks"]


def _start(clocks: Clocks) -> _Clocks:
    zero = zeros_for(clocks)
    return _Clocks(zero + or_zero(clocks.frequency), zero + 1, zero, zero)


def _noise(clocks: Clocks) -> Float[Array, " clocks"]:
    return step_variance(clocks, readings=2)


def _average(
    state: _Clocks, epoch: Epoch, variance: Float[Array, " clocks"], memory: Float[Array, ""]
) -> tuple[Step, Float[Array, " clocks"], Float[Array, " clocks"]]:
    """The basic equation (1). Returns also each clock's prediction error, and the new levels."""
    weights = epoch.weights(variance)
    errors = epoch.increments - jnp.where(epoch.first, 0, epoch.span * state.rates)
    advance = weights @ errors
    errors = jnp.where(epoch.linked, errors - advance, 0)
    # A clock looks better than it is against a scale that holds it, by 1 − w in variance.
    observed = divide(errors**2, (1 - weights) * epoch.span * _noise(epoch.clocks))
    own = epoch.measured if epoch.stand_in is None else epoch.measured & ~epoch.stand_in
    gain = jnp.where(own & (weights < 1), 1 / (1 + epoch.steps(memory) / epoch.span), 0)
    return Step(advance, weights), errors, state.level + gain * (observed - state.level)


class AT1(AbstractAlgorithm):
    """NIST's AT1, after published descriptions: weights ∝ 1/e², and exponential rate filters.

    `weights` are each clock's share of a step, as in the basic equation (1).

    Args:
        clocks: the noise model. It gives the first weights, and the length of each rate filter.
        memory: the time over which e² is averaged, in seconds.
        guard: handles outliers and steps, and caps the weights.
    """

    clocks: Clocks
    memory: Float[Array, ""]
    guard: Guard | None

    def __init__(
        self, clocks: Clocks, *, memory: Numbers = 20 * DAY, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        self.memory = duration("memory", memory)
        self.guard = guard

    def init(self, clocks: Clocks) -> _Clocks:
        return _start(clocks)

    def step(self, state: _Clocks, epoch: Epoch) -> tuple[_Clocks, Step]:
        clocks = epoch.clocks
        step, errors, level = _average(state, epoch, state.level * _noise(clocks), self.memory)
        # 1/(m + 1), for m = (√(1/3 + 4 τmin²/3) − 1)/2 and τmin² = 3 q1/q2, safe at q2 = 0.
        white, walk = white_noise(clocks), clocks.rwfm
        gain = divide(2 * root(walk), root(walk / 3 + 4 * white) + root(walk))
        # A young rate is a plain mean of the increments so far.
        gain = jnp.minimum(jnp.maximum(gain * epoch.span, 1 / (epoch.age + 1)), 1)
        return state._replace(rates=state.rates + gain * errors / epoch.span, level=level), step


class AT2(AbstractAlgorithm):
    """NIST's AT2, after published descriptions: AT1 with a Kalman filter on each rate.

    A run of prediction errors of one sign is a frequency step. It raises the variance of that
    clock's rate, which lowers its weight until the rate is known again. `weights` are each clock's
    share of a step.

    Args:
        clocks: the noise model.
        memory: the time over which e² is averaged, in seconds.
        threshold: the size of such a run, in standard deviations, that counts as a step.
        guard: handles outliers and steps, and caps the weights.
    """

    clocks: Clocks
    memory: Float[Array, ""]
    threshold: Float[Array, ""]
    guard: Guard | None

    def __init__(
        self,
        clocks: Clocks,
        *,
        memory: Numbers = 20 * DAY,
        threshold: Numbers = 4.0,
        guard: Guard | None = None,
    ) -> None:
        self.clocks = clocks
        self.memory = duration("memory", memory)
        self.threshold = positive("threshold", threshold)
        self.guard = guard

    def init(self, clocks: Clocks) -> _Clocks:
        return _start(clocks)

    def step(self, state: _Clocks, epoch: Epoch) -> tuple[_Clocks, Step]:
        span, p = epoch.span, state.rate_variance
        noise = state.level * _noise(epoch.clocks)
        step, errors, level = _average(state, epoch, noise + p, self.memory)
        measured, scatter = errors / span, noise / span

        trend = jnp.where(epoch.measured, state.trend + (measured - state.trend) / _RUN, 0)
        stepped = trend**2 > self.threshold**2 * (scatter + p) / (2 * _RUN - 1)
        p = jnp.where(stepped, p + (_RUN * trend) ** 2, p)

        gain = jnp.where(epoch.measured, p / (p + scatter), epoch.fresh)
        p = jnp.where(epoch.fresh, scatter, (1 - gain) * p) + epoch.clocks.rwfm * ~epoch.first
        level = jnp.where(stepped, state.level, level)
        return _Clocks(state.rates + gain * measured, level, p, jnp.where(stepped, 0, trend)), step
