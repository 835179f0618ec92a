"""The next correction of a measured clock: to its reference, to a run's scale, or to UTC.

Each comes with a replay of the record under the same law. What is unsafe is refused.
"""

import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from tsjax._base.checks import constant, instance, static_duration
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import recite
from tsjax.clocks import Clocks
from tsjax.control import (
    Foresight,
    Law,
    Steering,
    best_mean,
    flywheel,
    replay,
    replay_flywheel,
    schedule,
)
from tsjax.engine import Guard
from tsjax.io import ReadOptions, Record, no_corrections, recover_frequencies, within
from tsjax.products._corrections import History, remove_corrections
from tsjax.products._options import SteeringOptions
from tsjax.products._series import (
    Comparisons,
    describe_alteration,
    fit_flywheel_noise,
    fit_noise,
    warn_of_doubts,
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
from tsjax.runs import CRITICAL, WARNING, Alarm, Model, Run, check_age
from tsjax.stability import oadev

REFERENCE, SCALE = "reference", "the steered scale"
# A rate against the reference that no free maser should be told to follow unawares.
_FAR = 1e-13


class UTCK(NamedTuple):
    """A laboratory's UTC(k): the clock that it is, or `None` for the reference of the readings;
    and how far it is ahead of UTC at the last reading, by prediction."""

    name: str
    clock: str | None
    phase: float


class Replay(NamedTuple):
    """The r.m.s. error and the Allan deviations from a date on: running free, and steered."""

    from_mjd: float
    settled: bool
    rms_before: float
    rms: float
    tau: list[float]
    before: list[float]
    after: list[float]


class Correction(NamedTuple):
    """What to set now, for a steered clock that is `phase` seconds ahead of its target."""

    clock: str
    target: str | None
    mjd: float
    gains: list[float]
    correction: float
    change: float
    phase: float
    correction_if_never_steered: float | None
    replay: Replay
    # On the way to UTC: where that is, and the last date that is told of it.
    scale_minus_utc: UTCForecast | None = None
    told_until: float | None = None
    utc_k: UTCK | None = None


class Advice(NamedTuple):
    now: Correction
    free: Record
    model: Clocks
    # The replay, up to now: the dates, the whole correction from each, and the steered phase.
    mjd: np.ndarray
    corrections: np.ndarray
    phase: np.ndarray
    # On the way to UTC; and UTC(k) − scale at 0 h of each day.
    target: Target | None = None
    published: Series | None = None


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


def check_one_clock(record: Record) -> Record:
    if len(record.names) != 1:
        raise InputError(f"Choose the clock to steer with `select`: {recite(record.names, 30)}.")
    return record


def refuse(unsafe: Sequence[Alarm]) -> None:
    if unsafe:
        causes = " ".join(alarm.message for alarm in unsafe)
        raise InputError(
            f"No correction is given, since the clock or its scale is in alarm. {causes} "
            "Keep the last correction, or if you know that all is well, give `force=True`."
        )


def steer_record(
    record: Record,
    history: History,
    clocks: Model | None,
    options: SteeringOptions,
    target: Target | None = None,
) -> Advice:
    """Now is `delay` after the last epoch. The clock is held to the reference of the `record`,
    less the `target` if there is one."""
    dt, epochs = check_one_clock(record).dt, len(record.mjd)
    _check_age(record, options)
    told = np.zeros(epochs) if target is None else target.hindsight[:epochs]
    if target is not None:
        record = dataclasses.replace(record, readings=record.readings - target.mean[:epochs, None])
    free = remove_corrections(record, history, told)
    if has_dead_time := free.integrated and free.breaks.any():
        model = fit_flywheel_noise(Comparisons.from_record(free).average(None), clocks)
    else:
        model = fit_noise(free, clocks)
    late, every = schedule(dt, options.delay or 0.0, options.interval, epochs)
    law, guard = options.build_law(every * dt), Guard() if options.guard else None
    if has_dead_time:
        free, result, offset, rate = _replay_frequencies(free, model, law, late, every, guard)
    else:
        result, offset, rate = _replay_phase(free, model, law, late, every, guard, target)
    if math.isnan(offset):
        raise InputError("The clock's rate is not known yet. It needs two more good readings.")
    corrections, after = (
        np.array(x).ravel()[-(epochs + late) :] for x in (result.corrections, result.phase)
    )
    after[:epochs] += told

    mjd = np.append(free.mjd, free.mjd[-1] + dt / DAY * np.arange(1, late + 1))
    if (applied := history.list_applied(record)) is None:
        last, added = float(corrections[-2]), dt * float(corrections[:-1].sum())
    else:
        # Corrections that are only logged are in no reading, and so count from their first.
        first = min(mjd[0] * DAY, applied.time[0]) if history.logged else mjd[0] * DAY
        last = applied.before(mjd[-1] * DAY)
        added = float(applied.added(np.array([first, mjd[-1] * DAY]))[-1])
    correction = float(law.next(last, offset + added, rate + last))
    waiting = late if target is None else int(np.isfinite(target.foresight.phase).argmax())
    settling = waiting + _count_settling(law, every, dt, free.readings[:, 0], after)
    now = Correction(
        clock=free.names[0],
        target=free.reference if target is None else target.name,
        mjd=float(mjd[-1]),
        gains=law.gains.tolist(),
        correction=correction,
        change=correction - last,
        phase=offset + added,
        correction_if_never_steered=None if applied else float(law.next(0.0, offset, rate)),
        replay=_judge_replay(free, free.readings[:, 0] + told, after[:epochs], settling),
    )
    if target is not None:
        forecast = UTCForecast(
            *(float(np.asarray(series)[-1]) for series in target.forecast_scale())
        )
        now = now._replace(scale_minus_utc=forecast, told_until=target.told_until)
    return Advice(
        now=now,
        free=free,
        model=model,
        mjd=mjd,
        corrections=corrections,
        phase=after,
        target=target,
    )


def _check_age(record: Record, options: SteeringOptions) -> None:
    if options.max_age is None:
        return
    last = record.mjd[np.isfinite(record.readings[:, 0])].max(initial=record.mjd[0])
    stale = check_age(float(last), static_duration("max_age", options.max_age))
    refuse([] if options.force else stale)
    for alarm in stale:
        warn(alarm.message)


def _count_padding(epochs: int, late: int, every: int) -> int:
    """So many empty epochs in front make now one of the steering epochs."""
    return -(epochs + late - 1) % every


def _replay_phase(
    free: Record,
    model: Clocks,
    law: Law,
    late: int,
    every: int,
    guard: Guard | None,
    target: Target | None,
) -> tuple[Steering, float, float]:
    """The replay, and the free clock's phase and rate now."""
    early = _count_padding(len(free.mjd), late, every)
    padding = (early, late), (0, 0)
    phase = constant(np.pad(free.readings, padding, constant_values=np.nan))
    aim = target and Foresight(
        *(constant(np.pad(x, (early, 0), constant_values=np.nan)) for x in target.foresight)
    )
    breaks = np.pad(free.breaks, padding)
    result, estimates, doubts = replay(phase, free.dt, model, law, late, every, guard, breaks, aim)
    warn_of_doubts(free, doubts)
    offset, rate = (float(np.ravel(x)[0]) for x in estimates)
    return result, offset, rate


def _replay_frequencies(
    free: Record, model: Clocks, law: Law, late: int, every: int, guard: Guard | None
) -> tuple[Record, Steering, float, float]:
    """The same for frequencies with gaps, after the record of the time that they have gained."""
    frequency = np.pad(recover_frequencies(free)[:, 0], (0, late), constant_values=np.nan)
    estimated = flywheel(frequency, free.dt, model, guard=guard)
    early = _count_padding(len(free.mjd), late, every)
    padded = jax.tree.map(lambda x: constant(np.pad(x, (early, 0), "edge")), estimated)
    result, (offset, rate) = replay_flywheel(padded, free.dt, law, late, every)
    gained = np.asarray(estimated.phase)[: len(free.mjd), None]
    free = dataclasses.replace(free, readings=gained, integrated=False)
    return free, result, float(offset), float(rate)


def _count_settling(law: Law, every: int, dt: float, before: np.ndarray, after: np.ndarray) -> int:
    """The steps until the loop's slower pole has brought the first error down to the clock's
    noise, and at least eight of its time constants."""
    bends = np.abs(np.diff(before[np.isfinite(before)], 2))
    noise = np.median(bends[bends > 0]) if bends.any() else np.inf
    decay = math.log1p(np.nanmax(np.abs(after), initial=0) / noise)
    # A double pole decays as (1 + n) exp(−n).
    constants = max(8, decay + math.log1p(decay))
    first, second = np.asarray(law.gains) * [every * dt, 1]
    slower = np.abs(np.roots([1, first + second - 2, 1 - second])).max()
    return every * math.ceil(2 + constants / max(-math.log(max(slower, 1e-3)), 1e-9))


def _judge_replay(free: Record, before: np.ndarray, after: np.ndarray, settling: int) -> Replay:
    first = int(np.isfinite(after).argmax())
    end = len(after) - int(np.isfinite(after[::-1]).argmax())
    start = first + min(settling, (end - first) // 2)
    both = np.column_stack([before[start:], after[start:]])
    with warnings.catch_warnings(action="ignore"):
        loose, steady = np.sqrt(np.nanmean(both**2, axis=0))
        found = Replay(
            from_mjd=free.mjd[start],
            settled=start == first + settling,
            rms_before=loose,
            rms=steady,
            tau=[],
            before=[],
            after=[],
        )
        try:
            result = oadev(both, free.dt, breaks=free.breaks[start:, 0])
        except InputError:
            return found
    running_free, steered = np.asarray(result.value).T.tolist()
    return found._replace(tau=result.tau.tolist(), before=running_free, after=steered)
