"""The series that prediction and steering work on: from files, or from a results folder."""

from collections.abc import Sequence
from pathlib import Path

from tsjax._base.errors import InputError, warn
from tsjax._base.progress import report
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.fitting import fit_series
from tsjax.io import Record, read_clocks
from tsjax.runs import load_run, summary_of


def is_results(paths: Sequence[Path]) -> bool:
    return len(paths) == 1 and (paths[0] / "summary.json").is_file()


def against_scale(folder: Path, select: Sequence[str] | None) -> Record:
    """Each clock of a run, against its scale."""
    run = load_run(folder)
    integrated = summary_of(run).setup.measurement.integrated
    record = Record(run.mjd, run.names, run.offsets, run.dt, "the scale", integrated)
    return record.select(*select or ())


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
