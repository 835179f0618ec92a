"""The corrections that a clock has been given: a table of times and fractional frequencies."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax._base.words import printable
from tsjax.io._source import Options
from tsjax.io._text import read_text
from tsjax.io.store._atomic import locked, write_whole
from tsjax.io.store._plain_text import rows_bytes
from tsjax.io.tables import _times
from tsjax.io.tables._cells import read_sheet
from tsjax.io.tables._headings import PARTS, name_and_unit

_OF_CLOCK = "correction for clock "
_HEADING = re.compile(
    rb'^(?:\xef\xbb\xbf)?[# ]*"?mjd"? *, *("[^"]*"|[^,\r\n]*)(?=\r?$)', re.IGNORECASE | re.MULTILINE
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


def read_applied(path: Path, options: Options) -> Applied:
    try:
        source, text = path.read_bytes(), read_text(path, options.encoding)
        sheet = read_sheet(text, lambda word: word.lower() in PARTS, options.decimal)
        sheet.choose_marks(options.decimal)
        # The options are those of the readings, whose times may be counted otherwise.
        time_unit = None if (sheet.headings or [""])[0].lower() == "mjd" else options.time_unit
        time, taken, _ = _times.find_times(sheet, None, time_unit, options.date_order)
        if len(columns := [j for j in range(len(sheet.columns)) if j not in taken]) != 1:
            raise InputError("it needs a time and one column: the whole correction from then on.")
        clock, unit = _clock_and_unit(sheet.headings[columns[0]] if sheet.headings else "")
        if unit is not None and unit not in PARTS:
            raise InputError(f"a correction is a fractional frequency, and not in {unit}.")
        power = PARTS.get(unit or "", 0)
        values = sheet.floats(columns[0]) * 10.0**power
        if (wrong := ~(np.abs(values) < 1e-3)).any():
            raise sheet.refuse(int(wrong.argmax()), "this is no fractional frequency of a clock")
        order = np.argsort(time, kind="stable")
        if (twice := (np.diff(time[order]) == 0) & (np.diff(values[order]) != 0)).any():
            raise sheet.refuse(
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
    with locked(path.resolve().parent):
        before = path.read_bytes() if path.exists() else None
        if before != (rows and rows.source):
            raise InputError(
                f"Another command has changed {path} meanwhile, so this correction is void. The "
                "table's last row holds."
            )
        before = b"mjd,correction\n" if before is None else before
        if not (heading := _HEADING.search(before)):
            raise InputError(f"`append` needs a table with the headings mjd,correction: {path}.")
        power = 0 if rows is None else rows.power
        if rows is None or rows.clock is None:
            before = (
                before[: heading.start(1)] + _name_column(clock, power) + before[heading.end(1) :]
            )
        row = f"{float(mjd)!r},{correction / 10.0**power!r}".encode()
        end = b"\r\n" if b"\r\n" in before else b"\n"
        write_whole(path, before.rstrip() + end + row + end)


def _name_column(clock: str, power: int) -> bytes:
    unit = "".join(f" [{unit}]" for unit in PARTS if PARTS[unit] == power)
    heading = rows_bytes([_OF_CLOCK + printable(clock).strip() + unit], [])
    return heading.removeprefix(codecs.BOM_UTF8).rstrip()


def no_corrections(mjd: float) -> Applied:
    return Applied(np.array([mjd * DAY]), np.zeros(1))
