"""What an algorithm is told at each epoch, and what it answers."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax.clocks import Clocks
from tsjax.engine._weights import cap, inverse_weights


class Epoch(eqx.Module):
    """One epoch's readings, after the driver has dealt with gaps and faults.

    Time is in steps, and phase in a unit near the steadiest clock's noise over one step, so
    everything is of order one. Nothing is NaN.

    Attributes:
        clocks: the algorithm's clocks, in these units.
        dt: the length of a step, in seconds.
        increments: each clock's change since its last accepted reading, less what the scale
            has advanced in between. Zero for a clock that is not `read`.
        expected: the increments that `rates` predicted.
        rates: each clock's rate against the scale, as the driver has learnt it.
        span: steps since each clock's last accepted reading.
        age: how many increments the rate rests on; infinite where `Clocks` gave it.
        read: the clock has a reading, and the guard accepts it.
        linked: the reading also continues the last one, so its increment means something.
        usable: the clock's offset and rate are known, so it may have weight.
        first: the scale has not started before this epoch.
        complete: known at trace time: no reading of the run is, or ever was, missing or dropped.
    """

    clocks: Clocks
    dt: Float[Array, ""]
    increments: Float[Array, " clocks"]
    expected: Float[Array, " clocks"]
    rates: Float[Array, " clocks"]
    span: Float[Array, " clocks"]
    age: Float[Array, " clocks"]
    read: Bool[Array, " clocks"]
    linked: Bool[Array, " clocks"]
    usable: Bool[Array, " clocks"]
    first: Bool[Array, ""]
    max_weight: Float[Array, ""] | None
    complete: bool = eqx.field(static=True)

    @property
    def errors(self) -> Float[Array, " clocks"]:
        """Each clock's prediction error, plus the advance of the scale that they all share."""
        return jnp.where(self.read, self.increments - self.expected, 0)

    @property
    def fresh(self) -> Bool[Array, " clocks"]:
        """Linked clocks whose rate is unknown: this increment is the first word of it."""
        return self.linked & (self.age == 0)

    @property
    def measured(self) -> Bool[Array, " clocks"]:
        """Linked clocks whose increment could be predicted."""
        return self.linked & (self.age > 0)

    def steps(self, seconds: Float[Array, ""] | float | None) -> Float[Array, ""]:
        """A positive duration, in steps. `None` is one step."""
        seconds = self.dt if seconds is None else seconds
        return jnp.where(seconds > 0, seconds / self.dt, jnp.nan).astype(self.dt.dtype)

    def weights(self, variances: Float[Array, " clocks"]) -> Float[Array, " clocks"]:
        """Weights ∝ 1/`variances` on the usable clocks, under the guard's cap, summing to one."""
        return self.cap(inverse_weights(variances, self.usable))

    def cap(self, weights: Float[Array, " clocks"]) -> Float[Array, " clocks"]:
        return weights if self.max_weight is None else cap(weights, self.max_weight, self.usable)


class Step(eqx.Module):
    """An algorithm's answer for one epoch, in the units of its `Epoch`.

    Attributes:
        advance: the change of scale − reference.
        weights: each clock's share of it.
        corrections: estimated minus measured offset, from filters that model measurement noise.
        info: anything that `finish` needs.
    """

    advance: Float[Array, "*epochs"]
    weights: Float[Array, "*epochs clocks"]
    corrections: Float[Array, "*epochs clocks"] | None = None
    info: Any = None
