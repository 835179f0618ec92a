"""A column that says which clock each row is of, as in the tables that databases export."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax.io._samples import check_clocks
from tsjax.io.store._plain_text import from_text
from tsjax.io.tables._numbers import is_missing, is_number
from tsjax.io.tables._sheet import Sheet

_OF_CLOCK = "clock|clk|chan(nel)?|ch|dut|device|sat(ellite)?|prn|sv|station"
_HEADING = re.compile(
    rf"({_OF_CLOCK})?[ _.-]*(name|id|code|no|number)?|sensor|source|series|variable", re.I
)


class Names(NamedTuple):
    column: int
    names: tuple[str, ...]
    clock: Int[np.ndarray, " rows"]


def find_names(
    sheet: Sheet, columns: Iterable[int], times: Float[np.ndarray, " rows"]
) -> Names | None:
    """The one that tells apart the rows of each time. Where a counter reads its clocks in turn, no
    times repeat, and the heading must say so."""
    headed = {
        j
        for j, heading in enumerate(sheet.headings or ())
        if heading and _HEADING.fullmatch(heading)
    }
    candidates = [j for j in columns if _could_name(sheet.columns[j], j in headed)]
    if not candidates:
        return None
    _, epoch = np.unique(times, return_inverse=True)
    repeat = epoch.max() + 1 < 0.75 * len(times)
    for j in sorted(candidates, key=lambda j: j not in headed):
        index: dict[str, int] = {}
        clock = np.fromiter((index.setdefault(cell, len(index)) for cell in sheet.cells(j)), int)
        if len(index) < 2:
            continue
        if repeat:
            tells = len(np.unique(epoch * len(index) + clock)) > 0.9 * len(times)
        else:
            tells = j in headed and _come_in_turn(clock, all(map(is_number, index)))
        if tells:
            return Names(j, _checked(sheet, list(index), clock), clock)
    return None


def _come_in_turn(clock: Int[np.ndarray, " rows"], numbered: bool) -> bool:
    """Small whole numbers could also be a coarse clock, so they must keep their order."""
    if 2 * (count := int(clock.max()) + 1) > len(clock):
        return False
    return not numbered or bool(np.mean(clock[count:] == clock[:-count]) > 0.8)


def _could_name(cells: list[str], headed: bool) -> bool:
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers:
        return not all(map(is_missing, cells))
    return headed and all(map(str.isdigit, numbers))


def _checked(sheet: Sheet, names: list[str], clock: np.ndarray) -> tuple[str, ...]:
    check_clocks(len(names))
    if "" in names:
        raise sheet.refuse(int(np.argmax(clock == names.index(""))), "the clock has no name")
    return tuple(map(from_text, names))
