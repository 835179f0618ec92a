"""The differentiable loss, and descent on it."""

from tsjax.tuning._descent import Optimizer
from tsjax.tuning._loss import allan_loss, as_runs, prepare, shares
from tsjax.tuning._simulated import tune, tune_tv
from tsjax.tuning._tuning import Search, Tuning, optimise, the_tv, with_tv

__all__ = [
    "Optimizer",
    "Search",
    "Tuning",
    "allan_loss",
    "as_runs",
    "optimise",
    "prepare",
    "shares",
    "the_tv",
    "tune",
    "tune_tv",
    "with_tv",
]
