"""The readings that carry a run on."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_duration
from tsjax.engine import SETTLE, State
from tsjax.io import (
    Origin,
    Record,
    check_time_systems,
    details_of,
    origin_of,
    station_names,
    with_origin,
)
from tsjax.runs._summary import Measurement, Setup
from tsjax.runs._tables import Tables, readings_of


def select_again(record: Record, patterns: Sequence[str]) -> Record:
    """The run's own choice of clocks, of which some may be away for a day."""

    def matches(pattern: str) -> bool:
        try:
            record.select(pattern)
        except InputError:
            warn(f"No clock of the new files matches {pattern!r}.")
            return False
        return True

    if not patterns:
        return record
    files, options = origin_of(record)
    kept = record.select(*(list(filter(matches, patterns)) or patterns))
    return with_origin(kept, Origin(files, {**options, "select": list(patterns)}))


def rename_as_stored(record: Record, names: Sequence[str]) -> Record:
    """With the names and the signs that a run has for these clocks."""
    details, signs = details_of(record), np.ones(len(record.names))
    longer = station_names([*names, *record.names])
    other = longer | {long: short for short, long in longer.items()}
    taken = [
        n if n in names or other.get(n) not in set(names) - set(record.names) else other[n]
        for n in record.names
    ]
    reference = record.reference
    if any(old in names for old, _ in details.literal.values()):
        literal = [details.literal.get(name, (name, 1)) for name in taken]
        taken, signs = [old for old, _ in literal], np.array([sign for _, sign in literal])
        reference = None
        warn(
            f"The run took headings such as {taken[0]} for plain names, and goes on with those and "
            "with their sign as written. A new run reads them as each clock against UTC."
        )
    if tuple(taken) == record.names:
        return record
    new = dict(zip(record.names, taken, strict=True))
    jumps = tuple((mjd, new.get(name, name)) for mjd, name in record.discontinuities)
    renamed = dataclasses.replace(
        record,
        discontinuities=jumps,
        names=tuple(taken),
        readings=signs * record.readings,
        reference=reference,
    )
    return with_origin(renamed, origin_of(record))


def continue_phase(record: Record, tables: Tables, setup: Setup) -> Record:
    """On the branch of wrapped phase that the run is on, and with the rates that it leaves out."""
    options: Any
    options, readings = setup.provenance.options, record.readings.copy()
    if options.get("remove_drift"):
        raise InputError(
            "`remove_drift=True` fits each set of files on its own, so the run cannot go on "
            "without a step. Start a new run on all the files."
        )
    # A file of one row has no sampling interval.
    seconds = np.nan_to_num(record.dt) * np.arange(len(readings))
    left_out = setup.measurement.rates_removed
    for name, column in zip(record.names, readings.T, strict=True):
        column += seconds * (record.rates_removed.get(name, 0) - left_out.get(name, 0))
        if (period := options.get("wrap")) and name in tables.names and np.isfinite(column).any():
            stored = readings_of(tables)[:, tables.names.index(name)]
            column -= period * np.rint(_distance(stored, column, rows_of(tables, record)) / period)
    return dataclasses.replace(record, readings=readings)


def _distance(
    stored: Float[np.ndarray, " epochs"],
    new: Float[np.ndarray, " rows"],
    rows: Int[np.ndarray, " rows"],
) -> float:
    """Of one clock's `new` phase from where its `stored` one leads, where the two are nearest."""
    if not len(read := np.flatnonzero(np.isfinite(stored))):
        return 0.0
    rows, new = rows[np.isfinite(new)], new[np.isfinite(new)]
    before = (np.searchsorted(read, rows, side="right") - 1).clip(0)
    k = np.abs(rows - read[before]).argmin()
    recent = read[max(before[k] - SETTLE, 0) :][: SETTLE + 1]
    rate = np.median(np.diff(stored[recent]) / np.diff(recent)) if len(recent) > 1 else 0.0
    return float(new[k] - stored[read[before[k]]] - rate * (rows[k] - read[before[k]]))


def later_readings(tables: Tables, state: State, record: Record) -> Record:
    """What `record` holds after `tables`, on their grid and with their clocks first."""
    rows, read = rows_of(tables, record) - len(tables.mjd), np.isfinite(record.readings).any(axis=1)
    new = read & (rows >= 0)
    names = in_order_of_arrival(tables.names, record.names, record.readings[new])
    epochs = rows[new].max(initial=-1) + 1
    gap = rows[new].min(initial=epochs)
    if epochs * len(names) > limits.CELLS or gap > max(100_000, len(tables.mjd)):
        raise InputError(
            f"The results end at MJD {tables.mjd[-1]:.10g}, and the new readings run from "
            f"{record.mjd[0]:.10g} to {record.mjd[-1]:.10g}. That is too far: check the dates."
        )
    readings = on_grid(record, rows, epochs, names)
    mjd = tables.mjd[0] + (len(tables.mjd) + np.arange(epochs)) * tables.dt / DAY
    mjd[rows[new]] = record.mjd[new]
    if record.integrated and epochs:
        readings[:, : len(tables.names)] += _phase_so_far(tables, state, record)
    if early := int((read & (rows < -len(tables.mjd))).sum()):
        warn(f"{early} epochs are before the start of the run, and are left out.")
    return dataclasses.replace(record, mjd=mjd, names=names, readings=readings, dt=tables.dt)


def in_order_of_arrival(
    known: tuple[str, ...], names: tuple[str, ...], readings: np.ndarray
) -> tuple[str, ...]:
    """The `known` clocks, and then the others of `names` that are read."""
    read = np.isfinite(readings)
    firsts = {
        name: column.argmax() for name, column in zip(names, read.T, strict=True) if column.any()
    }
    return tuple(dict.fromkeys([*known, *sorted(firsts, key=firsts.__getitem__)]))


def rows_of(tables: Tables, record: Record) -> Int[np.ndarray, " epochs"]:
    """Each epoch of `record`, counted from the first of `tables`."""
    steps = (record.mjd - tables.mjd[0]) * DAY / tables.dt
    rows, read = np.rint(steps).astype(int), np.isfinite(record.readings).any(axis=1)
    if np.abs(steps - rows)[read].max(initial=0) > 0.125 or (np.diff(rows[read]) == 0).any():
        raise InputError(
            f"The new readings are not on the grid of the results, every "
            f"{format_duration(tables.dt)} from MJD {tables.mjd[0]:.10g}."
        )
    return rows


def on_grid(record: Record, rows: np.ndarray, epochs: Any, names: tuple[str, ...]) -> np.ndarray:
    """The readings of `record` whose `rows` lie within `epochs`, in the columns `names`."""
    inside = np.isfinite(record.readings).any(axis=1) & (rows >= 0) & (rows < epochs)
    readings = np.full((epochs, len(names)), np.nan)
    for name, column in zip(record.names, record.readings.T, strict=True):
        if name in names:
            readings[rows[inside], names.index(name)] = column[inside]
    return readings


def _phase_so_far(tables: Tables, state: State, record: Record) -> Float[np.ndarray, " clocks"]:
    """Phase that was summed from frequencies starts at zero, and must join the earlier phase."""
    rows = rows_of(tables, record) - (len(tables.mjd) - 1)
    if not (rows == 0).any():
        raise InputError("Frequency data cannot go on after a gap, across which phase is unknown.")
    start = on_grid(record, rows, 1, tables.names)[0]
    joined = np.isfinite(start) & np.isfinite(tables.offsets[-1])
    return np.where(joined, _last_readings(tables, state) - start, 0)


def _last_readings(tables: Tables, state: State) -> Float[np.ndarray, " clocks"]:
    """Of each clock. Those of the state are less the steps that were declared."""
    if tables.readings is None:
        return np.asarray(state._readings)
    last = np.isfinite(tables.readings[::-1]).argmax(axis=0)
    return np.nan_to_num(tables.readings[::-1][last, np.arange(len(last))])


def with_readings(tables: Tables, record: Record) -> Tables:
    """Tables that hold their readings, from `record` if the folder did not keep them."""
    if tables.readings is not None:
        return tables
    readings = on_grid(record, rows_of(tables, record), len(tables.mjd), tables.names)
    if (lacking := (np.isnan(readings) & np.isfinite(tables.offsets)).any(axis=1)).any():
        first, last = tables.mjd[lacking][[0, -1]]
        raise InputError(
            "This folder does not keep its readings, which this needs. Give the earlier "
            f"files too, this once: those from MJD {first:.10g} to {last:.10g}."
        )
    readings[np.isnan(tables.offsets)] = np.nan
    return dataclasses.replace(tables, readings=readings)


def dated_as_stored(record: Record, measurement: Measurement) -> Record:
    """Counting the leap seconds that the run's dates count."""
    systems = {
        "the run": measurement.time_system,
        "the new files": Measurement.of(record).time_system,
    }
    check_time_systems(systems)
    unknown = set(measurement.leap_seconds) - set(record.leap_seconds)
    if not (seconds := sum(leap <= record.mjd[0] + 1e-9 for leap in unknown)):
        return record
    later = dataclasses.replace(record, mjd=record.mjd + seconds / DAY)
    return with_origin(later, origin_of(record))
