"""A laboratory's clocks for the BIPM: what was measured, and a line for each step of the ledger."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date
from tsjax._base.words import listed
from tsjax.io import BIPM_RESOLUTION, ClockStep, Record, bipm_text
from tsjax.runs import Run, Step, kept_out, steps_of


def bipm_file(
    run: Run,
    record: Record,
    lab: Any,
    acronym: str | None,
    codes: Mapping[str, Any] | None,
    every: int,
) -> str:
    """With the dates of `record` that are due, `every` so many days."""
    numbers = _checked_codes(lab, codes, record)
    named = re.fullmatch(r"UTC\((\w+)\)", record.reference or "")
    if named is None:
        warn(
            "The BIPM takes these values for UTC(k) − clock, but the reference of the readings is "
            f"{record.reference or 'not named'}. Send the file only if that is your UTC(k)."
        )
    if record.integrated:
        warn("The readings are sums of frequencies, so each clock's time counts from zero.")
    days = np.rint(record.mjd)
    due = (np.abs(record.mjd - days) * DAY < min(record.dt / 4, 0.5)) & (days % every == every - 1)
    values = _sound_values(run, record, list(numbers), due)
    if not np.isfinite(values).any():
        which = "any day" if every == 1 else "an MJD that ends in 4 or 9"
        raise InputError(f"No reading of these clocks is at 0 h of {which}.")
    steps = _steps(run, record, numbers, days[due][0] - every, days[due][-1])
    if acronym is None and named and re.fullmatch("[A-Za-z]{1,4}", named[1]):
        acronym = named[1]
    if steps and acronym is None:
        warn("The lines of steps have LAB for the laboratory. Give its `acronym`.")
    return bipm_text(str(lab), acronym or "LAB", days[due], list(numbers.values()), values, steps)


def _checked_codes(lab: Any, codes: Mapping[str, Any] | None, record: Record) -> dict[str, str]:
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
    return numbers


def _sound_values(
    run: Run, record: Record, names: Sequence[str], due: Bool[np.ndarray, " epochs"]
) -> Float[np.ndarray, "dates clocks"]:
    """Without frozen readings, and without outliers that the file's digits would show."""
    columns = [record.names.index(name) for name in names]
    values, dates = record.readings[due][:, columns], record.mjd[due]
    for kind, words in (("frozen", "frozen readings"), ("outlier", "outliers")):
        out = kept_out(run, record, kind, BIPM_RESOLUTION / 2)[due][:, columns]
        if places := [f"{names[i]} at MJD {dates[k]:.0f}" for k, i in np.argwhere(out)]:
            warn(f"These {words} are left out: {listed(places)}. To send one, dismiss its fault.")
        values = np.where(out, np.nan, values)
    if unwatched := [name for name in names if name not in run.names]:
        warn(f"The run does not hold {listed(unwatched)}, and so knows of no fault or step there.")
    return values


def _steps(
    run: Run, record: Record, numbers: Mapping[str, str], after: float, until: float
) -> list[ClockStep]:
    """A step belongs to the file that holds the first date to show it, and so to one file only."""
    lines = []
    for step in steps_of(run, record, measured=numbers):
        if step.clock not in numbers or _is_invisible(step):
            continue
        # A new rate does not show in the reading at which it begins.
        shown = step.mjd + (1e-6 if step.kind == "frequency_step" else -1e-6)
        if shown <= after < step.known:
            warn(
                f"{_named(step)} belongs to an earlier file, but was known only at "
                f"{format_date(step.known)}. If that file lacks it, send that again."
            )
        elif until < shown <= record.mjd[-1]:
            warn(f"{_named(step)} follows the last date, and will be a step of the next file.")
        elif not after < shown <= until:
            continue
        elif step.size is None:
            warn(f"{_named(step)} has no line, since its size is not known. Declare its size.")
        elif step.doubt:
            warn(
                f"{_named(step)} is left out. {step.doubt} Declare it if you know that it is true."
            )
        else:
            sizes = (step.size, 0.0) if step.kind == "phase_step" else (0.0, step.size)
            lines.append(ClockStep(step.mjd, numbers[step.clock], *sizes))
    return lines


def _is_invisible(step: Step) -> bool:
    return (
        step.kind == "phase_step" and step.size is not None and abs(step.size) < BIPM_RESOLUTION / 2
    )


def _named(step: Step) -> str:
    size = "" if step.size is None else f" by {step.size:+.2g}"
    return f"The {step.kind.replace('_', ' ')} of {step.clock}{size} at {format_date(step.mjd)}"
