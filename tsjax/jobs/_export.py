"""The files that go out: every clock against the scale, and a laboratory's clocks for the BIPM."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import listed
from tsjax.io import ClockStep, Record, bipm_text, rinex_text, within, write_whole
from tsjax.runs import Run, ambiguities_of, readings_of, rows_of, summary_of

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
            or 9, and the steps that the run found. `"bipm-daily"` has every day, for rapid UTC.
        record: readings against the run's reference, of any clocks. By default the run's own.
        lab: the laboratory's code at the BIPM, of five digits.
        acronym: its acronym, of up to four letters, for the lines of steps.
        codes: the code of seven digits of each clock that is to be reported, by its name.
        since, until: the first and the last date to write, as in `read`.
        overwrite: replace another file of that name.

    Raises:
        InputError: the format lacks its codes, or no reading falls on its dates.
    """
    instance("run", run, Run)
    instance("record", record, Record, optional=True)
    if format not in _FORMATS:
        raise InputError(f"`format` must be one of {', '.join(_FORMATS)}, not {format!r}.")
    if run.mjd[0] < 15_000:
        raise InputError("The run's times are no dates, which these formats need.")
    measurement = summary_of(run).setup.measurement
    record = record or Record(run.mjd, run.names, readings_of(run), run.dt, measurement.reference)
    if format != "rinex":
        text = _for_the_bipm(
            run, within(record, since, until), lab, acronym, codes, format == "bipm-daily"
        )
    elif lab or acronym or codes:
        raise InputError("`lab`, `acronym` and the codes are for the BIPM's formats.")
    else:
        text = rinex_text(
            _against_scale(run, within(record, since, until)), measurement.time_system
        )
    if Path(path).is_file() and not overwrite and Path(path).read_bytes() != text.encode():
        raise InputError(f"{path} exists. Give `overwrite=True`, or choose another file.")
    write_whole(Path(path), text.encode())


def _against_scale(run: Run, record: Record) -> Record:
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
    against = readings - run.phase[rows[inside], None]
    return dataclasses.replace(record, mjd=record.mjd[inside], readings=against)


def _for_the_bipm(
    run: Run,
    record: Record,
    lab: Any,
    acronym: str | None,
    codes: Mapping[str, Any] | None,
    daily: bool,
) -> str:
    numbers = {name: str(code) for name, code in (codes or {}).items()}
    if not re.fullmatch("[0-9]{5}", str(lab)):
        raise InputError("`lab` must be the laboratory's code of five digits, such as 10099.")
    if not numbers or not all(re.fullmatch("[0-9]{7}", code) for code in numbers.values()):
        raise InputError("Give each clock its code of seven digits, such as H1=1400901.")
    if len(set(numbers.values())) < len(numbers):
        raise InputError("Two clocks have the same code.")
    if unknown := numbers.keys() - set(record.names):
        raise InputError(
            f"There is no clock {listed(unknown)}. There are {listed(record.names, 30)}."
        )
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]{0,3}", acronym or "LAB"):
        raise InputError(f"`acronym` has up to four letters, such as PTB, not {acronym!r}.")
    named = re.fullmatch(r"UTC\((\w+)\)", record.reference or "")
    if named is None:
        warn(
            "The BIPM takes these values for UTC(k) − clock, but the reference of the readings is "
            f"{record.reference or 'not named'}. Send the file only if that is your UTC(k)."
        )
    days = np.rint(record.mjd)
    due = (np.abs(record.mjd - days) * DAY < min(record.dt / 4, 0.5)) & (daily | (days % 5 == 4))
    values = record.readings[due][:, [record.names.index(name) for name in numbers]]
    if not np.isfinite(values).any():
        which = "any day" if daily else "an MJD that ends in 4 or 9"
        raise InputError(f"No reading of these clocks is at 0 h of {which}.")
    steps = _steps_of(run, numbers, record)
    if acronym is None and named and re.fullmatch("[A-Za-z]{1,4}", named[1]):
        acronym = named[1]
    if steps and acronym is None:
        warn("The lines of steps have LAB for the laboratory. Give its `acronym`.")
    return bipm_text(str(lab), acronym or "LAB", days[due], list(numbers.values()), values, steps)


def _steps_of(run: Run, numbers: Mapping[str, str], record: Record) -> list[ClockStep]:
    """Those of phase and of frequency, unless they are in doubt."""
    steps, doubts = [], ambiguities_of(run)
    for entry in run.ledger:
        name, kind, when, size = str(entry.clock), entry.kind, entry.onset, entry.size
        wanted = name in numbers and record.mjd[0] <= when <= record.mjd[-1]
        if not wanted or kind not in ("phase_step", "frequency_step") or size is None:
            continue
        if entry in doubts:
            warn(
                f"The frequency step of {name} by {size:+.2g} at MJD {when:.10g} is left out. "
                f"{doubts[entry]} Add its line if you know that it is true."
            )
            continue
        sizes = (size, 0.0) if kind == "phase_step" else (0.0, size)
        steps.append(ClockStep(when, numbers[name], *sizes))
    return steps
