"""What can happen to a clock, and how to simulate it."""

import enum
import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsjax._base.arrays import delay, integrate
from tsjax._base.checks import Numbers, is_traced, non_negative, positive
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax.clocks._random import normal, uniform


class EventKind(enum.IntEnum):
    NONE = 0
    JOIN = 1
    LEAVE = 2
    OUTLIER = 3
    PHASE_STEP = 4
    FREQUENCY_STEP = 5
    DRIFT_STEP = 6
    NOISE_CHANGE = 7


class _Fields(NamedTuple):
    epoch: int
    clock: int
    kind: EventKind
    size: float
    decided: int


class Event(_Fields):
    """Something that began at `epoch`, and was recognised at `decided`.

    It is the tuple `(epoch, clock, kind, size, decided)`, with two more attributes.

    Attributes:
        error: one standard deviation of `size`, or NaN where that is not known.
        blame: the probability that the fault is this clock's and not another's.
    """

    error: float = math.nan
    blame: float = 1.0

    def _with(self, error: float, blame: float) -> "Event":
        event = Event(*self)
        event.error, event.blame = error, blame
        return event

    def _replace(self, /, **fields: Any) -> "Event":  # type: ignore[override]
        return Event(*super()._replace(**fields))._with(self.error, self.blame)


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
        drift_steps: the chance that the drift steps.
        drift_size: the size of such a step, of either sign, in 1/s.
        noise_changes: the chance that a clock turns noisy, for good.
        noise_factor: how many times as noisy it then is over one epoch, by more white noise.
    """

    dropouts: Float[Array, ""]
    outliers: Float[Array, ""]
    phase_steps: Float[Array, ""]
    frequency_steps: Float[Array, ""]
    size: Float[Array, ""]
    gap: Float[Array, ""]
    # The chance and the size of each slow fault, or `None`, which costs nothing.
    drift_steps: Float[Array, ""] | None
    drift_size: Float[Array, ""] | None
    noise_changes: Float[Array, ""] | None
    noise_factor: Float[Array, ""] | None

    def __init__(
        self,
        *,
        dropouts: Numbers = 0.0,
        outliers: Numbers = 0.0,
        phase_steps: Numbers = 0.0,
        frequency_steps: Numbers = 0.0,
        size: Numbers = 20.0,
        gap: Numbers = 1.0,
        drift_steps: Numbers | None = None,
        drift_size: Numbers = 5e-21,
        noise_changes: Numbers | None = None,
        noise_factor: Numbers = 4.0,
    ) -> None:
        self.dropouts = _chance("dropouts", dropouts)
        self.outliers = _chance("outliers", outliers)
        self.phase_steps = _chance("phase_steps", phase_steps)
        self.frequency_steps = _chance("frequency_steps", frequency_steps)
        self.size = non_negative("size", size)
        self.gap = positive("gap", gap)
        self.drift_steps = self.drift_size = self.noise_changes = self.noise_factor = None
        if drift_steps is not None:
            self.drift_steps = _chance("drift_steps", drift_steps)
            self.drift_size = non_negative("drift_size", drift_size)
        if noise_changes is not None:
            self.noise_changes = _chance("noise_changes", noise_changes)
            self.noise_factor = positive("noise_factor", noise_factor)
            if not is_traced(self.noise_factor) and np.min(np.asarray(self.noise_factor)) < 1:
                raise InputError(f"`noise_factor` must be at least 1, not {noise_factor}.")


def faults_per_step(faults: Faults | None, dt: Array | float, unit: Array) -> Faults | None:
    """With time in steps of `dt`, and phase in units of `unit`."""
    if faults is None or faults.drift_size is None:
        return faults
    return eqx.tree_at(lambda f: f.drift_size, faults, faults.drift_size * dt * dt / unit)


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

    present = meshes.cond(faults.gap > 1, outside_long_gaps, lambda: ~begins)
    outliers, steps = strikes(1, faults.outliers), faults.phase_steps + faults.frequency_steps > 0
    jumps = meshes.cond(steps, with_steps, lambda jumps: jumps, outliers - delay(outliers))
    jumps += _slow_faults(jax.random.fold_in(key, 2), faults, sigma, epochs)
    return jnp.where(jnp.isnan(sum(jax.tree.leaves(faults))), jnp.nan, jumps), present


def _slow_faults(
    key: PRNGKeyArray, faults: Faults, sigma: Float[Array, " clocks"], epochs: int
) -> Any:
    draw, total = partial(uniform, key, (2, len(sigma), epochs)), jnp.zeros((), sigma.dtype)
    if faults.drift_steps is not None and faults.drift_size is not None:
        draws, size = draw(0), faults.drift_size.astype(sigma.dtype)
        drift = integrate(
            jnp.where(jnp.abs(draws) <= faults.drift_steps, jnp.sign(draws) * size, 0)
        )
        total += integrate(drift) - drift / 2
    if faults.noise_changes is not None and faults.noise_factor is not None:
        noisy = jnp.cumsum(jnp.abs(draw(1)) <= faults.noise_changes, axis=1) > 0
        more = (jnp.sqrt(faults.noise_factor**2 - 1) * sigma).astype(sigma.dtype)[:, None]
        total += noisy * more * normal(jax.random.fold_in(key, 2), len(sigma), epochs)
    return total
