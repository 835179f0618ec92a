"""Signs that a file needs an option. Each warning names it, and a sound file gets none."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import format_duration, parse_duration
from tsjax._base.words import recite
from tsjax.io._record import Record, get_details, get_origin, get_phase
from tsjax.stability import bridge, rules_the_result

# No clock is this far off, in seconds, nor this unsteady from one reading to the next.
_FAR, _UNSTEADY = 100.0, 1e-3
_NAMED = 6


def check_seconds(name: str, values: Float[np.ndarray, " rows"], dated: bool) -> None:
    """For a column that is taken for phase in seconds because nothing says otherwise."""
    known = values[:100_000][np.isfinite(values[:100_000])]
    if len(known) < 5:
        return
    size, steps = np.median(np.abs(known)), np.diff(known)
    unsteady = np.median(np.abs(np.diff(steps))) > _UNSTEADY
    if size > 1e3 and np.median(np.abs(known - np.median(known))) < 1e-3 * size and steps.min() < 0:
        advice = "If it is in hertz, give `frequency=True` and `nominal`."
    elif steps.min() > _UNSTEADY and np.median(np.abs(np.diff(steps))) < 1e-4 * np.median(steps):
        advice = (
            "If these are the times of pulses, give `timestamps=True`; if another unit, `unit`."
        )
    elif size > _FAR or (unsteady and (dated or np.abs(known).max() > _FAR / 10)):
        advice = "Give its `unit`, such as ns; or `frequency=True` and `nominal`, for hertz."
    elif re.search(r"(?<![a-z])freq", name, re.I):
        warn(f"{name} is read as phase. If it is not, give `frequency=True`.")
        return
    else:
        return
    warn(f"{name}, near {size:.4g}, is implausible as phase in seconds. {advice}")


def check_faults(record: Record, guarded: bool) -> None:
    """Look for wraps; and, unless a guard will take them out, for outliers and steps."""
    faulty, wrapped = [], {}
    for name, phase in zip(record.names, bridge(get_phase(record), record.breaks).T, strict=True):
        if not record.integrated and (period := _wrap(phase[np.isfinite(phase)])):
            wrapped[name] = format_duration(period)
        elif not guarded and rules_the_result(phase):
            faulty.append(name)
    if wrapped:
        name, at = next(iter(wrapped.items()))
        others = f", as do {recite(list(wrapped)[1:], _NAMED)}" if len(wrapped) > 1 else ""
        warn(f"{name} seems to wrap at {at}{others}. If so, give `wrap={parse_duration(at):g}`.")
    if faulty:
        warn(
            f"Outliers or steps make up most of the Allan variance of {recite(faulty, _NAMED)}. "
            "`clean=True` takes them out."
        )


def _wrap(phase: np.ndarray) -> float | None:
    """The period, if the phase jumps from one edge of its range to the other, and by that much."""
    if len(phase) < 10:
        return None
    steps, low, high = np.diff(phase), phase.min(), phase.max()
    across = np.abs(steps) > (high - low) / 2
    if not across.any() or across.mean() > 0.5:
        return None
    others = steps[~across][:100_000]
    rate, scatter = np.median(others), others.std()
    jumps = steps[across] - rate
    size = float(np.median(np.abs(jumps)))
    if size < 20 * scatter or np.abs(np.abs(jumps) - size).max() > 6 * scatter + 1e-9 * size:
        return None
    # One step looks the same, but for a round period that holds all the readings.
    period = float(f"{size:.2g}")
    starts = (0, -period / 2, -period)
    holds = any(start <= low and high <= start + period for start in starts)
    if holds and abs(period - size) < 6 * scatter + 1e-9 * size:
        return period
    one_way = abs(np.sign(jumps).sum()) > 1
    return size if one_way and high - low < size + 6 * scatter else None


def check_clock_like(record: Record, names: Sequence[str]) -> None:
    """Before a scale, where one of these `names` that never moves would get all the weight. A clock
    that is the reference reads zero, or around it."""
    if record.integrated or len(record.mjd) < 10:
        return
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        readings = record.readings
        low, high, size = (f(readings, axis=0) for f in (np.nanmin, np.nanmax, np.nanstd))
        still = size <= 2 * np.nanstd(np.diff(readings, axis=0), axis=0)
    tables = all(file.format == "table" for file in get_details(record).files)
    odd = still & (low > 0) & (size < np.nanmax(size, where=~still, initial=0))
    named = get_origin(record).options.get("select", ())
    for i in np.flatnonzero(odd & tables):
        if record.names[i] in names and record.names[i] not in named:
            raise InputError(
                f"{record.names[i]} stays between {low[i]:.3g} and {high[i]:.3g} s while the "
                "others wander, as an uncertainty would, and it would take most of the weight. "
                "Leave it out with `select`; or if it is a clock, select it by its full name."
            )
