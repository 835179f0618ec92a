"""The corrections that hold a clock to its target."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import Numbers, is_traced, non_negative, static_duration
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled
from tsjax._base.units import format_duration
from tsjax.clocks import DRIFT, Clocks
from tsjax.control._flywheel import Flywheel, flywheel
from tsjax.control._law import Law, build_law
from tsjax.control._tracker import (
    Doubts,
    Series,
    check_phase,
    extrapolate,
    in_steps,
    track_series,
)
from tsjax.control._utc import Foresight
from tsjax.engine import Guard, criteria
from tsjax.filters import Track


class Steering(eqx.Module):
    """A record, replayed under a control law.

    Attributes:
        corrections: the whole fractional frequency that is added to the clock from each epoch to
            the next. A clock that is ahead gets a negative one.
        phase: the steered clock minus the target, in seconds. NaN where the reading is missing.
    """

    corrections: Float[Array, "epochs *clocks"]
    phase: Float[Array, "epochs *clocks"]


def steer(
    phase: Numbers,
    dt: Numbers,
    clocks: Clocks | None = None,
    *,
    time_constant: Numbers | None = None,
    gains: Numbers | None = None,
    delay: Numbers = 0,
    interval: Numbers | None = None,
    max_step: Numbers | None = None,
    max_correction: Numbers | None = None,
    resolution: Numbers | None = None,
    guard: Guard | None = None,
    breaks: Numbers | None = None,
) -> Steering:
    """Every `interval`, change the correction by `−g1 x − g2 y`.

    x and y are the steered clock's phase and rate, predicted from the readings that have arrived.
    Through a gap it holds over on that prediction. It starts once two readings have come.

    Args:
        phase: the free-running clock minus its target, in seconds: `(epochs,)`, or
            `(epochs, clocks)` for several.
        dt: the sampling interval, in seconds.
        clocks: the noise of that difference. By default `fit_series` finds it, from the whole
            record, which is the one thing that then looks ahead.
        time_constant: of a critically damped loop, in seconds.
        gains: instead, g1 in 1/s and g2, such as from `lqg_gains`.
        delay: how late each reading arrives, in seconds.
        interval: between corrections, a multiple of `dt`. By default `dt`.
        max_step: the largest change of the correction, in fractional frequency.
        max_correction: the largest whole correction.
        resolution: corrections are multiples of this.
        guard: keeps outliers and steps out of the estimate.
        breaks: true where the phase does not continue from the epoch before.

    Returns:
        The corrections, and the phase of the steered clock.

    Raises:
        InputError: the gains are unstable, or the delay is longer than the record.
    """
    step = static_duration("dt", dt)
    columns, model, cuts = check_phase(phase, dt, clocks, guard, breaks)
    late, every = schedule(step, delay, interval, len(columns))
    bounds = {"max_step": max_step, "max_correction": max_correction, "resolution": resolution}
    law = build_law(every * step, time_constant, gains, **bounds)
    result, *_ = replay(columns, step, model, law, late, every, guard, cuts)
    return jax.tree.map(lambda x: x[:, 0], result) if np.ndim(phase) == 1 else result


def steer_to_standard(
    frequency: Numbers,
    dt: Numbers,
    clocks: Clocks,
    *,
    standard: Clocks | None = None,
    time_constant: Numbers | None = None,
    gains: Numbers | None = None,
    delay: Numbers = 0,
    interval: Numbers | None = None,
    max_step: Numbers | None = None,
    max_correction: Numbers | None = None,
    resolution: Numbers | None = None,
    guard: Guard | None = None,
    uptime: Numbers | None = None,
) -> Steering:
    """`steer` on the estimates of `flywheel`, so that the time gained in a gap is steered out.

    The arguments are those of the two. `frequency` is of the free-running clock.

    Returns:
        The corrections, and the steered clock's time against the standard as it is estimated at
        each epoch. There is one more epoch than there are frequencies.

    Raises:
        InputError: as for `steer` and `flywheel`.
    """
    step = static_duration("dt", dt)
    free = flywheel(frequency, step, clocks, standard=standard, guard=guard, uptime=uptime)
    late, every = schedule(step, delay, interval, len(free.phase))
    bounds = {"max_step": max_step, "max_correction": max_correction, "resolution": resolution}
    law = build_law(every * step, time_constant, gains, **bounds)
    return replay_flywheel(free, step, law, late, every)[0]


@compiled
def replay_flywheel(
    free: Flywheel, dt: float, law: Law, late: int, every: int
) -> tuple[Steering, tuple[Array, Array]]:
    """Also gives the last estimates of the free clock's phase and rate."""
    foreseen = free.phase + late * dt * free.frequency, free.frequency
    phase, rate = (_on_arrival(x, late) for x in foreseen)
    corrections, added = _obey(law, dt, every, phase, rate)
    sound = ~jnp.isnan(sum(map(jnp.sum, jax.tree.leaves(law))) + free.error[-1])
    result = jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), (corrections, free.phase + added))
    return Steering(*result), (phase[-1], rate[-1])


def schedule(dt: float, delay: Numbers, interval: Numbers | None, epochs: int) -> tuple[int, int]:
    """The delay and the steering interval, in steps."""
    if is_traced(delay):
        raise InputError("`delay` decides array shapes, so it cannot be traced.")
    late = math.ceil(float(non_negative("delay", delay)) / dt - 1e-6)
    if late > epochs - 2:
        raise InputError(
            f"The `delay`, {format_duration(late * dt)}, is too long for the record of "
            f"{format_duration((epochs - 1) * dt)}: no rate would ever be known."
        )
    every = 1.0 if interval is None else static_duration("interval", interval) / dt
    if abs(every - round(every)) > 1e-6 * every:
        raise InputError(
            f"The `interval`, {format_duration(every * dt)}, must be a multiple of the "
            f"sampling interval, {format_duration(dt)}."
        )
    return late, round(every)


def _foresee(
    series: Series, dt: float, late: int, every: int, guard: Guard | None
) -> tuple[Array, Array, Array, Doubts]:
    """The free clock's phase at each epoch, its rate over the next interval, and its drift."""

    def look(track: Track) -> tuple[Array, Array, Array]:
        now, then = (extrapolate(track, series.clock, float(h))[0] for h in (late, late + every))
        return now, (then - now) / (every * dt), track.mean[DRIFT, 0] / dt**2

    tests = None if guard is None else criteria(guard, jnp.asarray(dt))
    _, doubts, (gain, rate, drift) = track_series(series, tests, look)
    phase, rate, drift = (
        _on_arrival(series.unit * x, late) for x in (series.latest + gain, rate, drift)
    )
    return phase, rate, drift, doubts


def _on_arrival(x: Array, late: int) -> Array:
    return jnp.pad(x, (late, 0), constant_values=jnp.nan)[: len(x)]


def _obey(law: Law, dt: float, every: int, *estimates: Array) -> tuple[Array, Array]:
    """For estimates of the free clock's phase and rate: the corrections, and their sum in time."""

    def epoch(state: tuple[Array, Array], row: Any) -> tuple[Any, Any]:
        (correction, added), (due, free_phase, free_rate) = state, row
        due &= ~jnp.isnan(free_phase + free_rate)
        x, y = jnp.where(due, free_phase + added, 0), jnp.where(due, free_rate + correction, 0)
        correction = jnp.where(due, law.next(correction, x, y), correction)
        return (correction, added + correction * dt), (correction, added)

    rows = jnp.arange(len(estimates[0])) % every == 0, *estimates
    return meshes.scan(epoch, (jnp.zeros(()), jnp.zeros(())), rows)[1]


@compiled
def replay(
    phase: Array,
    dt: float,
    clocks: Clocks,
    law: Law,
    late: int,
    every: int,
    guard: Any,
    breaks: Any,
    target: Foresight | None = None,
) -> tuple[Steering, tuple[Array, Array], Doubts]:
    """Also gives the last estimates of each free clock's phase and rate, and the doubts of them.

    With a `target`, the clocks are held to their reference less that, and drift is met in advance.
    """

    def one(series: Series) -> Any:
        free, rate, drift, doubts = _foresee(series, dt, late, every, guard)
        if target is not None:
            free, rate = free + target.phase, rate + target.rate + target.drift * every * dt / 2
            rate += law.lead((drift + target.drift) * every * dt)
        foreseen = free, rate
        found = _obey(law, dt, every, *foreseen)
        # A wrong traced value is NaN, which must not pass for a gap.
        sound = ~jnp.isnan(sum(map(jnp.sum, jax.tree.leaves((series.clock, law)))))
        return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), (*found, *foreseen)), doubts

    (corrections, added, free, rate), doubts = jax.vmap(one, out_axes=(1, 0))(
        in_steps(phase, jnp.asarray(dt), clocks, breaks)
    )
    return Steering(corrections, phase + added), (free[-1], rate[-1]), doubts
