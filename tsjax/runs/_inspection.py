"""What was understood of some files, as `tsjax inspect` gives it."""

from typing import Any

import numpy as np

from tsjax._units import DAY, format_duration
from tsjax._words import number
from tsjax.io import Record, Section, Table, describe_time, details_of
from tsjax.runs._summary import removed_of


def inspected(record: Record, notes: list[str]) -> dict[str, Any]:
    return {
        "files": details_of(record).files,
        "epochs": len(record.mjd),
        "mjd": record.mjd[[0, -1]],
        "dt": record.dt,
        "reference": record.reference,
        "reference_changes": record.reference_changes,
        "integrated": record.integrated,
        "clocks": [
            _clock(record, *column)
            for column in zip(record.names, record.readings.T, record.breaks.T, strict=True)
        ],
        "removed": removed_of(record),
        "warnings": notes,
    }


def inspection(summary: dict[str, Any]) -> list[Section]:
    files = [
        [f["path"], f["format"], f["unit"], f["sign"], f["dates"] or "-"] for f in summary["files"]
    ]
    first, last = (describe_time(mjd * DAY) for mjd in summary["mjd"])
    epochs = summary["epochs"]
    extent = f"{epochs:,} epochs from {first} to {last}" if epochs > 1 else f"One epoch, at {first}"
    every = "" if np.isnan(summary["dt"]) else f", every {format_duration(summary['dt'])}"
    text = [
        f"{extent}{every}.",
        f"Read as each clock minus {summary['reference'] or 'a reference that has no name'}, in "
        "seconds" + (", summed from frequencies." if summary["integrated"] else "."),
    ]
    rows = [
        [
            *(clock["name"], f"{clock['readings']:,}", f"{clock['gaps']:,}"),
            format_duration(clock["longest_gap"]) if clock["gaps"] else "-",
            *(f"{clock['breaks']:,}", number(clock["first"]), number(clock["rate"])),
        ]
        for clock in summary["clocks"]
    ]
    headings = ["clock", "readings", "gaps", "longest", "breaks", "first (s)", "median rate"]
    return [
        Section("", [], table=Table(["file", "format", "unit", "sign", "dates"], files)),
        Section("", text, table=Table(headings, rows)),
        Section("", [f"Warning: {note}" for note in summary["warnings"]] or ["No warnings."]),
    ]


def _clock(record: Record, name: str, phase: np.ndarray, breaks: np.ndarray) -> dict[str, Any]:
    """A gap is a wait for a reading that is longer than the clock's usual one."""
    read = np.flatnonzero(np.isfinite(phase))
    waits = np.diff(read)
    gaps = waits[waits > np.quantile(waits, 0.5, method="lower")] if len(waits) else waits
    return {
        "name": name,
        "readings": len(read),
        "gaps": len(gaps),
        "longest_gap": gaps.max() * record.dt if len(gaps) else None,
        "breaks": int(breaks.sum()),
        "first": phase[read[0]] if len(read) else None,
        "rate": np.median(np.diff(phase[read]) / waits) / record.dt if len(waits) else None,
    }
