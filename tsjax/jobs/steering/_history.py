"""The corrections that a clock has had so far, and the clock without them."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date
from tsjax._base.words import printable
from tsjax.io import (
    Applied,
    Options,
    Record,
    append_correction,
    details_of,
    no_corrections,
    phase_of,
    read_applied,
    with_details,
)
from tsjax.stability import bridged

# Readings, or corrections, that show whether the readings hold the corrections.
_FEWEST = 5


class History(NamedTuple):
    """A table of corrections. If they are only `logged`, the readings are of the free clock."""

    path: Path | None = None
    logged: bool = False
    # `None` for a table that is yet to be started.
    rows: Applied | None = None

    @staticmethod
    def read(log: Any, applied: Any, append: bool, options: Options) -> "History":
        if (applied and log) or (append and not (log or applied)):
            raise InputError("Give either `applied` or `log`. `append` needs one of them.")
        if not (log or applied):
            return History()
        path = Path(log or applied)
        rows = None if append and not path.exists() else read_applied(path, options)
        return History(path, bool(log), rows)

    def so_far(self, record: Record) -> Applied | None:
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

    def append(self, clock: str, mjd: float, correction: float) -> None:
        """Unless the table has a row for this time or a later one."""
        assert self.path is not None
        if self.rows is not None and self.rows.time[-1] > mjd * DAY - 1e-3:
            warn(f"{self.path} already reaches {format_date(mjd)}, and stays as it is.")
        else:
            append_correction(self.path, self.rows, clock, mjd, correction)


def free_running(
    record: Record, history: History, target: Float[np.ndarray, " epochs"] | float = 0.0
) -> Record:
    """The one clock of `record`, as it would have run without its corrections. They steer it to
    its reference less `target`."""
    if (applied := history.so_far(record)) is None:
        return record
    _check_kind(record, target, applied, history.logged)
    if history.logged:
        return record
    added, details = applied.added(record.mjd * DAY)[:, None], details_of(record)
    free = dataclasses.replace(record, readings=record.readings - added)
    return with_details(free, details._replace(stretches=phase_of(record) - added))


def _check_kind(record: Record, target: np.ndarray | float, applied: Applied, logged: bool) -> None:
    """Steering leaves a clock near its target's rate. So the corrections cancel the rate of a free
    clock's readings, and those of a steered one have none to cancel."""
    phase, times = bridged(record.readings[:, 0], record.breaks[:, 0]) + target, record.mjd * DAY
    read = np.flatnonzero(np.isfinite(phase) & (times >= applied.time[0]))
    if len(read := read[len(read) // 2 :]) < _FEWEST:
        return
    moved, added = (np.diff(x[read[[0, -1]]])[0] for x in (phase, applied.added(times)))
    if not logged and abs(moved + added) < abs(moved) / 3:
        raise InputError(
            "The readings are those of a free clock: the corrections would cancel their rate, and "
            "so are not in them. Give the corrections as `log`, not as `applied`."
        )
    if logged and abs(moved) < abs(added) / 10 and len(applied.time) > _FEWEST:
        warn(
            "The readings show little of the rate that the log corrects. If they are of the "
            "steered output, give the corrections as `applied`."
        )
