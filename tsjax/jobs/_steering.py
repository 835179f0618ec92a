"""The next correction of a measured clock, and a replay of its record."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from tsjax._base.checks import constant
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.control import Law, flywheel, law_of, lqg_gains, replay, replay_flywheel, schedule
from tsjax.engine import Guard
from tsjax.io import (
    Applied,
    Record,
    details_of,
    frequencies_of,
    phase_of,
    with_details,
    write_whole,
)
from tsjax.jobs._inputs import warn_of_doubts
from tsjax.stability import bridged, oadev

# Readings, or corrections, that show whether the readings hold the corrections.
_FEWEST = 5


class SteeringOptions(NamedTuple):
    time_constant: float | None = None
    max_step: float | None = None
    max_correction: float | None = None
    resolution: float | None = None
    gain: Sequence[float] | None = None
    cost: Sequence[float] | None = None
    delay: float | None = None
    interval: float | None = None
    guard: bool = True

    def check(self) -> None:
        if sum(choice is not None for choice in (self.time_constant, self.gain, self.cost)) != 1:
            raise InputError(
                "Give one of `time_constant`, `gain` (twice) and `cost` (three times)."
            )
        if self.cost is not None and len(self.cost) != 3:
            raise InputError("Give `cost` three times: of phase, of frequency and of steering.")

    def law(self, interval: float) -> Law:
        gains = self.gain if self.cost is None else lqg_gains(interval, *self.cost)
        bounds = {
            name: getattr(self, name) for name in ("max_step", "max_correction", "resolution")
        }
        return law_of(interval, self.time_constant, gains, **bounds)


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


class Advice(NamedTuple):
    now: Correction
    free: Record
    model: Clocks
    # The replay, up to now: the dates, the whole correction from each, and the steered phase.
    mjd: np.ndarray
    corrections: np.ndarray
    phase: np.ndarray


def free_running(record: Record, applied: Applied | None, logged: bool = False) -> Record:
    """The one clock of `record`, as it would have run without its corrections. If they are only
    `logged`, it did run so."""
    if len(record.names) != 1:
        raise InputError(f"Choose the clock to steer with `select`: {listed(record.names, 30)}.")
    if applied is None:
        return record
    times = record.mjd * DAY
    if applied.time[0] > times[-1] + 1000 * DAY or applied.time[-1] < times[0] - 10_000 * DAY:
        raise InputError("The corrections and the readings are not dated alike. Give both as MJDs.")
    _check_kind(record, applied, logged)
    if logged:
        return record
    added, details = applied.added(times)[:, None], details_of(record)
    free = dataclasses.replace(record, readings=record.readings - added)
    return with_details(free, details._replace(stretches=phase_of(record) - added))


def has_dead_time(record: Record) -> bool:
    return record.integrated and bool(record.breaks.any())


def _check_kind(record: Record, applied: Applied, logged: bool) -> None:
    """Steering leaves a clock near its target's rate. So the corrections cancel the rate of a free
    clock's readings, and those of a steered one have none to cancel."""
    phase, times = bridged(record.readings[:, 0], record.breaks[:, 0]), record.mjd * DAY
    read = np.flatnonzero(np.isfinite(phase) & (times >= applied.time[0]))
    if len(read := read[len(read) // 2 :]) < _FEWEST:
        return
    moved, added = (np.diff(x[read[[0, -1]]])[0] for x in (phase, applied.added(times)))
    if not logged and abs(moved + added) < abs(moved) / 3:
        raise InputError(
            "The readings are those of a free clock: the corrections would cancel their rate, and "
            "so are not in them. Give the corrections as `log`, not as `applied`."
        )
    if logged and abs(moved) < abs(added) / 10 and len(applied.time) > _FEWEST:
        warn(
            "The readings show little of the rate that the log corrects. If they are of the "
            "steered output, give the corrections as `applied`."
        )


def log_correction(path: Path, now: Correction, applied: Applied | None) -> None:
    """Add the correction to the log, unless that has a row for this time or a later one."""
    if applied is not None and applied.time[-1] > now.mjd * DAY - 1e-3:
        warn(f"{path} already reaches MJD {now.mjd:.10g}, and stays as it is.")
        return
    before = path.read_bytes().rstrip() if applied is not None else b"mjd,correction"
    if not before.lower().startswith(b"mjd,"):
        raise InputError(
            f"`append` needs a log that starts with the headings mjd,correction: {path}."
        )
    write_whole(path, before + f"\n{float(now.mjd)!r},{now.correction!r}\n".encode())


def steer_record(
    free: Record,
    model: Clocks,
    applied: Applied | None,
    options: SteeringOptions,
    logged: bool = False,
) -> Advice:
    """Now is `delay` after the last epoch. Corrections that are `logged` are in no reading, and
    so count from their first."""
    dt, epochs = free.dt, len(free.mjd)
    late, every = schedule(dt, options.delay or 0.0, options.interval, epochs)
    law = options.law(every * dt)
    # Empty epochs in front make now one of the steering epochs.
    early = -(epochs + late - 1) % every
    padding = (early, late), (0, 0)
    guard = Guard() if options.guard else None
    if has_dead_time(free):
        frequency = np.pad(frequencies_of(free)[:, 0], (0, late), constant_values=np.nan)
        estimated = flywheel(frequency, dt, model, guard=guard)
        padded = jax.tree.map(lambda x: constant(np.pad(x, (early, 0), "edge")), estimated)
        result, estimates = replay_flywheel(padded, dt, law, late, every)
        gained = np.asarray(estimated.phase)[:epochs, None]
        free = dataclasses.replace(free, readings=gained, integrated=False)
    else:
        phase = constant(np.pad(free.readings, padding, constant_values=np.nan))
        breaks = np.pad(free.breaks, padding)
        result, estimates, doubts = replay(phase, dt, model, law, late, every, guard, breaks)
        warn_of_doubts(free.names, doubts)
    corrections, after = (np.ravel(x)[early:] for x in (result.corrections, result.phase))
    offset, rate = (float(np.ravel(x)[0]) for x in estimates)
    if math.isnan(offset):
        raise InputError("The clock's rate is not known yet. It needs two more good readings.")
    mjd = np.append(free.mjd, free.mjd[-1] + dt / DAY * np.arange(1, late + 1))
    if applied is None:
        last, added = float(corrections[-2]), dt * float(corrections[:-1].sum())
    else:
        first = min(mjd[0] * DAY, applied.time[0]) if logged else mjd[0] * DAY
        last = applied.before(mjd[-1] * DAY)
        added = float(applied.added(np.array([first, mjd[-1] * DAY]))[-1])
    correction = float(law.next(last, offset + added, rate + last))
    settling = late + _settling(law, every, dt, free.readings[:, 0], after)
    now = Correction(
        clock=free.names[0],
        target=free.reference,
        mjd=mjd[-1],
        gains=law.gains.tolist(),
        correction=correction,
        change=correction - last,
        phase=offset + added,
        correction_if_never_steered=None if applied else float(law.next(0.0, offset, rate)),
        replay=_replay(free, after[:epochs], settling),
    )
    return Advice(now, free, model, mjd, corrections, after)


def _settling(law: Law, every: int, dt: float, before: np.ndarray, after: np.ndarray) -> int:
    """The steps until the loop's slower pole has brought the first error down to the clock's
    noise, and at least eight of its time constants."""
    bends = np.abs(np.diff(before[np.isfinite(before)], 2))
    noise = np.median(bends[bends > 0]) if bends.any() else np.inf
    decay = math.log1p(np.nanmax(np.abs(after)) / noise)
    # A double pole decays as (1 + n) exp(−n).
    constants = max(8, decay + math.log1p(decay))
    first, second = np.asarray(law.gains) * [every * dt, 1]
    slower = np.abs(np.roots([1, first + second - 2, 1 - second])).max()
    return every * math.ceil(2 + constants / max(-math.log(max(slower, 1e-3)), 1e-9))


def _replay(free: Record, after: np.ndarray, settling: int) -> Replay:
    first = int(np.isfinite(after).argmax())
    start = first + min(settling, (len(after) - first) // 2)
    both = np.column_stack([free.readings[start:, 0], after[start:]])
    with warnings.catch_warnings(action="ignore"):
        before, steady = np.sqrt(np.nanmean(both**2, axis=0))
        found = Replay(free.mjd[start], start == first + settling, before, steady, [], [], [])
        try:
            result = oadev(both, free.dt, breaks=free.breaks[start:, 0])
        except InputError:
            return found
    running_free, steered = np.asarray(result.value).T.tolist()
    return found._replace(tau=result.tau.tolist(), before=running_free, after=steered)
