"""A date and a time of day that stand in several columns."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.units import DAY, FIRST_DATE, HOUR, MINUTE, UNIX_EPOCH
from tsjax.io.tables._dates import parse_date
from tsjax.io.tables._sheet import Sheet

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
    columns: set[int]
    # Whether they are times of day, with no date.
    of_day: bool = False


def find_parts(columns: Mapping[str, int]) -> dict[str, int]:
    """The column of each part, by the words of the headings."""
    return {
        part: j
        for part, form in _PARTS.items()
        for heading, j in columns.items()
        if re.fullmatch(form, heading)
    }


def has_calendar(parts: dict[str, int]) -> bool:
    return "year" in parts and ("day" in parts or "day of year" in parts)


def known(sheet: Sheet, j: int) -> Float[np.ndarray, " rows"]:
    if np.isnan(values := sheet.floats(j)).any():
        raise sheet.refuse(int(np.isnan(values).argmax()), "the time is missing")
    return values


def from_calendar(sheet: Sheet, parts: dict[str, int]) -> Times:
    """A year, with its month and day or with the day of the year, which may have decimals."""
    years = known(sheet, parts["year"])
    years = years + np.select([years < 69, years < 100], [2000, 1900], 0)
    by_month = {"month", "day"} <= parts.keys()
    months = known(sheet, parts["month"]) if by_month else np.ones(sheet.rows)
    days = known(sheet, parts["day" if by_month or "day of year" not in parts else "day of year"])
    sound = np.isin(years, np.arange(1800, 2200)) & np.isin(months, np.arange(1, 13))
    month = np.where(sound, 12 * (years - 1970) + months - 1, 0).astype(int).astype("datetime64[M]")
    bounds = month, month + (1 if by_month else 12)
    start, end = (bound.astype("datetime64[D]").astype(int) for bound in bounds)
    if not (sound := sound & (days >= 1) & (days < end - start + 1)).all():
        raise sheet.refuse(int(sound.argmin()), "this is no day of the calendar")
    used = {parts[part] for part in ("year", "month", "day", "day of year") if part in parts}
    return Times((UNIX_EPOCH + start + days - 1) * DAY, used)


def with_time_of_day(
    sheet: Sheet, days: Times, parts: dict[str, int], clock_time: list[int]
) -> Times:
    """A column headed `seconds` is a reading, where each day has one row."""
    if days.seconds.min() < FIRST_DATE * DAY or (days.seconds % DAY).any():
        return days
    if "year" not in parts and np.diff(days.seconds).all():
        parts = {part: j for part, j in parts.items() if part == "second of day"}
    of_day = time_of_day(sheet, parts, clock_time)
    times = days.seconds + of_day.seconds
    leaping = (of_day.seconds >= DAY) & (of_day.seconds < DAY + 1)
    # A logger that rounds up to 60 does not write the same second again as 0.
    if "second" in parts and leaping.any() and (len(np.unique(times)) < len(times) or leaping[-1]):
        times = sheet.counting_leaps(times - leaping, leaping)
    return Times(times, days.columns | of_day.columns)


def time_of_day(sheet: Sheet, parts: dict[str, int], clock_time: list[int]) -> Times:
    if clock_time:
        return Times(
            sheet.convert(sheet.cells(clock_time[0]), _since_midnight), set(clock_time), True
        )
    used = {parts[part]: size for part, size in _SIZES.items() if part in parts}
    if "second of day" in parts:
        used = {parts["second of day"]: 1.0}
    seconds = np.zeros(sheet.rows)
    for j, size in used.items():
        # A part that has decimals holds the smaller ones too.
        if not (seconds % MINUTE).any():
            seconds += known(sheet, j) * size
    return Times(seconds, set(used), True)


def _since_midnight(cell: str) -> float:
    return parse_date(f"1858-11-17 {cell}", "ymd")
