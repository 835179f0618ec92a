"""A Kalman filter on one series, with states for every term of its model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import tsjax.fitting
from tsjax._base.arrays import divide, power_of_two
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    checked_breaks,
    floats,
    instance,
    is_traced,
    no_infinity,
    numpy_for,
)
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax.clocks import (
    Clocks,
    EventKind,
    StateSpace,
    ahead,
    or_zero,
    per_step,
    reading_noise,
    state_space,
    step_variance,
)
from tsjax.engine import Guard, Rejections, decide, limits, with_decision


class Track(NamedTuple):
    """In the units of one step. The phase is counted from the last reading."""

    mean: Float[Array, " states"]
    covariance: Float[Array, "states states"]
    last: Float[Array, ""]
    # Whether the phase and the rate have been set, and the steps since the last accepted reading.
    has_phase: Bool[Array, ""]
    has_rate: Bool[Array, ""]
    span: Float[Array, ""]
    rejections: Rejections
    # Readings since the guard last found a step.
    since_step: Float[Array, ""]


class Doubts(NamedTuple):
    """Of each series: how many of its last readings were dropped, and how many follow a step."""

    dropped: Float[Array, "*series"]
    since_step: Float[Array, "*series"]

    @staticmethod
    def of(track: Track) -> "Doubts":
        return Doubts(track.rejections.number, track.since_step)


class Series(NamedTuple):
    """One series and its model, in the units of one step."""

    clock: Clocks
    phase: Float[Array, "*batch epochs"]
    breaks: Bool[Array, "*batch epochs"]
    unit: Float[Array, "*batch"]


def checked_phase(
    phase: Numbers, dt: Numbers, clocks: Clocks | None, guard: Guard | None, breaks: Numbers | None
) -> tuple[Array, Clocks, Any]:
    """The phase and its breaks as columns, and a model with one clock for each."""
    series = floats("phase", phase)
    if series.dtype != np.float64:
        raise InputError(f"Prediction needs float64 phase, after {FLOAT64}.")
    if series.ndim not in (1, 2) or len(series) < 2 or not series.size:
        raise InputError(
            f"`phase` must be (epochs,) or (epochs, clocks), with two epochs or more, not "
            f"{series.shape}. Use jax.vmap for a batch."
        )
    no_infinity("phase", series)
    instance("clocks", clocks, Clocks, optional=True)
    instance("guard", guard, Guard, optional=True)
    if not is_traced(series) and np.isfinite(np.asarray(series)).sum(axis=0).max() < 2:
        raise InputError("`phase` needs two readings or more, to show a rate.")
    cuts = checked_breaks(breaks, series.shape)
    clocks = tsjax.fitting.fit_series(series, dt, breaks=cuts) if clocks is None else clocks
    columns = numpy_for(series).reshape(series, (len(series), -1))
    if len(clocks) != columns.shape[1]:
        raise InputError(
            f"`clocks` has {len(clocks)} clocks, for {columns.shape[1]} series. "
            "Use clocks.select(...)."
        )
    cuts = np.zeros(columns.shape, bool) if cuts is None else cuts.reshape(columns.shape)
    return floats("phase", columns), clocks, cuts


def in_steps(phase: Array, dt: Array, clocks: Clocks, breaks: Any) -> Series:
    """With the series on axis 0 of every leaf, each in a unit near its own noise."""
    variance = step_variance(clocks, dt)
    unit = power_of_two(jnp.sqrt(jnp.where(variance > 0, variance, 1e-30)))
    model = jax.vmap(per_step, (0, None, 0))(clocks, dt, unit)
    return Series(model, phase.T / unit[:, None], breaks.T, unit)


def tracked(
    series: Series, guard: Guard | None, look: Callable[[Track], Any] = lambda _: None
) -> tuple[Track, Any]:
    """The last estimate, and what `look` makes of the estimate at each epoch."""
    system, zero, drift = state_space(series.clock), jnp.zeros(()), or_zero(series.clock.drift)
    limit = None if guard is None else limits(guard, zero.dtype)[0]

    def epoch(track: Track, row: tuple[Array, Array]) -> tuple[Track, Any]:
        track = _updated(_moved(track, system, row[1]), system, series.clock, row[0], limit)
        return track, look(track)

    mean = jnp.zeros_like(system.observed).at[2].set(drift)
    start = Track(
        mean, system.prior, zero, zero > 0, zero > 0, zero, Rejections(*[zero] * 4), zero + jnp.inf
    )
    with jax.default_matmul_precision("highest"):
        return meshes.scan(epoch, start, (series.phase, series.breaks))


def extrapolated(track: Track, clock: Clocks, steps: Any) -> tuple[Array, Array]:
    """The reading so many steps on, and its variance. NaN until the rate is known."""
    seen, added = ahead(clock, steps)
    known = track.has_phase & track.has_rate
    variance = seen @ track.covariance @ seen + added
    return jnp.where(known, track.last + seen @ track.mean, jnp.nan), jnp.where(
        known, variance, jnp.nan
    )


def _moved(track: Track, system: StateSpace, broken: Array) -> Track:
    """Nothing moves before the first reading."""
    f, started = system.transition, track.has_phase | track.has_rate
    return track._replace(
        mean=jnp.where(started, f @ track.mean, track.mean),
        covariance=jnp.where(started, f @ track.covariance @ f.T + system.noise, track.covariance),
        has_phase=track.has_phase & ~broken,
        span=track.span + 1,
    )


def _updated(
    track: Track, system: StateSpace, clock: Clocks, reading: Array, limit: Array | None
) -> Track:
    read, h, wpm = ~jnp.isnan(reading), system.observed, reading_noise(clock)
    last = jnp.where(read, reading, track.last)
    mean = track.mean.at[0].add(track.last - last)
    innovation, variance = -h @ mean, h @ track.covariance @ h + wpm
    if limit is not None:
        track, read = _screened(track, read, innovation, variance, limit**2)
    # The limit of a diffuse prior: a first reading sets the phase, and a second the rate.
    first = jnp.zeros_like(h).at[0].set(1)
    gain = jnp.where(
        track.has_rate, divide(track.covariance @ h, variance), first.at[1].set(1 / track.span)
    )
    gain = read * jnp.where(track.has_phase, gain, first)
    # Joseph's form, which holds for any gain.
    half = track.covariance - jnp.outer(gain, h @ track.covariance)
    covariance = half - jnp.outer(half @ h - gain * wpm, gain)
    return track._replace(
        mean=mean + gain * innovation,
        covariance=(covariance + covariance.T) / 2,
        last=last,
        has_phase=track.has_phase | read,
        has_rate=track.has_rate | (track.has_phase & read),
        span=jnp.where(read, 0, track.span),
    )


def _screened(
    track: Track, read: Array, innovation: Array, variance: Array, limit: Array
) -> tuple[Track, Array]:
    """The ensemble's guard, on one series. After a step, the phase or the rate is set again."""
    innovation, variance = jax.lax.stop_gradient((innovation, variance))
    tested, inside = read & track.has_phase & track.has_rate, innovation**2 <= limit * variance
    decision = decide(track.rejections, innovation, inside, variance, track.span, tested, limit)
    read &= ~decision.dropped
    stepped = decision.events.kind >= EventKind.PHASE_STEP
    track = track._replace(
        has_phase=track.has_phase & ~stepped,
        since_step=jnp.where(stepped, track.rejections.number, track.since_step) + read,
        has_rate=track.has_rate & ~decision.relearn,
        rejections=with_decision(track.rejections, decision, track.span, read),
    )
    return track, read
