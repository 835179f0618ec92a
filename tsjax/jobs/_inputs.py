"""The series that prediction and steering work on: from files, or from a results folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.progress import report
from tsjax._base.units import DAY
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.control import Doubts
from tsjax.engine import SETTLE
from tsjax.fitting import fit_series
from tsjax.io import Record, read_clocks, read_summary
from tsjax.runs import Summary, load_run, summary_of

# Where no clock was chosen, only so many alarms are repeated.
_ALARMS = 6
# A rate against the reference that no free maser should be told to follow unawares.
_FAR = 1e-13


def is_results(paths: Sequence[Path]) -> bool:
    return len(paths) == 1 and paths[0].is_dir() and read_summary(paths[0]) is not None


def against_scale(folder: Path, select: Sequence[str] | None) -> Record:
    """Each clock of a run, against its scale. Their alarms are warnings here."""
    run = load_run(folder)
    record = summary_of(run).setup.measurement.against_scale(run)
    record, status = record.select(*select or ()), run.status()
    for alarm in status.alarms[:_ALARMS] if not select else status.alarms:
        if alarm.clock is None or alarm.clock in record.names:
            warn(f"The run is in alarm. {alarm.message}")
    for clock in status.clocks:
        if clock.state == "on probation" and select and clock.name in record.names:
            warn(f"{clock.name} is on probation after a fault, and its new rate is not yet known.")
    return record


def noise_of(record: Record, clocks: Path | None) -> Clocks:
    """The model of each series that has one. Those that cannot be fitted are left out."""
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, which shows no rate.")
    if clocks is not None:
        return read_clocks(clocks).select(*record.names)
    models, causes = [], {}
    for name, phase, breaks in zip(record.names, record.readings.T, record.breaks.T, strict=True):
        try:
            models.append(fit_series(phase, record.dt, names=[name], breaks=breaks))
        except InputError as error:
            causes[name] = error
        report("Fitting", (len(models) + len(causes)) / len(record.names))
    if not models:
        raise InputError(f"{next(iter(causes.values()))} Use `clocks`.")
    if causes:
        warn(f"{listed(causes)} have too few readings to fit, or no noise, and are left out.")
    return Clocks.concatenate(*models)


def warn_of_doubts(names: Sequence[str], doubts: Doubts) -> None:
    """Where an estimate has left out the last readings, or rests on the few since a jump."""
    notes = []
    for name, dropped, since in zip(names, *map(np.asarray, doubts), strict=True):
        if dropped:
            notes.append(
                f"The last {_readings(dropped)} of {name} jumped, and the result leaves that out."
            )
        elif since <= SETTLE:
            notes.append(
                f"{name} has just jumped, and the result rests on its last {_readings(since)}. "
                "It may be much further off than its error says."
            )
    for note in notes[:_ALARMS]:
        warn(note)
    if notes[_ALARMS:]:
        warn(f"{len(notes) - _ALARMS} more clocks have jumped in their last readings.")


def warn_if_unaligned(folder: Path) -> None:
    """A scale starts at its clocks' mean rate, which may be far from the reference's."""
    setup, assessment, _ = Summary.from_json(read_summary(folder) or {})
    trend = assessment.against_reference
    if setup.options.align is None and trend is not None and abs(trend.rate or 0) > _FAR:
        warn(
            f"The scale runs {(trend.rate or 0) * DAY * 1e9:+.3g} ns a day from its reference, "
            "and a clock that is steered to it will too. --align sets a new run's rate."
        )


def _readings(count: float) -> str:
    return "reading" if count == 1 else f"{count:.0f} readings"
