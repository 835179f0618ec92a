"""A date and a time of day that stand in several columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.units import DAY, FIRST_DATE, HOUR, MINUTE, UNIX_EPOCH
from tsjax.io.tables._column import Column
from tsjax.io.tables._dates import TIME_OF_DAY, read_dates

# The headings of the parts of a date, and of a time of day.
_PARTS = {
    "year": "year|yyyy|yr|yy",
    "month": "month|mon",
    "day": "day|dd",
    "day of year": "(decimal )?(doy|yday|ddd|day ?(of|in) ?(the )?year)",
    "hour": "(decimal |utc )?(hours?|hh|hrs?)( of day| utc| h)?",
    "minute": "minutes?|min",
    "second": "seconds?|secs?|ss",
    "second of day": "(sod|sec(ond)?s? ?of ?(the )?day)( s)?",
}
_SIZES = {"hour": HOUR, "minute": MINUTE, "second": 1.0}


class Times(NamedTuple):
    """Of each row, in seconds since MJD 0; and the columns that hold no clock."""

    seconds: Float[np.ndarray, " rows"]
    columns: set[Column]
    # Whether they are times of day, with no date.
    of_day: bool = False
    # The rows that write a 60th second.
    sixty: Bool[np.ndarray, " rows"] | None = None
    # As in `Samples`.
    leaps: tuple[float, ...] = ()
    system: str | None = None


def find_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """The column of each part, by its heading; and as "time", one of cells such as 12:30:00."""
    parts = {
        part: column
        for part, form in _PARTS.items()
        for column in columns
        if re.fullmatch(form, " ".join(column.words))
    }
    if times := [column for column in columns if TIME_OF_DAY.fullmatch(column.cells[0])]:
        parts["time"] = times[0]
    return parts


def read_known(column: Column) -> Float[np.ndarray, " rows"]:
    if np.isnan(values := column.read()).any():
        raise column.refuse(int(np.isnan(values).argmax()), "the time is missing")
    return values


def read_calendar(parts: dict[str, Column]) -> Times:
    """A year, with its month and day or with the day of the year, which may have decimals."""
    years = read_known(parts["year"])
    years = years + np.select([years < 69, years < 100], [2000, 1900], 0)
    by_month = {"month", "day"} <= parts.keys()
    months = read_known(parts["month"]) if by_month else np.ones(len(years))
    days = read_known(parts["day" if by_month or "day of year" not in parts else "day of year"])
    sound = np.isin(years, np.arange(1800, 2200)) & np.isin(months, np.arange(1, 13))
    month = np.where(sound, 12 * (years - 1970) + months - 1, 0).astype(int).astype("datetime64[M]")
    bounds = month, month + (1 if by_month else 12)
    start, end = (bound.astype("datetime64[D]").astype(int) for bound in bounds)
    if not (sound := sound & (days >= 1) & (days < end - start + 1)).all():
        raise parts["year"].refuse(int(sound.argmin()), "this is no day of the calendar")
    used = {parts[part] for part in ("year", "month", "day", "day of year") if part in parts}
    return Times((UNIX_EPOCH + start + days - 1) * DAY, used)


def add_time_of_day(days: Times, parts: dict[str, Column]) -> Times:
    """A column headed `seconds` is a reading, where each day has one row."""
    if days.seconds.min() < FIRST_DATE * DAY or (days.seconds % DAY).any():
        return days
    if "year" not in parts and np.diff(days.seconds).all():
        parts = {part: column for part, column in parts.items() if part not in _SIZES}
    if (within := read_time_of_day(parts)) is None:
        return days
    return Times(days.seconds + within.seconds, days.columns | within.columns, sixty=within.sixty)


def read_time_of_day(parts: dict[str, Column]) -> Times | None:
    if column := parts.get("time"):
        minutes, seconds = read_dates("1858-11-17 " + column.cells, None, column.refuse)
        return Times(minutes + seconds, {column}, True, seconds >= 60)
    if column := parts.get("second of day"):
        return Times(read_known(column), {column}, True)
    if not (used := {parts[part]: size for part, size in _SIZES.items() if part in parts}):
        return None
    seconds = np.zeros(len(next(iter(used)).cells))
    for column, size in used.items():
        # A part that has decimals holds the smaller ones too.
        if not (seconds % MINUTE).any():
            seconds += read_known(column) * size
    return Times(seconds, set(used), True, seconds >= DAY if "second" in parts else None)
