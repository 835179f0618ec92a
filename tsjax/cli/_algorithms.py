"""The algorithms, by the names that the command line gives them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import tsjax as ts
from tsjax._units import format_duration, parse_duration

IDEALISED = "two-stage-idealised"
ALGORITHMS: dict[str, Callable[..., ts.AbstractAlgorithm]] = {
    "one-state": ts.OneState,
    "two-stage": ts.TwoStage,
    "two-stage-ensemble": partial(ts.TwoStage, reference="ensemble"),
    "jones-tryon": ts.JonesTryon,
    "kred": partial(ts.JonesTryon, reduction="greenhall"),
    "gps-composite": partial(ts.JonesTryon, reduction="brown"),
    "combined": partial(ts.JonesTryon, reduction="combined"),
    "at1": ts.AT1,
    "at2": ts.AT2,
    "algos": ts.Algos,
    "smoother": ts.Smoother,
    IDEALISED: partial(ts.TwoStage, idealised=True),
}
REAL = [name for name in ALGORITHMS if name != IDEALISED]
SETTINGS = {
    "tv": ("one-state", "two-stage", "two-stage-ensemble", IDEALISED),
    "reference": ("two-stage",),
    "states": ("jones-tryon", "kred", "gps-composite", "combined"),
    "interval": ("algos",),
}


def takes(name: str, setting: str) -> bool:
    return name in SETTINGS[setting]


def check(name: str, **settings: Any) -> None:
    if name not in ALGORITHMS:
        raise ValueError(f"There is no algorithm {name!r}. Choose from {', '.join(ALGORITHMS)}.")
    for setting, value in settings.items():
        if value is not None and not takes(name, setting):
            raise ValueError(f"--{setting} is for {', '.join(SETTINGS[setting])}, not for {name}.")


def build(
    name: str, clocks: ts.Clocks, guard: ts.Guard | None, **settings: Any
) -> ts.AbstractAlgorithm:
    check(name, **settings)
    given = {setting: value for setting, value in settings.items() if value is not None}
    return ALGORITHMS[name](clocks, guard=guard, **given)


def from_spec(
    spec: str, clocks: ts.Clocks, guard: ts.Guard | None, tv: float | None = None
) -> tuple[str, ts.AbstractAlgorithm]:
    """The label and the algorithm for `kred`, or for `one-state:5d` with a Tv of its own."""
    name, _, own = spec.partition(":")
    tv = parse_duration(own) if own else tv if takes(name, "tv") else None
    algorithm = build(name, clocks, guard, tv=tv)
    label = name if tv is None else f"{name}, Tv = {format_duration(tv)}"
    pace = "real time" if algorithm.causal else "deferred"
    return f"{label} ({'cannot be realised' if name == IDEALISED else pace})", algorithm
