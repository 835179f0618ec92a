"""Tuning on measured clocks."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import has_gaps
from tsjax._base.checks import Numbers
from tsjax.engine import AbstractAlgorithm, Row
from tsjax.stability import factors
from tsjax.tuning._descent import Optimizer
from tsjax.tuning._loss import as_runs, left_out, prepare, shares
from tsjax.tuning._tuning import Search, Tuning, optimise, the_tv

# A record must hold this many τ. Its second half is judged in blocks of a quarter as many.
FEWEST_TAUS, _BLOCKS = 16, 8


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
) -> Tuning:
    """Descend on the first half of the record, and judge on the second."""
    half, size = len(record) // 2, record.shape[1]
    blocks = min(4 * half // (FEWEST_TAUS * max(factors(tau, dt))), _BLOCKS)
    # The model's rates are those of the first epoch, so each piece learns its own.
    untimed = algorithm.clocks.replace(frequency=None)
    learning = eqx.tree_at(lambda a: a.clocks, algorithm, untimed)
    setup = prepare(learning, dt, tau, kind, half // blocks, record.dtype)
    later = record[half : half + half // blocks * blocks].reshape(blocks, -1, size)

    def runs(batch: Float[Array, "runs length clocks"]) -> Row:
        if against_member:
            return left_out(setup, batch, np.arange(size))
        return as_runs(setup, batch, not has_gaps(record))

    search, parts = Search(the_tv, True, optimizer, steps), shares(weights, len(setup.factors))
    result = optimise(setup, runs(record[None, :half]), runs(later), parts, search)
    tuned = eqx.tree_at(the_tv, algorithm, result.tv)
    return dataclasses.replace(result, algorithm=tuned, source="measurements")
