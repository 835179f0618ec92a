"""A laboratory's clocks for the BIPM: what was measured, and a line for each step of the ledger.

The results folder keeps the laboratory's codes, and what each file has held.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date
from tsjax._base.words import recite
from tsjax.io import (
    BIPM_RESOLUTION,
    LedgerEntry,
    Record,
    format_bipm,
    format_json,
    split_references,
    write_whole,
)
from tsjax.runs import (
    NO_STEP,
    Run,
    describe_fault,
    find_doubts,
    is_utc_k,
    list_steps,
    mask_kept_out,
    name_laboratory,
)

FILE, _FORMAT = "bipm.json", 1
# Dates that differ by less than this many days are the same.
_ROUNDING = 1e-6
# A step that was filed may since have been dated anew, by up to so many days.
_REDATED = 2.0
# It is worth filing again if it has changed by this much: in seconds, and in seconds a day.
_CHANGED = 1e-9, 3e-10


class Laboratory(NamedTuple):
    """The arguments of `export` that say who files. `None` stands for what is not known."""

    lab: str | None = None
    acronym: str | None = None
    codes: Mapping[str, str] | None = None
    utc_k: str | None = None

    def fill_from(self, kept: "Laboratory") -> "Laboratory":
        return kept._replace(**{name: given for name, given in self._asdict().items() if given})

    def check(self) -> None:
        codes = list((self.codes or {}).values())
        if not re.fullmatch("[0-9]{5}", self.lab or "") or not int(self.lab or 0):
            raise InputError("`lab` must be the laboratory's code of five digits, such as 10099.")
        if not codes or not all(re.fullmatch("[0-9]{7}", code) for code in codes):
            raise InputError("Give each clock its code of seven digits, such as H1=1400901.")
        if len(set(codes)) < len(codes):
            raise InputError("Two clocks have the same code.")


class Filing(NamedTuple):
    """One file that was written."""

    # The days between its dates; its first date and its last.
    every: int
    first: float
    last: float
    # It was to hold the steps that show after this date, of these clocks; and it holds these.
    after: float
    clocks: list[str]
    steps: list[LedgerEntry]

    def is_replaced_by(self, other: "Filing") -> bool:
        """Two months may share the date between them."""
        same = (self.first, self.last) == (other.first, other.last)
        overlaps = same or max(self.first, other.first) < min(self.last, other.last)
        return self.every == other.every and overlaps and bool({*self.clocks} & {*other.clocks})


class Filings(NamedTuple):
    laboratory: Laboratory = Laboratory()
    files: tuple[Filing, ...] = ()

    def add(self, laboratory: Laboratory, new: Filing) -> "Filings":
        """A file for some of the clocks does not make the run forget the codes of the others."""
        given = laboratory.codes or {}
        others = (self.laboratory.codes or {}).items()
        codes = {name: code for name, code in others if code not in given.values()} | {**given}
        files = (*(file for file in self.files if not file.is_replaced_by(new)), new)
        return Filings(laboratory._replace(codes=codes), files)

    def list_before(self, new: Filing, clock: str) -> list[Filing]:
        """The files of a clock that come before `new` with no date missing, the latest first."""
        own = [f for f in self.files if f.every == new.every and clock in f.clocks]
        chain = [new]
        for file in sorted(own, key=lambda file: -file.first):
            adjoins = 0 <= chain[-1].first - file.last <= new.every
            chain += [file] * (adjoins and not file.is_replaced_by(new))
        return chain[1:]


def read_filings(folder: Path | None) -> Filings:
    if folder is None or not (path := folder / FILE).exists():
        return Filings()
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored["format"]) == _FORMAT:
            files = (
                Filing(**file | {"steps": [LedgerEntry(**step) for step in file["steps"]]})
                for file in stored["files"]
            )
            return Filings(Laboratory(**stored["laboratory"]), tuple(files))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a backup, or delete it.") from None
    raise InputError(f"{path} has format {version}, and this tsjax reads {_FORMAT}. Upgrade tsjax.")


def write_filings(folder: Path, filings: Filings) -> None:
    try:
        write_whole(folder / FILE, format_json({"format": _FORMAT, **filings._asdict()}).encode())
    except OSError as error:
        warn(f"The run cannot keep the codes, nor which steps are filed: {error}")


def compose_bipm(
    run: Run, record: Record, who: Laboratory, every: int, filings: Filings
) -> tuple[str, Filings]:
    """With the dates of `record` that are due, `every` so many days; and `filings` with it."""
    who.check()
    codes = dict(who.codes or {})
    if unknown := sorted(codes.keys() - set(record.names)):
        raise InputError(
            f"There is no clock {recite(unknown)}. There are {recite(record.names, 30)}."
        )
    if record.integrated:
        raise InputError("The readings are sums of frequencies, which do not tell a clock's time.")
    column, acronym = _find_utc_k(record, who)
    days = np.rint(record.mjd)
    due = (np.abs(record.mjd - days) * DAY < min(record.dt / 4, 0.5)) & (days % every == every - 1)
    values = _take_sound_values(run, record, list(codes), due)
    if column is not None:
        values -= _take_sound_values(run, record, [column], due)
    if not np.isfinite(values).any():
        which = "any day" if every == 1 else "an MJD that ends in 4 or 9"
        raise InputError(f"No reading of these clocks is at 0 h of {which}.")

    first, last = days[due][[0, -1]].tolist()
    after, until = _find_period(record, every)
    filing = Filing(every=every, first=first, last=last, after=after, clocks=list(codes), steps=[])
    steps = _merge(list_steps(run, record))
    for clock in codes:
        # A step before a clock's first reading shows in none.
        joined = _find_first_reading(run, clock)
        own = [step for step in steps if step.clock == clock and step.onset > joined + _ROUNDING]
        filing.steps.extend(_choose(own, after, until, filings.list_before(filing, clock)))
    filing = filing._replace(steps=_remove_doubtful(run, filing.steps))
    if filing.steps and acronym is None:
        raise InputError("The lines of steps name the laboratory. Give its `acronym`, such as PTB.")
    text = format_bipm(str(who.lab), acronym or "", days[due], codes, values, filing.steps)
    return text, filings.add(who, filing)


def _find_utc_k(record: Record, who: Laboratory) -> tuple[str | None, str | None]:
    """The column that is UTC(k), or `None` for the reference; and the laboratory's acronym."""
    ours = {None, str(who.lab), (who.acronym or "").upper()}

    def is_ours(name: str) -> bool:
        lab = name_laboratory(name)
        # Without an acronym, any one will do.
        agrees = lab in ours or not (who.acronym or str(lab).isdigit())
        return is_utc_k(name) and name.upper() != "UTC" and agrees

    references = split_references(record.reference) if record.reference else []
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
    named = name_laboratory(name) or ""
    return column, who.acronym or (named if re.fullmatch("[A-Z]{1,4}", named) else None)


def _take_sound_values(
    run: Run, record: Record, names: Sequence[str], due: Bool[np.ndarray, " epochs"]
) -> Float[np.ndarray, "dates clocks"]:
    """Without frozen readings, and without outliers that the file's digits would show."""
    columns = [record.names.index(name) for name in names]
    values, dates = record.readings[due][:, columns], record.mjd[due]
    for kind, words in (("frozen", "frozen readings"), ("outlier", "outliers")):
        out = mask_kept_out(run, record, kind, BIPM_RESOLUTION / 2)[due][:, columns]
        if places := [f"{names[i]} at MJD {dates[k]:.0f}" for k, i in np.argwhere(out)]:
            warn(f"These {words} are left out: {recite(places)}. To send one, dismiss its fault.")
        values = np.where(out, np.nan, values)
    if unwatched := [name for name in names if name not in run.names]:
        warn(f"The run does not hold {recite(unwatched)}, and so knows of no fault or step there.")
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
    unfiled = [step for step in steps if _find_date_shown(step) <= until + _ROUNDING]
    clocks = {step.clock for step in steps}
    for filed in (step for file in earlier for step in file.steps if step.clock in clocks):
        same = min(
            unfiled,
            key=lambda step: abs(_find_date_shown(step) - _find_date_shown(filed)),
            default=None,
        )
        if same is not None and abs(_find_date_shown(same) - _find_date_shown(filed)) <= _REDATED:
            unfiled.remove(same)
            _warn_if_changed(filed, same)
    start = earlier[-1].after if earlier else after
    for step in unfiled:
        if _find_date_shown(step) <= start + _ROUNDING and (
            start < step.known or _find_date_shown(step) > start - 5
        ):
            warn(
                f"{_describe(step)} That is a step of the time before this file's first date, so "
                "it belongs to an earlier file. If that lacks it, send it again."
            )
    return [step for step in unfiled if _find_date_shown(step) > start + _ROUNDING]


def _find_date_shown(step: LedgerEntry) -> float:
    """A new rate does not show in the reading at which it begins."""
    return step.onset if step.began is None else step.began + 2 * _ROUNDING * (not step.phase)


def _warn_if_changed(filed: LedgerEntry, now: LedgerEntry) -> None:
    phase, rate = (now.phase or 0) - (filed.phase or 0), (now.rate or 0) - (filed.rate or 0)
    if abs(phase) > _CHANGED[0] or abs(rate) * DAY > _CHANGED[1]:
        warn(
            f"{_describe(now)} An earlier file says that it {describe_fault(filed)}: send that "
            "again."
        )


def _remove_doubtful(run: Run, steps: list[LedgerEntry]) -> list[LedgerEntry]:
    """Refuses where the file would be wrong with a step, or else without it."""
    doubts = {step.key: why for step, why in find_doubts(run).items()}
    for step in steps:
        if step.began is None:
            raise InputError(f"{_describe(step)} By how much is not known yet. Declare its size.")
        if (doubt := doubts.get(step.key)) == NO_STEP:
            warn(f"{_describe(step)} {doubt} It is left out, unless you declare it.")
        elif doubt:
            raise InputError(
                f"{_describe(step)} {doubt} Declare the true steps, or dismiss this one."
            )
    return sorted((step for step in steps if step.key not in doubts), key=_find_date_shown)


def _describe(step: LedgerEntry) -> str:
    return f"{step.clock} {describe_fault(step)} at {format_date(step.onset)}."
