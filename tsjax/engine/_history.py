"""Each clock's past frequency, and the search in it for a step of frequency or of drift.

The past is kept at five resolutions. Each level holds the mean rates of its last eight blocks, and
an exponential mean of all before. A test compares what a clock has done since the start of some
block with its mean rate until then. So every test is a fixed filter on the blocks, and the variance
that the model allows it is a table. Time is in steps.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide
from tsjax.clocks import NOISE, Clocks, noise_levels, or_zero, periodic_power

_BLOCKS = 8
# Of the exponential mean at each level. A fine level needs many blocks for a good rate.
_GAINS = np.array([1 / 12, 1 / 4, 1 / 3, 1 / 2, 1 / 2])
# How many blocks ago each test puts the onset. The first eight are for a step of frequency, and
# take the mean since then. The others are for a drift, and take the last block alone.
_ONSETS = np.r_[1 : _BLOCKS + 1, 3 : _BLOCKS + 1]
_OF_DRIFT = np.arange(len(_ONSETS)) >= _BLOCKS
_DRIFT_LEVEL = 2
# A clock is blamed only if it explains the readings better than any other by this much in χ².
_MARGIN = 4.0
# The share of the guard's limit on χ² that holds here. A missed step costs far more than a false
# alarm, and at 5σ this gives one of those in some 70,000 readings.
_LIMIT = 0.85


class History(NamedTuple):
    # Newest first, and last the exponential mean.
    blocks: Float[Array, "levels slots clocks"]
    # The sum of the block that is being filled, and how many steps it holds.
    filling: Float[Array, "levels clocks"]
    filled: Float[Array, " levels"]
    # For how many steps each clock's rate has been followed without a break.
    known: Float[Array, "levels clocks"]


class Finding(NamedTuple):
    """The clock, if any, whose rate has left that of the others."""

    blamed: Bool[Array, " clocks"]
    of_drift: Bool[Array, ""]
    # Steps since the onset, how far the rate has moved, and the drift that would move it so.
    age: Float[Array, ""]
    departure: Float[Array, ""]
    drift: Float[Array, ""]
    # Every clock's rate as the test saw it after the onset.
    after: Float[Array, " clocks"]


def empty_history(zero: Float[Array, " clocks"]) -> History:
    blocks = jnp.zeros((len(_GAINS), _BLOCKS + 1, len(zero)), zero.dtype)
    return History(blocks, blocks[:, 0], blocks[:, 0, 0], blocks[:, 0])


def strides_for(memory: Float[Array, ""]) -> Float[Array, " levels"]:
    """The steps in a block. An averaging time of `memory` looks back twice as far."""
    powers = jnp.linspace(0, 1, len(_GAINS), dtype=memory.dtype)
    return jnp.round(jnp.maximum(2 * memory / _BLOCKS, 1) ** powers)


def record_rates(
    history: History,
    strides: Float[Array, " levels"],
    rates: Float[Array, " clocks"],
    errors: Float[Array, " clocks"],
    span: Float[Array, " clocks"],
    followed: Bool[Array, " clocks"],
    steadiest: Float[Array, " clocks"],
) -> History:
    """Add a step at the predicted `rates`, with the `errors` that `span` steps have gathered."""
    stride, gains = strides[:, None], _GAINS.astype(rates.dtype)[:, None]
    # An error of many steps would look like a jump in a short block.
    filling = history.filling + rates + jnp.where(4 * (span - 1) <= stride, errors, 0)
    known = jnp.where(followed & (span <= _BLOCKS * stride), history.known + 1, 0)
    full = history.filled + 1 >= strides

    old, newest = history.blocks, filling / (history.filled[:, None] + 1)
    earlier = old[:, -1] + gains * (old[:, -2] - old[:, -1])
    blocks = jnp.concatenate([newest[:, None], old[:, :-2], earlier[:, None]], axis=1)
    # A clock with a single block gets a past in which it has followed the others.
    young = known < 2 * stride
    others = divide(steadiest * ~young, jnp.sum(steadiest * ~young, axis=1, keepdims=True))
    shared = jnp.sum(others[:, None] * (blocks - newest[:, None]), axis=2, keepdims=True)
    blocks = jnp.where(young[:, None], newest[:, None] + shared, blocks)
    return History(
        jnp.where(full[:, None, None], blocks, old),
        jnp.where(full[:, None], 0, filling),
        jnp.where(full, 0, history.filled + 1),
        known,
    )


def find_step(
    history: History,
    strides: Float[Array, " levels"],
    model: Clocks,
    noisier: Float[Array, " clocks"],
    among: Bool[Array, " clocks"],
    limit: Float[Array, ""],
) -> Finding:
    """Test each clock `among` these against the weighted mean of the others, at every onset."""
    tables, dtype = _tables(), strides.dtype
    after, change = (
        jnp.sum(kernel.astype(dtype)[..., None] * history.blocks[:, None], axis=2)
        for kernel in (tables.after, tables.change)
    )
    whole_blocks = (history.known - history.filled[:, None]) / strides[:, None]
    valid = among & (whole_blocks[:, None] >= tables.needed.astype(dtype)[..., None])
    precision = valid / (noisier * _allowed(model, strides))
    total = precision.sum(axis=2, keepdims=True)
    rest = total - precision
    mean = divide(jnp.sum(precision * change, axis=2, keepdims=True), total)
    departure = divide((change - mean) * total, rest)
    evidence = departure**2 * divide(precision * rest, total)
    evidence *= valid.sum(axis=2, keepdims=True) >= 3

    best = evidence.max(axis=(0, 1))
    first = jnp.arange(len(best)) == jnp.argmax(best)
    clear = best.max() > jnp.maximum(_LIMIT * limit, jnp.where(first, 0, best).max() + _MARGIN)
    age = strides[:, None] * _ONSETS.astype(dtype) + history.filled[:, None]

    def of_first(values: Float[Array, "levels tests clocks"]) -> Float[Array, "levels tests"]:
        return jnp.sum(jnp.where(first, values, 0), axis=2)

    evidence, departure = of_first(evidence), of_first(departure)
    winner = _largest(evidence)
    of_drift, moved = jnp.any(winner & _OF_DRIFT), _at(winner, departure)
    # A drift begins gently, and is dated late. So a slow fault is measured from the earliest onset
    # that explains it half as well.
    slow = of_drift | winner[_DRIFT_LEVEL + 1 :].any()
    likely = (evidence > evidence.max() / 2) & (departure * moved > 0)
    origin = jnp.where(slow, _largest(jnp.where(likely, age + _OF_DRIFT, 0)), winner)
    return Finding(
        blamed=first & clear,
        of_drift=of_drift,
        age=_at(winner, age),
        departure=_at(origin, departure),
        drift=moved / _at(winner, strides[:, None] * tables.reach.astype(dtype)),
        after=jnp.sum(jnp.where(origin[..., None], after, 0), axis=(0, 1)),
    )


def _largest(values: Float[Array, "levels tests"]) -> Bool[Array, "levels tests"]:
    return (jnp.arange(values.size) == jnp.argmax(values.ravel())).reshape(values.shape)


def _at(
    test: Bool[Array, "levels tests"], values: Float[Array, "levels tests"]
) -> Float[Array, ""]:
    return jnp.sum(jnp.where(test, values, 0))


def forget(history: History, strides: Float[Array, " levels"], finding: Finding) -> History:
    """The past of a blamed clock, at each level whose blocks the fault has filled in good part."""
    spoilt = finding.blamed & (strides[:, None] < 4 * finding.age)
    return history._replace(known=jnp.where(spoilt, 0, history.known))


def _allowed(
    model: Clocks, strides: Float[Array, " levels"]
) -> Float[Array, "levels tests clocks"]:
    """The variance of each test, by the model."""
    tables, dtype, stride = _tables(), strides.dtype, strides[:, None, None]
    total = (or_zero(model.drift_error) * stride * tables.reach.astype(dtype)[..., None]) ** 2
    for term, level in noise_levels(model):
        unit = tables.variances[term.title].astype(dtype)[..., None]
        total += level * stride ** (term.power - 2) * unit
    if model.period is not None:
        # A bound, from what a periodic term leaves in the mean after the onset and in one block.
        since = stride * np.where(_OF_DRIFT, 1, _ONSETS).astype(dtype)[:, None]
        total += 2 * periodic_power(model, since, 1, since)
        total += periodic_power(model, stride, 1, stride) * _GAINS.astype(dtype)[:, None, None]
    return total


class _Tables(NamedTuple):
    # The filters that give the rate after the onset, and its change.
    after: Float[np.ndarray, "levels tests slots"]
    change: Float[np.ndarray, "levels tests slots"]
    # The blocks that a test needs, until the exponential mean has forgotten its start.
    needed: Float[np.ndarray, "levels tests"]
    # The change that a drift of one gives, and the variance that each noise of level one does.
    reach: Float[np.ndarray, "levels tests"]
    variances: dict[str, np.ndarray]


@functools.cache
def _tables() -> _Tables:
    lag = np.arange(256)
    gain, onset = _GAINS[:, None, None], _ONSETS[:, None]
    before = np.where(lag >= onset, gain * (1 - gain) ** (lag - onset), 0)
    after = np.where(_OF_DRIFT[:, None], lag == 0, (lag < onset) / onset) + 0 * before
    response = np.abs(np.fft.rfft(after - before, 8192)[..., 1:]) ** 2
    s = 2 * np.sin(np.pi * np.arange(1, 4097) / 8192)
    # Random run has no such variance unless its slowest part is left out.
    slowest = np.maximum(s, 1 / 64)
    variances = {
        term.title: np.mean(response * term.spectrum(slowest if term.power > 3 else s) / s**2, -1)
        for term in NOISE.values()
    }

    def on_slots(kernel: np.ndarray) -> np.ndarray:
        return np.append(kernel[..., :_BLOCKS], kernel[..., _BLOCKS:].sum(-1, keepdims=True), -1)

    # One or two readings are the business of the test of each epoch.
    level = np.arange(len(_GAINS))[:, None]
    too_fine = np.where(_OF_DRIFT, level < _DRIFT_LEVEL, (level == 0) & (_ONSETS < 3))
    needed = np.where(too_fine, np.inf, _ONSETS + 2 / _GAINS[:, None])
    return _Tables(
        on_slots(after), on_slots(after - before), needed, (before - after) @ lag, variances
    )
