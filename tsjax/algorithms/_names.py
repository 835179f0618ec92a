"""The algorithms by name: the one list for the library, the command line and the tests."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from tsjax._units import format_duration, parse_duration
from tsjax.algorithms._algos import Algos
from tsjax.algorithms._at import AT1, AT2
from tsjax.algorithms._jones_tryon import JonesTryon
from tsjax.algorithms._minimax import Minimax
from tsjax.algorithms._one_state import OneState
from tsjax.algorithms._smoother import Smoother
from tsjax.algorithms._two_stage import TwoStage
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Guard

IDEALISED = "two-stage-idealised"
ALGORITHMS: dict[str, Callable[..., AbstractAlgorithm]] = {
    "one-state": OneState,
    "two-stage": TwoStage,
    "two-stage-ensemble": partial(TwoStage, reference="ensemble"),
    "jones-tryon": JonesTryon,
    "kred": partial(JonesTryon, reduction="greenhall"),
    "gps-composite": partial(JonesTryon, reduction="brown"),
    "combined": partial(JonesTryon, reduction="combined"),
    "at1": AT1,
    "at2": AT2,
    "algos": Algos,
    "smoother": Smoother,
    "minimax": Minimax,
    IDEALISED: partial(TwoStage, reference=0, idealised=True),
}
REALISABLE = [name for name in ALGORITHMS if name != IDEALISED]
# The arguments that an option may set, by the option's name.
SETTINGS = {
    "tv": "tv",
    "tau": "taus",
    "reference": "reference",
    "states": "states",
    "interval": "interval",
}


def takes(name: str, setting: str) -> bool:
    """Whether the algorithm has this argument, and its name leaves it open."""
    make = ALGORITHMS[name]
    fixed = getattr(make, "keywords", {})
    return SETTINGS[setting] in inspect.signature(make).parameters.keys() - fixed.keys()


def check_settings(name: str, **settings: Any) -> None:
    if name not in ALGORITHMS:
        raise ValueError(f"There is no algorithm {name!r}. Choose from {', '.join(ALGORITHMS)}.")
    for setting, value in settings.items():
        if value is not None and not takes(name, setting):
            others = ", ".join(other for other in ALGORITHMS if takes(other, setting))
            raise ValueError(f"--{setting} is for {others}, not for {name}.")


def build(name: str, clocks: Clocks, guard: Guard | None, **settings: Any) -> AbstractAlgorithm:
    check_settings(name, **settings)
    given = {SETTINGS[setting]: value for setting, value in settings.items() if value is not None}
    return ALGORITHMS[name](clocks, guard=guard, **given)


def from_spec(
    spec: str, clocks: Clocks, guard: Guard | None, tv: float | None = None
) -> tuple[str, AbstractAlgorithm]:
    """The label and the algorithm for `kred`, or for `one-state:5d` with a Tv of its own."""
    name, _, own = spec.partition(":")
    check_settings(name)
    tv = parse_duration(own) if own else tv if takes(name, "tv") else None
    algorithm = build(name, clocks, guard, tv=tv)
    label = name if tv is None else f"{name}, Tv = {format_duration(tv)}"
    pace = "real time" if algorithm.causal else "deferred"
    return f"{label} ({'cannot be realised' if name == IDEALISED else pace})", algorithm
