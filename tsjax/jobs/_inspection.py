"""What was understood of some files."""

from typing import NamedTuple

import numpy as np

from tsjax.io import EventRow, FileFacts, Record, details_of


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
    files: tuple[FileFacts, ...]
    epochs: int
    mjd: list[float]
    dt: float
    reference: str | None
    reference_changes: tuple[float, ...]
    integrated: bool
    clocks: list[Coverage]
    removed: tuple[EventRow, ...]
    warnings: list[str]


def inspect_record(record: Record, warnings: list[str]) -> Inspection:
    columns = zip(record.names, record.readings.T, record.breaks.T, strict=True)
    return Inspection(
        files=details_of(record).files,
        epochs=len(record.mjd),
        mjd=record.mjd[[0, -1]].tolist(),
        dt=record.dt,
        reference=record.reference,
        reference_changes=record.reference_changes,
        integrated=record.integrated,
        clocks=[_coverage(record.dt, *column) for column in columns],
        removed=record.removed,
        warnings=warnings,
    )


def _coverage(dt: float, name: str, phase: np.ndarray, breaks: np.ndarray) -> Coverage:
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
