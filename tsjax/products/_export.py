"""The files that go out: every clock against the scale, and a laboratory's clocks for the BIPM."""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, FIRST_DATE
from tsjax._base.words import recite
from tsjax.io import (
    Record,
    check_plausible,
    format_rinex,
    get_origin,
    within,
    without_date,
    write_whole,
)
from tsjax.products._bipm import Laboratory, compose_bipm, read_filings, write_filings
from tsjax.products._series import describe_alteration
from tsjax.runs import Run, find_rows, list_steps, mask_kept_out, mask_rebuilt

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
    utc_k: str | None = None,
) -> None:
    """Write the clocks of a run in a format that others read.

    The folder that a run was loaded from keeps `lab`, `acronym`, `codes` and `utc_k` for the next
    time, and which steps each file for the BIPM has held.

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
        utc_k: the reference or the clock that is UTC(k), if it is not named so.

    Raises:
        InputError: the format lacks its codes, or no reading falls on its dates. For the BIPM
            also: the readings were altered or are not against UTC(k), or a step is in doubt.
    """
    instance("run", run, Run)
    instance("record", record, Record, optional=True)
    if format not in _FORMATS:
        raise InputError(f"`format` must be one of {', '.join(_FORMATS)}, not {format!r}.")
    if run.mjd[0] < FIRST_DATE:
        raise InputError("The run's times are no dates, which these formats need.")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]{0,3}", acronym or "LAB"):
        raise InputError(f"`acronym` has up to four letters, such as PTB, not {acronym!r}.")
    if format == "rinex" and (lab or codes or utc_k):
        raise InputError("`lab`, `utc_k` and the codes are for the BIPM's formats.")
    numbers = None if codes is None else {name: str(code) for name, code in codes.items()}
    given = Laboratory(
        lab=None if lab is None else str(lab), acronym=acronym, codes=numbers, utc_k=utc_k
    )
    filings = read_filings(folder := run.folder)
    who = given.fill_from(filings.laboratory)
    record, change = _choose_readings(run, record, None if format == "rinex" else who.codes)
    record = within(record, since, until)
    if format == "rinex":
        _write(Path(path), _compose_rinex(run, record, who.acronym), overwrite)
        if change:
            warn(f"The readings {change}, and so the file does not hold what was measured.")
        return
    if change:
        raise InputError(
            f"The readings {change}, and the BIPM needs them as they were measured. Give the "
            "clock files too, read without that."
        )
    if codes is None and who.codes:
        # A clock that has left keeps its code.
        who = who._replace(codes={n: code for n, code in who.codes.items() if n in record.names})
    text, filings = compose_bipm(run, record, who, 1 if format == "bipm-daily" else 5, filings)
    _write(Path(path), text, overwrite)
    if folder is not None and folder.is_dir():
        write_filings(folder, filings)


def _choose_readings(
    run: Run, record: Record | None, names: Collection[str] | None
) -> tuple[Record, str | None]:
    """`record`, or else the run's own; and what was done to the readings of these clocks."""
    provenance, measurement = run.provenance, run.measurement
    if record is not None:
        check_plausible(record)
        return record, describe_alteration(
            record, get_origin(record).options, list(names or record.names)
        )
    own = Record(
        run.mjd,
        run.names,
        run.readings,
        run.dt,
        reference=measurement.reference,
        integrated=measurement.integrated,
        reference_changes=measurement.reference_changes,
    )
    return own, describe_alteration(measurement, provenance.options, list(names or run.names))


def _write(path: Path, text: str, overwrite: bool) -> None:
    data = text.encode()
    if path.is_file() and not overwrite and without_date(path.read_bytes()) != without_date(data):
        raise InputError(f"{path} exists. Give `overwrite=True`, or choose another file.")
    write_whole(path, data)


def _refer_to_scale(run: Run, record: Record, left_out: np.ndarray) -> Record:
    rows = find_rows(run, record)
    inside = (rows >= 0) & (rows < len(run.mjd))
    if not inside.any():
        raise InputError(
            f"No reading is within the run, MJD {run.mjd[0]:.10g} to {run.mjd[-1]:.10g}."
        )
    if outside := np.isfinite(record.readings[~inside]).any(axis=1).sum():
        warn(f"{outside} epochs lie outside the run, and are left out.")
    readings, stored = record.readings[inside], run.readings[rows[inside]]
    for name in set(record.names) & set(run.names):
        apart = np.abs(readings[:, record.names.index(name)] - stored[:, run.names.index(name)])
        if np.nanmax(apart[~mask_rebuilt(run)[rows[inside]]], initial=0) > 1e-15:
            raise InputError(
                f"{name} reads otherwise here than in the run, so the references differ."
            )
    against = np.where(left_out[inside], np.nan, readings - run.phase[rows[inside], None])
    return dataclasses.replace(record, mjd=record.mjd[inside], readings=against)


def _compose_rinex(run: Run, record: Record, agency: str | None) -> str:
    frozen, outliers = (mask_kept_out(run, record, kind) for kind in ("frozen", "outlier"))
    for out, words in ((frozen, "frozen readings"), (outliers & ~frozen, "outliers")):
        if out.any():
            names = recite(np.array(record.names, object)[out.any(axis=0)])
            warn(f"The {words} of {names} are left out, {out.sum():,} in all.")
    against = _refer_to_scale(run, record, frozen | outliers)
    first, last = against.mjd[0] - against.dt / DAY + 1e-9, against.mjd[-1] + 1e-9
    jumps = [
        step
        for step in list_steps(run, record)
        if step.kind == "phase_step" and not step.found
        if step.clock in record.names and first < step.onset <= last
    ]
    system = run.measurement.time_system
    return format_rinex(against, system, agency or "tsjax", jumps)
