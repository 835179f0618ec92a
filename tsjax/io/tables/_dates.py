"""Dates as people and spreadsheets write them."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence

import dateutil.parser
import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.io._samples import count_seconds, find_moment
from tsjax.io.tables._column import index_cells

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.年])\d{{1,2}}(\1|月)\d{{1,4}}(?![\d.,])|\d{{6}}T\d|\d[ -]?{_MONTH}|"
    rf"{_MONTH}[a-z.]* \d",
    re.I,
)
# Which field is the year, these leave open.
_SHORT = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{2,4})(?!\d)|(\d\d)()(\d\d)(\d\d)(?!\d)")
TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M|Z| UTC|[+-]\d\d:?\d\d)?", re.I)
_SECONDS = r"(:\d\d):([0-9]{2}(?:[.,][0-9]+)?)"
_NO_YEAR = datetime.datetime(4, 1, 1)


def is_date(cell: str) -> bool:
    return len(cell) < 40 and _DATE.search(cell) is not None


def read_dates(
    cells: pl.Series, order: str | None, refuse: Callable[[int, object], InputError]
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The start of each one's minute, in seconds since MJD 0, and its seconds. Rows share minutes,
    so each is parsed once."""
    seconds = cells.str.extract(_SECONDS, 2).str.replace(",", ".", literal=True)
    minutes, which = index_cells(cells.str.replace(_SECONDS, "$1"))
    order, starts = order or _find_order(minutes), []
    for minute in minutes:
        try:
            starts.append(_parse_date(minute, order))
        except (ValueError, ArithmeticError, Warning):
            row = int(np.argmax(which == len(starts)))
            cause = "is not a date with a year, in UTC or with an offset from it"
            raise refuse(row, f"{cells[row]!r} {cause}") from None
    if (within := seconds.cast(pl.Float64).fill_null(0).to_numpy()).max() >= 61:
        raise refuse(int(within.argmax()), "a minute has no such second")
    return np.array(starts)[which], within


def find_leaps(times: Float[np.ndarray, " rows"], sixty: Bool[np.ndarray, " rows"]) -> list[float]:
    """The midnights that a leap second precedes, of `times` that count a 60th second as the next.

    A logger may also have rounded up to 60. A leap second ends June or December, and the row after
    it seems to come a second early.
    """
    leaps = []
    for midnight in np.unique(np.floor(times[sixty & (times % DAY < 1)])).tolist():
        step = np.median(np.diff(np.unique(times[~sixty]))) if (~sixty).sum() > 1 else 1.0
        last, later = (
            times[sixty & (times < midnight + 1)].max(),
            times[~sixty & (times >= midnight)],
        )
        is_early = later.min() - last < step - 0.5 if len(later) else step < 1.5
        if is_early and f"{find_moment(midnight):%m-%d}" in ("01-01", "07-01"):
            leaps.append(midnight)
    return leaps


def _find_order(cells: Sequence[str]) -> str | None:
    """Whether the day or the month comes first, as far as the dates themselves tell."""
    if not (short := [fields for cell in cells if (fields := _split_short(cell))]):
        return None
    firsts, marks, seconds, lasts, _ = zip(*short, strict=True)
    day_first = max(map(int, firsts)) > 12 or marks[0] == "."
    # 24-03-05 could also begin with its year, which is the field that changes least.
    changes = len(set(firsts)) - len(set(lasts))
    year_first = len(lasts[0]) == 2 and (changes < 0 or (changes == 0 and marks[0] in "-"))
    if year_first or not (day_first or max(map(int, seconds)) > 12):
        raise InputError(
            f"the date {marks[0].join((firsts[0], seconds[0], lasts[0]))!r} can be read in "
            "more than one way. Say which with `date_order`: dmy, mdy or ymd."
        )
    return "dmy" if day_first else "mdy"


def _split_short(cell: str) -> tuple[str, ...]:
    """Its first field, their mark, the other two, and the rest."""
    match = _SHORT.match(cell)
    return (*(x for x in match.groups() if x is not None), cell[match.end() :]) if match else ()


def _parse_date(cell: str, order: str | None) -> float:
    """Seconds since MJD 0. A date with a time zone is taken to UTC."""
    text = re.sub("[年月]", "-", cell).replace("日", " ")
    if order and (short := _split_short(text)):
        year, month, day = (int(short[(0, 2, 3)[order.index(field)]]) for field in "ymd")
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        text = f"{datetime.date(year, month, day)}{short[-1]}"
    try:
        return count_seconds(datetime.datetime.fromisoformat(text))
    except ValueError:
        with warnings.catch_warnings(action="error"):
            moment = dateutil.parser.parse(text, default=_NO_YEAR, yearfirst=order == "ymd")
    if moment.year == _NO_YEAR.year:
        raise ValueError(cell)
    return count_seconds(moment)
