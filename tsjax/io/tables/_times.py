"""The time column of a table."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from tsjax._units import DAY, HOUR, MINUTE
from tsjax.io._samples import bad_line, seconds_of
from tsjax.io.tables._cells import Sheet
from tsjax.io.tables._dates import TIME_OF_DAY, date_order, is_date, parse_date

# Seconds in each unit, and at its zero.
UNITS = {"mjd": (DAY, 0.0), "jd": (DAY, -2400000.5 * DAY), "unix": (1.0, 40587 * DAY)}
UNITS |= {"excel": (DAY, 15018 * DAY)}
UNITS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sod"), (1.0, 0.0))
UNITS |= dict.fromkeys(("min", "minute", "minutes"), (MINUTE, 0.0)) | {"ms": (1e-3, 0.0)}
UNITS |= dict.fromkeys(("h", "hour", "hours"), (HOUR, 0.0))
UNITS |= dict.fromkeys(("d", "day", "days"), (DAY, 0.0))
_TIME = {"time", "t", "date", "datetime", "timestamp", "epoch", "elapsed"}
_TIME |= {"datum", "zeit", "时间", "日期"}
_COUNTER = {"", "index", "no", "nr", "row", "sample", "id", "unnamed 0"}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def find_times(
    sheet: Sheet,
    numbers: Callable[[list[str]], np.ndarray],
    dt: float | None,
    time_unit: str | None,
    order: str | None,
) -> tuple[Float[np.ndarray, " rows"], set[int]]:
    """The time of each row, in seconds since MJD 0, and the columns that hold no clock."""
    headings: Sequence[str | None] = sheet.headings or [None for _ in sheet.columns]
    words = [None if h is None else re.findall(r"[^\W_]+", h.lower()) for h in headings]
    named = {" ".join(w): j for j, w in enumerate(words) if w is not None}
    numbering = (j for name, j in named.items() if name in _COUNTER)
    counters = {j for j in numbering if all(map(str.isdigit, sheet.columns[j]))}

    def joined(columns: list[int], separator: str) -> list[str]:
        rows = zip(*(sheet.columns[j] for j in columns), strict=True)
        return [separator.join(row) for row in rows]

    def known(j: int) -> np.ndarray:
        if np.isnan(values := numbers(sheet.columns[j])).any():
            raise bad_line(*sheet.lines[int(np.isnan(values).argmax())], "the time is missing")
        return values

    if all(part in named for part in _CALENDAR[:3]):
        used = [named[part] for part in _CALENDAR if part in named]
        times = np.array(sheet.convert(joined(used[:3], "-"), _calendar_day))
        times += sum(known(named[part]) * UNITS[part][0] for part in _CALENDAR[3:] if part in named)
        return times, counters | set(used)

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
        cells = joined(dated[:1] + clock_time, " ")
        settled = order or date_order(cells)
        times = np.array(sheet.convert(cells, lambda cell: parse_date(cell, settled)))
        times += _seconds_of_day(words, timed, known)
        return times, counters | {*dated, *clock_time, *timed}
    of_day = sum(np.array(sheet.convert(sheet.columns[j], _time_of_day)) for j in clock_time)
    unnamed = not timed and not clock_time and len(words) > 1
    if unnamed and (time_unit or _looks_like_time(numbers(sheet.columns[0]))):
        timed = [] if dt is not None and 0 in counters else [0]
    if timed:
        values = known(timed[0])
        unit = (
            time_unit
            or _stated_unit(words[timed[0]])
            or _guess_unit(values, words[timed[0]], dt, 0 in counters and timed == [0])
        )
        size, zero = (dt or 0.0, 0.0) if unit == "count" else UNITS[unit]
        times = values * size + zero + of_day + _seconds_of_day(words, timed[1:], known)
        return times, counters | {*clock_time, *timed}
    if clock_time:
        return np.asarray(of_day), counters | set(clock_time)
    if dt is None:
        raise ValueError("it has no time column. Give the sampling interval with --dt.")
    return np.arange(len(sheet.lines)) * float(dt), counters


def _is_time(words: list[str] | None) -> bool:
    if not words or words[-1] in ("ns", "ps", "us", "µs", "μs", "error", "offset", "difference"):
        return False
    alone = len(words) == 1 and (len(words[0]) > 1 and words[0] in UNITS)
    return alone or words[0] in _TIME or "mjd" in words or words[-1] in ("time", "date")


def _is_compact_date(cells: list[str]) -> bool:
    return all(
        re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d(\d{4}|\d{6})?", cell) for cell in cells
    )


def _looks_like_time(values: Float[np.ndarray, " rows"]) -> bool:
    """Whether a first column that is not called a time is one: an MJD, or an even count."""
    steps = np.abs(np.diff(values))
    if np.all((values > 15000) & (values < 100000)) and not (len(steps) and np.median(steps) > 400):
        return True
    if len(steps) < 2 or not (step := np.median(steps)) >= 1e-3:
        return False
    ordered = len(set(np.sign(np.diff(values))) - {0}) == 1
    return bool(ordered and np.mean(np.abs(steps / step - 1) < 1e-9) > 0.7)


def _stated_unit(words: list[str] | None) -> str | None:
    stated = [word for word in words or () if word in UNITS]
    return min(stated, key=list(UNITS).index, default=None)


def _guess_unit(
    values: np.ndarray, words: list[str] | None, dt: float | None, counter: bool
) -> str:
    step = np.median(np.diff(np.unique(values))) if np.ptp(values) else 1.0
    if values.min() > 15000 and values.max() < 100000 and step <= 10 and step != dt:
        if values.min() > 36526 and values.max() < 50000:
            raise ValueError(
                f"the time {values[0]:g} may be an MJD or a spreadsheet's count of days. "
                "Say which with --time-unit mjd or excel."
            )
        unit = "mjd"
    elif step == 1 and values.min() in (0, 1) and (dt is not None or counter or words == ["epoch"]):
        if dt is None:
            raise ValueError("its rows are only counted. Give the sampling interval with --dt.")
        return "count"
    elif values.min() > 5e8:
        unit = "unix"
    else:
        unit = "jd" if 2.4e6 < values.min() < 2.5e6 and step <= 5 else "s"
    warnings.warn(
        f"The time column states no unit, and is read as {unit}. If not, give --time-unit.",
        stacklevel=2,
    )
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
