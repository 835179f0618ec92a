"""The files that go out: every clock against the scale, and a laboratory's clocks for the BIPM."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, FIRST_DATE
from tsjax._base.words import listed
from tsjax.io import Record, origin_of, rinex_text, within, without_date, write_whole
from tsjax.jobs._bipm import bipm_file
from tsjax.jobs._inputs import alteration
from tsjax.runs import Run, kept_out, readings_of, rows_of, steps_of, summary_of

_FORMATS = ("rinex", "bipm", "bipm-daily")


def export(
    run: Run,
    path: str | os.PathLike,
    format: str,
    record: Record | None = None,
    *,
    lab: str | int | None = None,
    acronym: str | None = None,
    codes: Mapping[str, str | int] | None = None,
    since: float | str | None = None,
    until: float | str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the clocks of a run in a format that others read.

    Args:
        run: from `run_scale` or `load_run`.
        path: of the file.
        format: `"rinex"` is RINEX clock 3.04, with each clock against the scale. `"bipm"` is a
            laboratory's clock file, with the reference less each clock on the MJDs that end in 4
            or 9, and the steps of the run's ledger. `"bipm-daily"` has every day, for rapid UTC.
        record: readings against the run's reference, of any clocks. By default the run's own.
        lab: the laboratory's code at the BIPM, of five digits.
        acronym: its acronym, of up to four letters, for the lines of steps or RINEX's header.
        codes: the code of seven digits of each clock that is to be reported, by its name.
        since, until: the first and the last date to write, as in `read`.
        overwrite: replace another file of that name.

    Raises:
        InputError: the format lacks its codes, no reading falls on its dates, or the readings
            for the BIPM were altered.
    """
    instance("run", run, Run)
    instance("record", record, Record, optional=True)
    if format not in _FORMATS:
        raise InputError(f"`format` must be one of {', '.join(_FORMATS)}, not {format!r}.")
    if run.mjd[0] < FIRST_DATE:
        raise InputError("The run's times are no dates, which these formats need.")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]{0,3}", acronym or "LAB"):
        raise InputError(f"`acronym` has up to four letters, such as PTB, not {acronym!r}.")
    if format == "rinex" and (lab or codes):
        raise InputError("`lab` and the codes are for the BIPM's formats.")
    provenance, measurement = summary_of(run).setup[:2]
    if record is None:
        change = alteration(measurement, provenance.options, list(codes or run.names))
        own = run.mjd, run.names, readings_of(run), run.dt
        record = Record(*own, measurement.reference, measurement.integrated)
    else:
        change = alteration(record, origin_of(record).options, list(codes or record.names))
    record = within(record, since, until)
    if format == "rinex":
        text = _rinex_file(run, record, acronym)
        if change:
            warn(f"The readings {change}, and so the file does not hold what was measured.")
    elif change:
        raise InputError(
            f"The readings {change}, and the BIPM needs them as they were measured. Give the "
            "clock files too, read without that."
        )
    else:
        text = bipm_file(run, record, lab, acronym, codes, 1 if format == "bipm-daily" else 5)
    data = text.encode()
    if (
        Path(path).is_file()
        and not overwrite
        and without_date(Path(path).read_bytes()) != without_date(data)
    ):
        raise InputError(f"{path} exists. Give `overwrite=True`, or choose another file.")
    write_whole(Path(path), data)


def _against_scale(run: Run, record: Record, left_out: np.ndarray) -> Record:
    rows = rows_of(run, record)
    inside = (rows >= 0) & (rows < len(run.mjd))
    if not inside.any():
        raise InputError(
            f"No reading is within the run, MJD {run.mjd[0]:.10g} to {run.mjd[-1]:.10g}."
        )
    if outside := np.isfinite(record.readings[~inside]).any(axis=1).sum():
        warn(f"{outside} epochs lie outside the run, and are left out.")
    readings, stored = record.readings[inside], readings_of(run)[rows[inside]]
    for name in set(record.names) & set(run.names):
        apart = np.abs(readings[:, record.names.index(name)] - stored[:, run.names.index(name)])
        if run.readings is not None and np.nanmax(apart, initial=0) > 1e-15:
            raise InputError(
                f"{name} reads otherwise here than in the run, so the references differ."
            )
    against = np.where(left_out[inside], np.nan, readings - run.phase[rows[inside], None])
    return dataclasses.replace(record, mjd=record.mjd[inside], readings=against)


def _rinex_file(run: Run, record: Record, agency: str | None) -> str:
    """Frozen readings are left out. Outliers stay, since a reader may well be looking for them."""
    if (frozen := kept_out(run, record, "frozen")).any():
        names = listed(np.array(record.names, object)[frozen.any(axis=0)])
        warn(f"{frozen.sum():,} frozen readings of {names} are left out.")
    if (outliers := kept_out(run, record, "outlier") & ~frozen).any():
        warn(f"The file holds {outliers.sum():,} readings that the run took for outliers.")
    against = _against_scale(run, record, frozen)
    first, last = against.mjd[0] - against.dt / DAY + 1e-9, against.mjd[-1] + 1e-9
    jumps = [
        (step.mjd, step.clock, step.size or 0.0)
        for step in steps_of(run, record)
        if step.kind == "phase_step" and step.clock in record.names and first < step.mjd <= last
    ]
    system = summary_of(run).setup.measurement.time_system
    return rinex_text(against, system, agency or "tsjax", jumps)
