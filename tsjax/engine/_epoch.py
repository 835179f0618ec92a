"""What an algorithm is told at each epoch, and what it answers."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide
from tsjax._base.jax import meshes
from tsjax.clocks import Clocks, Covariance, build_covariance

_FEW = 16


class Epoch(eqx.Module):
    """One epoch's readings, after the driver has dealt with gaps and faults.

    Time is in steps, and phase in a unit near the steadiest clock's noise over one step, so
    everything is of order one. Nothing is NaN. That `unit` is a power of two, which jumps as the
    model changes, so keep a coefficient that involves phase in SI units, and divide it by `unit`.

    Attributes:
        clocks: the algorithm's clocks, in these units. Their drift is zero, since the driver has
            taken it out of the increments. A guard with a memory rescales their noise. A
            standard is among them, and is never `read`.
        dt: the length of a step, in seconds.
        unit: of phase, in seconds. A fractional frequency `y` adds `y * dt / unit` in a step.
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
        stand_in: the clock has had a large step, and while that is measured, its increment is the
            mean of the others' in its place. `None` unless the guard has a memory.
        trusted: the operator has dismissed a fault at this reading. `None` if there is none.
        inputs: this epoch's part of the `inputs` of the call, such as a temperature, as given.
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
    stand_in: Bool[Array, " clocks"] | None = eqx.field(default=None, kw_only=True)
    trusted: Bool[Array, " clocks"] | None = eqx.field(default=None, kw_only=True)
    inputs: Any = eqx.field(default=None, kw_only=True)
    unit: Float[Array, ""] | float = eqx.field(default=1.0, kw_only=True)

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

    def covariance(self, variance: Callable[[Clocks], Any]) -> Covariance:
        """Of all the clocks, with the noise that they share. `variance` gives that of each of some
        independent clocks, as `lambda clocks: clocks.wfm` does."""
        return build_covariance(self.clocks, variance)

    def weights(self, variances: Float[Array, " clocks"] | Covariance) -> Float[Array, " clocks"]:
        """Weights ∝ 1/`variances` on the usable clocks, under the guard's cap, summing to one.

        For a `covariance` Q they are ∝ Q⁻¹ 1.
        """
        covariance = variances if isinstance(variances, Covariance) else Covariance(variances)
        return self.cap(covariance.best_weights(self.usable))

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


def cap(
    weights: Float[Array, " clocks"], most: Array | float, among: Bool[Array, " clocks"]
) -> Float[Array, " clocks"]:
    """Hold each weight to `most`, and share the excess in proportion.

    Where too few clocks are left to keep the cap, they weigh the same.
    """
    weights, dtype = jnp.maximum(weights, 0), weights.dtype
    most = jnp.maximum(most, 1 / jnp.maximum(among.sum(dtype=dtype), 1))

    def growth_with(held: Bool[Array, "*cases clocks"]) -> Float[Array, "*cases"]:
        """With these clocks at the cap, the others grow by this factor."""
        free = jnp.sum(jnp.where(held, 0, weights), axis=-1)
        return divide(1 - held.sum(axis=-1, dtype=dtype) * most, free)

    def hold_more(sets: tuple[Array, Array]) -> tuple[Array, Array]:
        return sets[1], sets[1] | (growth_with(sets[1]) * weights > most)

    # The largest such factor is the right one. Of few clocks, try each set of the heaviest. Of
    # many, Newton's method finds it in a few rounds.
    if len(weights) <= _FEW:
        growth = growth_with(weights > weights[:, None]).max()
    else:
        none = jnp.zeros_like(among)
        sets = meshes.while_loop(lambda s: jnp.any(s[0] != s[1]), hold_more, (~none, none))
        held = sets[1]
        # Where all are held, the lightest stands just at the cap.
        lightest = jnp.min(jnp.where(held, weights, jnp.inf))
        growth = growth_with(jnp.stack([held, held & (weights > lightest)])).max()
    capped = jnp.minimum(growth * weights, most)
    # Clocks of no weight take what is left when all the others stand at the cap.
    idle = among & (weights == 0)
    return capped + idle * divide(jnp.maximum(1 - capped.sum(), 0), idle.sum(dtype=dtype))
