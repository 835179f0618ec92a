"""A stretch of time, from the dates that a user gives for its ends."""

import contextlib
import datetime
import re

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.io._samples import count_seconds


def find_epochs(
    mjd: Float[np.ndarray, " epochs"],
    dt: float,
    since: float | str | None,
    until: float | str | None,
) -> slice:
    """Those from `since` to `until`, both included. There, a day counts to its end."""
    slack = 1e-3 * min(np.nan_to_num(dt, nan=1), 1) / DAY
    first, last = parse_period(since, until)
    last += -slack if _is_day(until) else slack
    return slice(np.searchsorted(mjd, first - slack), np.searchsorted(mjd, last, side="right"))


def parse_period(since: float | str | None, until: float | str | None) -> tuple[float, float]:
    """As MJDs. An end that is not given is infinite."""
    first = -np.inf if since is None else parse_mjd("since", since)
    return first, np.inf if until is None else parse_mjd("until", until) + _is_day(until)


def _is_day(date: float | str | None) -> bool:
    return isinstance(date, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", date.strip()) is not None


def parse_mjd(name: str, date: float | str) -> float:
    """Of the argument `name`, which may be an MJD or a date."""
    with contextlib.suppress(ValueError, TypeError):
        if np.isfinite(mjd := float(date)):
            return mjd
    try:
        return count_seconds(datetime.datetime.fromisoformat(str(date).strip())) / DAY
    except ValueError:
        raise InputError(
            f"`{name}` is an MJD, or a date such as 2024-03-01T12:00, not {date!r}."
        ) from None
