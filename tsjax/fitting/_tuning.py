"""Tuning on measured clocks."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from tsjax._base.arrays import has_gaps
from tsjax._base.checks import Numbers, static_duration
from tsjax._base.errors import warn
from tsjax._base.jax.compiling import promoting
from tsjax._base.units import format_duration
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, checked_readings
from tsjax.fitting._fit import fit_clocks
from tsjax.stability import factors, member_reference
from tsjax.tuning import (
    Optimizer,
    Search,
    Tuning,
    as_runs,
    left_out,
    optimise,
    prepare,
    shares,
    the_tv,
    tune_tv,
    with_tv,
)

# Each half of the record must hold this many τ. The second is judged in blocks of half as many.
_TAUS_PER_HALF, _BLOCKS = 8, 8


@promoting
def tune_tv_on_readings(
    key: PRNGKeyArray,
    algorithm: AbstractAlgorithm,
    readings: Numbers,
    tau: Numbers,
    *,
    dt: Numbers,
    clocks: Clocks | None = None,
    optimizer: Optimizer | None = None,
    steps: int = 100,
    weights: Numbers | None = None,
    kind: str = "oadev",
) -> Tuning:
    """Find the best Tv for measured clocks. `Tuning.source` says how.

    A reference outside the ensemble adds the same variance at every Tv, so the descent runs on
    the first half of the readings, and is judged on the second. Where the reference is a member,
    the loss is `leave_one_out_loss`, and the deviations are against the clocks that judge. A short
    record says too little, and so do two clocks. Then it runs on simulations of `clocks`, which
    are fitted to the readings unless given.

    Returns:
        As `tune_tv`.

    Raises:
        InputError: the algorithm has no Tv, or the readings do not suit it.
    """
    dt = static_duration("dt", dt)
    algorithm, longest = with_tv(algorithm, dt), max(factors(tau, dt))
    record = checked_readings(readings, algorithm.clocks)
    half, names = len(record) // 2, algorithm.clocks.names

    reason, member = None, member_reference(np.asarray(record))
    if member and len(names) < 3:
        reason = f"The reference is, or follows, {', '.join(names[i] for i in member)}"
    elif half < _TAUS_PER_HALF * longest:
        reason = (
            f"The record is under {2 * _TAUS_PER_HALF} times τ = {format_duration(longest * dt)}"
        )
    if reason is not None:
        warn(f"{reason}, so Tv is tuned on simulations of a fitted model.")
        truth = fit_clocks(record, dt, names=names) if clocks is None else clocks
        result = tune_tv(
            key,
            algorithm,
            truth,
            tau,
            dt=dt,
            optimizer=optimizer,
            steps=steps,
            weights=weights,
            kind=kind,
        )
        return dataclasses.replace(result, source="a fitted model")

    blocks = min(2 * half // (_TAUS_PER_HALF * longest), _BLOCKS)
    # The model's rates are those of the first epoch, so each piece learns its own.
    untimed = algorithm.clocks.replace(frequency=None)
    learning = eqx.tree_at(lambda a: a.clocks, algorithm, untimed)
    setup = prepare(learning, dt, tau, kind, half // blocks, record.dtype)
    later = record[half : half + half // blocks * blocks].reshape(blocks, -1, len(names))

    def runs(batch: Any) -> Any:
        if member:
            return left_out(setup, batch, np.arange(len(names)))
        return as_runs(setup, batch, not has_gaps(record))

    result = optimise(
        setup,
        runs(record[None, :half]),
        runs(later),
        shares(weights, len(setup.factors)),
        Search(the_tv, True, optimizer, steps),
    )
    tuned = eqx.tree_at(the_tv, algorithm, result.tv)
    return dataclasses.replace(result, algorithm=tuned, source="measurements")
