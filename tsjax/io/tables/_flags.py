"""Columns that speak of the readings, and are no clocks: flags and uncertainties."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.errors import warn
from tsjax._base.words import listed
from tsjax.io._source import Options
from tsjax.io.tables import _numbers
from tsjax.io.tables._headings import UNITS, name_and_unit
from tsjax.io.tables._sheet import Sheet

_YES, _NO = {"true", "t", "yes", "y", "on"}, {"false", "f", "no", "n", "off"}
_GOOD = {"ok", "okay", "good", "valid", "lock", "locked", "pass", "passed", "usable", "up"}
_BAD = {"bad", "invalid", "unlock", "unlocked", "fail", "failed", "fault", "alarm", "nok", "down"}
_BAD |= {"holdover", "outlier", "reject", "rejected", "error", "err"}
# As a heading, these leave open which value is the good one.
_NEUTRAL = {"flag", "flags", "status", "state", "quality", "qc"}
_SPREAD = re.compile(r"σ|±|sig(ma)?|std(dev|ev|err)?|sd|unc(ert(ainty)?)?|u[abc]?|rms|t?acc|var")
# A laboratory may be called UA or OK.
_SCALE = re.compile(r"(UTC|TA) ?\(\w+\)")
_QUANTITY = {"time", "phase", "clock", "clk", "freq", "frequency", "timing", "pps"}
# With no telling heading, a column of flags needs this many rows to tell it from a clock.
_TELLING = 20


class Flag(NamedTuple):
    # What its heading has beside the word for a flag, which may be a clock's name.
    about: str
    bad: Bool[np.ndarray, " rows"]


def find_flags(sheet: Sheet, columns: list[int], options: Options) -> dict[int, Flag]:
    found, told = {}, {"bad": 1, "good": -1, None: 0}[options.zero_flag]
    for j in columns if len(columns) > 1 else ():
        heading = sheet.headings[j] if sheet.headings else ""
        if name_and_unit(heading)[1] in UNITS or _SCALE.search(heading):
            continue
        cells = {cell.lower() for cell in sheet.columns[j] if not _numbers.is_missing(cell)}
        words = [w for w in _words(heading) if w in {*_GOOD, *_BAD, *_NEUTRAL, "validity"}]
        sense = 1 if {*_GOOD, "validity"} & {*words} else -1 if _BAD & {*words} else told
        whole = all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in cells)
        measured = any(re.search(r"\d[.,]\d*[1-9]", cell) for cell in cells)
        if cells & (_GOOD | _BAD) and ((words and not measured) or cells <= _GOOD | _BAD):
            bad, marked = _unless(sheet, j, _GOOD), "no word for a good reading"
        elif cells and cells <= _YES | _NO:
            bad, marked = _by_sense(~_unless(sheet, j, _YES), sense, ("false", "true"))
        elif whole and (_names_a_flag(words, cells) or _look_like_flags(sheet, j, columns, cells)):
            is_set = np.abs(sheet.floats(j)) > 0
            bad, marked = _by_sense(is_set, sense if words else told or 1, ("0", "not 0"))
        else:
            continue
        warn(
            f"Column {heading or j + 1} holds flags, and is no clock. {bad.sum()} rows, where it "
            f"is {marked}, count as missing."
            + " If it is the other way round, give `zero_flag`."
            * (marked in ("not 0", "true") and not sense)
        )
        about = re.sub(rf"(?i)[ _.-]*({'|'.join(words)})[ _.-]*", "", heading) if words else ""
        found[j] = Flag(about, bad)
    return found


def flagged(flags: dict[int, Flag], j: int, names: dict[int, str]) -> np.ndarray | bool:
    """The bad rows of column `j`. A flag is for the clock that it names; else, if each clock has
    one beside it, for the clock on its left; else for all."""
    paired = len(flags) > 1 and all(k + 1 in flags for k in names)
    own = [
        flag.bad
        for k, flag in flags.items()
        if (flag.about == names[j] if flag.about in names.values() else not paired or k == j + 1)
    ]
    return np.any(own, axis=0) if own else False


def find_uncertainties(sheet: Sheet, columns: list[int], options: Options) -> list[int]:
    """By their headings, if they are never negative. A column that is selected by name is kept."""
    names = {j: name_and_unit(sheet.headings[j])[0] for j in columns} if sheet.headings else {}
    spelt = {tuple(_words(name)) for name in names.values()}

    def is_one(j: int) -> bool:
        words = _words(names[j])
        rest = [word for word in words if word not in ("err", "error", "errors")]
        # A time error is a reading, unless the table has that time too.
        of_another = tuple(rest) in spelt
        error = rest != words and (of_another or not _QUANTITY & {*rest})
        named = error or any(map(_SPREAD.fullmatch, _words(_SCALE.sub("", names[j]))))
        return named and names[j] not in (options.select or ()) and not (sheet.floats(j) < 0).any()

    found = list(filter(is_one, names))
    if not found or len(found) == len(columns):
        return []
    warn(f"Left out as uncertainties: {listed([names[j] for j in found])}. `select` can keep one.")
    return found


def _words(heading: str) -> list[str]:
    """`isValid_2` has the words is, valid and 2."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return re.findall(r"±|\d+|[^\W\d_]+", spaced.lower())


def _names_a_flag(words: list[str], cells: set[str]) -> bool:
    """Words such as error and up also stand in the names of clocks, and need 0 and 1 alone."""
    plain = _NEUTRAL - {"state"} | {"valid", "validity", "ok"}
    return bool(words) and (bool(plain & {*words}) or set(map(float, cells)) <= {0, 1})


def _look_like_flags(sheet: Sheet, j: int, columns: list[int], cells: set[str]) -> bool:
    few = {"0"} != cells <= {"0", "1", "2"} and (not sheet.headings or cells == {"0", "1"})
    counts = all(cell.lstrip("+-").isdigit() for cell in sheet.columns[columns[0]])
    return few and len(sheet.columns[j]) >= _TELLING and not counts


def _unless(sheet: Sheet, j: int, words: set[str]) -> Bool[np.ndarray, " rows"]:
    return np.fromiter((cell.lower() not in words for cell in sheet.cells(j)), bool)


def _by_sense(is_set: np.ndarray, sense: int, marks: tuple[str, str]) -> tuple[np.ndarray, str]:
    """A status word is usually clear, and marks a fault by being set."""
    faults = sense < 0 or (sense == 0 and is_set.mean() < 0.5)
    return (is_set, marks[1]) if faults else (~is_set, marks[0])
