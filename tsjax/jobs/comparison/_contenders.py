"""The algorithms of a comparison, from the ways in which a caller may name them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from tsjax._base.errors import InputError
from tsjax._base.units import format_duration, parse_duration
from tsjax._base.words import repeated
from tsjax.engine import AbstractAlgorithm
from tsjax.io import Record
from tsjax.runs import (
    OBJECTS,
    FitOptions,
    Own,
    ScaleOptions,
    as_list,
    for_module,
    label_of,
    looks_ahead,
    make_own,
)

YARDSTICK = "yardstick"
Contender: TypeAlias = str | Own | Mapping[str, Any]
Contenders: TypeAlias = Own | Sequence[Contender] | Mapping[str, Contender]
_OPTIONS = [
    *(f.name for f in dataclasses.fields(ScaleOptions) if f.name not in (*OBJECTS, "fingerprint")),
    *FitOptions._fields,
    "network",
]


def contenders(
    record: Record,
    algorithms: Contenders,
    shared: Mapping[str, Any],
) -> dict[str, ScaleOptions]:
    """By their labels, each with the `shared` options."""
    if isinstance(algorithms, Mapping):
        found = [(label, _options(record, one, shared)) for label, one in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str) or callable(algorithms) else algorithms
        found = [
            (_label(options), options)
            for options in (_options(record, one, shared) for one in given)
        ]
    if not found:
        raise InputError("`algorithms` holds none.")
    if twice := repeated([YARDSTICK, *(label for label, _ in found)]):
        raise InputError(
            f"`algorithms` holds {twice[0]!r} twice. In Python, give a dict by labels."
        )
    return dict(found)


def _options(record: Record, contender: Contender, shared: Mapping[str, Any]) -> ScaleOptions:
    own: Any = contender if isinstance(contender, Mapping) else {"algorithm": contender}
    flags = {"align": "reference", **shared, **own}
    if unknown := sorted(flags.keys() - {*_OPTIONS}):
        raise InputError(f"There is no option `{unknown[0]}`. Choose from {', '.join(_OPTIONS)}.")
    algorithm, network = flags.pop("algorithm", None), flags.pop("network", None)
    fitting = FitOptions.of(**{name: flags.pop(name, None) for name in FitOptions._fields}).flags()
    if callable(algorithm):
        kept = {"align": flags.get("align"), "algorithm": None}
        if isinstance(algorithm, AbstractAlgorithm):
            algorithm = _for_record(record, algorithm)
        else:
            kept |= fitting
        return ScaleOptions.from_flags({**own, **kept}).with_module(algorithm, None)
    if not isinstance(algorithm, str | None):
        raise InputError(f"An algorithm is a name, a module or a factory, not {algorithm!r:.60}.")
    name, _, tv = (algorithm or "").partition(":")
    flags |= {"algorithm": name or None, "tau": as_list("tau", flags.get("tau"))}
    flags |= {"tv": parse_duration(tv)} if tv else {}
    return ScaleOptions.from_flags(flags | dict(fitting)).with_network(network)


def _for_record(record: Record, algorithm: AbstractAlgorithm) -> AbstractAlgorithm:
    in_order, model = for_module(record, algorithm)
    if in_order.names != record.names:
        raise InputError(
            f"The algorithm has the order {list(model.names)}. Select the record's alike."
        )
    return make_own(algorithm, model)


def _label(options: ScaleOptions) -> str:
    name = options.algorithm if options.module is None else label_of(options.module)
    tv = "" if options.tv is None else f", Tv = {format_duration(options.tv)}"
    return name + tv + " (deferred)" * looks_ahead(options)
