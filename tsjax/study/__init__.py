"""How good an algorithm is: Monte Carlo studies in tiles, over devices and processes."""

from tsjax.study._ensemble import Runs, Trial, check_truth, ensemble_keys, trial
from tsjax.study._study import Study, monte_carlo, sweep
from tsjax.study._tiles import require

__all__ = [
    "Runs",
    "Study",
    "Trial",
    "check_truth",
    "ensemble_keys",
    "monte_carlo",
    "require",
    "sweep",
    "trial",
]
