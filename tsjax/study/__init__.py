"""How good an algorithm is: Monte Carlo studies in tiles, over devices and processes."""

from tsjax.study._ensemble import Runs, Trial, check_truth, ensemble_keys, trial
from tsjax.study._expected import Expectation, expectation, expected_deviation, not_linear, settling
from tsjax.study._halves import difference, halves, modelled, share_of_whole
from tsjax.study._study import Study, monte_carlo, sweep
from tsjax.study._tiles import require

__all__ = [
    "Expectation",
    "Runs",
    "Study",
    "Trial",
    "check_truth",
    "difference",
    "ensemble_keys",
    "expectation",
    "expected_deviation",
    "halves",
    "modelled",
    "monte_carlo",
    "not_linear",
    "require",
    "settling",
    "share_of_whole",
    "sweep",
    "trial",
]
