"""From readings in seconds to the driver, and back to a `TimeScale`."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import by_gaps, cast, integrate, resolves, rms
from tsjax._base.checks import constant
from tsjax._base.errors import warn
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.jax.exporting import register_types_in
from tsjax._base.progress import report
from tsjax.clocks import (
    EventKind,
    has_term,
    or_zero,
    per_step,
    phase_unit,
    step_variance,
)
from tsjax.engine._driver import Marks, Row
from tsjax.engine._epoch import Step
from tsjax.engine._equations import AbstractEquations, is_sound
from tsjax.engine._result import Events, State, TimeScale
from tsjax.engine._scan import first_carry, hold, initial_carry, scan, take_changes
from tsjax.engine._standards import is_formed, start_holding
from tsjax.engine.routes._structure import find_fixed_weights

_MOST_EPOCHS, _FEWEST_EPOCHS, _READINGS = 4096, 64, 2**16
# Seconds that a step of a Kalman filter takes, for each clock and entry of its covariance; and a
# long wait.
_CUBIC_COST, _LONG = 5e-10, 60.0


@compiled
def initial_state(
    algorithm: AbstractEquations, dt: Float[Array, ""], dtype: Any, inputs: Any = None
) -> State:
    return _state(algorithm, dt, dtype, partial(initial_carry, inputs=inputs))


def state_layout(algorithm: AbstractEquations) -> Any:
    """A `State` of shapes, for which no inputs are needed."""
    return jax.eval_shape(lambda: promoting(_state)(algorithm, jnp.ones(()), float, first_carry))


def _state(
    algorithm: AbstractEquations, dt: Float[Array, ""], dtype: Any, carry_of: Callable[..., Any]
) -> State:
    clocks = algorithm.clocks
    unit = phase_unit(clocks, dt)
    carry = carry_of(algorithm, cast(per_step(clocks, dt, unit), dtype), dt)
    zero, kind = jnp.zeros(len(clocks), dtype), type(algorithm).__name__
    settings = tuple(algorithm._settings().items())
    holding = (
        None if clocks.standard is None else start_holding(len(clocks), has_term(clocks, "ffm"))
    )
    state = State(carry, zero, zero[0], unit, dt, zero[0], clocks.names, kind, settings, holding)
    register_types_in((algorithm, state))
    return state


@compiled
def form(
    algorithm: AbstractEquations,
    readings: Float[Array, "epochs clocks"],
    dt: Float[Array, ""],
    known_dt: float | None,
    state: State,
    gaps: bool | None,
    marks: Marks,
    inputs: Any = None,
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
        if complete:
            changes = jnp.diff(readings, axis=0, prepend=state._readings[None]) / unit
            last = readings[end]
        else:
            changes, last = take_changes(readings, state._readings, unit)
        rows = Row(changes, None if complete else ~jnp.isnan(readings), marks, inputs)
        # Of a mean, only the state needs the scan, and `jit` drops it if nobody asks for that.
        carry, steps, events = scan(algorithm, model, known_dt or dt, rows, state._carry, epochs)
        if (holding := state._holding) is not None:
            free = rows, Step(steps.advance + state._gain / unit, steps.weights), events
            holding, gained, events = hold(algorithm, model, dt, free, holding, epochs)
            steps = dataclasses.replace(steps, advance=steps.advance - gained)
        fixed = find_fixed_weights(algorithm, model, dt) if complete and inputs is None else None
        # A chunk does not know how far the drift has come, and has run the scan anyway.
        if fixed is not None and (epochs is None or model.drift is None):
            steps = Step(steps.advance, jnp.broadcast_to(fixed, readings.shape))
            phase = jnp.matmul(readings, fixed, precision="highest")
            if model.drift is not None:
                phase -= (
                    unit
                    * jnp.sum(fixed * model.drift)
                    / 2
                    * jnp.arange(len(phase), dtype=dtype) ** 2
                )
        else:
            phase = _sum_advances(steps.advance, state)

        final = dataclasses.replace(
            state, _carry=carry, _readings=last, _phase=phase[end], _dt=dt, _holding=holding
        )
        formed = rows.present is None or is_formed(rows.present, model)
        phase = jnp.where(sound & formed, phase, jnp.nan)
        return TimeScale(
            phase=phase,
            offsets=readings - phase[:, None] + unit * or_zero(steps.corrections),
            weights=jnp.where(sound, steps.weights, jnp.nan),
            events=_in_seconds(events, unit, dt.astype(dtype)),
            state=final if algorithm.causal else None,
        )

    scale = by_gaps(gaps, lambda r: run(r, True), lambda r: run(r, False), readings)
    if dtype != jnp.float32:
        return scale, jnp.array(True)
    size = jnp.maximum(rms(scale.phase), rms(jnp.nansum(jnp.abs(readings * scale.weights), axis=1)))
    noise = unit * jnp.sum(1 / step_variance(model)) ** -0.5
    enough = resolves(size, jnp.fmin(noise, rms(jnp.diff(scale.phase, 2))))
    offsets = jnp.where(enough, scale.offsets, jnp.nan)
    return eqx.tree_at(lambda s: s.offsets, scale, offsets), enough


def _sum_advances(advances: Float[Array, " epochs"], state: State) -> Float[Array, " epochs"]:
    """The first advance holds the whole offset, so it is added last."""
    unit = state._unit.astype(advances.dtype)
    phase = state._phase + unit * advances[0] + unit * integrate(advances.at[0].set(0))
    return phase + state._gain * jnp.arange(1, len(phase) + 1, dtype=phase.dtype)


def _in_seconds(events: Any, unit: Float[Array, ""], dt: Float[Array, ""]) -> Any:
    kinds = EventKind.FREQUENCY_STEP, EventKind.DRIFT_STEP, EventKind.NOISE_CHANGE
    factor = jnp.select(
        [events.kind == kind for kind in kinds], [unit / dt, unit / dt / dt, 1], unit
    )
    events = dataclasses.replace(events, size=events.size * factor, error=events.error * factor)
    if isinstance(events, Events) and events._latest is not None:
        return dataclasses.replace(events, _latest=_in_seconds(events._latest, unit, dt))
    return events


def in_chunks(
    algorithm: AbstractEquations,
    readings: Float[Array, "epochs clocks"],
    dt: Float[Array, ""],
    state: Any,
    gaps: bool | None,
    marks: Marks,
) -> TimeScale:
    """An eager run, a chunk at a time, so that one compiled program serves any length."""
    record, parts = np.asarray(readings), []
    length = int(np.clip(_READINGS // record.shape[1], _FEWEST_EPOCHS, _MOST_EPOCHS))
    for start in range(0, len(record), length):
        rows = record[start : start + length]
        padding = (0, length - len(rows)), (0, 0)
        padded = constant(np.pad(rows, padding, mode="edge"))
        cuts = Marks(*(m if m is None else np.pad(m[start:][:length], padding) for m in marks))
        epochs = constant(np.array(len(rows), np.int32))
        scale, _ = form(algorithm, padded, dt, None, state, gaps, cuts, None, epochs)
        state, series = scale.state, (scale.phase, scale.offsets, scale.weights, scale.events)
        parts.append(jax.tree.map(np.asarray, series))
        report("Forming the scale", (start + len(rows)) / len(record))
    whole = jax.tree.map(lambda *some: constant(np.concatenate(some)[: len(record)]), *parts)
    phase, offsets, weights, events = whole
    return TimeScale(phase, offsets, weights, events, state)


def warn_if_slow(algorithm: AbstractEquations, state: Any, steps: int) -> None:
    """Before `steps` epochs of a filter whose `state` holds a covariance of all the clocks."""
    size = len(algorithm.clocks)
    squares = (math.prod(x.shape) for x in jax.tree.leaves(state) if x.shape.count(size) > 1)
    seconds = _CUBIC_COST * steps * max(squares, default=0) * size
    if seconds > _LONG:
        warn(
            f"This {type(algorithm).__name__} filter costs N³ a step, so {size} clocks may take "
            f"some {seconds / 60:,.0f} minutes on a CPU. Minimax costs N a "
            "step, with measurement noise too."
        )
