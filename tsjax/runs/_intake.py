"""Matching new readings to a run: their names, dates and grid, and those that it has already.

Readings that come late fill gaps, and others may contradict the stored ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import matches_any, recite
from tsjax.clocks import is_standard
from tsjax.engine import SETTLE
from tsjax.io import (
    Details,
    Origin,
    Record,
    check_plausible,
    check_time_systems,
    get_origin,
    read_heading,
    split_references,
    station_names,
    with_origin,
)
from tsjax.runs._ledger import correct_readings, find_marks
from tsjax.runs._misdated import check_not_shut_out, count_believable_epochs, hold_back
from tsjax.runs._models import bridge_restarts, match_standards
from tsjax.runs._parts import Measurement
from tsjax.runs._run import Run, join_readings, take_part, widen
from tsjax.stability import bridge

# Readings that differ by less than this, in seconds, are the same.
_SAME = 1e-16


class Amendment(NamedTuple):
    # The run's readings as they are to be, and the first epoch that changes.
    record: Record
    since: int
    contradicted: Bool[np.ndarray, "epochs clocks"]


def read_as_stored(record: Record, run: Run) -> Record:
    """With the run's names, dates and choice of clocks."""
    record = _date_as_stored(rename_as_stored(record, run.names), run.measurement)
    if "select" in get_origin(record).options:
        return record
    return select_again(record, run.provenance.options.get("select", ()))


def select_again(record: Record, patterns: Sequence[str]) -> Record:
    """The run's own choice of clocks, of which some may be away for a day."""
    if not patterns:
        return record
    present = [one for one in patterns if any(matches_any(name, [one]) for name in record.names)]
    for pattern in (one for one in patterns if one not in present):
        warn(f"No clock of the new files matches {pattern!r}.")
    files, options = get_origin(record)
    kept = record.select(*(present or patterns))
    return with_origin(kept, Origin(files, {**options, "select": list(patterns)}))


def rename_as_stored(record: Record, names: Sequence[str]) -> Record:
    """With the names and the sign that a run has for these clocks. It may have a station's other
    name, or a whole heading such as `[UTC-UTC(k)]`."""
    longer = station_names([*names, *record.names])
    stored = longer | {long: short for short, long in longer.items()}
    headings = {name: read_heading(name) for name in names}
    whole = {
        h.name: name
        for name, h in headings.items()
        if h.reference and h.reference == record.reference
    }
    absent = set(names) - set(record.names)
    new = {
        n: old
        for n in record.names
        if n not in names and (old := (stored | whole).get(n)) in absent
    }
    if not new:
        return record
    renamed = replace(
        record,
        names=tuple(new.get(name, name) for name in record.names),
        discontinuities=tuple((mjd, new.get(name, name)) for mjd, name in record.discontinuities),
    )
    if heading := next((name for name in new.values() if name in whole.values()), None):
        renamed = replace(
            renamed, readings=headings[heading].sign * record.readings, reference=None
        )
        warn(
            f"The run took headings such as {heading} for plain names, and goes on with those and "
            "with their sign as written. A new run reads them as each clock against UTC."
        )
    return with_origin(renamed, get_origin(record))


def _date_as_stored(record: Record, measurement: Measurement) -> Record:
    """Counting the leap seconds that the run's dates count."""
    systems = {
        "the run": measurement.time_system,
        "the new files": Measurement.from_record(record).time_system,
    }
    check_time_systems(systems)
    unknown = set(measurement.leap_seconds) - set(record.leap_seconds)
    if not (seconds := sum(leap <= record.mjd[0] + 1e-9 for leap in unknown)):
        return record
    later = replace(record, mjd=record.mjd + seconds / DAY)
    return with_origin(later, get_origin(record))


def continue_phase(record: Record, run: Run) -> Record:
    """On the branch of wrapped phase that the run is on, and with the rates that it leaves out."""
    options, readings = run.provenance.options, record.readings.copy()
    if options.get("remove_drift"):
        raise InputError(
            "`remove_drift=True` fits each set of files on its own, so the run cannot go on "
            "without a step. Start a new run on all the files."
        )
    # A file of one row has no sampling interval.
    seconds = np.nan_to_num(record.dt) * np.arange(len(readings))
    left_out = run.measurement.rates_removed
    for name, column in zip(record.names, readings.T, strict=True):
        column += seconds * (record.rates_removed.get(name, 0) - left_out.get(name, 0))
        if (period := options.get("wrap")) and name in run.names and np.isfinite(column).any():
            stored = run.readings[:, run.names.index(name)]
            column -= period * np.rint(
                _measure_distance(stored, column, find_rows(run, record)) / period
            )
    return replace(record, readings=readings)


def _measure_distance(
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


def take_later(run: Run, record: Record) -> Record:
    """What `record` holds after the run, on their grid and with their clocks first."""
    rows, read = find_rows(run, record) - run.epochs, np.isfinite(record.readings).any(axis=1)
    new = read & (rows >= 0)
    names = order_by_arrival(run.names, record.names, record.readings[new])
    epochs = int(rows[new].max(initial=-1)) + 1
    gap = rows[new].min(initial=epochs)
    if epochs * len(names) > limits.CELLS or gap > max(100_000, run.epochs):
        raise InputError(
            f"The results end at MJD {run.mjd[-1]:.10g}, and the new readings run from "
            f"{record.mjd[0]:.10g} to {record.mjd[-1]:.10g}. That is too far: check the dates."
        )
    readings = put_on_grid(record, rows, epochs, names)
    mjd = run.mjd[0] + (run.epochs + np.arange(epochs)) * run.dt / DAY
    mjd[rows[new]] = record.mjd[new]
    if record.integrated and epochs:
        readings[:, : len(run.names)] += _join_sums(run, record)
    if early := int((read & (rows < -run.epochs)).sum()):
        warn(f"{early} epochs are before the start of the run, and are left out.")
    return replace(record, mjd=mjd, names=names, readings=readings, dt=run.dt)


def order_by_arrival(
    known: tuple[str, ...], names: tuple[str, ...], readings: np.ndarray
) -> tuple[str, ...]:
    """The `known` clocks, and then the others of `names` that are read."""
    read = np.isfinite(readings)
    firsts = {
        name: column.argmax() for name, column in zip(names, read.T, strict=True) if column.any()
    }
    return tuple(dict.fromkeys([*known, *sorted(firsts, key=firsts.__getitem__)]))


def find_rows(run: Run, record: Record) -> Int[np.ndarray, " epochs"]:
    """Each epoch of `record`, counted from the first of the run."""
    steps = (record.mjd - run.mjd[0]) * DAY / run.dt
    rows, read = np.rint(steps).astype(int), np.isfinite(record.readings).any(axis=1)
    if np.abs(steps - rows)[read].max(initial=0) > 0.125 or (np.diff(rows[read]) == 0).any():
        raise InputError(
            f"The new readings are not on the grid of the results, every "
            f"{format_duration(run.dt)} from MJD {run.mjd[0]:.10g}."
        )
    return rows


def put_on_grid(
    record: Record, rows: np.ndarray, epochs: int, names: tuple[str, ...]
) -> np.ndarray:
    """The readings of `record` whose `rows` lie within `epochs`, in the columns `names`."""
    inside = np.isfinite(record.readings).any(axis=1) & (rows >= 0) & (rows < epochs)
    readings = np.full((epochs, len(names)), np.nan)
    for name, column in zip(record.names, record.readings.T, strict=True):
        if name in names:
            readings[rows[inside], names.index(name)] = column[inside]
    return readings


def _join_sums(run: Run, record: Record) -> Float[np.ndarray, " clocks"]:
    """Phase that was summed from frequencies starts at zero, and must join the earlier phase."""
    rows = find_rows(run, record) - (run.epochs - 1)
    if not (rows == 0).any():
        raise InputError("Frequency data cannot go on after a gap, across which phase is unknown.")
    start = put_on_grid(record, rows, 1, run.names)[0]
    joined = np.isfinite(start) & np.isfinite(run.offsets[-1])
    return np.where(joined, run.readings[-1] - start, 0)


def find_amendment(run: Run, record: Record, revise: bool, details: Details) -> Amendment | None:
    """The stored readings with those of `record` in their place, or `None` if that changes none.

    A gap in `record` takes a stored reading away only if the run is to `revise` them.
    """
    rows, stored = find_rows(run, record), run.readings
    every = tuple(dict.fromkeys(run.names + record.names))
    given = put_on_grid(record, rows, len(stored), every)
    if (
        rows[0] == len(stored) - 1
        and not revise
        and any(f.format != "table" for f in details.files)
    ):
        # Daily products share their midnight, each with an offset of its own.
        given[-1] = np.nan
    kept = np.isin(every, run.names) | np.isfinite(given).any(axis=0)
    names, given = tuple(np.array(every, object)[kept]), given[:, kept]
    stored = widen(stored, len(names), np.nan)
    covered = np.isfinite(given)
    if record.integrated:
        # Phase that was summed from frequencies has an offset of its own.
        given, stored = (np.diff(x, axis=0, prepend=np.nan) for x in (given, stored))
        covered = np.isfinite(given)
    elif revise:
        inside = rows[np.isfinite(record.readings).any(axis=1)]
        covered = np.isin(np.arange(len(stored)), inside)[:, None] & np.isin(names, record.names)
    same = np.isclose(given, stored, rtol=1e-12, atol=_SAME, equal_nan=True)
    # Readings that were rebuilt may hold a filter's corrections.
    same |= mask_rebuilt(run)[:, None] & np.isfinite(given + stored)
    if not (differs := covered & ~same).any():
        return None
    contradicted = differs & np.isfinite(stored)
    readings = np.where(differs, given, stored)
    right = replace(record, mjd=run.mjd, names=names, readings=readings, dt=run.dt)
    return Amendment(right, int(differs.any(axis=1).argmax()), contradicted)


def check_amendment(run: Run, amendment: Amendment, record: Record, revise: bool) -> None:
    """Refuse one that `record` has made, unless it can be taken and is meant."""
    right, since, contradicted = amendment
    if record.mjd[0] == 0 and contradicted.any() and not revise:
        raise InputError(
            "The new readings have no dates, so nothing says where they go on. If they correct the "
            "stored ones from the start, give `revise=True`."
        )
    if right.integrated:
        raise InputError(
            f"The frequencies differ from the stored ones, from MJD {right.mjd[since]:.10g} on, "
            "and their sums cannot be revised. Leave those out with `since`, or start a new run."
        )
    if revise:
        return
    check_not_shut_out(run.record, record)
    _check_same_reference(run.measurement.reference, record)
    if contradicted.any():
        stored = widen(run.readings, len(right.names), np.nan)
        size = np.abs(right.readings - stored)[contradicted].max()
        first, last = right.mjd[contradicted.any(axis=1)][[0, -1]]
        names = recite(np.array(right.names, object)[contradicted.any(axis=0)])
        raise InputError(
            f"{contradicted.sum():,} readings of {names} differ from the stored ones, from MJD "
            f"{first:.10g} to {last:.10g}, by up to {size * 1e9:.4g} ns. If the new ones are "
            "right, give `revise=True`. If not, leave them out with `since`."
        )


def _check_same_reference(stored: str | None, record: Record) -> None:
    """Late readings stand beside stored ones, so they must be against the same reference."""
    if not (stored and record.reference):
        return
    if set(split_references(stored)).isdisjoint(split_references(record.reference)):
        raise InputError(
            f"The late readings are against {record.reference}, and the stored ones of those "
            f"epochs against {stored}."
        )


def check_readings(run: Run, source: Record, right: Amendment | None, later: Record) -> None:
    """Refuse what no clock could give. The operator's steps, of any size, are taken as told."""
    if source.integrated or (right is None and not len(later.mjd)):
        return
    past, since = (run.record, run.epochs) if right is None else (right.record, right.since)
    names, rows = tuple(dict.fromkeys(past.names + later.names)), np.arange(len(later.mjd))
    parts = widen(past.readings, len(names), np.nan), put_on_grid(later, rows, len(rows), names)
    whole = Record(np.append(past.mjd, later.mjd), names, np.vstack(parts), past.dt)
    standard = match_standards(names, run.options.standard)
    standard[: len(run.clocks)] |= is_standard(run.clocks)[: len(names)]
    readings = bridge(correct_readings(run.in_force, whole), find_marks(run.in_force, whole).breaks)
    check_plausible(bridge_restarts(replace(whole, readings=readings), standard), since, source)


def hold_back_misdated(run: Run, later: Record) -> tuple[Record, tuple[float, ...]]:
    """`later` without its last rows if their date is mistyped, and the dates of those."""
    whole = replace(join_readings(run, later), integrated=later.integrated)
    if (epochs := count_believable_epochs(whole, run.epochs)) == len(whole.mjd):
        return later, ()
    rows = slice(epochs - run.epochs)
    names = order_by_arrival(run.names, later.names, later.readings[rows])
    return take_part(later, rows, names), hold_back(whole, epochs)


def restore_readings(run: Run, record: Record | None) -> Run:
    """With true readings, from `record`, wherever it has only rebuilt ones."""
    if not (rebuilt := mask_rebuilt(run)).any():
        return run
    if record is None:
        raise InputError(
            "This folder does not keep its readings, so it cannot go back. Resume it once with "
            "`refit=True` and all the earlier files."
        )
    true = put_on_grid(record, find_rows(run, record), run.epochs, run.names)
    wanted = rebuilt[:, None] & np.isfinite(run.readings)
    if (lacking := (wanted & np.isnan(true)).any(axis=1)).any():
        first, last = run.mjd[lacking][[0, -1]]
        raise InputError(
            "This folder does not keep its readings, which this needs. Give the earlier "
            f"files too, this once: those from MJD {first:.10g} to {last:.10g}."
        )
    measurement = run.measurement._replace(rebuilt_until=None)
    return replace(run, readings=np.where(wanted, true, run.readings), measurement=measurement)


def mask_rebuilt(run: Run) -> Bool[np.ndarray, " epochs"]:
    until = run.measurement.rebuilt_until
    return run.mjd <= (-np.inf if until is None else until)
