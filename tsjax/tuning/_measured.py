"""Tuning on measured clocks."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import has_gaps
from tsjax._base.checks import Numbers
from tsjax.engine import AbstractAlgorithm, Row
from tsjax.tuning._descent import Optimizer
from tsjax.tuning._evidence import Runs, start_up
from tsjax.tuning._loss import as_runs, left_out, longest_tau, prepare, shares
from tsjax.tuning._result import Tuning
from tsjax.tuning._tuning import Search, optimise, the_tv

# A record must hold this many τ. Blocks of a quarter as many give the errors of its second half.
FEWEST_TAUS, _BLOCKS = 16, 16


def tune_tv_on_halves(
    algorithm: AbstractAlgorithm,
    record: Float[Array, "epochs clocks"],
    tau: Numbers,
    dt: float,
    against_member: bool,
    *,
    optimizer: Optimizer | None,
    steps: int,
    weights: Numbers | None,
    kind: str,
    calibration: Numbers | None,
) -> Tuning:
    """Descend on the first half of the record, and judge on the second, with no new start there."""
    half, size = len(record) // 2, record.shape[1]
    longest = max(round(longest_tau(tau, calibration) / dt), 1)
    blocks = min(4 * half // (FEWEST_TAUS * longest), _BLOCKS)
    setup = prepare(algorithm, dt, tau, kind, calibration, half // blocks, record.dtype)

    def rows(readings: Float[Array, "length clocks"]) -> Row:
        if against_member:
            return left_out(setup, readings[None], np.arange(size))
        return as_runs(setup, readings[None], not has_gaps(record))

    training = Runs(rows(record[:half]), start_up(setup, half))
    search, parts = Search(the_tv, True, optimizer, steps), shares(weights, len(setup.factors))
    result = optimise(setup, training, Runs(rows(record), half, blocks), parts, search)
    return dataclasses.replace(result, source="measurements")
