"""A laboratory's clocks for the BIPM: what was measured, and a line for each step of the ledger."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date
from tsjax._base.words import listed
from tsjax.io import BIPM_RESOLUTION, LedgerEntry, Record, bipm_text
from tsjax.jobs._filings import Filing, Filings, Laboratory
from tsjax.runs import (
    NO_STEP,
    Run,
    describe_fault,
    find_doubts,
    in_force,
    is_utc_k,
    kept_out,
    laboratory_of,
    steps_of,
)

# Dates that differ by less than this many days are the same.
_ROUNDING = 1e-6
# A step that was filed may since have been dated anew, by up to so many days.
_REDATED = 2.0
# It is worth filing again if it has changed by this much: in seconds, and in seconds a day.
_CHANGED = 1e-9, 3e-10


def bipm_file(
    run: Run, record: Record, who: Laboratory, every: int, filings: Filings
) -> tuple[str, Filings]:
    """With the dates of `record` that are due, `every` so many days; and `filings` with it."""
    who.check()
    codes = dict(who.codes or {})
    if unknown := sorted(codes.keys() - set(record.names)):
        raise InputError(
            f"There is no clock {listed(unknown)}. There are {listed(record.names, 30)}."
        )
    if record.integrated:
        raise InputError("The readings are sums of frequencies, which do not tell a clock's time.")
    column, acronym = _find_utc_k(record, who)
    days = np.rint(record.mjd)
    due = (np.abs(record.mjd - days) * DAY < min(record.dt / 4, 0.5)) & (days % every == every - 1)
    values = _sound_values(run, record, list(codes), due)
    if column is not None:
        values -= _sound_values(run, record, [column], due)
    if not np.isfinite(values).any():
        which = "any day" if every == 1 else "an MJD that ends in 4 or 9"
        raise InputError(f"No reading of these clocks is at 0 h of {which}.")

    first, last = days[due][[0, -1]].tolist()
    after, until = _find_period(record, every)
    filing = Filing(every, first, last, after, list(codes), [])
    steps = _merge(steps_of(run, record))
    for clock in codes:
        # A step before a clock's first reading shows in none.
        joined = _find_first_reading(run, clock)
        own = [step for step in steps if step.clock == clock and step.onset > joined + _ROUNDING]
        filing.steps.extend(_choose(own, after, until, filings.leading_to(filing, clock)))
    filing = filing._replace(steps=_without_doubts(run, filing.steps))
    if filing.steps and acronym is None:
        raise InputError("The lines of steps name the laboratory. Give its `acronym`, such as PTB.")
    text = bipm_text(str(who.lab), acronym or "", days[due], codes, values, filing.steps)
    return text, filings.add(who, filing)


def _find_utc_k(record: Record, who: Laboratory) -> tuple[str | None, str | None]:
    """The column that is UTC(k), or `None` for the reference; and the laboratory's acronym."""
    ours = {None, str(who.lab), (who.acronym or "").upper()}

    def is_ours(name: str) -> bool:
        lab = laboratory_of(name)
        # Without an acronym, any one will do.
        agrees = lab in ours or not (who.acronym or str(lab).isdigit())
        return is_utc_k(name) and name.upper() != "UTC" and agrees

    references = record.reference.split(", then ") if record.reference else []
    columns = [name for name in record.names if is_ours(name)]
    if who.utc_k is not None and who.utc_k not in (*references, *record.names):
        raise InputError(f"`utc_k` must be the reference or a clock, and {who.utc_k!r} is neither.")
    if references and all(name == who.utc_k or is_ours(name) for name in references):
        name, column = references[-1], None
    elif who.utc_k in record.names or len(columns) == 1:
        name = column = who.utc_k if who.utc_k in record.names else columns[0]
    elif references or columns:
        raise InputError(
            f"The BIPM needs each clock against UTC({who.acronym or 'k'}), and the readings are "
            f"against {record.reference or 'no named reference'}. If that or one of the clocks is "
            "your UTC(k), name it with `utc_k`."
        )
    else:
        name, column = "", None
        warn("The readings do not name their reference, which is taken to be your UTC(k).")
    named = laboratory_of(name) or ""
    return column, who.acronym or (named if re.fullmatch("[A-Z]{1,4}", named) else None)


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


def _find_first_reading(run: Run, clock: str) -> float:
    if clock not in run.names:
        return -math.inf
    return float(run.mjd[np.isfinite(run.offsets[:, run.names.index(clock)]).argmax()])


def _find_period(record: Record, every: int) -> tuple[float, float]:
    """The dates between which a step shows first in this file. A file that starts on a due date
    may share it with the file before, so that one has the steps up to there."""

    def last_due(mjd: float) -> float:
        return math.floor((mjd + 1 + _ROUNDING) / every) * every - 1.0

    first, last = record.mjd[[0, -1]].tolist()
    is_day = abs(last - round(last)) < _ROUNDING
    return last_due(first), last_due(last + (1 if is_day else record.dt / DAY))


def _merge(steps: list[LedgerEntry]) -> list[LedgerEntry]:
    """One line has both the phase and the rate of a date, whoever has told of each."""
    lines: dict[tuple, LedgerEntry] = {}
    for step in steps:
        key = step.clock, step.began or step.key
        if (other := lines.get(key)) is not None:
            step = other._replace(
                phase=(other.phase or 0) + (step.phase or 0),
                rate=(other.rate or 0) + (step.rate or 0),
            )
        lines[key] = step
    return [step for step in lines.values() if not _is_invisible(step)]


def _is_invisible(step: LedgerEntry) -> bool:
    return step.phase is not None and not step.rate and abs(step.phase) < BIPM_RESOLUTION / 2


def _choose(
    steps: list[LedgerEntry], after: float, until: float, earlier: list[Filing]
) -> list[LedgerEntry]:
    """Of one clock's `steps`, those of this period; and those that the `earlier` files lack."""
    unfiled = [step for step in steps if _shown(step) <= until + _ROUNDING]
    clocks = {step.clock for step in steps}
    for filed in (step for file in earlier for step in file.steps if step.clock in clocks):
        same = min(unfiled, key=lambda step: abs(_shown(step) - _shown(filed)), default=None)
        if same is not None and abs(_shown(same) - _shown(filed)) <= _REDATED:
            unfiled.remove(same)
            _warn_if_changed(filed, same)
    start = earlier[-1].after if earlier else after
    for step in unfiled:
        if _shown(step) <= start + _ROUNDING and (start < step.known or _shown(step) > start - 5):
            warn(
                f"{_named(step)} That is a step of the time before this file's first date, so it "
                "belongs to an earlier file. If that lacks it, send it again."
            )
    return [step for step in unfiled if _shown(step) > start + _ROUNDING]


def _shown(step: LedgerEntry) -> float:
    """A new rate does not show in the reading at which it begins."""
    return step.onset if step.began is None else step.began + 2 * _ROUNDING * (not step.phase)


def _warn_if_changed(filed: LedgerEntry, now: LedgerEntry) -> None:
    phase, rate = (now.phase or 0) - (filed.phase or 0), (now.rate or 0) - (filed.rate or 0)
    if abs(phase) > _CHANGED[0] or abs(rate) * DAY > _CHANGED[1]:
        warn(
            f"{_named(now)} An earlier file says that it {describe_fault(filed)}: send that again."
        )


def _without_doubts(run: Run, steps: list[LedgerEntry]) -> list[LedgerEntry]:
    """Refuses where the file would be wrong with a step, or else without it."""
    doubts = {step.key: why for step, why in find_doubts(run, in_force(run.ledger)).items()}
    for step in steps:
        if step.began is None:
            raise InputError(f"{_named(step)} By how much is not known yet. Declare its size.")
        if (doubt := doubts.get(step.key)) == NO_STEP:
            warn(f"{_named(step)} {doubt} It is left out, unless you declare it.")
        elif doubt:
            raise InputError(f"{_named(step)} {doubt} Declare the true steps, or dismiss this one.")
    return sorted((step for step in steps if step.key not in doubts), key=_shown)


def _named(step: LedgerEntry) -> str:
    return f"{step.clock} {describe_fault(step)} at {format_date(step.onset)}."
