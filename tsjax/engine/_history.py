"""Each clock's past frequency, and the search in it for a step of frequency or of drift.

The past is kept at five resolutions. Each level holds the mean rates of its last eight blocks, and
an exponential mean of all before. A test compares what a clock has done since the start of some
block with its mean rate until then. So every test is a fixed filter on the blocks, and the variance
that the model allows it is a table. A level is screened when it gains a block, and the search runs
only while some level looks suspicious. Time is in steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, only_if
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


class Level(NamedTuple):
    # Newest first, and last the exponential mean.
    blocks: Float[Array, "slots clocks"]
    suspicious: Bool[Array, ""]


class History(NamedTuple):
    levels: tuple[Level, ...]
    # The sum of the block that is being filled, and how many steps it holds.
    filling: Float[Array, "levels clocks"]
    filled: Float[Array, " levels"]
    # For how many steps each clock's rate has been followed without a break.
    known: Float[Array, "levels clocks"]


class Criteria(NamedTuple):
    """What the past is judged by."""

    # The steps in a block.
    strides: Float[Array, " levels"]
    model: Clocks
    # The factor on each clock's variance, and the guard's limit on χ².
    noisier: Float[Array, " clocks"]
    limit: Float[Array, ""]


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
    level = Level(jnp.stack([zero] * (_BLOCKS + 1)), jnp.array(False))
    nothing = jnp.stack([zero] * len(_GAINS))
    return History((level,) * len(_GAINS), nothing, nothing[:, 0], nothing)


def strides_for(memory: Float[Array, ""]) -> Float[Array, " levels"]:
    """The steps in a block. An averaging time of `memory` looks back twice as far."""
    powers = jnp.linspace(0, 1, len(_GAINS), dtype=memory.dtype)
    return jnp.round(jnp.maximum(2 * memory / _BLOCKS, 1) ** powers)


def record_rates(
    history: History,
    criteria: Criteria,
    rates: Float[Array, " clocks"],
    errors: Float[Array, " clocks"],
    span: Float[Array, " clocks"],
    followed: Bool[Array, " clocks"],
    steadiest: Float[Array, " clocks"],
) -> History:
    """Add a step at the predicted `rates`, with the `errors` that `span` steps have gathered."""
    stride, filled = criteria.strides[:, None], history.filled + 1
    # An error of many steps would look like a jump in a short block.
    filling = history.filling + rates + jnp.where(4 * (span - 1) <= stride, errors, 0)
    known = jnp.where(followed & (span <= _BLOCKS * stride), history.known + 1, 0)
    full = filled >= criteria.strides

    def with_block(k: int) -> Level:
        whole_blocks = known[k] / stride[k]
        blocks = _pushed(history.levels[k].blocks, filling[k] / filled[k], float(_GAINS[k]))
        blocks = _with_a_past(blocks, whole_blocks < 2, steadiest)
        return Level(blocks, _is_suspicious(blocks, whole_blocks, criteria, k))

    levels = [with_block(0)]
    for k in range(1, len(_GAINS)):
        levels.append(only_if(full[k], functools.partial(with_block, k), history.levels[k]))
    return History(tuple(levels), ~full[:, None] * filling, ~full * filled, known)


def _pushed(
    blocks: Float[Array, "slots clocks"], newest: Float[Array, " clocks"], gain: float
) -> Float[Array, "slots clocks"]:
    earlier = blocks[-1] + gain * (blocks[-2] - blocks[-1])
    return jnp.concatenate([newest[None], blocks[:-2], earlier[None]])


def _with_a_past(
    blocks: Float[Array, "slots clocks"],
    young: Bool[Array, " clocks"],
    steadiest: Float[Array, " clocks"],
) -> Float[Array, "slots clocks"]:
    """A clock with a single block gets a past in which it has followed the others."""
    others = steadiest * ~young
    shared = divide(jnp.sum((blocks - blocks[0]) * others, axis=1, keepdims=True), others.sum())
    return jnp.where(young, blocks[0] + shared, blocks)


def _is_suspicious(
    blocks: Float[Array, "slots clocks"],
    whole_blocks: Float[Array, " clocks"],
    criteria: Criteria,
    level: int,
) -> Bool[Array, ""]:
    """Whether any test of this level passes the limit, among all the clocks that it could take."""
    tables = _tables()
    in_use = np.isfinite(tables.needed[level])
    tables = jax.tree.map(lambda table: table[level, in_use], tables)
    evidence, _ = _tested(blocks, whole_blocks, criteria, criteria.strides[level], tables)
    return jnp.any(evidence > _LIMIT * criteria.limit)


def _tested(
    blocks: Float[Array, "*levels slots clocks"],
    whole_blocks: Float[Array, "*levels clocks"],
    criteria: Criteria,
    stride: Float[Array, "*levels"],
    tables: "_Tables",
) -> tuple[Float[Array, "*levels tests clocks"], Float[Array, "*levels tests clocks"]]:
    """χ², and how far each clock's rate has left the weighted mean of the others'."""
    change = _filtered(blocks, tables.change)
    valid = whole_blocks[..., None, :] >= tables.needed.astype(blocks.dtype)[..., None]
    precision = valid / (criteria.noisier * _allowed(criteria.model, stride, tables))
    total = precision.sum(axis=-1, keepdims=True)
    apart = change * total - jnp.sum(precision * change, axis=-1, keepdims=True)
    enough = valid.sum(axis=-1, keepdims=True, dtype=blocks.dtype) >= 3
    departure = divide(enough * apart, total - precision)
    return departure * apart * divide(precision, total), departure


def _filtered(
    blocks: Float[Array, "*levels slots clocks"], kernel: Float[np.ndarray, "*levels tests slots"]
) -> Float[Array, "*levels tests clocks"]:
    return jnp.sum(kernel.astype(blocks.dtype)[..., None] * blocks[..., None, :, :], axis=-2)


def find_step(history: History, criteria: Criteria, among: Bool[Array, " clocks"]) -> Finding:
    """Test each clock `among` these against the weighted mean of the others, at every onset."""
    zero = jnp.zeros_like(criteria.noisier)
    nothing = Finding(zero > 0, zero[0] > 0, zero[0], zero[0], zero[0], zero)
    suspicious = jnp.stack([level.suspicious for level in history.levels]).any()
    return only_if(suspicious, lambda: _search(history, criteria, among), nothing)


def _search(history: History, criteria: Criteria, among: Bool[Array, " clocks"]) -> Finding:
    tables, strides, limit = _tables(), criteria.strides, criteria.limit
    blocks, dtype = jnp.stack([level.blocks for level in history.levels]), strides.dtype
    whole_blocks = among * (history.known - history.filled[:, None]) / strides[:, None]
    evidence, departure = _tested(blocks, whole_blocks, criteria, strides, tables)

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
        after=jnp.sum(
            jnp.where(origin[..., None], _filtered(blocks, tables.after), 0), axis=(0, 1)
        ),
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
    model: Clocks, stride: Float[Array, "*levels"], tables: "_Tables"
) -> Float[Array, "*levels tests clocks"]:
    """The variance of each test, by the model."""
    stride = stride[..., None, None]
    column: Any = jax.tree.map(lambda table: table.astype(stride.dtype)[..., None], tables)
    total = (or_zero(model.drift_error) * stride * column.reach) ** 2
    for term, level in noise_levels(model):
        total += level * stride ** (term.power - 2) * column.variances[term.title]
    if model.period is not None:
        # A bound, from what a periodic term leaves in the mean after the onset and in one block.
        since = stride * column.averaged
        total += 2 * periodic_power(model, since, 1, since)
        total += periodic_power(model, stride, 1, stride) * column.gain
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
    # The blocks in the mean after the onset, and the gain of the mean before it.
    averaged: Float[np.ndarray, "levels tests"]
    gain: Float[np.ndarray, "levels tests"]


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
    averaged, gain = np.broadcast_arrays(np.where(_OF_DRIFT, 1, _ONSETS), _GAINS[:, None])
    reach = (before - after) @ lag
    return _Tables(
        on_slots(after), on_slots(after - before), needed, reach, variances, averaged, gain
    )
