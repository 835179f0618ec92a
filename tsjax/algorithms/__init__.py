"""The equations of each algorithm, the filters that several share, and the list of names."""

from tsjax.algorithms._algos import Algos
from tsjax.algorithms._at import AT1, AT2
from tsjax.algorithms._jones_tryon import JonesTryon
from tsjax.algorithms._kalman import (
    Estimate,
    common_covariance,
    predict,
    process_noise,
    update,
    without_common,
)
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
from tsjax.algorithms._pairs import Pairs, update_pairs
from tsjax.algorithms._reductions import greenhall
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
    "Estimate",
    "JonesTryon",
    "OneState",
    "Pairs",
    "Smoother",
    "TwoStage",
    "build",
    "check_settings",
    "common_covariance",
    "from_spec",
    "greenhall",
    "predict",
    "process_noise",
    "takes",
    "update",
    "update_pairs",
    "without_common",
]
