"""Numbers as people, spreadsheets and counters write them."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from tsjax._base.errors import InputError
from tsjax.io.tables._headings import HERTZ, UNITS

# Polars uses these patterns too, and knows no look-ahead.
UNIT = r"[mµμunpf]?s(?:ec)?|[mkMG]?Hz"
NOT_A_NUMBER = r"(?i:n/?[av]|n\.a\.|[+-]?nan|<na>|\(?null\)?)"
MISSING = rf"{NOT_A_NUMBER}|(?i:-*|[–—?.*]|none|nil|missing|\\n)"
# With the mark last, and with that mark where one of thousands could stand.
ENDING = {
    mark: rf"[-+−–]?[\d\s’'{other}]*[{mark}]\d*(?:[eEdD][-+−]?\d+)?\s*(?:{UNIT})?"
    for mark, other in (".,", ",.")
}
THOUSANDS = {mark: rf"[-+−–]?[1-9]\d{{0,2}}(?:[{mark} ]\d{{3}})+\s*(?:{UNIT})?" for mark in ".,"}

_SPACES = str.maketrans(dict.fromkeys("\u00a0\u202f\u2009’'", " ") | {"−": "-", "–": "-"})
_NUMBER = re.compile(
    rf"([+-]?(?=[.,]?\d)(?:\d{{1,3}}(?: \d{{3}})+|\d*)[\d.,]*(?<!,))"
    rf"(?:[eEdD]([+-]?\d{{1,4}}))? *({UNIT})?",
    re.A,
)
_IN_GROUPS = re.compile(
    r"(?<![\d:.])(?:\d{1,3}(?:[, ]\d{3})+|\d+)\.(?:(?:\d{3}[, ])+\d{1,3}|\d+)(?![\d.:])"
)
_OVER_A_THOUSAND = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3},\d+")


class Number(NamedTuple):
    """As Python writes one, with every digit. If it had a unit, it is now in "s" or in "hz"."""

    digits: str
    unit: str | None = None


def is_missing(cell: str) -> bool:
    return re.fullmatch(MISSING, cell) is not None


def is_number(cell: str) -> bool:
    """With either mark, and perhaps with its unit."""
    return _NUMBER.fullmatch(cell.translate(_SPACES)) is not None


def read_number(cell: str, mark: str = ".") -> Number | None:
    """With this decimal `mark`. A missing one is NaN, and anything else `None`."""
    if not (match := _NUMBER.fullmatch(cell.translate(_SPACES))):
        return Number("nan") if is_missing(cell) else None
    whole, _, fraction = match[1].partition(mark)
    if re.fullmatch(THOUSANDS["," if mark == "." else "."], whole):
        whole = re.sub("[., ]", "", whole)
    if re.search("[., ]", whole + fraction):
        return None
    unit = "millihertz" if match[3] == "mHz" else (match[3] or "s").lower()
    powers, base = (HERTZ, "hz") if unit in HERTZ else (UNITS, "s")
    return Number(f"{whole}.{fraction}e{int(match[2] or 0) + powers[unit]}", match[3] and base)


def refuse_comma(cell: str, otherwise: str) -> InputError:
    return InputError(
        f"the comma in {cell!r} may mark decimals, or {otherwise}. "
        "Say which with `decimal=','` or `decimal='.'`"
    )


def are_in_groups(heading: str, lines: Sequence[str], decimal: str | None) -> bool:
    """Whether `12.346,0 us` is one number, where it could be a time and a reading."""
    found = (match[0] for line in lines for match in _IN_GROUPS.finditer(line))
    numbers = [groups for number in found if len(groups := re.split("[, ]", number)) > 1]
    # A counter writes its unit. And no cell of its own begins with a needless zero.
    padded = any(re.match(r"0\d", group) for groups in numbers for group in groups[1:])
    with_unit = sum(bool(re.search(rf'\d\s*({UNIT})(?![^\s,;|"])', line)) for line in lines)
    has_units = 2 * with_unit > len(lines)
    if 2 * len(numbers) <= len(lines) or not (padded or has_units):
        return False
    if decimal == "," or (decimal is None and _have_decimal_commas(lines)):
        return False
    # A time counts up, and an empty heading names no column.
    firsts, is_long = [float(groups[0]) for groups in numbers], min(map(len, numbers)) > 2
    if 0 < lines[-1].count(",") == (commas := heading.rstrip(", ").count(",")):
        # Over a counter's readings, it is a title that happens to have as many commas.
        may_be_times = firsts == sorted(firsts) and firsts[0] < firsts[-1]
        is_title = has_units and is_long and not may_be_times
        return is_title or join_groups(lines[-1]).count(",") == commas
    return is_long or not all(a < b for a, b in itertools.pairwise(firsts))


def _have_decimal_commas(lines: Sequence[str]) -> bool:
    """`1.234,5` may be over a thousand. The other numbers tell; semicolons leave a doubt."""
    found = [match[0] for line in lines for match in _IN_GROUPS.finditer(line) if "," in match[0]]
    if not found or not all(map(_OVER_A_THOUSAND.fullmatch, found)):
        return False
    rests = [_OVER_A_THOUSAND.sub("", line) for line in lines]
    # Where commas part the cells, every line has them.
    parted = all("," in rest and not re.search("[;\t]", rest) for rest in rests)
    if not parted and any(re.search(r"\d,\d", rest) for rest in rests):
        return True
    if ";" in lines[-1] and not any(re.search(r"\d\.(\d\d?|\d{4,})\b", rest) for rest in rests):
        raise refuse_comma(found[0], "group them")
    return False


def join_groups(line: str) -> str:
    return _IN_GROUPS.sub(lambda match: re.sub("[, ]", "", match[0]), line)
