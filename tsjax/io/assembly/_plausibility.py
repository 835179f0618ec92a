"""Readings that no clock could give: those in another unit, and those of a counter that wraps.

A statistic shows such a mistake. A scale or a correction would take it in, so those refuse.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import recite
from tsjax.io._record import Record, get_details, get_origin
from tsjax.io._samples import describe_time
from tsjax.io.tables._headings import UNITS

# So many earlier epochs show what the clocks usually do.
_PAST = 256
# No clock keeps missing its prediction by this many seconds. An atomic one misses by about this.
_UNSTEADY, _USUAL = 1e-3, 2e-10
# A reading has jumped beyond so many typical misses, and a guess explains it within so many.
_JUMP, _EXPLAINED = 30, 9
# A counter compares pulses or carriers of a round frequency.
_PERIODS = np.outer(10.0 ** np.arange(-9, 1), [1, 2, 2.5, 5]).ravel()[:-3]
_NAMES = {0: "s", -3: "ms", -6: "us", -9: "ns", -12: "ps", -15: "fs"}


class _Course(NamedTuple):
    """Each reading, beside what the readings before it foretold."""

    readings: Float[np.ndarray, "epochs clocks"]
    expected: Float[np.ndarray, "epochs clocks"]
    jumped: Bool[np.ndarray, "epochs clocks"]
    # The steps since the reading before.
    spans: Float[np.ndarray, "epochs clocks"]
    # The usual span; and the usual size of a miss over one step, and of a change.
    usual_span: Float[np.ndarray, " clocks"]
    noise: Float[np.ndarray, " clocks"]
    pace: Float[np.ndarray, " clocks"]


def check_plausible(record: Record, since: int = 0, source: Record | None = None) -> None:
    """Of the epochs from `since` on, which came from `source` if that is another record."""
    files = get_details(source or record).files
    # The other formats fix their unit, and receivers do jump by whole milliseconds.
    if any(file.format != "table" for file in files) or record.integrated:
        return
    power = UNITS.get(files[0].unit, 0) if len({file.unit for file in files}) == 1 else 0
    first = max(since - _PAST, 0)
    mjd, new = record.mjd[first:], since - first
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        course = _follow(record.readings[first:])
        # The last stored reading may have been the first of a new course.
        rows = np.flatnonzero(course.jumped.any(axis=1))
        for row in rows[rows >= new - 1].tolist():
            date = describe_time(mjd[row] * DAY)
            _check_unit(course, row, record.names, date, power)
            if row >= new:
                _check_wrap(course, row, record.names, date)
        if not _is_as_meant(source or record):
            misses = (course.readings - course.expected) / course.spans
            _check_steady(misses[new:], record.names, power)


def _is_as_meant(record: Record) -> bool:
    """Whether the user insists on seconds, or it is a bare series of order one, as for a test."""
    is_bare = (
        len(record.names) == 1 and record.mjd[0] == 0 and np.nanmax(np.abs(record.readings)) < 10
    )
    return bool(is_bare) or get_origin(record).options.get("unit") == "s"


def _follow(readings: Float[np.ndarray, "epochs clocks"]) -> _Course:
    """A rate is the median of the last three, so that a jump is no part of it."""
    expected, spans = np.full((2, *readings.shape), np.nan)
    pace = np.full(readings.shape[1], np.nan)
    for i, column in enumerate(readings.T):
        if len(read := np.flatnonzero(np.isfinite(column))) > 4:
            rates = np.diff(column[read]) / np.diff(read)
            recent = np.median([rates[:-3], rates[1:-2], rates[2:-1]], axis=0)
            spans[read[4:], i] = np.diff(read)[3:]
            expected[read[4:], i] = column[read[3:-1]] + recent * spans[read[4:], i]
            pace[i] = np.median(np.abs(rates[: _PAST // 8]))
    # A coarse counter often misses by nothing, and up to half of a record may be wrong.
    misses = np.abs(readings - expected) / spans
    noise = 2 * np.nanquantile(np.where(misses > 0, misses, np.nan), 0.25, axis=0)
    jumped = misses > _JUMP * noise * np.sqrt(spans)
    return _Course(readings, expected, jumped, spans, np.nanmedian(spans, axis=0), noise, pace)


def _check_unit(course: _Course, row: int, names: tuple[str, ...], date: str, power: int) -> None:
    """Whether the readings of `row` are the expected ones times a thousand, a million or so."""
    readings, expected = course.readings[row], course.expected[row]
    decades = np.log10(readings / expected)
    judged = np.isfinite(readings / expected) & (expected != 0)
    for shift in set(3 * np.rint(decades[np.isfinite(decades) & course.jumped[row]] / 3)) - {0}:
        fits, factor = np.abs(decades - shift) < 0.05, 10.0**shift
        # A jump of the reference could match readings that are alike, but not their differences.
        together = (
            fits.any() and np.ptp((readings / factor - expected)[fits]) < np.ptp(expected[fits]) / 3
        )
        if not (together and 2 * fits.sum() > judged.sum()):
            fits &= _goes_on_scaled(course, row, factor)
        if fits.any():
            which = recite(np.array(names, object)[fits])
            later = power - int(shift)
            unit, side = (later, "from then on") if later <= 0 else (power + int(shift), "before")
            raise InputError(
                f"At {date} the readings of {which} become {factor:g} times what they should be, "
                f"which no clock does. Those {side} would fit {_advise_unit(unit)}"
            )


def _goes_on_scaled(course: _Course, row: int, factor: float) -> np.ndarray:
    """Whether the next change is scaled as well, as it is after no step and no outlier."""
    later = course.readings[row : row + 2] / factor
    change = np.abs(later[-1] - later[0])
    usual = course.pace + course.noise
    return (change > usual / 10) & (change < np.minimum(10 * usual, np.abs(later[0]) / 2))


def _check_wrap(course: _Course, row: int, names: tuple[str, ...], date: str) -> None:
    """Whether the clocks jump by whole periods of a counter, into the range that it shows."""
    read, jumped = np.abs(course.expected[row]) > 0, course.jumped[row]
    misses = course.readings[row] - course.expected[row]
    slack = _EXPLAINED * course.noise * course.spans[row] ** 1.5
    before, after = course.readings[max(row - _PAST, 0) : row], course.readings[row : row + _PAST]
    # After a gap the prediction is loose, and would match some period by chance.
    sharp = np.where(course.spans[row] > 2 * course.usual_span, 0.01, 0.25)
    for period in _PERIODS[::-1].tolist():
        turns = np.where(jumped, np.rint(misses / period), 0)
        whole = (np.abs(misses - turns * period) < slack) & (turns != 0) & (slack < sharp * period)
        if 2 * whole.sum() <= jumped.sum():
            continue
        for start in (0, -period / 2, -period):
            was, stays = (_is_within(part, start, period) for part in (before, after))
            # Readings that were unwrapped so far are told from steps by their company.
            all_fold = stays[read].all() and whole.sum() > 1 and np.ptp(turns[read]) > 0
            if (wraps := whole & stays & (was | all_fold | (period == 1))).any():
                raise InputError(
                    f"At {date} the readings of {recite(np.array(names, object)[wraps])} wrap at "
                    f"{format_duration(period)}, as those of a counter do. A true step can be "
                    f"declared first. Give `wrap={period:g}`."
                )


def _is_within(readings: np.ndarray, start: float, period: float) -> np.ndarray:
    """A counter may show zero, but never a whole period."""
    outside = (readings < start) | (readings > start + period) | (np.abs(readings) >= period)
    return ~outside.any(axis=0)


def _check_steady(
    misses: Float[np.ndarray, "epochs clocks"], names: tuple[str, ...], power: int
) -> None:
    """A jump of the reference is in every clock, so few readings are judged by their spread."""
    typical, counts = np.nanmedian(np.abs(misses), axis=0), np.isfinite(misses).sum(axis=0)
    spread = np.nanmedian(np.abs(misses - np.nanmedian(misses, axis=1, keepdims=True)), axis=1)
    unsteady = (typical > _UNSTEADY) & ((counts >= 6) | (np.nanmedian(spread) > _UNSTEADY))
    if unsteady.any():
        size = float(np.median(typical[unsteady]))
        shift = 3 * round(np.log10(size / _USUAL) / 3)
        raise InputError(
            f"The readings of {recite(np.array(names, object)[unsteady])} scatter by {size:.2g} s, "
            f"which no clock does. They would fit {_advise_unit(power - shift)}"
        )


def _advise_unit(power: int) -> str:
    if (unit := _NAMES.get(power)) is None:
        return "in no unit of time. Are they frequencies?"
    return f"in {unit}: write [{unit}] in their headings, or give `unit='{unit}'`."
