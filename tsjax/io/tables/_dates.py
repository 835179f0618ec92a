"""Dates as people and spreadsheets write them."""

import datetime
import re
import warnings
from collections.abc import Sequence

import dateutil.parser

from tsjax._base.errors import InputError
from tsjax.io._samples import seconds_of

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.年])\d{{1,2}}(\1|月)\d{{1,4}}(?![\d.,])|\d{{8}}T\d|\d[ -]?{_MONTH}|"
    rf"{_MONTH}[a-z.]* \d",
    re.I,
)
_SHORT = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{2,4})\b")
TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M|Z| UTC|[+-]\d\d:?\d\d)?", re.I)
_NO_YEAR = datetime.datetime(4, 1, 1)


def is_date(cell: str) -> bool:
    return _DATE.search(cell) is not None


def date_order(cells: Sequence[str]) -> str:
    """Whether the day or the month comes first, as far as the dates themselves tell."""
    short = [match for cell in cells if (match := _SHORT.match(cell))]
    if not short:
        return "ymd"
    if any(int(match[1]) > 12 for match in short) or short[0][2] == ".":
        order = "dmy"
    elif any(int(match[3]) > 12 for match in short):
        order = "mdy"
    else:
        order = None
    # 24-03-05 could also begin with its year, which is the field that changes least.
    year_first = len(short[0][4]) == 2 and len({m[1] for m in short}) < len({m[4] for m in short})
    if order is None or year_first:
        raise InputError(
            f"the date {short[0][0]!r} can be read in more than one way. "
            "Say which with `date_order`: dmy, mdy or ymd."
        )
    return order


def parse_date(cell: str, order: str) -> float:
    """Seconds since MJD 0. A date with a time zone is taken to UTC."""
    try:
        return seconds_of(datetime.datetime.fromisoformat(cell))
    except ValueError:
        text = re.sub("[年月]", "-", cell).replace("日", " ")
    if short := _SHORT.match(text):
        fields = dict(zip(order, map(int, short.group(1, 3, 4)), strict=True))
        year = fields["y"] + (0 if fields["y"] > 99 else 2000 if fields["y"] < 69 else 1900)
        text = f"{datetime.date(year, fields['m'], fields['d'])}{text[short.end() :]}"
    try:
        with warnings.catch_warnings(action="error"):
            moment = dateutil.parser.parse(text, default=_NO_YEAR)
    except (ValueError, ArithmeticError, Warning):
        moment = _NO_YEAR
    if moment.year == _NO_YEAR.year:
        raise InputError(f"{cell!r} is not a date with a year, in UTC or with an offset from it")
    return seconds_of(moment)
