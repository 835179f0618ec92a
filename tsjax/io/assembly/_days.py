"""Files of one day each, whose rows have only the time of day."""

import dataclasses
from pathlib import Path

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import DAY, FIRST_DATE
from tsjax._base.words import listed
from tsjax.io._file_names import date_in
from tsjax.io._samples import Samples


def dated_by_name(files: list[tuple[str, Samples]]) -> list[tuple[str, Samples]]:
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
        return [
            (path, _on_its_day(Path(path), part) if path in undated else part)
            for path, part in files
        ]
    if len(undated) > 1 and (of_day or several):
        warn(
            f"The rows of {_names(undated)} have no date, and are taken to be of the same time. "
            "If they are times of day, put each file's date into its name, as 2024-03-31 or 60400."
        )
    return files


def _on_its_day(path: Path, part: Samples) -> Samples:
    mjd, rest = date_in(path)
    assert mjd is not None
    # A column with no heading is named after its file, and must be one clock on every day.
    names = (rest or "C1",) if part.names == (path.name.split(".")[0],) else part.names
    return dataclasses.replace(part, names=names, time=part.time + mjd * DAY)


def _names(files: dict[str, Samples]) -> str:
    return listed((Path(path).name for path in files), 3)
