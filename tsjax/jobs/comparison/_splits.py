"""Two halves of an ensemble. The difference of their scales holds no reference."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.checks import count
from tsjax._base.errors import InputError
from tsjax._base.words import matching
from tsjax.clocks import Clocks
from tsjax.io import Record
from tsjax.runs import ScaleOptions, as_operated, put_on_standby
from tsjax.stability import cornered_hat, detrend

Split: TypeAlias = tuple[tuple[str, ...], tuple[str, ...]]
FEWEST_CLOCKS = 4


def random_splits(record: Record, model: Clocks, tau: float, number: int, seed: int) -> list[Split]:
    """Different ones, as far as there are so many. The clocks are paired by their noise at `tau`,
    and a coin parts each pair, so that the halves are alike."""
    if count("splits", number, 0) == 0 or len(model) < FEWEST_CLOCKS:
        return []
    noise = np.asarray(model.replace(drift=None).allan_variance(tau))
    ranked = [model.names[i] for i in np.argsort(noise, kind="stable")]
    ranked += [name for name in record.names if name not in ranked]
    pairs, random = (
        np.array(ranked[: len(ranked) // 2 * 2]).reshape(-1, 2),
        np.random.default_rng(seed),
    )
    tosses: dict[tuple[int, ...], None] = {}
    while len(tosses) < min(number, 2 ** (len(pairs) - 1)):
        tosses[0, *random.integers(2, size=len(pairs) - 1).tolist()] = None
    return [split_of(record, pairs[np.arange(len(pairs)), toss].tolist()) for toss in tosses]


def split_of(record: Record, patterns: Sequence[str]) -> Split:
    """The clocks that match, and the others."""
    chosen = matching(record.names, patterns)
    first = tuple(name for name in record.names if name in chosen)
    second = tuple(name for name in record.names if name not in chosen)
    if min(len(first), len(second)) < 2:
        raise InputError(f"Each half needs two clocks, and {list(patterns)} leaves one with fewer.")
    return first, second


def half_of(record: Record, names: Sequence[str]) -> Record:
    """With numbers for names, so that all halves of one size share their compiled code."""
    numbers = {name: f"C{i + 1}" for i, name in enumerate(names)}
    return dataclasses.replace(
        record,
        names=tuple(numbers.values()),
        readings=record.readings[:, [record.names.index(name) for name in names]],
        discontinuities=tuple((t, numbers[n]) for t, n in record.discontinuities if n in numbers),
        rates_removed={},
        removed=(),
    )


def scale_of_half(
    record: Record, names: tuple[str, ...], first: int, options: ScaleOptions
) -> Float[np.ndarray, " epochs"]:
    """A half has twice the cap, and finds its own reference clock."""
    if options.brings_clocks:
        readings = np.where(np.isin(record.names, names), record.readings, np.nan)
        return as_operated(dataclasses.replace(record, readings=readings), first, options)
    half, free = half_of(record, names), options.fit.drift_free
    if free is not None:
        named = matching([*record.names, "reference"], free)
        own = dict(zip(names, half.names, strict=True)) | {"reference": "reference"}
        free = [own[name] for name in named if name in own] or None
    idle = {entry.clock for entry in put_on_standby((), record.names, options, 0.0)}
    standby = [new for old, new in zip(names, half.names, strict=True) if old in idle]
    options = dataclasses.replace(
        options,
        align=None,
        standby=standby or False,
        reference="ensemble" if options.reference == "ensemble" else None,
        max_weight=options.max_weight and min(2 * options.max_weight, 1),
        fit=options.fit._replace(drift_free=free),
    )
    return as_operated(half, first, options)


def best_fixed(
    record: Record, first: int, splits: Sequence[Split], taus: np.ndarray
) -> Float[np.ndarray, "splits taus"]:
    """Half the difference under the best fixed weights at each τ, with no drift: by a cornered hat
    of the judged epochs. NaN where that has no answer."""
    try:
        readings, breaks = detrend(record.readings[first:], 2), record.breaks[first:]
        variance = np.asarray(cornered_hat(readings, record.dt, taus, breaks=breaks).variance)
    except InputError:
        return np.full((len(splits), len(taus)), np.nan)
    precision = np.where(variance > 0, 1 / variance, 0)
    members = np.array([[np.isin(record.names, half) for half in split] for split in splits])
    halves = members @ precision.T
    return np.sqrt(np.sum(1 / np.where(halves > 0, halves, np.nan), axis=1)) / 2
