"""Series of phase, each followed by the filter with states for every term of its model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import tsjax.fitting
from tsjax._base.arrays import power_of_two
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    check_breaks,
    floats,
    instance,
    is_traced,
    no_infinity,
    numpy_for,
)
from tsjax._base.errors import InputError
from tsjax.clocks import (
    DRIFT,
    Clocks,
    ahead,
    as_independent,
    or_zero,
    per_step,
    reading_noise,
    state_space,
    step_variance,
)
from tsjax.engine import Guard
from tsjax.filters import Criteria, Readings, System, Track, first_track, follow


class Doubts(NamedTuple):
    """Of each series: how many of its last readings were dropped, and how many follow a step."""

    dropped: Float[Array, "*series"]
    since_step: Float[Array, "*series"]


class Series(NamedTuple):
    """One series and its model, in the units of one step."""

    clock: Clocks
    # The latest reading by each epoch, which the filter counts from. Zero before the first.
    latest: Float[Array, "*batch epochs"]
    present: Bool[Array, "*batch epochs"]
    breaks: Bool[Array, "*batch epochs"]
    unit: Float[Array, "*batch"]


def check_phase(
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
    cuts = check_breaks(breaks, series.shape)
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
    """With the series on axis 0 of every leaf, each in a unit near its own noise if it has any."""
    clocks = as_independent(clocks)
    variance = step_variance(clocks, dt)
    unit = power_of_two(jnp.sqrt(jnp.where(variance > 0, variance, 1)))
    model = jax.tree.map(lambda x: x[:, None], jax.vmap(per_step, (0, None, 0))(clocks, dt, unit))
    present = ~jnp.isnan(phase)
    last_read = jax.lax.cummax(present * jnp.arange(len(phase))[:, None])
    latest = jnp.take_along_axis(jnp.where(present, phase, 0), last_read, axis=0)
    return Series(model, latest.T / unit[:, None], present.T, breaks.T, unit)


def track_series(
    series: Series, criteria: Criteria | None, look: Callable[[Track], Any] = lambda _: None
) -> tuple[Track, Doubts, Any]:
    """The last estimate and the doubts of it, and what `look` makes of each epoch's estimate."""
    clock, latest, present, breaks, _ = series
    space = state_space(clock)
    system = System.of(space)
    mean = jnp.zeros_like(space.prior[0]).at[DRIFT].set(or_zero(clock.drift))
    columns = Readings(
        change=jnp.diff(latest, prepend=0),
        present=present,
        noise=jnp.zeros_like(latest) + reading_noise(clock),
        running=jnp.cumsum(present) > present.astype(int),
        breaks=breaks,
    )
    readings = jax.tree.map(lambda x: x[:, None], columns)
    first = first_track(mean, space.prior, system)
    last, seen = follow(system, first, readings, criteria, lambda track, _: look(track))
    return last.track, Doubts(last.rejections.number[0], last.since_step[0]), seen


def extrapolate(track: Track, clock: Clocks, steps: Any) -> tuple[Array, Array]:
    """The reading so many steps on, less the latest; and its variance. NaN with no known rate."""
    seen, added = ahead(clock, steps)
    mean = jnp.sum(seen * track.mean)
    variance = jnp.sum(seen[:, None] * track.covariance * seen) + added[0]
    return jnp.where(track.known[0], mean, jnp.nan), jnp.where(track.known[0], variance, jnp.nan)
