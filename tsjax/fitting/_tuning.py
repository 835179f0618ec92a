"""The best Tv for measured clocks: from their readings, or else from a fitted model."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from tsjax._base.checks import Numbers, static_duration
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import promoting
from tsjax._base.units import format_duration
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, check_readings
from tsjax.fitting._fit import fit_clocks
from tsjax.stability import member_reference
from tsjax.tuning import (
    FEWEST_TAUS,
    Optimizer,
    Tuning,
    keep_start_unless_beaten,
    longest_tau,
    the_tv,
    tune_tv,
    tune_tv_on_halves,
    with_tv,
)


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
    calibration: Numbers | None = None,
) -> Tuning:
    """Find the best Tv for measured clocks. `Tuning.source` says how.

    A reference outside the ensemble adds the same variance at every Tv, so the descent runs on
    the first half of the readings, and is judged on the second. Where the reference is a member,
    the loss is `leave_one_out_loss`, and the deviations are against the clocks that judge. A short
    record says too little, and so do two clocks. Then it runs on simulations of `clocks`, which
    are fitted to the readings unless given.

    Returns:
        As `tune_tv`; but with the Tv of `algorithm`, unless a gain is `beyond_chance`.

    Raises:
        InputError: the algorithm has no Tv, or the readings do not suit it.
    """
    dt = static_duration("dt", dt)
    algorithm, longest = with_tv(algorithm, dt), round(longest_tau(tau, calibration) / dt)
    record = check_readings(readings, algorithm.clocks)
    names, member = algorithm.clocks.names, member_reference(np.asarray(record))
    if algorithm.clocks.standard is not None:
        raise InputError(
            "Tv is that of the free scale. Leave the standard out to tune it on readings."
        )
    if member and len(names) < 3:
        reason = f"The reference is, or follows, {', '.join(names[i] for i in member)}"
    elif len(record) < FEWEST_TAUS * longest:
        reason = f"The record is under {FEWEST_TAUS} times {format_duration(longest * dt)}"
    else:
        result = tune_tv_on_halves(
            algorithm,
            record,
            tau,
            dt,
            bool(member),
            optimizer=optimizer,
            steps=steps,
            weights=weights,
            kind=kind,
            calibration=calibration,
        )
        return keep_start_unless_beaten(result, the_tv(algorithm))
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
        calibration=calibration,
    )
    result = dataclasses.replace(result, source="a fitted model")
    return keep_start_unless_beaten(result, the_tv(algorithm))
