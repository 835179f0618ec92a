"""A column that says which clock each row is of, as in the tables that databases export."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax.io._samples import check_clocks
from tsjax.io.store._plain_text import from_text
from tsjax.io.tables._column import Column

_OF_CLOCK = "clock|clk|chan(nel)?|ch|dut|device|sat(ellite)?|prn|sv|station"
_HEADING = re.compile(
    rf"(?=.)({_OF_CLOCK})?[ _.-]*(name|id|code|no|number)?|sensor|source|series|variable", re.I
)


class Names(NamedTuple):
    column: Column
    names: tuple[str, ...]
    clock: Int[np.ndarray, " rows"]


def find_names(columns: Sequence[Column], times: Float[np.ndarray, " rows"]) -> Names | None:
    """The one that tells apart the rows of each time. Where a counter reads its clocks in turn, no
    times repeat, and the heading must say so."""
    headed = [column for column in columns if _HEADING.fullmatch(column.heading or "")]
    candidates = [c for c in headed if c.texts or c.matches(r"\d*")]
    candidates += [c for c in columns if c.texts and c not in headed and np.isnan(c.numbers).all()]
    if not candidates:
        return None
    _, epoch = np.unique(times, return_inverse=True)
    for column in candidates:
        names, clock = column.index()
        if epoch.max() + 1 < 0.75 * len(times):
            tells = len(np.unique(epoch * len(names) + clock)) > 0.9 * len(times)
        else:
            # Small whole numbers could also be a coarse clock, so they must keep their order.
            in_turn = column in headed and 2 * len(names) <= len(clock)
            is_named = column.texts and not (column.numbers % 1 > 0).any()
            tells = in_turn and bool(
                is_named or np.mean(clock[len(names) :] == clock[: -len(names)]) > 0.8
            )
        if tells and len(names) > 1:
            check_clocks(len(names))
            if "" in names:
                raise column.refuse(
                    int(np.argmax(clock == names.index(""))), "the clock has no name"
                )
            return Names(column, tuple(map(from_text, names)), clock)
    return None
