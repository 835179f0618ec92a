"""The series that prediction and steering work on: from files, or from a results folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.progress import report
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.control import Doubts
from tsjax.engine import SETTLE
from tsjax.fitting import fit_series
from tsjax.io import Flags, Record, read_summary
from tsjax.jobs._changes import recent_change
from tsjax.runs import Measurement, Model, Status, load_run, model_of, sound_offsets, summary_of
from tsjax.stability import bridged

# Where no clock was chosen, only so many alarms are repeated.
_ALARMS = 6


def is_results(paths: Sequence[Path]) -> bool:
    folders = [path for path in paths if path.is_dir() and read_summary(path) is not None]
    if folders and len(paths) > 1:
        raise InputError(
            f"{folders[0]} is a results folder, and cannot go with other files. To steer by "
            "bulletins of UTC, give each after --utc."
        )
    return bool(folders)


def against_scale(folder: Path, select: Sequence[str] | None) -> Record:
    """Each clock of a run, against its scale. Their alarms are warnings here."""
    run = load_run(folder)
    record = summary_of(run).against_scale(run).select(*select or ())
    warn_of_status(run.status(), record.names if select else None)
    return record


def sound_against_scale(folder: Path, select: Sequence[str] | None) -> Record:
    """The same, without the outliers and the steps of the run's ledger."""
    run = load_run(folder)
    record = sound_offsets(run, summary_of(run), run.ledger).select(*select or ())
    kinds = "outlier", "phase_step", "frequency_step"
    if faults := [e for e in run.events if e.event in kinds and e.clock in record.names]:
        names = listed(dict.fromkeys(fault.clock for fault in faults))
        warn(f"The outliers and steps of {names} are taken out, {len(faults):,} in all.")
    warn_of_status(run.status(), record.names if select else None)
    return record


def warn_of_status(status: Status, chosen: Sequence[str] | None) -> None:
    for alarm in status.alarms[:_ALARMS] if chosen is None else status.alarms:
        if chosen is None or alarm.clock is None or alarm.clock in chosen:
            warn(f"The run is in alarm. {alarm.message}")
    for clock in status.clocks:
        if clock.state == "on probation" and clock.name in (chosen or ()):
            warn(f"{clock.name} is on probation after a fault, and its new rate is not yet known.")


def alteration(measured: Measurement | Record, options: Flags, names: Sequence[str]) -> str | None:
    """What was done to the readings of these clocks, which were read with these `options`."""
    if options.get("remove_drift"):
        return "are altered by `remove_drift=True`"
    if cleaned := dict.fromkeys(fault.clock for fault in measured.removed if fault.clock in names):
        return f"of {listed(cleaned)} are altered by `clean=True`"
    if slowed := [name for name in names if measured.rates_removed.get(name)]:
        return f"of {listed(slowed)} are altered: their mean rate is taken out"
    return None


def noise_of(record: Record, clocks: Model | None) -> Clocks:
    """The model of each series that has one. Those that cannot be fitted are left out."""
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, which shows no rate.")
    if clocks is not None:
        return model_of(clocks, record.names)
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


def warn_of_doubts(record: Record, doubts: Doubts) -> None:
    """Where an estimate has left out the last readings, or rests on those since a change."""
    notes = []
    phases = bridged(record.readings, record.breaks).T
    for name, phase, dropped, since in zip(
        record.names, phases, *map(np.asarray, doubts), strict=True
    ):
        if dropped:
            notes.append(
                f"The last {_readings(dropped)} of {name} jumped, and the result leaves that out."
            )
        elif since <= SETTLE:
            notes.append(
                f"{name} has just jumped, and the result rests on its last {_readings(since)}. "
                "It may be much further off than its error says."
            )
        elif change := recent_change(phase):
            notes.append(
                f"The rate of {name} has changed by {change[1] / record.dt:+.1e} in about its last "
                f"{_readings(change[0])}, and the result rests on that recent change. It may be "
                "further off than its error says."
            )
    for note in notes[:_ALARMS]:
        warn(note)
    if notes[_ALARMS:]:
        warn(f"{len(notes) - _ALARMS} more clocks have lately jumped or changed their rate.")


def _readings(count: float) -> str:
    return "reading" if count == 1 else f"{count:.0f} readings"
