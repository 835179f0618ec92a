"""An algorithm from its name and the options of a command."""

from typing import Any

from tsjax._base.units import format_duration, parse_duration
from tsjax.algorithms._names import ALGORITHMS, IDEALISED, SETTINGS, check_settings, takes
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Guard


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
