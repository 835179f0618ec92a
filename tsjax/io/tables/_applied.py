"""The corrections that a clock has been given: a table of times and fractional frequencies."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax._base.words import printable
from tsjax.io._options import ReadOptions
from tsjax.io._text import read_text
from tsjax.io.store._atomic import lock_folder, write_whole
from tsjax.io.tables._cells import read_columns
from tsjax.io.tables._headings import PARTS, name_and_unit
from tsjax.io.tables._times import find_times

_OF_CLOCK = "correction for clock "
# The line of headings: its separator, its second heading, and its end.
_HEADINGS = re.compile(
    rb'(?:^|[\r\n])(?:\xef\xbb\xbf)?[# ]*"?mjd"? *([,;\t]) *'
    rb'((?:"[^"]*")+|(?:(?!\1)[^\r\n])*)\1?(\r\n?|\n)',
    re.IGNORECASE,
)


class Applied(NamedTuple):
    """Each whole correction is in force from its time, in seconds since MJD 0, to the next."""

    time: Float[np.ndarray, " rows"]
    correction: Float[np.ndarray, " rows"]
    # The clock that the heading names, and the power of ten of the table's unit.
    clock: str | None = None
    power: int = 0
    # The file as it was read.
    source: bytes = b""

    def before(self, time: float) -> float:
        """The correction that is in force until `time`. Dates are good to a millisecond."""
        return float(np.r_[0, self.correction][np.searchsorted(self.time, time - 1e-3)])

    def added(self, times: np.ndarray) -> np.ndarray:
        """The phase that the corrections have added by each time, since the first of `times`."""
        knots = np.append(self.time, max(times[-1], self.time[-1]))
        total = np.interp(times, knots, np.r_[0, np.cumsum(self.correction * np.diff(knots))])
        return total - total[0]


def read_applied(path: Path, options: ReadOptions) -> Applied:
    try:
        source, text = path.read_bytes(), read_text(path, options.encoding)
        columns = read_columns(text, options.decimal)
        # The options are those of the readings, whose times may be counted otherwise.
        time_unit = None if columns[0].words == ["mjd"] else options.time_unit
        time, taken, *_ = find_times(
            columns, dataclasses.replace(options, dt=None, time_unit=time_unit)
        )
        if len(others := set(columns) - taken) != 1:
            raise InputError("it needs a time and one column: the whole correction from then on.")
        clock, unit = _clock_and_unit((column := others.pop()).heading or "")
        if unit is not None and unit not in PARTS:
            raise InputError(f"a correction is a fractional frequency, and not in {unit}.")
        power = PARTS.get(unit or "", 0)
        values = column.read() * 10.0**power
        if (wrong := ~(np.abs(values) < 1e-3)).any():
            raise column.refuse(int(wrong.argmax()), "this is no fractional frequency of a clock")
        order = np.argsort(time, kind="stable")
        if (twice := (np.diff(time[order]) == 0) & (np.diff(values[order]) != 0)).any():
            raise column.refuse(
                int(order[twice.argmax() + 1]), "this time has another correction too"
            )
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return Applied(time[order], values[order], clock, power, source)


def _clock_and_unit(heading: str) -> tuple[str | None, str | None]:
    if not heading.lower().startswith(_OF_CLOCK):
        return None, name_and_unit(heading)[1]
    # A clock's name may end like a unit, so only square brackets make one.
    named = re.fullmatch(r"(.*?)(?: ?\[(\w+)\])?", heading[len(_OF_CLOCK) :], re.S)
    assert named is not None
    return named[1], named[2] and named[2].lower()


def append_correction(
    path: Path, rows: Applied | None, clock: str, mjd: float, correction: float
) -> None:
    """Add a row to the table that holds these `rows`, in its unit; or start one for `clock`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with lock_folder(path.resolve().parent):
        before = path.read_bytes() if path.exists() else None
        if before != (rows and rows.source):
            raise InputError(
                f"Another command has changed {path} meanwhile, so this correction is void. The "
                "table's last row holds."
            )
        before = b"mjd,correction\n" if before is None else before
        if not (headings := _HEADINGS.search(before)):
            raise InputError(f"`append` needs a table with the headings mjd,correction: {path}.")
        separator, _, end = headings.groups()
        power = 0 if rows is None else rows.power
        cells = repr(float(mjd)).encode(), repr(correction / 10.0**power).encode()
        if separator != b"," and re.search(rb"\d,\d", before[headings.end() :]):
            cells = cells[0].replace(b".", b","), cells[1].replace(b".", b",")
        if rows is None or rows.clock is None:
            first, last = headings.span(2)
            before = before[:first] + _name_column(clock, power, separator) + before[last:]
        write_whole(path, before.rstrip(b"\r\n ") + end + separator.join(cells) + end)


def _name_column(clock: str, power: int, separator: bytes) -> bytes:
    unit = "".join(f" [{unit}]" for unit in PARTS if PARTS[unit] == power)
    heading = (_OF_CLOCK + printable(clock).strip() + unit).encode()
    is_plain = separator not in heading and b'"' not in heading
    return heading if is_plain else b'"' + heading.replace(b'"', b'""') + b'"'


def no_corrections(mjd: float) -> Applied:
    return Applied(np.array([mjd * DAY]), np.zeros(1))
