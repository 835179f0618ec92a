"""The samples of several files, joined by time and by name."""

import itertools
import warnings

import numpy as np
from jaxtyping import Float

from tsjax._units import DAY
from tsjax.io._grid import check_size, find_grid
from tsjax.io._record import Record
from tsjax.io._samples import Samples, check_clocks, describe_time


def join(files: list[tuple[str, Samples]], dt: float | None) -> Record:
    names = tuple(dict.fromkeys(name for _, part in files for name in part.names))
    check_clocks(len(names))
    _check_compatible(files)
    # Where a later value corrects an earlier one, the dates of the files decide which is later.
    parts = sorted((part for _, part in files), key=lambda part: (part.time.min(), part.time.max()))
    position = {name: i for i, name in enumerate(names)}
    clocks = [np.array([position[name] for name in part.names])[part.clock] for part in parts]
    time = np.concatenate([part.time for part in parts])
    stated = {part.dt for part in parts}
    origin, dt = find_grid(
        np.concatenate(clocks), time, dt, stated.pop() if len(stated) == 1 else None
    )
    check_size(time, dt, len(names))

    step = 1.0 if np.isnan(dt) else dt
    readings = np.full((round((time.max() - origin) / step) + 1, len(names)), np.nan)
    for part, clock in zip(parts, clocks, strict=True):
        _place(readings, part, clock, names, origin, step)
    if integrated := parts[0].frequency:
        readings = _phase(readings, dt)
    mjd = (origin + np.arange(len(readings)) * step) / DAY
    references = dict.fromkeys(part.reference for part in parts)
    reference = None if None in references else ", then ".join(map(str, references))
    return Record(mjd, names, readings, float(dt), reference, integrated)


def _check_compatible(files: list[tuple[str, Samples]]) -> None:
    spans = [(name, part, part.time.min(), part.time.max()) for name, part in files]
    for (a, one, start_a, end_a), (b, other, start_b, end_b) in itertools.combinations(spans, 2):
        if one.frequency != other.frequency:
            raise ValueError(f"Of {a} and {b}, one holds phase and the other frequency.")
        differ = (
            one.reference and other.reference and one.reference.upper() != other.reference.upper()
        )
        if differ and max(start_a, start_b) < min(end_a, end_b):
            raise ValueError(
                f"{a} is against {one.reference} and {b} against {other.reference}, over the same "
                "dates. Clocks can be compared only against one reference."
            )


def _place(
    readings: Float[np.ndarray, "epochs clocks"],
    part: Samples,
    clock: np.ndarray,
    names: tuple[str, ...],
    origin: float,
    dt: float,
) -> None:
    known = np.isfinite(part.value)
    clock, time, value = clock[known], part.time[known], part.value[known]
    row = np.clip(np.rint((time - origin) / dt).astype(int), 0, len(readings) - 1)
    # Within a cell, the last in this order stays: the nearest stamp, then the latest line.
    order = np.lexsort((-np.abs(time - origin - row * dt), clock, row))
    row, clock, time, value = row[order], clock[order], time[order], value[order]
    beaten = np.append((np.diff(row) == 0) & (np.diff(clock) == 0), False)[: len(row)]
    repeated = beaten & (time == np.roll(time, -1))
    clash = repeated & (value != np.roll(value, -1))
    there = readings[row, clock]
    overlap = ~beaten & np.isfinite(there) & (there != value)
    if (conflicts := clash | overlap).any():
        i = int(conflicts.argmax())
        where = f"{names[clock[i]]} at {describe_time(time[i])}"
        if not part.revises:
            raise ValueError(f"There are two different readings of {where}. Remove one.")
        warnings.warn(
            f"{conflicts.sum()} readings are given twice, first {where}. The later one holds.",
            stacklevel=2,
        )
    if crowded := (beaten & ~repeated).sum():
        warnings.warn(
            f"{crowded} readings are left out for one nearer to their epoch.", stacklevel=2
        )
    # Where most of an epoch disagrees, the two files have different references. Never mix them.
    size = len(readings)
    shifted = 2 * np.bincount(row[overlap], minlength=size) > np.bincount(
        row[np.isfinite(there)], minlength=size
    )
    if part.reference != "UTC" and len(part.names) > 1:
        readings[shifted] = np.nan
    readings[row[~beaten], clock[~beaten]] = value[~beaten]


def _phase(
    frequency: Float[np.ndarray, "epochs clocks"], dt: float
) -> Float[np.ndarray, "more clocks"]:
    """Each frequency is the mean over the step that follows its stamp."""
    if np.isnan(dt):
        raise ValueError("One frequency reading gives no sampling interval. Give it with --dt.")
    missing = np.isnan(frequency)
    if missing.any():
        warnings.warn(
            f"Phase is unknown across {missing.sum()} missing frequencies. It goes on at the "
            "clock's mean rate, after a missing reading.",
            stacklevel=2,
        )
    mean = np.nansum(frequency, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    # Summing about the mean keeps the digits.
    phase = np.cumsum(np.where(missing, 0, frequency - mean), axis=0)
    phase = dt * (phase + np.arange(1, len(phase) + 1)[:, None] * mean)
    return np.vstack([np.where(missing[:1], np.nan, 0), np.where(missing, np.nan, phase)])
