"""The samples of several files, joined by time and by name."""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._record import Record
from tsjax.io._samples import (
    TIME_SYSTEMS,
    Samples,
    check_clocks,
    describe_time,
    join_references,
    split_references,
)
from tsjax.io.assembly._grid import SLACK, check_size, find_grid


def join(files: list[tuple[str, Samples]], dt: float | None) -> Record:
    """The values on one grid. Frequencies are still frequencies."""
    files = _alike(files)
    names = tuple(dict.fromkeys(name for _, part in files for name in part.names))
    check_clocks(len(names))
    _check_compatible(files)
    # Where a later value corrects an earlier one, the dates of the files decide which is later.
    parts = sorted((part for _, part in files), key=lambda part: (part.time.min(), part.time.max()))
    position = {name: i for i, name in enumerate(names)}
    clocks = [
        np.array([position[name] for name in part.names], np.int32)[part.clock] for part in parts
    ]
    time = np.concatenate([part.time for part in parts])
    stated = {part.dt for part in parts}
    origin, dt = find_grid(
        np.concatenate(clocks),
        time,
        dt,
        stated.pop() if len(stated) == 1 else None,
        not parts[0].frequency,
    )
    check_size(time, dt, len(names))

    step = 1.0 if np.isnan(dt) else dt
    readings = np.full((round((time.max() - origin) / step) + 1, len(names)), np.nan)
    for part, clock in zip(parts, clocks, strict=True):
        _place(readings, part, clock, names, origin, step)
    mjd = (origin + np.arange(len(readings)) * step) / DAY
    references = [name for part in parts for name in split_references(part.reference)]
    reference = join_references(name for name, _ in itertools.groupby(references))
    changes = [mjd[math.ceil((time - origin) / step - SLACK)] for time in _changes(parts)]
    return Record(
        mjd,
        names,
        readings,
        float(dt),
        reference if all(references) else None,
        reference_changes=tuple(map(float, changes)),
        discontinuities=tuple(
            sorted({(time / DAY, name) for part in parts for time, name in part.discontinuities})
        ),
        leap_seconds=tuple(sorted({leap / DAY for part in parts for leap in part.leaps})),
    )


def station_names(names: Iterable[str]) -> dict[str, str]:
    """A station's four letters, and its nine where both occur and only one fits."""
    every = set(names)
    long = [name for name in every if re.fullmatch(r"[A-Z0-9]{4}\d\d[A-Z]{3}", name)]
    fitting = collections.Counter(name[:4] for name in long)
    return {name[:4]: name for name in long if name[:4] in every and fitting[name[:4]] == 1}


def _alike(files: list[tuple[str, Samples]]) -> list[tuple[str, Samples]]:
    """With one name for each station, and times that count the leap seconds of the other files."""
    stations = [part for _, part in files if part.format == "RINEX clock"]
    references = [name for part in stations for _, name in part.declared]
    longer = station_names(name for part in stations for name in part.names)
    in_text = longer | station_names(references)
    leaps = {leap for _, part in files for leap in part.leaps}

    def rename(text: str) -> str:
        return re.sub(r"\w+", lambda word: in_text.get(word[0], word[0]), text)

    def change(part: Samples) -> Samples:
        if earlier := sum(leap <= part.time.min() for leap in leaps - set(part.leaps)):
            part = dataclasses.replace(part, time=part.time + earlier)
        if part.format != "RINEX clock":
            return part
        return dataclasses.replace(
            part,
            names=tuple(longer.get(name, name) for name in part.names),
            discontinuities=tuple((t, longer.get(name, name)) for t, name in part.discontinuities),
            reference=part.reference and rename(part.reference),
            declared=tuple((time, rename(name)) for time, name in part.declared),
        )

    return [(path, change(part)) for path, part in files]


def _changes(parts: list[Samples]) -> list[float]:
    """The times from which another reference holds."""
    spans = [
        span
        for part in parts
        for span in part.declared or ([(part.time.min(), part.reference)] if part.reference else [])
    ]
    pairs = [
        (before, time, after)
        for (_, before), (time, after) in itertools.pairwise(sorted(spans))
        if before.upper() != after.upper()
    ]
    if pairs:
        before, time, after = pairs[0]
        more = f", and {len(pairs) - 1} times more" if len(pairs) > 1 else ""
        warn(
            f"The reference changes from {before} to {after} at {describe_time(time)}{more}. No "
            "statistic against the reference spans that."
        )
    return [time for _, time, _ in pairs]


def check_time_systems(systems: Mapping[str, str | None]) -> None:
    """Of each source of dates, by its name."""
    found = {TIME_SYSTEMS[system]: (name, system) for name, system in systems.items() if system}
    if len(found) > 1:
        parts = [
            f"{name} in GPS time" if system == "GPS" else f"{name} in {system}, {offset}"
            for offset, (name, system) in found.items()
        ]
        warn(
            f"The dates are in different time systems: {'; and '.join(parts)}. They are joined as "
            "written."
        )


def _check_compatible(files: list[tuple[str, Samples]]) -> None:
    check_time_systems({name: part.time_system for name, part in files})
    spans = [(name, part, part.time.min(), part.time.max()) for name, part in files]
    for (a, one, start_a, end_a), (b, other, start_b, end_b) in itertools.combinations(spans, 2):
        if one.frequency != other.frequency:
            raise InputError(f"Of {a} and {b}, one holds phase and the other frequency.")
        differ = (
            one.reference and other.reference and one.reference.upper() != other.reference.upper()
        )
        if differ and max(start_a, start_b) < min(end_a, end_b):
            raise InputError(
                f"{a} is against {one.reference} and {b} against {other.reference}, over the same "
                "dates. Clocks can be compared only against one reference, or with `pairs=True`."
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
    ordered = np.all((np.diff(clock) > 0) | ((np.diff(clock) == 0) & (np.diff(row) > 0)))
    if ordered and np.isnan(readings[row, clock]).all():
        readings[row, clock] = value
        return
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
            raise InputError(
                f"There are two different readings of {where}. Remove one; or, if the "
                "stamps are cut to seconds, give `dt`."
            )
        warn(f"{conflicts.sum()} readings are given twice, first {where}. The later one holds.")
    if crowded := (beaten & ~repeated).sum():
        warn(f"{crowded} readings are left out for one nearer to their epoch.")
    # Where most of an epoch disagrees, the two files have different references. Never mix them.
    size = len(readings)
    shifted = 2 * np.bincount(row[overlap], minlength=size) > np.bincount(
        row[np.isfinite(there)], minlength=size
    )
    if part.reference not in ("UTC", "UTCr") and len(part.names) > 1:
        readings[shifted] = np.nan
    readings[row[~beaten], clock[~beaten]] = value[~beaten]
