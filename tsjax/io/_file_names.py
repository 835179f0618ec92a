"""What the name of a file says: a date, and beside that what the file is of."""

import contextlib
import datetime
import re
from pathlib import Path

from tsjax._base.units import DAY
from tsjax.io._samples import seconds_of

_YEAR = r"(?P<year>(?:19|20)\d\d)[-_.]?"
_DATES = (
    rf"{_YEAR}(?P<month>0[1-9]|1[012])[-_.]?(?P<day>[0-3]\d)",
    rf"{_YEAR}(?P<of_year>[0-3]\d\d)",
    r"(?:(?i:mjd)[-_]?)?(?P<mjd>[56]\d\.?\d{3})",
)


def date_in(path: Path) -> tuple[float | None, str]:
    """The MJD in the name, if there is one; and the name without that and without its endings."""
    for form in _DATES:
        if match := re.search(rf"(?<!\d){form}(?!\d)", path.name):
            with contextlib.suppress(ValueError):
                rest = path.name[: match.start()] + "_" + path.name[match.end() :].split(".")[0]
                return _mjd(match.groupdict()), re.sub(r"[-_. ]{2,}", "_", rest).strip("-_. ")
    return None, path.name.split(".")[0]


def _mjd(fields: dict[str, str]) -> float:
    if "mjd" in fields:
        return float(fields["mjd"].replace(".", ""))
    form = "%Y %j" if "of_year" in fields else "%Y %m %d"
    return seconds_of(datetime.datetime.strptime(" ".join(fields.values()), form)) / DAY
