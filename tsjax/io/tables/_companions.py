"""Columns that speak of the readings, and are no clocks: flags, uncertainties and rates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.errors import warn
from tsjax._base.words import recite
from tsjax.io._options import ReadOptions
from tsjax.io.tables._column import Column
from tsjax.io.tables._headings import LOCAL_SCALE, UNITS, name_and_unit

_YES, _NO = {"true", "t", "yes", "y", "on"}, {"false", "f", "no", "n", "off"}
_GOOD = {"ok", "okay", "good", "valid", "lock", "locked", "pass", "passed", "usable", "up"}
_BAD = {"bad", "invalid", "unlock", "unlocked", "fail", "failed", "fault", "alarm", "nok", "down"}
_BAD |= {"holdover", "outlier", "reject", "rejected", "error", "err"}
# As a heading, these leave open which value is the good one.
_NEUTRAL = {"flag", "flags", "status", "state", "quality", "qc"}
_SPREAD = re.compile(r"σ|±|sig(ma)?|std(dev|ev|err)?|sd|unc(ert(ainty)?)?|u[abc]?|rms|t?acc|var")
_RATE = re.compile(r"drift|rate|slope|freq(uency)?|ffo|ag(e)?ing|clkd|dot|d[tx]dt|dfdt")
_QUANTITY = {"time", "phase", "clock", "clk", "freq", "frequency", "timing", "pps"}
# These also stand at the start or the end of another word, as in clkStd.
_JOINED = "validity|valid|status|flags?|sigma|stddev|std|errors?|drift|frequency|freq"
_ENDS = "locked|state|quality|outlier|alarm|err|unc|uncertainty|rms|rate"
# With no telling heading, a column of flags needs this many rows to tell it from a clock.
_TELLING = 20


class Flag(NamedTuple):
    # What its heading has beside the word for a flag, which may be a clock's name.
    about: str
    bad: Bool[np.ndarray, " rows"]


def find_flags(columns: Sequence[Column], options: ReadOptions) -> dict[Column, Flag]:
    found, told = {}, {"bad": 1, "good": -1, None: 0}[options.zero_flag]
    for column in columns if len(columns) > 1 else ():
        heading, cells = column.heading or "", {cell.lower() for cell in column.texts}
        if name_and_unit(heading)[1] in UNITS or LOCAL_SCALE.search(heading):
            continue
        words = [w for w in _words(heading) if w in {*_GOOD, *_BAD, *_NEUTRAL, "validity"}]
        sense = 1 if {*_GOOD, "validity"} & {*words} else -1 if _BAD & {*words} else told
        only_words = cells and np.isnan(column.numbers).all()
        is_named = cells and words and not (column.numbers % 1 > 0).any()
        if cells & (_GOOD | _BAD) and (is_named or (only_words and cells <= _GOOD | _BAD)):
            bad, marked = ~_says(column, _GOOD), "no word for a good reading"
        elif only_words and cells <= _YES | _NO:
            bad, marked = _by_sense(_says(column, _YES), sense, ("false", "true"))
        elif column.is_whole() and _counts_as_flag(column, words, columns[0]):
            is_set = np.abs(column.numbers) > 0
            bad, marked = _by_sense(is_set, sense if words else told or 1, ("0", "not 0"))
        else:
            continue
        warn(
            f"Column {column} holds flags, and is no clock. {bad.sum()} rows, where it "
            f"is {marked}, count as missing."
            + " If it is the other way round, give `zero_flag`."
            * (marked in ("not 0", "true") and not sense)
        )
        about = re.sub(rf"(?i)[ _.-]*({'|'.join(words)})[ _.-]*", "", heading) if words else ""
        found[column] = Flag(about.lower(), bad)
    return found


def assign_flags(flags: dict[Column, Flag], names: dict[Column, str]) -> dict[Column, list[Flag]]:
    """A flag is for the clock that it names; else, if each clock has one beside it, for the clock
    on its left; else for all."""
    named, left = {name.lower(): c for c, name in names.items()}, {c.place + 1: c for c in names}
    paired = len(flags) > 1 and left.keys() <= {column.place for column in flags}
    own: dict[Column | None, list[Flag]] = {}
    for column, flag in flags.items():
        clock = named.get(flag.about) or (left.get(column.place, column) if paired else None)
        own.setdefault(clock, []).append(flag)
    return {column: own.get(column, []) + own.get(None, []) for column in names}


def leave_out_companions(columns: Sequence[Column], options: ReadOptions) -> list[Column]:
    """Uncertainties and rates go by their headings. A column that is selected by name is kept."""
    headings = {column: name_and_unit(column.heading or "") for column in columns}
    spelt = {column: _words(LOCAL_SCALE.sub("", name)) for column, (name, _) in headings.items()}
    every = set(map(tuple, spelt.values()))

    def is_uncertainty(column: Column) -> bool:
        rest = [word for word in spelt[column] if word not in ("err", "error", "errors")]
        # A time error is a reading, unless the table has that time too.
        is_error = rest != spelt[column] and (tuple(rest) in every or not _QUANTITY & {*rest})
        is_named = is_error or any(map(_SPREAD.fullmatch, spelt[column]))
        return is_named and not (column.numbers < 0).any()

    def is_rate(column: Column) -> bool:
        is_phase = not (options.frequency or options.nominal)
        return is_phase and headings[column][1] is None and any(map(_RATE.fullmatch, spelt[column]))

    kept = list(columns)
    for kind, is_one in {"uncertainties": is_uncertainty, "rates": is_rate}.items():
        found = [c for c in kept if is_one(c) and headings[c][0] not in (options.select or ())]
        if 0 < len(found) < len(kept):
            names = recite([headings[column][0] for column in found])
            warn(
                f"These are no clocks, and are left out as {kind}: {names}. `select` can keep one."
            )
            kept = sorted(set(kept) - set(found), key=lambda column: column.place)
    return kept


def _words(heading: str) -> list[str]:
    """`isValid_2` has the words is, valid and 2, in any case."""
    form = rf"±|\d+|{_JOINED}|[^\W\d_]{{2,}}?(?<!in|un)(?=(?:{_JOINED}|{_ENDS})(?![a-z]))|[^\W\d_]+"
    return re.findall(form, heading.lower())


def _counts_as_flag(column: Column, words: list[str], first: Column) -> bool:
    """Of whole numbers. Words such as error and up also stand in the names of clocks, and need 0
    and 1 alone."""
    values = set(np.unique(column.numbers[np.isfinite(column.numbers)])[:4].tolist())
    if {*words} & (_NEUTRAL - {"state"} | {"valid", "validity", "ok"}) or (
        words and values <= {0, 1}
    ):
        return True
    few = {0} != values <= {0, 1, 2} and (column.heading is None or values == {0, 1})
    return few and len(column.cells) >= _TELLING and not first.matches(r"[-+]?\d+")


def _says(column: Column, words: set[str]) -> Bool[np.ndarray, " rows"]:
    return column.cells.str.to_lowercase().is_in(list(words)).to_numpy()


def _by_sense(is_set: np.ndarray, sense: int, marks: tuple[str, str]) -> tuple[np.ndarray, str]:
    """A status word is usually clear, and marks a fault by being set."""
    faults = sense < 0 or (sense == 0 and is_set.mean() < 0.5)
    return (is_set, marks[1]) if faults else (~is_set, marks[0])
