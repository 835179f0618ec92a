"""What the options `since`, `until`, `wrap`, `clean` and `remove_drift` do to a record."""

import contextlib
import dataclasses
import datetime
import itertools
import re
from typing import Any

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._entry import EventRow
from tsjax.io._record import Record, details_of, phase_of, with_details
from tsjax.io._samples import describe_time, seconds_of
from tsjax.stability import bridged, clean, without_polynomial

_LISTED = 20


def unwrapped(record: Record, period: float) -> Record:
    readings = record.readings.copy()
    for column in readings.T:
        read = np.flatnonzero(np.isfinite(column))
        if len(read) < 2:
            continue
        steps, spans = np.diff(column[read]), np.diff(read)
        nearest = steps - period * np.rint(steps / period)
        # Across a gap the clock may have gone round more than once.
        rate = np.median((nearest / spans)[spans == spans.min()])
        column[read[1:]] -= period * np.cumsum(np.rint((steps - rate * spans) / period))
    return dataclasses.replace(record, readings=readings)


def cleaned(record: Record) -> Record:
    phase, events = clean(phase_of(record), record.dt, breaks=record.breaks)
    removed = tuple(
        EventRow(float(record.mjd[e.epoch]), record.names[e.clock], e.kind.name.lower(), e.size)
        for e in events
    )
    words = [
        f"{fault.event.replace('_', ' ')} of {fault.size:.3g} in {fault.clock} at "
        f"{describe_time(fault.mjd * DAY)}"
        for fault in removed[:_LISTED]
    ]
    more = f"; and {len(removed) - _LISTED} more" if len(removed) > _LISTED else ""
    if removed:
        warn(f"Taken out: {'; '.join(words)}{more}.")
    return _with_phase(record, phase, removed=removed)


def without_drift(record: Record) -> Record:
    """Less each clock's parabola. Phase is unknown across a break, so a clock that has any loses
    the line through its frequencies instead."""
    phase = phase_of(record)
    less, time = without_polynomial(phase, 2), np.arange(len(phase)) - len(phase) / 2
    for i, segment in enumerate(np.cumsum(record.breaks, axis=0).T):
        read = np.flatnonzero(np.isfinite(phase[:, i]))
        if (unbroken := np.diff(segment[read]) == 0).all() or unbroken.sum() < 2:
            continue
        spans = np.diff(read)[unbroken]
        rates, middles = (
            np.diff(phase[read, i])[unbroken] / spans,
            time[read[1:]][unbroken] - spans / 2,
        )
        drift, rate = np.polyfit(middles, rates, 1, w=np.sqrt(spans))
        rest = phase[:, i] - rate * time - drift * time**2 / 2
        rest = bridged(rest, record.breaks[:, i]) if record.integrated else rest
        less[:, i] = rest - np.nanmean(rest)
    return _with_phase(record, less)


def _with_phase(record: Record, phase: np.ndarray, **changes: Any) -> Record:
    details = details_of(record)
    readings = np.where(np.isnan(record.readings), np.nan, phase)
    stretches = None if details.stretches is None else phase
    changed = dataclasses.replace(record, readings=readings, **changes)
    return with_details(changed, details._replace(stretches=stretches))


def within(record: Record, since: float | str | None, until: float | str | None) -> Record:
    """The epochs from `since` to `until`, both included. There, a day counts to its end."""
    if since is None and until is None:
        return record
    slack = 1e-3 * min(np.nan_to_num(record.dt, nan=1), 1) / DAY
    first, last = period_of(since, until)
    rows = (record.mjd >= first - slack) & (
        record.mjd <= last + slack * (-1 if _is_day(until) else 1)
    )
    if not np.isfinite(record.readings[rows]).any():
        raise InputError(
            f"No reading lies between `since` and `until`. They run from "
            f"{describe_time(record.mjd[0] * DAY)} to {describe_time(record.mjd[-1] * DAY)}."
        )
    mjd, read = record.mjd[rows], np.isfinite(record.readings[rows]).any(axis=0)
    changes = tuple(change for change in record.reference_changes if mjd[0] < change <= mjd[-1])
    references, passed = (
        (record.reference or "").split(", then "),
        sum(c <= mjd[0] for c in record.reference_changes),
    )
    if len(references) == len(record.reference_changes) + 1:
        references = references[passed : passed + len(changes) + 1]
    return dataclasses.replace(
        record,
        mjd=mjd,
        names=tuple(itertools.compress(record.names, read)),
        readings=record.readings[rows][:, read],
        reference=", then ".join(references) or None,
        reference_changes=changes,
    )


def period_of(since: float | str | None, until: float | str | None) -> tuple[float, float]:
    """As MJDs. An end that is not given is infinite."""
    first = -np.inf if since is None else mjd_of("since", since)
    return first, np.inf if until is None else mjd_of("until", until) + _is_day(until)


def _is_day(date: float | str | None) -> bool:
    return isinstance(date, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", date.strip()) is not None


def mjd_of(name: str, date: float | str) -> float:
    """Of the argument `name`, which may be an MJD or a date."""
    with contextlib.suppress(ValueError, TypeError):
        if np.isfinite(mjd := float(date)):
            return mjd
    try:
        return seconds_of(datetime.datetime.fromisoformat(str(date).strip())) / DAY
    except ValueError:
        raise InputError(
            f"`{name}` is an MJD, or a date such as 2024-03-01T12:00, not {date!r}."
        ) from None
