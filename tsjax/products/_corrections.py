"""The corrections that a clock has had so far, and the clock without them."""

import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, format_date
from tsjax._base.words import printable
from tsjax.clocks import NOISE
from tsjax.io import (
    Applied,
    ReadOptions,
    Record,
    append_correction,
    get_details,
    get_phase,
    no_corrections,
    read_applied,
    with_details,
)
from tsjax.stability import bridge, divided_differences

# The readings that show whether they hold the corrections: the fewest, and the most that are used.
_FEWEST, _RECENT = 5, 256
# The logarithm of the odds at which that is certain.
_CERTAIN = math.log(1000)


class History(NamedTuple):
    """A table of corrections. If they are only `logged`, the readings are of the free clock."""

    path: Path | None = None
    logged: bool = False
    # `None` for a table that is yet to be started.
    rows: Applied | None = None

    @staticmethod
    def read(log: Any, applied: Any, append: bool, options: ReadOptions) -> "History":
        if (applied and log) or (append and not (log or applied)):
            raise InputError("Give either `applied` or `log`. `append` needs one of them.")
        if not (log or applied):
            return History()
        path = Path(log or applied)
        rows = None if append and not path.exists() else read_applied(path, options)
        return History(path, bool(log), rows)

    def list_applied(self, record: Record) -> Applied | None:
        """For the one clock of `record`. A new table means that it has never been corrected."""
        if self.rows is None:
            return None if self.path is None else no_corrections(record.mjd[0])
        if self.rows.clock not in (None, printable(record.names[0]).strip()):
            raise InputError(
                f"{self.path} holds the corrections of {self.rows.clock}, not of "
                f"{record.names[0]}. Give each clock its own."
            )
        first, last = record.mjd[[0, -1]] * DAY
        if self.rows.time[0] > last + 1000 * DAY or self.rows.time[-1] < first - 10_000 * DAY:
            raise InputError(
                "The corrections and the readings are not dated alike. Give both as MJDs."
            )
        return self.rows

    def check_due(self, record: Record, now: float, force: bool) -> None:
        """Refuse to append twice on the same last reading of the one clock of `record`."""
        if self.rows is None:
            return
        last = record.mjd[np.isfinite(record.readings[:, 0])][-1]
        # Each row is as much later than the readings as `now` is.
        latest = now if force else last + (now - record.mjd[-1])
        if self.rows.time[-1] > latest * DAY - 1e-3:
            raise InputError(
                f"{self.path} already reaches {format_date(self.rows.time[-1] / DAY)}, and "
                f"{record.names[0]} has no reading since {format_date(last)}. Has its logger "
                "stopped? No correction is given, and the last one holds."
            )

    def append(self, clock: str, mjd: float, correction: float) -> None:
        assert self.path is not None
        append_correction(self.path, self.rows, clock, mjd, correction)


def remove_corrections(
    record: Record, history: History, target: Float[np.ndarray, " epochs"] | float = 0.0
) -> Record:
    """The one clock of `record`, as it would have run without its corrections. They steer it to
    its reference less `target`."""
    if (applied := history.list_applied(record)) is None:
        return record
    _check_kind(record, target, applied, history.logged)
    if history.logged:
        return record
    added, details = applied.added(record.mjd * DAY)[:, None], get_details(record)
    free = dataclasses.replace(record, readings=record.readings - added)
    return with_details(free, details._replace(stretches=get_phase(record) - added))


def _check_kind(record: Record, target: np.ndarray | float, applied: Applied, logged: bool) -> None:
    """Refuse a log whose corrections are in the readings, and applied ones that are not."""
    phase, times = bridge(record.readings[:, 0], record.breaks[:, 0]), record.mjd * DAY
    added = applied.added(times)
    steered = None if record.integrated else _is_steered_by_kinks(phase, added)
    if steered is None:
        steered = _is_steered_by_rate(phase + target, added, times >= applied.time[0])
    if steered is False and not logged:
        raise InputError(
            "The readings are those of a free clock: the corrections are not in them. Give the "
            "corrections as `log`, not as `applied`."
        )
    if steered and logged:
        raise InputError(
            "The readings are those of the steered output: the corrections are in them already. "
            "Give the corrections as `applied`, not as `log`."
        )


def _is_steered_by_rate(phase: np.ndarray, added: np.ndarray, corrected: np.ndarray) -> bool | None:
    """Steering leaves a clock near its target. So the corrections cancel the rate of a free clock's
    readings, and those of a steered one have neither a rate nor a phase that they could cancel."""
    read = np.flatnonzero(np.isfinite(phase) & corrected)
    if len(read := read[len(read) // 2 :]) < _FEWEST:
        return None
    moved, gained = (x[read[-1]] - x[read[0]] for x in (phase, added))
    if abs(moved + gained) < abs(moved) / 3:
        return False
    is_held = abs(moved) < abs(gained) / 10 and abs(phase[read[-1]]) < abs(added[read[-1]]) / 3
    return True if is_held else None


def _is_steered_by_kinks(phase: np.ndarray, added: np.ndarray) -> bool | None:
    """Each change of the correction bends the steered output. So of the readings with and without
    the corrections, those of the free clock are the likelier under a clock's noise."""
    read = np.flatnonzero(np.isfinite(phase))[-_RECENT:]
    if len(read) < 2 * _FEWEST:
        return None
    if_steered, if_free = _weigh_columns(read, np.column_stack([phase - added, phase])[read])
    odds = if_steered - if_free
    return bool(odds > 0) if abs(odds) > _CERTAIN else None


def _weigh_columns(time: np.ndarray, phase: np.ndarray) -> list[float]:
    """Of each column, at its best levels of white frequency, random walk and measurement noise."""
    differences = divided_differences(time.astype(float), np.ones(len(time), bool), 3)
    lag, data = np.abs(time[:, None] - time).astype(float), differences @ phase
    white, walk, reading = (
        differences @ NOISE[name].autocovariance(lag) @ differences.T
        for name in ("wfm", "rwfm", "wpm")
    )
    best = np.full(phase.shape[1], -np.inf)
    for of_walk, of_reading in itertools.product(10.0 ** np.arange(-6, 3), (0, 1, 30)):
        factor = np.linalg.cholesky(white + of_walk * walk + of_reading * reading)
        squares = np.mean(scipy.linalg.solve_triangular(factor, data, lower=True) ** 2, axis=0)
        # Readings with no noise at all say nothing.
        fit = -len(data) * np.log(np.where(squares > 0, squares, np.inf)) / 2
        best = np.maximum(best, fit - np.log(np.diag(factor)).sum())
    return best.tolist()
