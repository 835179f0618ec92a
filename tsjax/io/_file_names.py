"""What the name of a file says: a date, and beside that what the file is of."""

import contextlib
import datetime
import itertools
import re
from pathlib import Path

from tsjax._base.units import DAY
from tsjax.io._samples import moment_of, seconds_of

_YEAR = r"(?P<year>(?:19|20)\d\d)[-_.]?"
_DATES = (
    rf"{_YEAR}(?P<month>0[1-9]|1[012])[-_.]?(?P<day>[0-3]\d)",
    rf"{_YEAR}(?P<of_year>[0-3]\d\d)",
    r"(?:(?i:mjd)[-_]?)?(?P<mjd>[56]\d\.?\d{3})",
)
_SPELLINGS = [
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %b %Y",
    "%Y %j",
    "MJD",
    "%y %m %d",
    "%d %m %y",
]
_SPELLINGS += ["%m %d %y", "%y %j", "%Y %m"]
_LATEST = 1e6 * DAY


def date_in(path: Path) -> tuple[float | None, str]:
    """The MJD in the name, if there is one; and the name without that and without its endings."""
    for form in _DATES:
        if match := re.search(rf"(?<!\d){form}(?!\d)", path.name):
            with contextlib.suppress(ValueError):
                return _mjd(match.groupdict()), _rest(match)
    return None, path.name.split(".")[0]


def strip_date(path: Path, first: float, last: float) -> str | None:
    """The name without the date of its rows, which run from `first` to `last`, if it has that. A
    logger may name a file by local time, or on the next day."""
    for form, time in itertools.product(_SPELLINGS, (first, last, first - DAY / 2, last + DAY / 2)):
        date = moment_of(min(time, _LATEST)).strftime(
            form.replace("MJD", f"(mjd )?{time // DAY:.0f}")
        )
        pattern = rf"(?<!\d){date}([T_-]?{moment_of(min(first, _LATEST)):%H %M}( \d\d)?)?(?!\d)"
        if match := re.search(pattern.replace(" ", "[-_. ]?"), path.name, re.I):
            return _rest(match)
    return None


def _rest(match: re.Match[str]) -> str:
    rest = match.string[: match.start()] + "_" + match.string[match.end() :].split(".")[0]
    return re.sub(r"[-_. ]{2,}", "_", rest).strip("-_. ")


def _mjd(fields: dict[str, str]) -> float:
    if "mjd" in fields:
        return float(fields["mjd"].replace(".", ""))
    form = "%Y %j" if "of_year" in fields else "%Y %m %d"
    return seconds_of(datetime.datetime.strptime(" ".join(fields.values()), form)) / DAY
