"""The statistics of a record."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from tsjax._base.errors import InputError
from tsjax.io import Record, phase_of
from tsjax.stability import (
    Deviation,
    Hat,
    Interval,
    Spectrum,
    estimator_of,
    hat_of,
    psd,
    with_interval,
)

SPECTRUM = "psd"


class StabilityOptions(NamedTuple):
    kinds: Sequence[str]
    tau: Sequence[float] | None = None
    level: float = 0.683
    hat: bool = False
    correct_bias: bool = False
    calibration: float | None = None


class Statistic(NamedTuple):
    kind: str
    result: Deviation | Hat | Spectrum
    interval: Interval | None = None


def measure_stability(record: Record, options: StabilityOptions) -> list[Statistic]:
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, which has no stability.")
    if options.hat and (SPECTRUM in options.kinds or options.correct_bias):
        raise InputError("`hat` separates raw variances, so it takes no psd and no `correct_bias`.")
    if options.calibration is not None and "holdover" not in options.kinds:
        raise InputError('`calibration` belongs to `kind="holdover"`.')
    return [_statistic(record, kind, options) for kind in options.kinds]


def _statistic(record: Record, kind: str, options: StabilityOptions) -> Statistic:
    phase, dt = phase_of(record), record.dt
    if kind == SPECTRUM:
        return Statistic(kind, psd(phase, dt, breaks=record.breaks))
    estimator_of(kind)
    calibration = options.calibration if kind == "holdover" else None
    if options.hat:
        # A change of reference cancels in each pair.
        breaks = dataclasses.replace(record, reference_changes=()).breaks
        return Statistic(kind, hat_of(phase, dt, options.tau, kind, breaks, calibration))
    found = with_interval(
        kind,
        phase,
        dt,
        options.tau,
        options.level,
        record.breaks,
        options.correct_bias,
        calibration,
    )
    return Statistic(kind, *found)
