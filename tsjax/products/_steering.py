"""Steering a clock of a run: to the run's scale, to its reference, or to UTC.

A correction that an alarm makes unsafe is refused.
"""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsjax._base.checks import constant, instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.clocks import Clocks
from tsjax.control import (
    Steering,
    best_mean,
    schedule,
)
from tsjax.io import ReadOptions, Record, no_corrections, within
from tsjax.products._advice import UTCK, Advice, check_one_clock, refuse, steer_record
from tsjax.products._corrections import History
from tsjax.products._options import SteeringOptions
from tsjax.products._series import (
    describe_alteration,
    warn_of_status,
)
from tsjax.products._utc import (
    Bulletin,
    Link,
    Series,
    Target,
    UTCForecast,
    follow_reference,
    follow_utc,
    interpolate,
    read_link,
)
from tsjax.runs import CRITICAL, WARNING, Model, Run

REFERENCE, SCALE = "reference", "the steered scale"
# A rate against the reference that no free maser should be told to follow unawares.
_FAR = 1e-13


class Way(NamedTuple):
    """To UTC: the bulletins, or only `REFERENCE`; whose UTC(k) they tell; and which clock it is."""

    bulletins: Sequence[Bulletin]
    acronym: str | None = None
    utc_k: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class UTCSteering:
    """The correction that holds a clock to UTC, and a replay of the run under the same law.

    Attributes:
        mjd: now, the date of the run's last epoch.
        correction: the whole fractional frequency to add to the free clock from now on.
        change: that, less the correction that is in force.
        phase: the steered clock minus UTC, in seconds, as it is predicted for now.
        scale_minus_utc: as it is predicted for now.
        replay: at each epoch of the run, the correction that the law would have given if the
            bulletins had always been as late as they are now. Its `phase` is by the bulletins.
        forecasts: what it would have predicted at each epoch.
    """

    mjd: float
    correction: float
    change: float
    phase: float
    scale_minus_utc: UTCForecast
    replay: Steering
    forecasts: UTCForecast


def steer_to_utc(
    run: Run,
    *bulletins: Bulletin,
    clock: str | None = None,
    acronym: str | None = None,
    utc_k: str | None = None,
    log: str | os.PathLike | None = None,
    applied: str | os.PathLike | None = None,
    append: bool = False,
    clocks: Clocks | str | os.PathLike | None = None,
    time_constant: float | None = None,
    gains: Sequence[float] | None = None,
    interval: float | None = None,
    max_step: float | None = None,
    max_correction: float | None = None,
    resolution: float | None = None,
    max_age: float | None = None,
    force: bool = False,
) -> UTCSteering:
    """Steer a clock to UTC by way of the scale, as `tsjax steer --utc` does.

    The bulletins and the readings give scale − UTC at past dates. That is predicted for now, and
    the clock is held to the scale less the prediction.

    Args:
        run: from `run_scale` or `load_run`.
        bulletins: Circular T, rapid UTC or both: files, folders of them, or what `read` gives.
            Or `"reference"` alone, to steer to the reference of the readings instead.
        clock: the one to steer. By default UTC(k) itself or, to the reference, the scale.
        acronym: of the laboratory, if neither the bulletins nor the readings tell it.
        utc_k: the clock of the run that is UTC(k). By default one of that name, or else the
            reference of the readings.
        log: the table of the corrections so far, if the readings are of the free clock.
        applied: the same, if they are of the steered output.
        append: add the correction to that table, and start it if need be.
        clocks: the noise of the clock against the scale, or its file. By default it is fitted.
        time_constant, gains, interval, max_step, max_correction, resolution: as in `steer`. By
            default the time constant is 5 days, and the interval one.
        max_age: refuse if the last reading is older than so many seconds.
        force: give a correction although an alarm makes it unsafe.

    Returns:
        What to set now, where UTC is believed to be, and a replay.

    Raises:
        InputError: an alarm makes the correction unsafe, or the bulletins do not suit the run.
    """
    instance("run", run, Run)
    options = SteeringOptions(
        time_constant=time_constant,
        gain=gains,
        interval=interval,
        max_step=max_step,
        max_correction=max_correction,
        resolution=resolution,
        max_age=max_age,
        force=force,
    )
    history, way = History.read(log, applied, append, ReadOptions()), Way(bulletins, acronym, utc_k)
    advice = steer_run(
        run, ReadOptions(select=[clock] if clock else None), way, history, clocks, options
    )
    now, target = advice.now, advice.target
    assert target is not None and now.scale_minus_utc is not None
    if append:
        history.check_due(advice.free, now.mjd, force)
        history.append(now.clock, now.mjd, now.correction)
    steering = Steering(*map(constant, (advice.corrections, advice.phase)))
    return UTCSteering(
        mjd=now.mjd,
        correction=now.correction,
        change=now.change,
        phase=now.phase,
        scale_minus_utc=now.scale_minus_utc,
        replay=steering,
        forecasts=target.forecast_scale(),
    )


def steer_run(
    run: Run,
    chosen: ReadOptions,
    way: Way | None,
    history: History,
    clocks: Model | None,
    options: SteeringOptions,
) -> Advice:
    """The clock and the dates that are `chosen`. Without a `way`, the target is the scale."""
    record, link = run.against_scale, None
    if way is None:
        _warn_if_unaligned(run)
    else:
        _need_measured_phase(run)
        link = None if list(map(str, way.bulletins)) == [REFERENCE] else read_link(run, *way)
        record, own = _add_own(record, run, link)
        chosen = dataclasses.replace(chosen, select=chosen.select or [own])
    record = check_one_clock(
        within(record.select(*chosen.select or ()), chosen.since, chosen.until)
    )
    options = options if way is None else options.fill_for_utc(record.dt)
    options.check()
    if chosen.until is None or record.mjd[-1] + record.dt / DAY > run.mjd[-1]:
        _check_safe(run, record.names[0], options.force)
    if way is None:
        return steer_record(record, history, clocks, options)

    late, _ = schedule(record.dt, options.delay or 0.0, None, len(record.mjd))
    mjd = np.append(record.mjd, record.mjd[-1] + record.dt / DAY * np.arange(1, late + 1))
    if link is None:
        if record.names[0] not in run.names:
            clocks = best_mean(run.clocks, run.dt).replace(names=record.names)
        return steer_record(record, history, clocks, options, follow_reference(run, mjd))
    if history.path is None and record.names[0] == (link.column or link.name):
        warn(
            f"{link.name} holds corrections that are not given as `applied`. So only the change is "
            "known, and the whole correction counts from the one that is in force."
        )
        history = History(rows=no_corrections(record.mjd[0]))
    target = follow_utc(link, run, mjd)
    advice = steer_record(record, history, clocks, options, target)
    return _add_utc_k(advice, run, link, target)


def _add_own(record: Record, run: Run, link: Link | None) -> tuple[Record, str]:
    """With what is steered by default, and its name: UTC(k), or the scale."""
    name, phase = (SCALE, 0 * run.phase) if link is None else (link.column or link.name, link.phase)
    if name in record.names:
        return record, name
    readings = np.column_stack([record.readings, phase])
    return dataclasses.replace(record, names=(*record.names, name), readings=readings), name


def _add_utc_k(advice: Advice, run: Run, link: Link, target: Target) -> Advice:
    days = np.arange(np.ceil(run.mjd[0] - 1e-6), advice.free.mjd[-1] + 1e-6)
    table = Series(days, interpolate(run.mjd, link.phase, days, run.dt))
    last = len(advice.free.mjd) - 1
    apart = interpolate(run.mjd, link.phase, target.mjd[last : last + 1], run.dt)[0]
    about = UTCK(
        link.name, link.column, float(apart + np.asarray(target.forecast_scale().phase)[last])
    )
    return advice._replace(now=advice.now._replace(utc_k=about), published=table)


def _check_safe(run: Run, clock: str, force: bool) -> None:
    status = run.status()
    unsafe = [
        alarm
        for alarm in status.alarms
        if alarm.severity == CRITICAL or (alarm.severity, alarm.clock) == (WARNING, clock)
    ]
    if not force:
        refuse(unsafe)
    warn_of_status(status, [clock])


def _need_measured_phase(run: Run) -> None:
    if run.measurement.integrated:
        raise InputError("The run is of frequency data, which does not tell a clock's time.")
    if change := describe_alteration(run.measurement, run.provenance.options, run.names):
        raise InputError(f"The run's readings {change}, so they do not tell a clock's time.")


def _warn_if_unaligned(run: Run) -> None:
    """A scale starts at its clocks' mean rate, which may be far from the reference's."""
    trend = run.assessment.against_reference
    if run.options.align is None and trend is not None and abs(trend.rate or 0) > _FAR:
        warn(
            f"The scale runs {(trend.rate or 0) * DAY * 1e9:+.3g} ns a day from its reference, "
            "and a clock that is steered to it will too. --align sets a new run's rate."
        )
