"""The next correction of one measured clock, with a replay of its record under the same law."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from tsjax._base.checks import constant, static_duration
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import recite
from tsjax.clocks import Clocks
from tsjax.control import (
    Foresight,
    Law,
    Steering,
    flywheel,
    replay,
    replay_flywheel,
    schedule,
)
from tsjax.engine import Guard
from tsjax.io import Record, recover_frequencies
from tsjax.products._corrections import History, remove_corrections
from tsjax.products._options import SteeringOptions
from tsjax.products._series import (
    Comparisons,
    fit_flywheel_noise,
    fit_noise,
    warn_of_doubts,
)
from tsjax.products._utc import (
    Series,
    Target,
    UTCForecast,
)
from tsjax.runs import Alarm, Model, check_age
from tsjax.stability import oadev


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
