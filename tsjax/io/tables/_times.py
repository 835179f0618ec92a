"""The time column of a table."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, GPS_EPOCH, HOUR, MINUTE, UNIX_EPOCH
from tsjax.io.tables._calendar import (
    Times,
    find_parts,
    from_calendar,
    has_calendar,
    known,
    time_of_day,
    with_time_of_day,
)
from tsjax.io.tables._dates import TIME_OF_DAY, is_date
from tsjax.io.tables._numbers import is_number
from tsjax.io.tables._sheet import Sheet

# Seconds in each unit, and at its zero.
UNITS = {"mjd": (DAY, 0.0), "jd": (DAY, -2400000.5 * DAY), "unix": (1.0, UNIX_EPOCH * DAY)}
UNITS |= {"excel": (DAY, 15018 * DAY)}
UNITS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sod"), (1.0, 0.0))
UNITS |= dict.fromkeys(("min", "minute", "minutes"), (MINUTE, 0.0))
UNITS |= {"ms": (1e-3, 0.0), "us": (1e-6, 0.0), "ns": (1e-9, 0.0)}
UNITS |= dict.fromkeys(("h", "hour", "hours"), (HOUR, 0.0))
UNITS |= dict.fromkeys(("d", "day", "days"), (DAY, 0.0))
_TIME = {"time", "t", "date", "datetime", "timestamp", "epoch", "elapsed"}
_TIME |= {"datum", "zeit", "时间", "日期"}
_COUNTER = {"", "index", "no", "nr", "row", "sample", "id", "unnamed 0"}
# No Unix time of a clock file is earlier, in seconds.
_UNIX = 5e8
_A_WEEK = 7 * DAY
_SYSTEM = "(gps|gnss|rcv|bds|bdt|beidou|gal|galileo|gst)? ?"
_WEEK = re.compile(rf"{_SYSTEM}(week|wn|wnc) ?(number|no|num)?( w)?")
_OF_WEEK = re.compile(
    rf"{_SYSTEM}(i?tow|sow|(time|seconds?|secs?) ?of ?week|week ?sec(onds)?)( (s|sec|ms|0 001 s))?"
)
# A heading with one of these is a reading's, though it has the word time.
_OF_READING = {"error", "err", "offset", "difference", "diff", "interval", "deviation", "delay"}
_OF_READING |= {"residual", "ns", "ps", "us", "µs", "μs"}


def find_times(sheet: Sheet, dt: float | None, time_unit: str | None, order: str | None) -> Times:
    """One group of columns gives the time. If that has whole days, others give the time of day."""
    words, counting = _words(sheet), counters(sheet)
    named = {" ".join(w): j for j, w in enumerate(words) if w is not None}
    parts = find_parts(named)
    firsts = [column[0] for column in sheet.columns]
    clock_time = [j for j, cell in enumerate(firsts) if TIME_OF_DAY.fullmatch(cell)][:1]
    dated = [
        j
        for j, column in enumerate(sheet.columns)
        if is_date(column[0]) or (_is_time(words[j]) and _is_compact_date(column))
    ]
    timed = [j for j, w in enumerate(words) if _is_time(w) and j not in dated + clock_time]
    of_week = [j for name, j in named.items() if _OF_WEEK.fullmatch(name)][:1]
    weeks = [j for name, j in named.items() if _WEEK.fullmatch(name)][:1]
    has_date = dated or any("mjd" in (words[j] or ()) for j in timed)

    if has_calendar(parts):
        found = with_time_of_day(sheet, from_calendar(sheet, parts), parts, clock_time)
    elif of_week and (weeks or not has_date):
        found = _from_week(sheet, words, of_week[0], weeks, time_unit)
    elif dated:
        beside = [] if ":" in sheet.columns[dated[0]][0] else clock_time
        days = Times(sheet.dates(dated[:1] + beside, order), set(dated))
        found = days if beside else with_time_of_day(sheet, days, parts, [])
    elif (j := _counting_time(sheet, words, timed, parts, clock_time, dt, time_unit)) is not None:
        counted = _from_count(sheet, words, j, dt, time_unit)
        found = with_time_of_day(sheet, counted, parts, clock_time)
    elif clock_time or "second of day" in parts:
        of_day = time_of_day(sheet, parts, clock_time)
        found = of_day._replace(seconds=_run_on(of_day.seconds))
    elif dt is None:
        raise InputError("it has no time column. Give the sampling interval with `dt`.")
    else:
        return Times(np.arange(sheet.rows) * float(dt), counting)
    further = {*timed, *parts.values()} - found.columns
    again = {j for j in further if _repeats(sheet, j, found.seconds)}
    return found._replace(
        columns={*found.columns, *counting, *dated, *clock_time, *of_week, *again}
    )


def _from_week(
    sheet: Sheet, words: list[list[str] | None], j: int, weeks: list[int], time_unit: str | None
) -> Times:
    values, said = known(sheet, j), set(words[j] or ())
    milli = bool(said & {"ms", "001"}) or (
        not said & {"s", "sec"} and ("itow" in said or values.max() > _A_WEEK)
    )
    seconds = values * (UNITS[time_unit][0] if time_unit else 1e-3 if milli else 1.0)
    if not weeks:
        return Times(_run_on(seconds), {j})
    starts = _from_weeks(sheet, " ".join(words[weeks[0]] or ()), known(sheet, weeks[0]))
    return Times(starts + seconds, {j, *weeks})


def _counting_time(
    sheet: Sheet,
    words: list[list[str] | None],
    timed: list[int],
    parts: dict[str, int],
    clock_time: list[int],
    dt: float | None,
    time_unit: str | None,
) -> int | None:
    """The column that counts the time: by its heading, or else the first."""
    of_day = [*clock_time, *(j for part, j in parts.items() if part == "second of day")]
    if timed := [j for j in timed if j not in of_day]:
        return min(timed, key=lambda j: "mjd" not in (words[j] or ()))
    if len(words) < 2 or 0 in of_day or (dt is not None and 0 in counters(sheet)):
        return None
    if of_day:
        return 0 if all(re.fullmatch(r"[4-6]\d{4}", cell) for cell in sheet.columns[0]) else None
    return 0 if time_unit or _looks_like_time(sheet.floats(0), dt) else None


def _from_count(
    sheet: Sheet, words: list[list[str] | None], j: int, dt: float | None, time_unit: str | None
) -> Times:
    values = known(sheet, j)
    unit = (
        sheet.units.get(j)
        or time_unit
        or _stated_unit(words[j])
        or _guess_unit(values, words[j], dt, j == 0 and 0 in counters(sheet))
    )
    if unit not in (*UNITS, "count"):
        raise InputError("its time column is in hertz.")
    size, zero = (dt or 0.0, 0.0) if unit == "count" else UNITS[unit]
    if unit == "unix" or (size < 1 and values.min() * size > _UNIX and unit != "count"):
        size, zero = _unix_unit(values), UNITS["unix"][1]
    counted = _run_on(values * size) if not zero and size < DAY else values * size
    return Times(counted + zero, {j})


def _repeats(sheet: Sheet, j: int, seconds: Float[np.ndarray, " rows"]) -> bool:
    """Whether a further column that is headed like a time tells it again, and so is no clock. It
    then goes as the time does, in some unit; or it mostly stands still, as an hour does."""
    if not any(map(is_number, sheet.columns[j])):
        return True
    order = np.argsort(seconds, kind="stable")
    values, seconds = sheet.floats(j)[order], seconds[order]
    values, seconds = values[np.isfinite(values)], seconds[np.isfinite(values)]
    steps, elapsed = np.diff(values), np.diff(seconds)
    stands_still = not steps.any() or (np.mean(steps == 0) >= 0.5 and not (values % 1).any())
    if stands_still or not elapsed.any():
        # A clock may be called T, and be the reference.
        return len(" ".join(_words(sheet)[j] or ())) > 1
    # Without the steps at which it starts again.
    pace = steps[steps >= 0].sum() / max(elapsed[steps >= 0].sum(), np.finfo(float).tiny)
    has_a_unit = any(abs(pace * size - 1) < 0.05 for size, _ in UNITS.values())
    return has_a_unit and bool(np.mean(steps >= 0) >= 0.5)


def _from_weeks(sheet: Sheet, heading: str, weeks: np.ndarray) -> Float[np.ndarray, " rows"]:
    """When each week began. BeiDou and Galileo count from later starts than GPS."""
    beidou, galileo = re.search("bd|beidou", heading), re.search("gal|gst", heading)
    sheet.time_system = "BDT" if beidou else "GAL" if galileo else "GPS"
    if sheet.time_system == "GPS" and weeks.max() < 1024:
        warn("GPS weeks under 1024 are read as before 1999. Old receivers start again every 1024.")
    weeks = weeks + 1024 * np.cumsum(np.diff(weeks, prepend=weeks[0]) == -1023)
    return (GPS_EPOCH + 7 * (weeks + (1356 if beidou else 1024 if galileo else 0))) * DAY


def _run_on(seconds: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Seconds of the day or of the week, counted on where they start again."""
    steps = np.diff(seconds)
    period, name = (DAY, "day") if seconds.max() <= DAY else (_A_WEEK, "week")
    again = steps < -period / 2
    forward = np.all(steps[~again] >= 0) or np.mean(steps[~again] >= 0) > 0.9
    if not (again.any() and forward and 0 <= seconds.min() <= seconds.max() <= period):
        return seconds
    warn(f"The times start again, and are read as seconds of the {name} that run on.")
    return seconds + period * np.cumsum(np.append(False, again))


def counters(sheet: Sheet) -> set[int]:
    """The columns that only number the rows."""
    named = {" ".join(w): j for j, w in enumerate(_words(sheet)) if w is not None}
    numbering = (j for name, j in named.items() if name in _COUNTER)
    return {j for j in numbering if all(map(str.isdigit, sheet.columns[j]))}


def names_time(heading: str) -> bool:
    return _is_time(re.findall(r"[^\W_]+", heading.lower()))


def _words(sheet: Sheet) -> list[list[str] | None]:
    headings: Sequence[str | None] = sheet.headings or [None for _ in sheet.columns]
    return [None if h is None else re.findall(r"[^\W_]+", h.lower()) for h in headings]


def _unix_unit(values: np.ndarray) -> float:
    """Seconds, or the thousandth, millionth or billionth that makes the date a recent one."""
    return next((size for size in (1e-9, 1e-6, 1e-3) if values.min() * size > _UNIX), 1.0)


def _is_time(words: list[str] | None) -> bool:
    if words and (words[0] in ("timestamp", "unix", "unixtime") or words[:2] == ["time", "stamp"]):
        return True
    if not words or (_OF_READING & {*words} and "mjd" not in words):
        return False
    alone = len(words) == 1 and (len(words[0]) > 1 and words[0] in UNITS)
    return alone or words[0] in _TIME or "mjd" in words or words[-1] in ("time", "date")


def _is_compact_date(cells: list[str]) -> bool:
    return all(
        re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d(\d{4}|\d{6})?", cell) for cell in cells
    )


def _looks_like_time(values: Float[np.ndarray, " rows"], dt: float | None) -> bool:
    """Whether a first column that is not called a time is one: an MJD, Unix time or a count."""
    steps = np.abs(np.diff(values))
    if np.all((values > 15000) & (values < 100000)) and not (len(steps) and np.median(steps) > 400):
        return True
    if len(steps) < 2 or not (step := np.median(steps)) >= 1e-3:
        return False
    ordered = np.all(np.diff(values) >= 0) or np.all(np.diff(values) <= 0)
    # The phase of a clock can be as even as a computer's stamps, so those need another sign.
    unix = _UNIX < values.min() * _unix_unit(values) < 8 * _UNIX
    stamps = unix or (dt is None and len(steps) > 10 and values[-1] > values[0])
    return bool(ordered and np.mean(np.abs(steps / step - 1) < (0.5 if stamps else 1e-9)) > 0.7)


def _stated_unit(words: list[str] | None) -> str | None:
    stated = [word for word in words or () if word in UNITS]
    return min(stated, key=list(UNITS).index, default=None)


def _guess_unit(
    values: np.ndarray, words: list[str] | None, dt: float | None, counter: bool
) -> str:
    some = np.unique(values[:100_000])
    step = np.median(np.diff(some)) if len(some) > 1 else 1.0
    if values.min() > 15000 and values.max() < 100000 and step <= 10 and step != dt:
        if values.min() > 36526 and values.max() < 50000:
            raise InputError(
                f"the time {values[0]:g} may be an MJD or a spreadsheet's count of days. "
                "Say which with `time_unit='mjd'` or `time_unit='excel'`."
            )
        unit = "mjd"
    elif step == 1 and values.min() in (0, 1) and (dt is not None or counter or words == ["epoch"]):
        if dt is None:
            raise InputError("its rows are only counted. Give the sampling interval with `dt`.")
        return "count"
    elif values.min() > _UNIX:
        unit = "unix"
    else:
        unit = "jd" if 2.4e6 < values.min() < 2.5e6 and step <= 5 else "s"
    warn(f"The time column states no unit, and is read as {unit}. If not, give `time_unit`.")
    return unit
