"""Who takes part in a comparison: the algorithms, and the halves of the ensemble that each forms.

The difference of two halves' scales holds no reference.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.checks import count
from tsjax._base.errors import InputError
from tsjax._base.options import list_options
from tsjax._base.units import format_duration, parse_duration
from tsjax._base.words import find_repeats, matching
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm
from tsjax.io import Record
from tsjax.runs import (
    FitOptions,
    Own,
    ScaleOptions,
    make_own,
    match_module,
    name_own,
    put_on_standby,
    replay,
)
from tsjax.stability import cornered_hat, detrend

Contender: TypeAlias = str | Own | Mapping[str, Any]
Contenders: TypeAlias = Own | Sequence[Contender] | Mapping[str, Contender]
Split: TypeAlias = tuple[tuple[str, ...], tuple[str, ...]]

YARDSTICK = "yardstick"
FEWEST_CLOCKS = 4


def read_contenders(
    record: Record, algorithms: Contenders, shared: Mapping[str, Any]
) -> dict[str, ScaleOptions]:
    """By their labels, each with the `shared` options."""
    if isinstance(algorithms, Mapping):
        found = [(label, _read_options(record, one, shared)) for label, one in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str) or callable(algorithms) else algorithms
        found = [
            (_label(options), options)
            for options in (_read_options(record, one, shared) for one in given)
        ]
    if not found:
        raise InputError("`algorithms` holds none.")
    if twice := find_repeats([YARDSTICK, *(label for label, _ in found)]):
        raise InputError(
            f"`algorithms` holds {twice[0]!r} twice. In Python, give a dict by labels."
        )
    return dict(found)


def _read_options(record: Record, contender: Contender, shared: Mapping[str, Any]) -> ScaleOptions:
    own = dict(contender) if isinstance(contender, Mapping) else {"algorithm": contender}
    keywords = {**shared, **own}
    known = [*(option.name for option, _ in list_options(ScaleOptions)), "network"]
    if unknown := sorted(keywords.keys() - {*known}):
        raise InputError(f"There is no option `{unknown[0]}`. Choose from {', '.join(known)}.")
    algorithm = keywords.get("algorithm")
    if callable(algorithm):
        # It brings most settings itself.
        passed = ["align"]
        if isinstance(algorithm, AbstractAlgorithm):
            algorithm = _match_record(record, algorithm)
        else:
            passed += [option.name for option, _ in list_options(FitOptions)]
        keywords = {name: value for name, value in shared.items() if name in passed} | own
    elif isinstance(algorithm, str):
        algorithm, _, tv = algorithm.partition(":")
        keywords |= {"tv": parse_duration(tv)} if tv else {}
    elif algorithm is not None:
        raise InputError(f"An algorithm is a name, a module or a factory, not {algorithm!r:.60}.")
    keywords["algorithm"] = algorithm
    return ScaleOptions.from_keywords(**keywords)


def _match_record(record: Record, algorithm: AbstractAlgorithm) -> AbstractAlgorithm:
    in_order, model = match_module(record, algorithm)
    if in_order.names != record.names:
        raise InputError(
            f"The algorithm has the order {list(model.names)}. Select the record's alike."
        )
    return make_own(algorithm, model)


def _label(options: ScaleOptions) -> str:
    name = options.algorithm if options.module is None else name_own(options.module)
    tv = "" if options.tv is None else f", Tv = {format_duration(options.tv)}"
    return name + tv + " (deferred)" * options.looks_ahead


def draw_splits(record: Record, model: Clocks, tau: float, number: int, seed: int) -> list[Split]:
    """Different ones, as far as there are so many. The clocks are paired by their noise at `tau`,
    and a coin parts each pair, so that the halves are alike."""
    if count("splits", number, 0) == 0 or len(model) < FEWEST_CLOCKS:
        return []
    noise = np.asarray(model.replace(drift=None).allan_variance(tau))
    ranked = [model.names[i] for i in np.argsort(noise, kind="stable")]
    ranked += [name for name in record.names if name not in ranked]
    pairs = np.array(ranked[: len(ranked) // 2 * 2]).reshape(-1, 2)
    random = np.random.default_rng(seed)
    tosses: dict[tuple[int, ...], None] = {}
    while len(tosses) < min(number, 2 ** (len(pairs) - 1)):
        tosses[0, *random.integers(2, size=len(pairs) - 1).tolist()] = None
    return [split_by_names(record, pairs[np.arange(len(pairs)), toss].tolist()) for toss in tosses]


def split_by_names(record: Record, patterns: Sequence[str]) -> Split:
    """The clocks that match, and the others."""
    chosen = matching(record.names, patterns)
    first = tuple(name for name in record.names if name in chosen)
    second = tuple(name for name in record.names if name not in chosen)
    if min(len(first), len(second)) < 2:
        raise InputError(f"Each half needs two clocks, and {list(patterns)} leaves one with fewer.")
    return first, second


def take_half(record: Record, names: Sequence[str]) -> Record:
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


def replay_half(
    record: Record, names: tuple[str, ...], first: int, options: ScaleOptions
) -> Float[np.ndarray, " epochs"]:
    """A half finds its own reference clock."""
    if options.brings_clocks:
        readings = np.where(np.isin(record.names, names), record.readings, np.nan)
        return replay(dataclasses.replace(record, readings=readings), first, options)
    half, free = take_half(record, names), options.fit.drift_free
    if free is not None:
        named = matching([*record.names, "reference"], free)
        own = dict(zip(names, half.names, strict=True)) | {"reference": "reference"}
        free = [own[name] for name in named if name in own] or None
    idle = {entry.clock for entry in put_on_standby((), record.names, options, 0.0)}
    standby = [new for old, new in zip(names, half.names, strict=True) if old in idle]
    options = dataclasses.replace(
        options.halve(),
        align=None,
        standby=standby or False,
        reference="ensemble" if options.reference == "ensemble" else None,
        fit=dataclasses.replace(options.fit, drift_free=free),
    )
    return replay(half, first, options)


def find_best_fixed(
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
