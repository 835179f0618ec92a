"""Starting a scale on the time and the rate of the reference, or of some of its clocks."""

import dataclasses

import numpy as np

from tsjax._base.errors import InputError
from tsjax._base.words import matching
from tsjax.engine import spliced
from tsjax.io import Record
from tsjax.runs._ledger import without_faults
from tsjax.runs._scale import Scale
from tsjax.runs._steps import measure_steps
from tsjax.runs._tables import readings_of
from tsjax.stability import bridged_backwards

# No guard sees a reference that is none of the clocks. An epoch of it is left out if it lies this
# many times further from the line than nine in ten do.
_WILD = 5


def aligned(scale: Scale) -> Scale:
    """Take out for good the straight line through the scale minus the target of `align`."""
    tables, target = scale.tables, scale.setup.options.align
    if target is None:
        return scale
    apart = _apart(scale, target)
    if not np.isfinite(apart).any():
        raise InputError(f"`align` needs an epoch at which all of {target} is read.")
    slope, first = _fit_line(apart)
    line = first + slope * np.arange(len(apart))
    tables = dataclasses.replace(
        tables, phase=tables.phase - line, offsets=tables.offsets + line[:, None]
    )
    state = None if scale.state is None else spliced(scale.state, -line[-1], -slope)
    return scale._replace(tables=tables, state=state)


def _fit_line(apart: np.ndarray) -> tuple[float, float]:
    """Its slope for each step, and its first value."""
    if len(known := np.flatnonzero(np.isfinite(apart))) == 1:
        return 0.0, float(apart[known[0]])
    rough = apart[known] - known * np.median(np.diff(apart[known]) / np.diff(known))
    distance = np.abs(rough - np.median(rough))
    known = known[distance <= _WILD * np.quantile(distance, 0.9)]
    slope, first = np.polyfit(known, apart[known], 1).tolist()
    return slope, first


def _apart(scale: Scale, target: str) -> np.ndarray:
    """The scale minus the target, without the target's faults."""
    tables = scale.tables
    if target != "reference" or target in tables.names:
        members = np.isin(tables.names, matching(tables.names, [target]))
    else:
        readings = readings_of(tables)
        members = np.isfinite(readings).any(axis=0) & ~np.nan_to_num(readings).any(axis=0)
    if not members.any():
        # Where the reference changes, the scale is to end on the last one.
        breaks = scale.setup.measurement.breaks_against_reference(tables.mjd, tables.phase)
        return bridged_backwards(tables.phase, breaks)
    ledger = measure_steps(scale, only=np.flatnonzero(members).tolist())
    offsets = without_faults(ledger, Record(tables.mjd, tables.names, tables.offsets, tables.dt))
    return -offsets[:, members].mean(axis=1)
