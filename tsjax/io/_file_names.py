"""What the name of a file says: a date, and beside that what the file is of."""

import contextlib
import datetime
import re
from collections.abc import Iterator
from pathlib import Path

from tsjax._base.units import DAY
from tsjax.io._samples import count_seconds

_FIELDS = {"%Y": r"((?:19|20)\d\d)", "%j": r"(\d{3})", "%b": "([a-z]{3})", " ": "[-_. ]?"}
_FIELDS |= dict.fromkeys(("%y", "%m", "%d"), r"(\d\d)") | {"MJD": r"(?:mjd[-_]?)?([56]\d\.?\d{3})"}
_PLAIN = ["%Y %m %d", "%Y %j", "MJD"]
# Other numbers may look like these.
_DOUBTFUL = [
    "%d %m %Y",
    "%m %d %Y",
    "%d %b %Y",
    "%y %m %d",
    "%d %m %y",
    "%m %d %y",
    "%y %j",
    "%Y %m",
]


def date_in(path: Path) -> tuple[float | None, str]:
    """The MJD in the name, if there is one; and the name without that and without its endings."""
    return next(_find_dates(path.name, _PLAIN), (None, path.name.split(".")[0]))


def strip_date(path: Path, first: float, last: float) -> str | None:
    """The name without the date, if that suits rows from the MJD `first` to `last`. A logger may
    name a file by local time, or on the next day."""
    dates = _find_dates(path.name, _PLAIN + _DOUBTFUL)
    rest = next((rest for mjd, rest in dates if first - 1.5 < mjd < last + 1), None)
    start = "{:02}[-_]?{:02}".format(*divmod(int(first % 1 * 1440 + 0.01), 60))
    return rest and re.sub(rf"[T_-]*(?<!\d){start}([-_]?\d\d)?(?!\d)", "", rest).strip("-_")


def _find_dates(name: str, forms: list[str]) -> Iterator[tuple[float, str]]:
    for form in forms:
        pattern = re.sub("%.|MJD| ", lambda field: _FIELDS[field[0]], form)
        for match in re.finditer(rf"(?<!\d){pattern}(?!\d)", name, re.I):
            rest = name[: match.start()] + "_" + name[match.end() :].split(".")[0]
            with contextlib.suppress(ValueError):
                yield (
                    _parse_mjd(" ".join(match.groups()), form),
                    re.sub(r"[-_. ]{2,}", "_", rest).strip("-_. "),
                )


def _parse_mjd(fields: str, form: str) -> float:
    if form == "MJD":
        return float(fields.replace(".", ""))
    return count_seconds(datetime.datetime.strptime(fields, form)) / DAY
