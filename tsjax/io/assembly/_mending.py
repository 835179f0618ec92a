"""What the options `since`, `until`, `wrap`, `clean` and `remove_drift` do to a record."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import DAY
from tsjax.io._entry import EventRow
from tsjax.io._record import Record, get_details, get_phase, with_details
from tsjax.io._samples import describe_time
from tsjax.stability import bridge, clean, without_polynomial

_LISTED = 20


def unwrap(record: Record, period: float) -> Record:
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


def clean_record(record: Record) -> Record:
    phase, events = clean(get_phase(record), record.dt, breaks=record.breaks)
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


def remove_drift(record: Record) -> Record:
    """Less each clock's parabola. Phase is unknown across a break, so a clock that has any loses
    the line through its frequencies instead."""
    phase = get_phase(record)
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
        rest = bridge(rest, record.breaks[:, i]) if record.integrated else rest
        less[:, i] = rest - np.nanmean(rest)
    return _with_phase(record, less)


def _with_phase(record: Record, phase: np.ndarray, **changes: Any) -> Record:
    details = get_details(record)
    readings = np.where(np.isnan(record.readings), np.nan, phase)
    stretches = None if details.stretches is None else phase
    changed = dataclasses.replace(record, readings=readings, **changes)
    return with_details(changed, details._replace(stretches=stretches))


def within(record: Record, since: float | str | None, until: float | str | None) -> Record:
    """`Record.between`, without the clocks that are not read then."""
    if since is None and until is None:
        return record
    part = record.between(since, until)
    read = np.isfinite(part.readings).any(axis=0)
    names = tuple(itertools.compress(part.names, read))
    return dataclasses.replace(part, names=names, readings=part.readings[:, read])
