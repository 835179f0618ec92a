"""What can happen to a clock, and how to simulate it."""

import enum
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsjax._base.arrays import delay, integrate
from tsjax._base.checks import Numbers, is_traced, non_negative, positive
from tsjax._base.errors import InputError
from tsjax.clocks._random import uniform


class EventKind(enum.IntEnum):
    NONE = 0
    JOIN = 1
    LEAVE = 2
    OUTLIER = 3
    PHASE_STEP = 4
    FREQUENCY_STEP = 5


class Event(NamedTuple):
    """Something that began at `epoch`, and was recognised at `decided`."""

    epoch: int
    clock: int
    kind: EventKind
    size: float
    decided: int


class Faults(eqx.Module):
    """Faults that strike each clock independently.

    Args:
        dropouts: the chance, for each clock and epoch, that a gap begins.
        outliers: the chance that one reading is displaced.
        phase_steps: the chance that the phase steps.
        frequency_steps: the chance that the frequency steps.
        size: the size of outliers and steps, of either sign, in standard deviations of the
            clock's own noise over one epoch.
        gap: the length of a gap, in epochs.
    """

    dropouts: Float[Array, ""]
    outliers: Float[Array, ""]
    phase_steps: Float[Array, ""]
    frequency_steps: Float[Array, ""]
    size: Float[Array, ""]
    gap: Float[Array, ""]

    def __init__(
        self,
        *,
        dropouts: Numbers = 0.0,
        outliers: Numbers = 0.0,
        phase_steps: Numbers = 0.0,
        frequency_steps: Numbers = 0.0,
        size: Numbers = 20.0,
        gap: Numbers = 1.0,
    ) -> None:
        self.dropouts = _chance("dropouts", dropouts)
        self.outliers = _chance("outliers", outliers)
        self.phase_steps = _chance("phase_steps", phase_steps)
        self.frequency_steps = _chance("frequency_steps", frequency_steps)
        self.size = non_negative("size", size)
        self.gap = positive("gap", gap)


def _chance(name: str, value: Numbers) -> Float[Array, ""]:
    chance = non_negative(name, value)
    if chance.ndim or (not is_traced(chance) and float(chance) > 1):
        raise InputError(f"`{name}` is one chance per epoch, from 0 to 1, not {value}.")
    return jnp.where(chance <= 1, chance, jnp.nan)


def draw_faults(
    key: PRNGKeyArray, faults: Faults, sigma: Float[Array, " clocks"], epochs: int
) -> tuple[Float[Array, "clocks epochs"], Bool[Array, "clocks epochs"]]:
    """What the faults add to the increments of phase, and which readings are present."""
    draw = partial(uniform, key, (4, len(sigma), epochs))
    size = (faults.size * sigma).astype(sigma.dtype)[:, None]

    def strikes(part: int, chance: Array) -> Float[Array, "clocks epochs"]:
        draws = draw(part)
        return jnp.where(jnp.abs(draws) <= chance, jnp.sign(draws) * size, 0)

    def with_steps(jumps: Array) -> Array:
        return (
            jumps + strikes(2, faults.phase_steps) + integrate(strikes(3, faults.frequency_steps))
        )

    epoch, begins = jnp.arange(epochs, dtype=jnp.int32), jnp.abs(draw(0)) <= faults.dropouts

    def outside_long_gaps() -> Array:
        began = jax.lax.cummax(jnp.where(begins, epoch, -1), axis=1)
        return (began < 0) | (epoch - began >= faults.gap)

    present = jax.lax.cond(faults.gap > 1, outside_long_gaps, lambda: ~begins)
    outliers, steps = strikes(1, faults.outliers), faults.phase_steps + faults.frequency_steps > 0
    jumps = jax.lax.cond(steps, with_steps, lambda jumps: jumps, outliers - delay(outliers))
    return jnp.where(jnp.isnan(sum(jax.tree.leaves(faults))), jnp.nan, jumps), present
