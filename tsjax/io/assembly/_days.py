"""Files of one day each, which have their dates in their names."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import DAY, FIRST_DATE
from tsjax._base.words import recite
from tsjax.io._file_names import date_in, strip_date
from tsjax.io._samples import Samples


def join_days(files: list[tuple[str, Samples]]) -> list[tuple[str, Samples]]:
    """A column with no heading is named after its file, and must be one clock on every day."""
    files = [(path, _name_without_date(Path(path), part)) for path, part in _date_by_name(files)]
    unnamed = [part for path, part in files if part.names == (Path(path).name.split(".")[0],)]
    spans = sorted((part.time.min(), part.time.max(), part.names) for part in unnamed)
    if len({names for *_, names in spans}) > 1 and all(
        a[1] < b[0] for a, b in itertools.pairwise(spans)
    ):
        warn(
            f"{recite((names[0] for *_, names in spans), 3)} follow each other, and are read as "
            "separate clocks. If they are one clock, give their columns one heading."
        )
    return files


def _date_by_name(files: list[tuple[str, Samples]]) -> list[tuple[str, Samples]]:
    """Times of day count from the date in the file's name. So do seconds that fill a day, where
    the files have several dates."""
    undated = {path: part for path, part in files if part.time.max() < FIRST_DATE * DAY}
    dates = {path: date_in(Path(path))[0] for path in undated}
    several = len(set(dates.values()) - {None}) > 1
    of_day = any(part.of_day for part in undated.values()) or (
        several
        and max(np.ptp(part.time) for part in undated.values()) > 0.9 * DAY
        and max(part.time.max() for part in undated.values()) <= DAY
    )
    if of_day and None not in dates.values():
        warn(
            f"The rows have only times of day, so the date comes from the name: {_names(undated)}."
        )
        moved = {path: part.time + (dates[path] or 0) * DAY for path, part in undated.items()}
        return [(path, dataclasses.replace(p, time=moved.get(path, p.time))) for path, p in files]
    if len(undated) > 1 and (of_day or several):
        warn(
            f"The rows of {_names(undated)} have no date, and are taken to be of the same time. "
            "If they are times of day, put each file's date into its name, as 2024-03-31 or 60400."
        )
    return files


def _name_without_date(path: Path, part: Samples) -> Samples:
    """Only the date of its own rows is taken out, since a serial number may look like one."""
    if part.names != (path.name.split(".")[0],) or part.time.min() < FIRST_DATE * DAY:
        return part
    rest = strip_date(path, part.time.min() / DAY, part.time.max() / DAY)
    return part if rest is None else dataclasses.replace(part, names=(rest or "C1",))


def _names(files: dict[str, Samples]) -> str:
    return recite((Path(path).name for path in files), 3)
