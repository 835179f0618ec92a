"""From readings in seconds to the driver, and back to a `TimeScale`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsjax._arrays import by_gaps, cast, integrate, resolves, rms
from tsjax._compiling import compiled
from tsjax.clocks import Clocks, EventKind, or_zero, per_step, phase_unit
from tsjax.engine._blocks import linearise
from tsjax.engine._driver import changes_of
from tsjax.engine._epoch import Step
from tsjax.engine._equations import AbstractEquations, advance, initial_carry, is_sound
from tsjax.engine._events import Events
from tsjax.engine._result import TimeScale
from tsjax.engine._state import State
from tsjax.engine._structure import fixed_weights, linear_states

# Matrices for every epoch are too much memory for more clocks.
_BLOCKS_CLOCKS = 12
# About this many readings make a block.
_BLOCK_READINGS = 24


@compiled
def initial_state(algorithm: AbstractEquations, dt: Float[Array, ""], dtype: Any) -> State:
    clocks = algorithm.clocks
    unit = phase_unit(clocks, dt)
    carry = initial_carry(algorithm, cast(per_step(clocks, dt, unit), dtype), dt)
    zero, kind = jnp.zeros(len(clocks), dtype), type(algorithm).__name__
    settings = tuple(algorithm._settings().items())
    return State(carry, zero, zero[0], unit, dt, zero[0], clocks.names, kind, settings)


@compiled
def form(
    algorithm: AbstractEquations,
    readings: Float[Array, "epochs clocks"],
    dt: Float[Array, ""],
    known_dt: float | None,
    state: State,
    gaps: bool | None,
    breaks: Any,
    epochs: Int[Array, ""] | None = None,
) -> tuple[TimeScale, Bool[Array, ""]]:
    """The scale from `state` on, and whether the precision of the readings is enough for it.

    `gaps` is false only if the run has none before `state` either. Rows after `epochs` are padding.
    """
    dtype, end = readings.dtype, -1 if epochs is None else epochs - 1
    model = cast(per_step(algorithm.clocks, dt, state._unit), dtype)
    unit = state._unit.astype(dtype)
    sound = is_sound(algorithm, model) & (jnp.abs(state._dt / dt - 1) <= 1e-6)

    def run(readings: Array, complete: bool) -> TimeScale:
        present = None if complete else ~jnp.isnan(readings)
        if complete:
            changes, last = jnp.diff(readings, axis=0, prepend=state._readings[None]), readings[end]
        else:
            changes, last = changes_of(readings, state._readings)
        carry, steps, events = advance(
            algorithm, model, known_dt or dt, changes / unit, present, state._carry, epochs, breaks
        )
        # After a faster route nothing but the state needs the scan, and `jit` drops it if nobody
        # asks for that.
        fixed = fixed_weights(algorithm, model, dt) if complete else None
        if fixed is not None:
            steps = Step(steps.advance, jnp.broadcast_to(fixed, readings.shape))
            phase = jnp.matmul(readings, fixed, precision="highest")
        else:
            if complete and gaps is None:
                steps = _by_blocks(algorithm, model, dt, changes / unit) or steps
            # The first advance holds the whole offset, so it is added last.
            first = state._phase + unit * steps.advance[0]
            phase = first + unit * integrate(steps.advance.at[0].set(0))
            phase += state._gain * jnp.arange(1, len(phase) + 1, dtype=dtype)
        final = dataclasses.replace(state, _carry=carry, _readings=last, _phase=phase[end], _dt=dt)
        phase = jnp.where(sound & (present is None or present.any(axis=1)), phase, jnp.nan)
        offsets = readings - phase[:, None] + unit * or_zero(steps.corrections)
        per_second = jnp.where(events.kind == EventKind.FREQUENCY_STEP, 1 / dt, 1).astype(dtype)
        events = Events(events.kind, events.size * unit * per_second, events.delay)
        weights = jnp.where(sound, steps.weights, jnp.nan)
        return TimeScale(phase, offsets, weights, events, final if algorithm.causal else None)

    scale = by_gaps(gaps, lambda r: run(r, True), lambda r: run(r, False), readings)
    if dtype != jnp.float32:
        return scale, jnp.array(True)
    size = jnp.maximum(rms(scale.phase), rms(jnp.nansum(jnp.abs(readings * scale.weights), axis=1)))
    noise = unit * jnp.sum(1 / (model.phase_variance() + or_zero(model.wpm))) ** -0.5
    enough = resolves(size, jnp.fmin(noise, rms(jnp.diff(scale.phase, 2))))
    offsets = jnp.where(enough, scale.offsets, jnp.nan)
    return eqx.tree_at(lambda s: s.offsets, scale, offsets), enough


def _by_blocks(
    algorithm: AbstractEquations, model: Clocks, dt: Array, changes: Float[Array, "epochs clocks"]
) -> Step | None:
    """Traced readings may be a batch. Blocks pay for a filter with one state for each clock,
    since its gains soon settle."""
    epochs, size = changes.shape
    means = None if size > _BLOCKS_CLOCKS else linear_states(algorithm, model)
    if means is None or means > size:
        return None
    length = max(_BLOCK_READINGS // size, 1)
    return linearise(algorithm, model, dt, epochs, length, corrections=True).steps(changes)
