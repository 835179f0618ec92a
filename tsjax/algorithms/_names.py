"""The algorithms by name: the one list for the library, the command line and the tests."""

import inspect
import pkgutil
from typing import Any

from tsjax._base.errors import InputError

IDEALISED = "two-stage-idealised"


class Maker:
    """A class with some arguments fixed. It is loaded at its first use, and JAX with it."""

    def __init__(self, place: str, **keywords: Any) -> None:
        self.place, self.keywords = place, keywords

    @property
    def kind(self) -> Any:
        return pkgutil.resolve_name(f"tsjax.algorithms.{self.place}")

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.kind(*arguments, **self.keywords | keywords)


ALGORITHMS = {
    "one-state": Maker("_one_state:OneState"),
    "two-stage": Maker("_two_stage:TwoStage"),
    "two-stage-ensemble": Maker("_two_stage:TwoStage", reference="ensemble"),
    "jones-tryon": Maker("_jones_tryon:JonesTryon"),
    "kred": Maker("_jones_tryon:JonesTryon", reduction="greenhall"),
    "gps-composite": Maker("_jones_tryon:JonesTryon", reduction="brown"),
    "combined": Maker("_jones_tryon:JonesTryon", reduction="combined"),
    "at1": Maker("_at:AT1"),
    "at2": Maker("_at:AT2"),
    "algos": Maker("_algos:Algos"),
    "smoother": Maker("_smoother:Smoother"),
    "minimax": Maker("_minimax:Minimax"),
    "learned": Maker("_learned:Learned"),
    IDEALISED: Maker("_two_stage:TwoStage", reference=0, idealised=True),
}
REALISABLE = [name for name in ALGORITHMS if name != IDEALISED]
# The arguments that an option may set, by the option's name.
SETTINGS = {
    "tv": "tv",
    "tau": "taus",
    "reference": "reference",
    "states": "states",
    "interval": "interval",
    "network": "network",
}


def takes(name: str, setting: str) -> bool:
    """Whether the algorithm has this argument, and its name leaves it open."""
    make = ALGORITHMS[name]
    return (
        SETTINGS[setting] in inspect.signature(make.kind).parameters.keys() - make.keywords.keys()
    )


def check_settings(name: str, **settings: Any) -> None:
    if name not in ALGORITHMS:
        raise InputError(f"There is no algorithm {name!r}. Choose from {', '.join(ALGORITHMS)}.")
    for setting, value in settings.items():
        if value is not None and not takes(name, setting):
            others = ", ".join(other for other in ALGORITHMS if takes(other, setting))
            raise InputError(f"`{setting}` is for {others}, not for {name}.")
