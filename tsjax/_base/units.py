"""Durations and dates, as numbers and in words."""

import datetime
import math
import re
import time
from decimal import Decimal

from tsjax._base.errors import InputError

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
YEAR = 365.25 * DAY
# Times with no date count from MJD 0, and so stay below this MJD, of the year 1900.
FIRST_DATE = 15_000
_LAST_DATE = 2_900_000
# The MJDs from which Unix time and GPS weeks count.
UNIX_EPOCH, GPS_EPOCH = 40_587, 44_244

_SECONDS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def parse_duration(text: str) -> float:
    """Seconds in `30s`, `5min`, `4h`, `5d` or `100ns`. A bare number is seconds."""
    match = re.fullmatch(
        r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(d|h|min|[mun]?s)?",
        re.sub("[µμ]", "u", text.strip()),
    )
    if match is None or not 0 < float(match[1]) < math.inf:
        raise InputError(
            f"{text!r} is not a positive duration. Write it as 100ns, 30s, 5min, 4h or 5d."
        )
    return float(Decimal(match[1]) * Decimal(repr(_SECONDS[match[2] or "s"])))


def format_duration(seconds: float) -> str:
    """A duration to four digits, in the largest unit that it fills. Up to a few days, a unit in
    which those digits are exact comes first: 64 s, rather than 1.067 min."""
    values = {unit: seconds / size for unit, size in _SECONDS.items() if seconds >= size}
    values = values or {"ns": seconds / _SECONDS["ns"]}
    rounded = {unit: float(f"{value:.4g}") for unit, value in values.items()}
    exact = [unit for unit in values if math.isclose(values[unit], rounded[unit])]
    unit = exact[0] if exact and seconds < 3 * DAY else next(iter(values))
    return f"{rounded[unit]:g} {unit}"


def today() -> float:
    """Now, as an MJD, by this computer's clock."""
    return UNIX_EPOCH + time.time() / DAY


def calendar_date(mjd: float) -> str:
    """Such as `2023-05-26 23:00`, with seconds if there are any. Empty for a time with no date."""
    if not FIRST_DATE <= mjd <= _LAST_DATE:
        return ""
    seconds = round((mjd - UNIX_EPOCH) * DAY)
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")


def format_date(mjd: float) -> str:
    """Such as `MJD 60090.95833 (2023-05-26 23:00)`."""
    date = calendar_date(mjd)
    return f"MJD {mjd:.10g}" + f" ({date})" * bool(date)
