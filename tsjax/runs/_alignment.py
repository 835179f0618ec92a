"""Starting a scale on the time and the rate of the reference, or of some of its clocks."""

import dataclasses

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.words import matching
from tsjax.clocks import is_standard
from tsjax.engine import spliced
from tsjax.io import Record
from tsjax.runs._ledger import without_faults
from tsjax.runs._scale import Scale, marks_for
from tsjax.runs._steps import measure_steps
from tsjax.runs._tables import readings_of, record_of
from tsjax.stability import bridged_backwards

# No guard sees a reference that is none of the clocks. An epoch of it is left out if it lies this
# many times further from the line than nine in ten do.
_WILD = 5


def aligned(scale: Scale) -> Scale:
    """Take out for good the straight line through the scale minus the target of `align`.

    A scale that has its rate from a standard keeps that, and ends on the target's time.
    """
    if (target := scale.setup.options.align) is None:
        return scale
    if held := _find_first_frequency(scale):
        scale = _take_out(scale, _gain_before_standard(scale, held))
    apart = _apart(scale, target)
    if not np.isfinite(apart).any():
        raise InputError(f"`align` needs an epoch at which all of {target} is read.")
    slope, first = _fit_line(apart)
    if held:
        slope, first = 0.0, first + slope * (len(apart) - 1)
    line = first + slope * np.arange(len(apart))
    state = None if scale.state is None else spliced(scale.state, -line[-1], -slope)
    return _take_out(scale, line)._replace(state=state)


def _take_out(scale: Scale, time: Float[np.ndarray, " epochs"]) -> Scale:
    phase, offsets = scale.tables.phase - time, scale.tables.offsets + time[:, None]
    return scale._replace(tables=dataclasses.replace(scale.tables, phase=phase, offsets=offsets))


def _gain_before_standard(scale: Scale, first: int) -> Float[np.ndarray, " epochs"]:
    """Until the `first` frequency the scale is free. It then steps back by all that it has gained,
    which moves it against its clocks."""
    tables, epoch = scale.tables, np.arange(scale.now)
    changes = np.diff(tables.offsets, axis=0, prepend=np.nan)
    start = np.isfinite(tables.phase).argmax()
    step = np.nansum(tables.weights[first] * changes[first])
    return np.where(epoch < first, step * (epoch - start) / (first - start), 0)


def _find_first_frequency(scale: Scale) -> int:
    """The first epoch at which a standard has given one; or zero."""
    record, standard = record_of(scale.tables), is_standard(scale.model)
    read = np.isfinite(scale.tables.offsets) & standard
    linked = read & np.roll(read, 1, axis=0)
    breaks, standby, _ = marks_for(scale.setup, scale.ledger, record)
    for unfit in (breaks, standby):
        linked &= True if unfit is None else ~unfit
    return int(np.r_[False, linked[1:].any(axis=1)].argmax())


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
