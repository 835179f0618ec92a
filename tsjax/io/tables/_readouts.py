"""Numbers as a counter shows them: with a unit after each, and their digits in groups."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from tsjax._base.errors import InputError
from tsjax.io.tables._headings import HERTZ, UNITS
from tsjax.io.tables._numbers import is_missing, is_number
from tsjax.io.tables._sheet import Sheet

_UNIT = r"[mµμunpf]?s(?:ec)?|[mkMG]?Hz"
_SPACE = "[ \u00a0\u202f\u2009]*"
_WITH_UNIT = re.compile(rf"([-+−]?[\d.,]*\d\.?)(?:[eE]([-+]?\d{{1,3}}))?{_SPACE}({_UNIT})")
_AFTER_A_NUMBER = re.compile(rf"(?<=\d){_SPACE}({_UNIT})(?![^\s,;|\"])")
_IN_GROUPS = re.compile(
    r"(?<![\d:.])(?:\d{1,3}(?:[, ]\d{3})+|\d+)\.(?:(?:\d{3}[, ])+\d{1,3}|\d+)(?![\d.:])"
)
_WITH_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3},\d+")


def have_units(lines: Sequence[str]) -> bool:
    return 2 * sum(_AFTER_A_NUMBER.search(line) is not None for line in lines) > len(lines)


def with_units_attached(line: str) -> str:
    """So that a unit stays in its cell, where spaces part the cells."""
    return _AFTER_A_NUMBER.sub(r"\1", line)


def in_base_unit(cell: str) -> tuple[str, str | None]:
    """A cell such as `1.5 us` in seconds or in hertz, with every digit; and which of the two."""
    if not (match := _WITH_UNIT.fullmatch(cell)):
        return cell, None
    unit = "millihertz" if match[3] == "mHz" else match[3].lower()
    powers, base = (HERTZ, "hz") if unit in HERTZ else (UNITS, "s")
    return f"{match[1]}e{int(match[2] or 0) + powers[unit]}", base


def take_units(sheet: Sheet, in_cells: bool) -> Sheet:
    """With the cells that have a unit in seconds or in hertz. A column of units is that of the
    numbers beside it."""
    columns, every = list(sheet.columns), range(len(sheet.columns))
    apart = [j for j in every if len(columns) > 1 and _are_units(columns[j])]
    if not (apart or in_cells):
        return sheet
    kept = [j for j in every if j not in apart]
    numeric = [j for j in kept if any(map(is_number, columns[j]))]
    for j in apart:
        k = min(numeric or every, key=lambda k: (k == 0, abs(k - j), k))
        pairs = zip(columns[k], columns[j], strict=True)
        columns[k] = [x + unit if is_number(x) and not is_missing(unit) else x for x, unit in pairs]
    units = {place: unit for place, j in enumerate(kept) if (unit := _unit_of(sheet, columns[j]))}
    return dataclasses.replace(
        sheet,
        headings=sheet.headings and [sheet.headings[j] for j in kept],
        columns=[[in_base_unit(cell)[0] for cell in columns[j]] for j in kept],
        places=[sheet.places[j] for j in kept],
        units=units,
    )


def _are_units(cells: Sequence[str]) -> bool:
    present = (cell for cell in cells if not is_missing(cell))
    first = next(present, "")
    return all(re.fullmatch(_UNIT, cell) for cell in itertools.chain([first], present))


def _unit_of(sheet: Sheet, cells: Sequence[str]) -> str | None:
    """The base unit that all the numbers of a column have, if any has one. Zero needs none."""
    units = [in_base_unit(cell)[1] for cell in cells]
    if (unit := next(filter(None, units), None)) is not None:
        for row, (cell, own) in enumerate(zip(cells, units, strict=True)):
            if own != unit and (own or (is_number(cell) and cell.strip("-+0.,"))):
                raise sheet.refuse(row, f"{cell!r} lacks the kind of unit that its column has")
    return unit


def are_in_groups(heading: str, lines: Sequence[str], decimal: str | None) -> bool:
    """Whether `12.346,0 us` is one number, where it could be a time and a reading."""
    found = (match[0] for line in lines for match in _IN_GROUPS.finditer(line))
    numbers = [groups for number in found if len(groups := re.split("[, ]", number)) > 1]
    # A counter writes its unit. And no cell of its own begins with a needless zero.
    padded = any(re.match(r"0\d", group) for groups in numbers for group in groups[1:])
    if 2 * len(numbers) <= len(lines) or not (padded or have_units(lines)):
        return False
    if decimal == "," or (decimal is None and _have_decimal_commas(lines)):
        return False
    if 0 < lines[-1].count(",") == heading.count(","):
        return ungrouped(lines[-1]).count(",") == heading.count(",")
    # A time counts up.
    firsts = [float(groups[0]) for groups in numbers]
    return not all(a < b for a, b in itertools.pairwise(firsts)) or min(map(len, numbers)) > 2


def _have_decimal_commas(lines: Sequence[str]) -> bool:
    """`1.234,5` may be over a thousand. The other numbers tell; semicolons leave a doubt."""
    found = [match[0] for line in lines for match in _IN_GROUPS.finditer(line) if "," in match[0]]
    if not found or not all(map(_WITH_THOUSANDS.fullmatch, found)):
        return False
    rests = [_WITH_THOUSANDS.sub("", line) for line in lines]
    # Where commas part the cells, every line has them.
    parted = all("," in rest and not re.search("[;\t]", rest) for rest in rests)
    if not parted and any(re.search(r"\d,\d", rest) for rest in rests):
        return True
    if ";" in lines[-1] and not any(re.search(r"\d\.(\d\d?|\d{4,})\b", rest) for rest in rests):
        raise InputError(
            f"the comma in {found[0]!r} may mark decimals, or group them. "
            "Say which with `decimal=','` or `decimal='.'`"
        )
    return False


def ungrouped(line: str) -> str:
    return _IN_GROUPS.sub(lambda match: re.sub("[, ]", "", match[0]), line)
