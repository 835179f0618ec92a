"""What the options `wrap`, `clean` and `remove_drift` do to a record."""

import dataclasses
from typing import Any

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import DAY
from tsjax.io._record import Record, Removed, details_of, phase_of, with_details
from tsjax.io._samples import describe_time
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
        Removed(float(record.mjd[e.epoch]), record.names[e.clock], e.kind.name.lower(), e.size)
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
    """Less each clock's parabola, which is fitted through its breaks."""
    phase = phase_of(record)
    whole = bridged(phase, record.breaks)
    return _with_phase(record, without_polynomial(whole, 2) + (phase - whole))


def _with_phase(record: Record, phase: np.ndarray, **changes: Any) -> Record:
    details = details_of(record)
    readings = np.where(np.isnan(record.readings), np.nan, phase)
    stretches = None if details.stretches is None else phase
    changed = dataclasses.replace(record, readings=readings, **changes)
    return with_details(changed, details._replace(stretches=stretches))
