"""The equations of each algorithm, the filters that several share, and the list of names."""

from tsjax.algorithms._algos import Algos
from tsjax.algorithms._at import AT1, AT2
from tsjax.algorithms._jones_tryon import JonesTryon
from tsjax.algorithms._minimax import Minimax
from tsjax.algorithms._names import (
    ALGORITHMS,
    IDEALISED,
    REALISABLE,
    SETTINGS,
    build,
    check_settings,
    from_spec,
    takes,
)
from tsjax.algorithms._one_state import OneState
from tsjax.algorithms._smoother import Smoother
from tsjax.algorithms._two_stage import TwoStage

__all__ = [
    "ALGORITHMS",
    "AT1",
    "AT2",
    "IDEALISED",
    "REALISABLE",
    "SETTINGS",
    "Algos",
    "JonesTryon",
    "Minimax",
    "OneState",
    "Smoother",
    "TwoStage",
    "build",
    "check_settings",
    "from_spec",
    "takes",
]
