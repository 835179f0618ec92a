"""The corrections that a clock has been given: a table of times and fractional frequencies."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.io._source import Options
from tsjax.io._text import read_text
from tsjax.io.tables import _times
from tsjax.io.tables._cells import read_sheet
from tsjax.io.tables._headings import PARTS, name_and_unit


class Applied(NamedTuple):
    """Each whole correction is in force from its time, in seconds since MJD 0, to the next."""

    time: Float[np.ndarray, " rows"]
    correction: Float[np.ndarray, " rows"]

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
        sheet = read_sheet(read_text(path, options.encoding), lambda word: word.lower() in PARTS)
        sheet.choose_marks(options.decimal)
        time, taken = _times.find_times(sheet, None, options.time_unit, options.date_order)
        if len(columns := [j for j in range(len(sheet.columns)) if j not in taken]) != 1:
            raise InputError("it needs a time and one column: the whole correction from then on.")
        _, unit = name_and_unit(sheet.headings[columns[0]] if sheet.headings else "")
        if unit is not None and unit not in PARTS:
            raise InputError(f"a correction is a fractional frequency, and not in {unit}.")
        values = sheet.floats(columns[0]) * 10.0 ** PARTS.get(unit or "", 0)
        if (wrong := ~(np.abs(values) < 1e-3)).any():
            raise sheet.refuse(int(wrong.argmax()), "this is no fractional frequency of a clock")
        order = np.argsort(time, kind="stable")
        if (twice := (np.diff(time[order]) == 0) & (np.diff(values[order]) != 0)).any():
            raise sheet.refuse(
                int(order[twice.argmax() + 1]), "this time has another correction too"
            )
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return Applied(time[order], values[order])


def no_corrections(mjd: float) -> Applied:
    return Applied(np.array([mjd * DAY]), np.zeros(1))
