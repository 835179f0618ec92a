"""Scale − UTC now, from bulletins that tell it late.

A run cannot see what its clocks share, nor the noise of its link. So a bank of Kalman filters
follows the series, each with other ratios of link noise, random walk and drift to the rest. They
count by their likelihoods. A factor on all variances changes no gain, so each filter estimates
its own: with a prior of ν readings at one, it is (ν + Σ z²) / (ν + n) after n innovations z.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import choose, power_of_two
from tsjax._base.checks import constant
from tsjax._base.jax.compiling import compiled
from tsjax._base.units import DAY, YEAR
from tsjax.clocks import (
    DRIFT,
    PHASE,
    RATE,
    Clocks,
    ahead,
    build_covariance,
    get_level,
    is_standard,
    per_step,
    reading_noise,
    state_space,
)
from tsjax.filters import System, Track, first_track, innovation_variance, move_track, update_track

# The noise of a good link, in seconds, and the time over which UTCr − UTC stays alike.
_LINK, _RAPID_MEMORY = 0.3e-9, 20 * DAY
# The bank's deviations, as factors on: that link; the ensemble's random walk; the drift that would
# match the ensemble's noise at the horizon; and, for UTCr − UTC, the filter's own link.
_LINKS, _WALKS, _DRIFTS = 3.0 ** np.arange(-2, 4), 3.0 ** np.arange(-1, 3), 4.0 ** np.arange(-1, 3)
_RAPID_ERRORS = np.array([0.5, 2.5])
# Beforehand, each factor is one to within this ratio, and the level is known as from ν readings.
_SPREAD, _NU = 4.0, 4.0
# The horizon, in steps, at which the ensemble's best mean stands for the scale.
HORIZON = 32
# Flicker states of up to 42 steps; and the square of the innovation that is a surprise.
_MARKOV, _SURPRISE = 3, 5.0**2


class Told(NamedTuple):
    """Scale − UTC and scale − UTCr on an even grid, in seconds, with NaN where none is told."""

    final: Float[Array | np.ndarray, " dates"]
    rapid: Float[Array | np.ndarray, " dates"]


class Foresight(NamedTuple):
    """Of scale − UTC, in SI. NaN until a rate is known."""

    phase: Float[Array | np.ndarray, "*dates"]
    rate: Float[Array | np.ndarray, "*dates"]
    drift: Float[Array | np.ndarray, "*dates"]
    error: Float[Array | np.ndarray, "*dates"]


class _Bank(NamedTuple):
    # Each filter's model, with its link as `wpm`; the variance of UTCr − UTC; its log prior.
    clocks: Clocks
    rapid: Float[Array, " bank"]
    prior: Float[Array, " bank"]


class _State(NamedTuple):
    track: Track
    # Σ log S, ν + Σ z² and ν + n.
    logs: Float[Array, " bank"]
    squares: Float[Array, " bank"]
    number: Float[Array, " bank"]
    # The surprises in a row, and the steps since the last reading that was used.
    surprises: Int[Array, " bank"]
    span: Float[Array, " bank"]


@compiled
def best_mean(clocks: Clocks, dt: float) -> Clocks:
    """The noise of the mean with the best fixed weights at the horizon."""
    steady = clocks.replace(drift=None)
    allan = build_covariance(steady, lambda part: part.allan_variance(HORIZON * dt))
    weights = allan.best_weights(jnp.asarray(~is_standard(clocks)))
    wfm, rwfm, ffm = (
        build_covariance(clocks, partial(get_level, term)).of_mean(weights)
        for term in ("wfm", "rwfm", "ffm")
    )
    return Clocks(wfm, rwfm, ffm=ffm, names=["scale"])


def foresee(told: Told, dt: float, ensemble: Clocks, now: float) -> tuple[Foresight, np.ndarray]:
    """For `now` steps after the first date, which is not before the last one that is told. Also for
    each whole number of steps earlier, from bulletins that were as late then.

    Also gives the dates at which a value was a surprise, and left out or taken for a step.
    """
    final, rapid = (int(np.flatnonzero(np.isfinite(series)).max(initial=-1)) for series in told)
    settled, newest = final if final >= 0 else rapid, max(final, rapid)
    # Empty dates in front change nothing, and let a growing record keep its code.
    empty = max(1 << newest.bit_length(), 256) - newest - 1
    padded = (np.pad(x[: newest + 1], (empty, 0), constant_values=np.nan) for x in told)
    bank = _bank(best_mean(ensemble, dt), dt, min(final, rapid) >= 0)
    step, window, horizon = (
        constant(np.asarray(x)) for x in (dt, newest - settled, float(now - newest))
    )
    found, surprised = _run_bank(Told(*map(constant, padded)), bank, step, window, horizon)
    early = int(now) - newest
    whole = (np.pad(np.asarray(x)[empty:], (early, 0), constant_values=np.nan) for x in found)
    return Foresight(*whole), np.flatnonzero(np.asarray(surprised)[empty:])


def _bank(scale: Clocks, dt: float, both: bool) -> _Bank:
    """UTCr − UTC can be measured only where `both` are told."""
    errors = _RAPID_ERRORS if both else _RAPID_ERRORS[-1:]
    link, walk, drift, rapid = np.transpose([*itertools.product(_LINKS, _WALKS, _DRIFTS, errors)])
    horizon = HORIZON * dt
    variance = float(np.asarray(scale.allan_variance(horizon))[0])
    drift_error = drift * np.sqrt(2 * variance) / horizon
    # A model with next to no random walk must still let the bank try some.
    rwfm = max(float(np.asarray(scale.rwfm)[0]), variance / horizon)
    clocks = Clocks(
        np.asarray(scale.wfm)[0],
        walk**2 * rwfm,
        wpm=(link * _LINK) ** 2,
        ffm=np.asarray(scale.ffm)[0],
        # As in a run, a drift changes by its own size in a year.
        rrfm=drift_error**2 / YEAR,
        drift_error=drift_error,
    )
    prior = -np.sum(np.log([link, walk, drift]) ** 2, axis=0) / (2 * np.log(_SPREAD) ** 2)
    return _Bank(clocks, constant((rapid * link * _LINK) ** 2), constant(prior))


@compiled
def _run_bank(
    told: Told, bank: _Bank, dt: Array, window: Array, horizon: Array
) -> tuple[Foresight, Bool[Array, " dates"]]:
    """From rapid values up to each date, and final ones up to `window` steps before it."""
    unit = power_of_two(jnp.sqrt(jnp.median(bank.clocks.phase_variance(dt))))
    clocks = per_step(bank.clocks, dt, unit)
    final, rapid = (jnp.asarray(series) / unit for series in told)
    of_final, of_rapid, first = _systems(clocks, bank.rapid / unit**2, dt)

    def step(state: _State, final: Array, rapid: Array) -> _State:
        running = state.track.has_phase
        track = choose(running, move_track(state.track, of_final, 0.0), state.track)
        state = _with_reading(
            state._replace(track=track, span=state.span + 1), of_final, final, clocks
        )
        # Two readings of one date show no rate.
        rapid = jnp.where(state.track.known.all() | jnp.isnan(final), rapid, jnp.nan)
        return _with_reading(state, of_rapid, rapid, clocks)

    def date(settled: _State, k: Array) -> tuple[_State, Any]:
        def at(series: Array, j: Array) -> Array:
            return jnp.where(j >= 0, series[j], jnp.nan)

        def rapidly(j: Array, state: _State) -> _State:
            return step(state, jnp.asarray(jnp.nan), at(rapid, j))

        settled = step(settled, at(final, k - window), at(rapid, k - window))
        latest = jax.lax.fori_loop(k - window + 1, k + 1, rapidly, settled)
        weights = _weights(latest, bank.prior)
        surprised = [weights @ (state.surprises > 0) > 1 / 2 for state in (settled, latest)]
        return settled, (_mix(latest, weights, clocks, horizon), surprised)

    zero = jnp.zeros_like(bank.prior)
    start = _State(first, zero, zero + _NU, zero + _NU, zero.astype(int), zero)
    found, (of_settled, of_latest) = jax.lax.scan(date, start, jnp.arange(len(final)))[1]
    in_si = Foresight(unit, unit / dt, unit / dt**2, unit)
    surprised = (jnp.roll(of_settled, -window) & ~jnp.isnan(final)) | (
        of_latest & ~jnp.isnan(rapid)
    )
    return jax.tree.map(jnp.multiply, found, in_si), surprised


def _systems(clocks: Clocks, rapid: Array, dt: Array) -> tuple[System, System, Track]:
    """For final and for rapid values. The last state is UTC − UTCr, which only rapid ones see."""
    space = state_space(clocks, _MARKOV, spare=1)
    last, kept = np.eye(len(space.observed))[-1][:, None], jnp.exp(-dt / _RAPID_MEMORY)
    stationary = (last[:, None] * last) * rapid
    of_final = System.of(space)._replace(
        move=lambda x: (1 - last * (1 - kept)) * space.move(x),
        noise=space.noise + stationary * (1 - kept**2),
    )
    first = first_track(jnp.zeros(()), space.prior + stationary, of_final)
    return of_final, of_final._replace(observed=space.observed + last), first


def _with_reading(state: _State, system: System, value: Array, clocks: Clocks) -> _State:
    """A first surprise is left out. A second in a row is a step of phase, and a third of rate."""

    def read() -> _State:
        track = state.track._replace(mean=state.track.mean - system.counted * value)
        missed, tested = system.reading(track.mean), track.known
        variance = innovation_variance(track, system, clocks.wpm)
        level = state.squares / state.number
        square = missed**2 / variance
        surprises = jnp.where(tested & (square > _SURPRISE * level), state.surprises + 1, 0)
        room = jnp.zeros_like(track.covariance)
        room = room.at[PHASE, PHASE].set((surprises > 1) * missed**2 / level)
        room = room.at[RATE, RATE].set(
            (surprises > 2) * (missed / jnp.maximum(state.span, 1)) ** 2 / level
        )
        used = surprises != 1
        track, _ = update_track(
            track._replace(covariance=track.covariance + room), system, used, clocks.wpm
        )
        return _State(
            track._replace(mean=track.mean + system.counted * value),
            state.logs + jnp.where(tested, jnp.log(variance), 0),
            state.squares + jnp.where(tested, jnp.minimum(square, _SURPRISE * level), 0),
            state.number + tested,
            surprises,
            jnp.where(used, 0, state.span),
        )

    return jax.lax.cond(jnp.isnan(value), lambda: state, read)


def _weights(state: _State, prior: Float[Array, " bank"]) -> Float[Array, " bank"]:
    return jax.nn.softmax(prior - state.logs / 2 - state.number / 2 * jnp.log(state.squares))


def _mix(
    state: _State, weights: Float[Array, " bank"], clocks: Clocks, horizon: Array
) -> Foresight:
    """The bank's mean so many steps on. Its error holds the spread of the filters."""
    mean, covariance = state.track.mean[:-1], state.track.covariance[:-1, :-1]
    (seen, added), (next_seen, _) = (ahead(clocks, horizon + h) for h in (0, 1))
    seen, next_seen = seen[: len(mean)], next_seen[: len(mean)]
    phase = jnp.sum(seen * mean, axis=0)
    rate = jnp.sum((next_seen - seen) * mean, axis=0) - mean[DRIFT] / 2
    variance = (
        jnp.sum(seen[:, None] * covariance * seen, axis=(0, 1)) + added - reading_noise(clocks)
    )
    variance = variance * state.squares / (state.number - 2) + (phase - weights @ phase) ** 2
    error = jnp.sqrt(weights @ variance)
    found = Foresight(weights @ phase, weights @ rate, weights @ mean[DRIFT], error)
    return jax.tree.map(lambda x: jnp.where(state.track.known.all(), x, jnp.nan), found)
