"""The time column of a table."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, GPS_EPOCH
from tsjax.io._options import ReadOptions
from tsjax.io.tables._calendar import (
    Times,
    add_time_of_day,
    find_parts,
    read_calendar,
    read_known,
    read_time_of_day,
)
from tsjax.io.tables._column import Column
from tsjax.io.tables._dates import TIME_OF_DAY, find_leaps, is_date, read_dates
from tsjax.io.tables._headings import TIME_UNITS, names_time

_COUNTER = {"", "index", "no", "nr", "row", "sample", "id", "unnamed 0"}
# No Unix time of a clock file is earlier, in seconds.
_UNIX = 5e8
_A_WEEK = 7 * DAY
_SYSTEM = "(gps|gnss|rcv|bds|bdt|beidou|gal|galileo|gst)? ?"
_WEEK = re.compile(rf"{_SYSTEM}(week|wn|wnc) ?(number|no|num)?( w)?")
_OF_WEEK = re.compile(
    rf"{_SYSTEM}(i?tow|sow|(time|seconds?|secs?) ?of ?week|week ?sec(onds)?)( (s|sec|ms|0 001 s))?"
)
_COMPACT = r"(19|20)\d\d(0\d|1[012])[0-3]\d(\d{4}|\d{6})?"


def find_times(columns: Sequence[Column], options: ReadOptions) -> Times:
    """One group of columns gives the time. If that has whole days, others give the time of day."""
    parts, counters = find_parts(columns), set(filter(is_counter, columns))
    compact = _COMPACT + r"|\d{6}" * bool(options.date_order)
    named = [column for column in columns if names_time(column.words)]
    dated = [c for c in columns if is_date(c.cells[0]) or (c in named and c.matches(compact))]
    stamps = {*dated, *(c for c in columns if TIME_OF_DAY.fullmatch(c.cells[0]))}
    timed = [column for column in named if column not in stamps]
    of_week, weeks = (
        [c for c in columns if form.fullmatch(" ".join(c.words))][:1] for form in (_OF_WEEK, _WEEK)
    )
    has_date = dated or any("mjd" in column.words for column in timed)

    if "year" in parts and ("day" in parts or "day of year" in parts):
        found = add_time_of_day(read_calendar(parts), parts)
    elif of_week and (weeks or not has_date):
        found = _read_week(of_week[0], weeks, options.time_unit)
    elif dated:
        cells, is_whole = dated[0].cells, ":" in dated[0].cells[0] or "time" not in parts
        cells = cells if is_whole else cells + " " + parts["time"].cells
        minutes, seconds = read_dates(cells, options.date_order, dated[0].refuse)
        others = {part: column for part, column in parts.items() if column not in stamps}
        found = add_time_of_day(Times(minutes + seconds, set(), sixty=seconds >= 60), others)
    elif column := _find_count(columns, timed, parts, options):
        found = add_time_of_day(_read_count(column, options), parts)
    elif parts.keys() & {"time", "second of day"} and (of_day := read_time_of_day(parts)):
        found = Times(_run_on(of_day.seconds), of_day.columns, True)
    elif options.dt is None:
        raise InputError("it has no time column. Give the sampling interval with `dt`.")
    else:
        return Times(np.arange(len(columns[0].cells)) * float(options.dt), counters)
    further = {*timed, *parts.values()} - found.columns - stamps
    again = {column for column in further if _repeats(column, found.seconds)}
    taken = {*found.columns, *counters, *stamps, *of_week, *again}
    return _count_leaps(found._replace(columns=taken))


def is_counter(column: Column) -> bool:
    """Whether it only numbers the rows."""
    is_named = column.heading is not None and " ".join(column.words) in _COUNTER
    return is_named and column.matches(r"\d+")


def _count_leaps(times: Times) -> Times:
    if times.sixty is None or not (leaps := find_leaps(times.seconds, times.sixty)):
        return times
    passed = np.searchsorted(leaps, times.seconds - times.sixty, "right")
    return times._replace(seconds=times.seconds + passed, leaps=tuple(leaps))


def _read_week(column: Column, weeks: list[Column], time_unit: str | None) -> Times:
    """BeiDou and Galileo count their weeks from later starts than GPS."""
    values, said = read_known(column), set(column.words)
    milli = bool(said & {"ms", "001"}) or (
        not said & {"s", "sec"} and ("itow" in said or values.max() > _A_WEEK)
    )
    seconds = values * (TIME_UNITS[time_unit][0] if time_unit else 1e-3 if milli else 1.0)
    if not weeks:
        return Times(_run_on(seconds), {column})
    week, heading = read_known(weeks[0]), " ".join(weeks[0].words)
    beidou, galileo = re.search("bd|beidou", heading), re.search("gal|gst", heading)
    system, first = ("BDT", 1356) if beidou else ("GAL", 1024) if galileo else ("GPS", 0)
    if system == "GPS" and week.max() < 1024:
        warn("GPS weeks under 1024 are read as before 1999. Old receivers start again every 1024.")
    week = first + week + 1024 * np.cumsum(np.diff(week, prepend=week[0]) == -1023)
    return Times((GPS_EPOCH + 7 * week) * DAY + seconds, {column, *weeks}, system=system)


def _find_count(
    columns: Sequence[Column], timed: list[Column], parts: dict[str, Column], options: ReadOptions
) -> Column | None:
    """The column that counts the time: by its heading, or else the first."""
    first, of_day = columns[0], [parts[p] for p in ("time", "second of day") if p in parts]
    if timed := [column for column in timed if column not in of_day]:
        return min(timed, key=lambda column: "mjd" not in column.words)
    if len(columns) < 2 or first in of_day or (options.dt is not None and is_counter(first)):
        return None
    if of_day:
        return first if first.matches(r"[4-6]\d{4}") else None
    return first if options.time_unit or _looks_like_time(first.read(), options.dt) else None


def _read_count(column: Column, options: ReadOptions) -> Times:
    values = read_known(column)
    stated = next((unit for unit in TIME_UNITS if unit in column.words), None)
    unit = column.read_unit() or options.time_unit or stated or _guess_unit(column, options.dt)
    if unit not in (*TIME_UNITS, "count"):
        raise InputError("its time column is in hertz.")
    size, zero = (options.dt or 0.0, 0.0) if unit == "count" else TIME_UNITS[unit]
    if unit == "unix" or (size < 1 and values.min() * size > _UNIX and unit != "count"):
        size, zero = _unix_unit(values), TIME_UNITS["unix"][1]
    counted = _run_on(values * size) if not zero and size < DAY else values * size
    return Times(counted + zero, {column})


def _repeats(column: Column, seconds: Float[np.ndarray, " rows"]) -> bool:
    """Whether a further column that is headed like a time tells it again, and so is no clock. It
    then goes as the time does, in some unit; or it mostly stands still, as an hour does."""
    if np.isnan(column.numbers).all():
        return True
    order = np.argsort(seconds, kind="stable")
    values, seconds = column.read()[order], seconds[order]
    values, seconds = values[np.isfinite(values)], seconds[np.isfinite(values)]
    steps, elapsed = np.diff(values), np.diff(seconds)
    stands_still = not steps.any() or (np.mean(steps == 0) >= 0.5 and column.is_whole())
    if stands_still or not elapsed.any():
        # A clock may be called T, and be the reference.
        return len(" ".join(column.words)) > 1
    # Without the steps at which it starts again.
    pace = steps[steps >= 0].sum() / max(elapsed[steps >= 0].sum(), np.finfo(float).tiny)
    has_a_unit = any(abs(pace * size - 1) < 0.05 for size, _ in TIME_UNITS.values())
    return has_a_unit and bool(np.mean(steps >= 0) >= 0.5)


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


def _unix_unit(values: np.ndarray) -> float:
    """Seconds, or the thousandth, millionth or billionth that makes the date a recent one."""
    return next((size for size in (1e-9, 1e-6, 1e-3) if values.min() * size > _UNIX), 1.0)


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


def _guess_unit(column: Column, dt: float | None) -> str:
    values, counts = column.numbers, is_counter(column) or column.words == ["epoch"]
    some = np.unique(values[:100_000])
    step = np.median(np.diff(some)) if len(some) > 1 else 1.0
    if values.min() > 15000 and values.max() < 100000 and step <= 10 and step != dt:
        if values.min() > 36526 and values.max() < 50000:
            raise InputError(
                f"the time {values[0]:g} may be an MJD or a spreadsheet's count of days. "
                "Say which with `time_unit='mjd'` or `time_unit='excel'`."
            )
        unit = "mjd"
    elif step == 1 and values.min() in (0, 1) and (dt is not None or counts):
        if dt is None:
            raise InputError("its rows are only counted. Give the sampling interval with `dt`.")
        return "count"
    elif values.min() > _UNIX:
        unit = "unix"
    else:
        unit = "jd" if 2.4e6 < values.min() < 2.5e6 and step <= 5 else "s"
    warn(f"The time column states no unit, and is read as {unit}. If not, give `time_unit`.")
    return unit
