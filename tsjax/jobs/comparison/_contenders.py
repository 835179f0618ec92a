"""The algorithms of a comparison, from the ways in which a caller may name them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from tsjax._base.errors import InputError
from tsjax._base.units import format_duration, parse_duration
from tsjax._base.words import repeated
from tsjax.engine import AbstractAlgorithm
from tsjax.io import Record
from tsjax.runs import FitOptions, ScaleOptions, as_list, for_module, looks_ahead, with_model

YARDSTICK = "yardstick"
Contender: TypeAlias = str | AbstractAlgorithm | Mapping[str, Any]
Contenders: TypeAlias = AbstractAlgorithm | Sequence[Contender] | Mapping[str, Contender]
_OPTIONS = [
    *(
        f.name
        for f in dataclasses.fields(ScaleOptions)
        if f.name not in ("fit", "module", "fingerprint")
    ),
    *FitOptions._fields,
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
        given = [algorithms] if isinstance(algorithms, str | AbstractAlgorithm) else algorithms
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
    if not isinstance(algorithm := flags.get("algorithm", ScaleOptions.algorithm), str):
        in_order, model = for_module(record, algorithm)
        if in_order.names != record.names:
            raise InputError(
                f"The algorithm has the order {list(model.names)}. Select the record's alike."
            )
        plain = ScaleOptions.from_flags({**own, "align": flags.get("align"), "algorithm": None})
        return plain.with_module(with_model(algorithm, model, True), None)
    name, _, tv = algorithm.partition(":")
    flags |= {"algorithm": name, "tau": as_list("tau", flags.get("tau"))}
    flags |= {"tv": parse_duration(tv)} if tv else {}
    fitting = FitOptions.of(**{name: flags.pop(name, None) for name in FitOptions._fields})
    return ScaleOptions.from_flags(flags | dict(fitting.flags()))


def _label(options: ScaleOptions) -> str:
    name = options.algorithm if options.module is None else type(options.module).__name__
    tv = "" if options.tv is None else f", Tv = {format_duration(options.tv)}"
    return name + tv + " (deferred)" * looks_ahead(options)
