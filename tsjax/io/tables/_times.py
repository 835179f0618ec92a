"""The time column of a table."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, HOUR, MINUTE
from tsjax.io._samples import seconds_of
from tsjax.io.tables._dates import TIME_OF_DAY, is_date, parse_date
from tsjax.io.tables._sheet import Sheet

# Seconds in each unit, and at its zero.
UNITS = {"mjd": (DAY, 0.0), "jd": (DAY, -2400000.5 * DAY), "unix": (1.0, 40587 * DAY)}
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
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SHORT_FOR = {"yyyy": "year", "yr": "year", "mon": "month", "dd": "day", "hh": "hour", "hr": "hour"}
_SHORT_FOR |= {"min": "minute", "sec": "second", "ss": "second", "seconds": "second"}


def find_times(
    sheet: Sheet,
    dt: float | None,
    time_unit: str | None,
    order: str | None,
) -> tuple[Float[np.ndarray, " rows"], set[int]]:
    """The time of each row, in seconds since MJD 0, and the columns that hold no clock."""
    words, counting = _words(sheet), counters(sheet)
    named = {" ".join(w): j for j, w in enumerate(words) if w is not None}
    if named.keys() & {"year", "yyyy", "yr"}:
        named = {_SHORT_FOR.get(name, name): j for name, j in named.items()}

    def known(j: int) -> np.ndarray:
        if np.isnan(values := sheet.floats(j)).any():
            raise sheet.refuse(int(np.isnan(values).argmax()), "the time is missing")
        return values

    if all(part in named for part in _CALENDAR[:3]):
        used = [named[part] for part in _CALENDAR if part in named]
        times = sheet.convert(sheet.joined(used[:3], "-"), _calendar_day)
        times += sum(known(named[part]) * UNITS[part][0] for part in _CALENDAR[3:] if part in named)
        if all(part in named for part in _CALENDAR):
            leaping = (
                (known(named["second"]) >= 60) & (times % DAY < 1) & (known(named["hour"]) == 23)
            )
            # A logger that rounds up to 60 does not write the same second again as 0.
            repeats = len(np.unique(times)) < len(times) or leaping[-1]
            times = sheet.counting_leaps(times - leaping, leaping) if repeats else times
        return times, counting | set(used)
    if (
        of_week := next((j for name, j in named.items() if _OF_WEEK.fullmatch(name)), None)
    ) is not None:
        weeks = [(name, j) for name, j in named.items() if _WEEK.fullmatch(name)]
        values, said = known(of_week), set(words[of_week] or ())
        milli = bool(said & {"ms", "001"}) or (
            not said & {"s", "sec"} and ("itow" in said or values.max() > _A_WEEK)
        )
        seconds = values * (UNITS[time_unit][0] if time_unit else 1e-3 if milli else 1.0)
        repeating = {j for j, w in enumerate(words) if _is_time(w) and len("".join(w or "")) > 1}
        taken = counting | repeating | {of_week, *(j for _, j in weeks)}
        if weeks:
            return _from_weeks(sheet, weeks[0][0], known(weeks[0][1])) + seconds, taken
        if not any(is_date(sheet.columns[j][0]) or "mjd" in (words[j] or ()) for j in repeating):
            return _run_on(seconds), taken
        counting = counting | {of_week}

    firsts = [column[0] for column in sheet.columns]
    clock_time = [j for j, cell in enumerate(firsts) if TIME_OF_DAY.fullmatch(cell)][:1]
    dated = [
        j
        for j, column in enumerate(sheet.columns)
        if is_date(column[0]) or (_is_time(words[j]) and _is_compact_date(column))
    ]
    timed = [j for j, w in enumerate(words) if _is_time(w) and j not in dated + clock_time]
    # Of several columns that look like times, a later one may be a clock named, say, T.
    timed = timed[:1] + [j for j in timed[1:] if len("".join(words[j] or "")) > 1]
    if dated:
        times = sheet.dates(dated[:1] + clock_time, order)
        times += _seconds_of_day(words, timed, known)
        return times, counting | {*dated, *clock_time, *timed}
    of_day = sum(sheet.convert(sheet.cells(j), _time_of_day) for j in clock_time)
    unnamed = not timed and not clock_time and len(words) > 1
    if unnamed and (time_unit or _looks_like_time(sheet.floats(0), dt)):
        timed = [] if dt is not None and 0 in counting else [0]
    if timed:
        values = known(timed[0])
        unit = (
            time_unit
            or _stated_unit(words[timed[0]])
            or _guess_unit(values, words[timed[0]], dt, 0 in counting and timed == [0])
        )
        size, zero = (dt or 0.0, 0.0) if unit == "count" else UNITS[unit]
        if unit == "unix" or (size < 1 and values.min() * size > _UNIX and unit != "count"):
            size, zero = _unix_unit(values), UNITS["unix"][1]
        counted = _run_on(values * size) if not zero and size < DAY else values * size
        times = counted + zero + of_day + _seconds_of_day(words, timed[1:], known)
        return times, counting | {*clock_time, *timed}
    if clock_time:
        return _run_on(np.asarray(of_day)), counting | set(clock_time)
    if dt is None:
        raise InputError("it has no time column. Give the sampling interval with `dt`.")
    return np.arange(sheet.rows) * float(dt), counting


def _from_weeks(sheet: Sheet, heading: str, weeks: np.ndarray) -> Float[np.ndarray, " rows"]:
    """When each week began. BeiDou and Galileo count from later starts than GPS."""
    beidou, galileo = re.search("bd|beidou", heading), re.search("gal|gst", heading)
    sheet.time_system = "BDT" if beidou else "GAL" if galileo else "GPS"
    if sheet.time_system == "GPS" and weeks.max() < 1024:
        warn("GPS weeks under 1024 are read as before 1999. Old receivers start again every 1024.")
    weeks = weeks + 1024 * np.cumsum(np.diff(weeks, prepend=weeks[0]) == -1023)
    return (44244 + 7 * (weeks + (1356 if beidou else 1024 if galileo else 0))) * DAY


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
    if not words or words[-1] in ("ns", "ps", "us", "µs", "μs", "error", "offset", "difference"):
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


def _seconds_of_day(
    words: list[list[str] | None], columns: list[int], known: Callable[[int], np.ndarray]
) -> np.ndarray | float:
    """What a column such as `sod` adds to a date. Any other second time column only repeats."""
    found = [j for j in columns if words[j] in (["sod"], ["seconds", "of", "day"])]
    return known(found[0]) if found else 0.0


def _calendar_day(cell: str) -> float:
    return seconds_of(datetime.datetime.strptime(cell, "%Y-%m-%d"))


def _time_of_day(cell: str) -> float:
    return parse_date(f"1858-11-17 {cell}", "ymd")
