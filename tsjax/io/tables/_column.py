"""A column of cells, and its numbers.

Polars casts the cells that are plain numbers. Each other spelling is read once, however often it
comes, so a table of any length takes the same way.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from tsjax._base.errors import InputError
from tsjax.io.tables._headings import REMARK, split_words
from tsjax.io.tables._numbers import ENDING, THOUSANDS, Number, read_number, refuse_comma

_LONGEST = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    # It is `None` in a table that has no headings.
    heading: str | None
    place: int
    cells: pl.Series
    # The error for a row and a cause, which names the line.
    refuse: Callable[[int, object], InputError]
    mark: str = "."

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else str(self.place + 1)

    @functools.cached_property
    def words(self) -> list[str]:
        return split_words(self.heading or "")

    def matches(self, pattern: str) -> bool:
        """Whether every cell does."""
        is_first = re.fullmatch(pattern, self.cells[0]) is not None
        return is_first and bool(_match(self.cells, pattern).all())

    def index(self) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        return index_cells(self.cells)

    @functools.cached_property
    def texts(self) -> list[str]:
        """The distinct cells that are neither numbers nor missing."""
        return [cell for cell, number in self._spellings.items() if number is None]

    @functools.cached_property
    def numbers(self) -> Float[np.ndarray, " rows"]:
        """With NaN for a text too."""
        cast = self.digits.cast(pl.Float64, strict=False) if self._spellings else self._cast
        return cast.to_numpy()

    @property
    def digits(self) -> pl.Series:
        """Each number as Python writes it, since a float may not hold it whole."""
        if not self._spellings:
            return self._dotted
        spelt = [number and number.digits for number in self._spellings.values()]
        return self.cells.replace_strict(
            list(self._spellings), spelt, default=self._dotted, return_dtype=pl.String
        )

    def read(self) -> Float[np.ndarray, " rows"]:
        """The numbers of a column that must hold nothing else."""
        if self.texts:
            cause = f"is not a number with {self.mark!r} for decimals, nor a missing value"
            raise self.refuse(int(self._find(self.texts).argmax()), f"{self.texts[0]!r} {cause}")
        if (infinite := np.isinf(self.numbers)).any():
            if (length := len(self.cells[row := int(infinite.argmax())])) > _LONGEST:
                cause = f"a cell of {length:,} characters is too long for a number"
                raise self.refuse(row, f"{cause}. The line may have lost its separators")
            raise self.refuse(row, "a value is infinite")
        return self.numbers

    def read_unit(self) -> str | None:
        """Seconds or hertz, if the cells have their own units. Zero needs none."""
        units = {cell: n.unit for cell, n in self._spellings.items() if n and n.unit}
        if (unit := next(iter(units.values()), None)) is not None:
            alike = self._find([cell for cell in units if units[cell] == unit])
            if (odd := ~alike & (np.abs(self.numbers) > 0)).any():
                cell = self.cells[row := int(odd.argmax())]
                raise self.refuse(row, f"{cell!r} lacks the kind of unit that its column has")
        return unit

    def is_whole(self) -> bool:
        return not self.texts and np.array_equal(np.rint(self.numbers), self.numbers, True)

    def is_text(self) -> bool:
        """Remarks are few, and one may be a number. A word among readings is a damaged cell."""
        if not self.texts and not REMARK.search(self.heading or ""):
            return False
        numbers, texts = np.isfinite(self.numbers).sum(), self._find(self.texts).sum()
        if not any(re.search(r"^[^-+−.(\d]|[^\W\d]{3}|\s\S+\s", cell) for cell in self.texts):
            return bool(not numbers and REMARK.search(self.heading or ""))
        is_sparse = numbers <= texts and 2 * (numbers + texts) < len(self.cells)
        return bool(not numbers or is_sparse or REMARK.search(self.heading or ""))

    @functools.cached_property
    def _dotted(self) -> pl.Series:
        return (
            self.cells.str.replace_many([",", "."], [".", ","]) if self.mark == "," else self.cells
        )

    @functools.cached_property
    def _cast(self) -> pl.Series:
        return self._dotted.cast(pl.Float64, strict=False)

    @functools.cached_property
    def _spellings(self) -> dict[str, Number | None]:
        if not self._cast.has_nulls():
            return {}
        others = self.cells.filter(self._cast.is_null()).unique(maintain_order=True)
        return {cell: read_number(cell, self.mark) for cell in others}

    def _find(self, cells: Sequence[str]) -> np.ndarray:
        return self.cells.is_in(list(cells)).to_numpy()


def index_cells(cells: pl.Series) -> tuple[list[str], Int[np.ndarray, " rows"]]:
    """The distinct cells as they first come, and which of them each row has."""
    distinct = cells.unique(maintain_order=True)
    places = cells.replace_strict(distinct, pl.Series(np.arange(len(distinct))))
    return distinct.to_list(), places.to_numpy()


def choose_marks(columns: Sequence[Column], otherwise: str | None) -> list[str]:
    """The decimal mark of each, as the numbers show it, or else `otherwise`. A spreadsheet writes a
    column that it took for text as it was, with the other mark alone."""
    commas = [_select_ending(column, ",") for column in columns]
    if not any(map(len, commas)):
        return ["."] * len(columns)
    ending = [
        {",": c, ".": _select_ending(one, ".")} for one, c in zip(columns, commas, strict=True)
    ]
    shown = [
        [m for m, cells in own.items() if not _match(cells, THOUSANDS[m]).all()] for own in ending
    ]
    if (usual := next((marks[0] for marks in shown if marks), otherwise)) is None:
        raise refuse_comma(next(cells[0] for cells in commas if len(cells)), "thousands")
    return [
        marks[0] if marks and not len(own[usual]) else usual
        for own, marks in zip(ending, shown, strict=True)
    ]


def _select_ending(column: Column, mark: str) -> pl.Series:
    marked = column.cells.filter(column.cells.str.contains(mark, literal=True))
    return marked.filter(_match(marked, ENDING[mark])) if len(marked) else marked


def _match(cells: pl.Series, pattern: str) -> pl.Series:
    return cells.str.contains(f"^(?:{pattern})$")
