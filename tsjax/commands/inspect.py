"""`tsjax inspect`"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

import tsjax as ts
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import number
from tsjax.commands import _options as shared
from tsjax.commands._console import as_flags, progress, show
from tsjax.commands._output import Prints
from tsjax.io import (
    EventRow,
    Section,
    Table,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Prints):
    """Show how files are read. Run it first on a new one."""

    files: shared.Files
    reading: shared.Reading


class Coverage(NamedTuple):
    """Of one clock. A gap is a wait for a reading that is longer than its usual one."""

    name: str
    readings: int
    gaps: int
    longest_gap: float | None
    breaks: int
    first: float | None
    rate: float | None


class Inspection(NamedTuple):
    files: "tuple[ts.io.FileFacts, ...]"
    epochs: int
    mjd: list[float]
    dt: float
    reference: str | None
    reference_changes: tuple[float, ...]
    integrated: bool
    clocks: list[Coverage]
    removed: tuple[EventRow, ...]
    warnings: list[str]


def run(options: Options) -> None:
    with progress("Reading"), warnings.catch_warnings(record=True, action="always") as caught:
        record = options.reading.read(options.files, guarded=False)
    notes = [as_flags(str(note.message), vars(options.reading)) for note in caught or ()]
    found = _inspect(record, notes)
    show(_describe(found), found._asdict(), options.as_json)


def _inspect(record: "ts.Record", warnings: list[str]) -> Inspection:
    columns = zip(record.names, record.readings.T, record.breaks.T, strict=True)
    return Inspection(
        files=ts.io.get_details(record).files,
        epochs=len(record.mjd),
        mjd=record.mjd[[0, -1]].tolist(),
        dt=record.dt,
        reference=record.reference,
        reference_changes=record.reference_changes,
        integrated=record.integrated,
        clocks=[_measure_coverage(record.dt, *column) for column in columns],
        removed=record.removed,
        warnings=warnings,
    )


def _measure_coverage(dt: float, name: str, phase: np.ndarray, breaks: np.ndarray) -> Coverage:
    read = np.flatnonzero(np.isfinite(phase))
    waits = np.diff(read)
    gaps = waits[waits > np.quantile(waits, 0.5, method="lower")] if len(waits) else waits
    return Coverage(
        name=name,
        readings=len(read),
        gaps=len(gaps),
        longest_gap=gaps.max() * dt if len(gaps) else None,
        breaks=int(breaks.sum()),
        first=phase[read[0]] if len(read) else None,
        rate=np.median(np.diff(phase[read]) / waits) / dt if len(waits) else None,
    )


def _describe(found: Inspection) -> list[Section]:
    files = [[f.path, f.format, f.unit, f.sign, f.dates or "-"] for f in found.files]
    first, last = (ts.io.describe_time(mjd * DAY) for mjd in found.mjd)
    epochs = found.epochs
    extent = f"{epochs:,} epochs from {first} to {last}" if epochs > 1 else f"One epoch, at {first}"
    every = "" if np.isnan(found.dt) else f", every {format_duration(found.dt)}"
    text = [
        f"{extent}{every}.",
        f"Read as each clock minus {found.reference or 'a reference that has no name'}, in "
        "seconds" + (", summed from frequencies." if found.integrated else "."),
    ]
    rows = [
        [
            *(clock.name, f"{clock.readings:,}", f"{clock.gaps:,}"),
            format_duration(clock.longest_gap) if clock.longest_gap else "-",
            *(f"{clock.breaks:,}", number(clock.first), number(clock.rate)),
        ]
        for clock in found.clocks
    ]
    headings = ["clock", "readings", "gaps", "longest", "breaks", "first (s)", "median rate"]
    return [
        Section("", [], table=Table(["file", "format", "unit", "sign", "dates"], files)),
        Section("", text, table=Table(headings, rows)),
        Section("", [f"Warning: {note}" for note in found.warnings] or ["No warnings."]),
    ]
