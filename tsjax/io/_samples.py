"""What every reader returns: readings with their own times, on no grid yet."""

import dataclasses
import datetime
import math
from array import array
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._entry import EventRow

_THEN = ", then "
REVERSED = "reference − clock, which is reversed"
# How each stands to GPS time.
TIME_SYSTEMS = {
    **dict.fromkeys(("GPS", "GAL", "QZS", "IRN"), "level with GPS time"),
    **dict.fromkeys(("BDT", "BDS"), "14 s behind GPS time"),
    **dict.fromkeys(("UTC", "GLO"), "18 s behind GPS time since 2017"),
    "TAI": "19 s ahead of GPS time",
}
_MJD_ZERO = datetime.datetime(1858, 11, 17)


@dataclasses.dataclass(frozen=True)
class Samples:
    """Clock − reference in seconds, at times in seconds since MJD 0."""

    names: tuple[str, ...]
    clock: Int[np.ndarray, " samples"]
    time: Float[np.ndarray, " samples"]
    value: Float[np.ndarray, " samples"]
    reference: str | None = None
    # The sampling interval, where the file states one.
    dt: float | None = None
    # Whether the format lets a later value correct an earlier one.
    revises: bool = True
    # Whether the values are fractional frequencies instead.
    frequency: bool = False
    # For `tsjax inspect`: the format, and the unit and the sign that the file writes.
    format: str = "table"
    unit: str = "s"
    sign: str = "clock − reference"
    # One of `TIME_SYSTEMS`, where the format or the file says which its dates are in.
    time_system: str | None = None
    # From when each reference that the file names holds, whether or not it reads zero.
    declared: tuple[tuple[float, str], ...] = ()
    # The midnights before which the file has a leap second. Its later times count that second.
    leaps: tuple[float, ...] = ()
    # The time and the clock of each jump that the file declares.
    discontinuities: tuple[tuple[float, str], ...] = ()
    # Those of them that have a size, in seconds.
    steps: tuple[EventRow, ...] = ()
    # Whether the times are those of a day that the file does not name.
    of_day: bool = False
    # Whether a computer has stamped its rows, each of which has every clock.
    stamped: bool = False


def split_references(reference: str | None) -> list[str]:
    """Those that a record has had in turn. One that has no name is empty."""
    return (reference or "").split(_THEN)


def join_references(names: Iterable[str]) -> str:
    return _THEN.join(names)


def from_columns(time: np.ndarray, columns: Mapping[str, np.ndarray], **about: Any) -> Samples:
    """Clocks that are read at the same times."""
    check_clocks(len(columns))
    clock = np.repeat(np.arange(len(columns), dtype=np.int32), len(time))
    times, values = np.tile(time.astype(float), len(columns)), np.ravel(list(columns.values()))
    return Samples(tuple(columns), clock, times, values, **about)


class Collector:
    """Gathers samples one at a time, compactly."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.clock, self.time, self.value = array("i"), array("d"), array("d")

    def add(self, name: str, time: float, value: float) -> None:
        if math.isinf(value):
            raise InputError(f"the reading of {name} is infinite")
        if name not in self.index:
            check_clocks(len(self.index) + 1)
            self.index[name] = len(self.index)
        self.clock.append(self.index[name])
        self.time.append(time)
        self.value.append(value)

    def samples(self, **about: Any) -> Samples:
        columns = np.array(self.clock, int), np.asarray(self.time), np.asarray(self.value)
        return Samples(tuple(self.index), *columns, **about)


def check_clocks(number: int) -> None:
    if number > limits.CLOCKS:
        raise InputError(f"there are more clocks than the limit of {limits.CLOCKS:,}")


def count_seconds(moment: datetime.datetime) -> float:
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return (moment - _MJD_ZERO).total_seconds()


def find_moment(seconds: float) -> datetime.datetime:
    return _MJD_ZERO + datetime.timedelta(seconds=seconds)


def calendar_seconds(fields: list[str]) -> float:
    """From year, month, day, hour, minute and second."""
    year, month, day, hour, minute = map(int, fields[:5])
    if not (0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= (second := float(fields[5])) < 61):
        raise InputError("the time of day is out of range")
    return count_seconds(datetime.datetime(year, month, day)) + hour * 3600 + minute * 60 + second


def describe_time(seconds: float) -> str:
    try:
        moment = _MJD_ZERO + datetime.timedelta(seconds=round(seconds))
    except OverflowError:
        return f"MJD {seconds / DAY:.10g}"
    return f"MJD {seconds / DAY:.10g} ({moment})" if moment.year > 1900 else f"{seconds:.10g} s"


def bad_line(number: int, line: str, cause: object) -> InputError:
    return InputError(f"line {number}, {line.strip()[:100]!r}: {str(cause).rstrip('.')}.")


def warn_of_jumps(jumps: list[tuple[float, str]]) -> None:
    if jumps:
        (time, name), more = jumps[0], f", and {len(jumps) - 1} more" * (len(jumps) > 1)
        warn(f"It declares a jump of {name} at {describe_time(time)}{more}. No term spans one.")
