"""A rectangle of cells, and its columns as numbers or dates."""

import array
import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.io._samples import bad_line
from tsjax.io.tables import _numbers
from tsjax.io.tables._dates import date_order, parse_date

_LONGEST = 100
_LEAP = re.compile(r"(?<=\d\d:\d\d:)60")


@dataclasses.dataclass
class Sheet:
    """`columns` and `lines` hold every row; or, in a long sheet, the first ones, and
    then samples of the cells that those do not show."""

    headings: list[str] | None
    columns: list[list[str]]
    lines: list[tuple[int, str]]
    delimiter: str | None
    # Where each column stands among the cells of a line.
    places: list[int]
    # Of the columns whose cells had their own: seconds or hertz, which they are in now.
    units: dict[int, str] = dataclasses.field(default_factory=dict)
    marks: list[str] = dataclasses.field(default_factory=list)
    leaps: tuple[float, ...] = ()
    time_system: str | None = None

    @property
    def rows(self) -> int:
        return len(self.lines)

    def cells(self, j: int) -> Iterable[str]:
        return self.columns[j]

    def refuse(self, row: int, cause: object) -> InputError:
        return bad_line(*self.lines[row], cause)

    def choose_marks(self, decimal: str | None) -> None:
        cells = itertools.chain.from_iterable(itertools.zip_longest(*self.columns, fillvalue=""))
        usual = decimal or _numbers.decimal_mark(cells, self.delimiter)
        self.marks = [decimal or _numbers.column_mark(column, usual) for column in self.columns]

    def convert(self, cells: Iterable[str], function: Callable[[str], float]) -> np.ndarray:
        """`function` of each cell of a column. An error names the line."""
        results = array.array("d")
        try:
            results.extend(map(function, cells))
        except (ValueError, ArithmeticError) as error:
            raise self.refuse(len(results), error) from None
        return np.asarray(results)

    def floats(self, j: int) -> Float[np.ndarray, " rows"]:
        if np.isinf(values := self._floats(j)).any():
            row = int(np.isinf(values).argmax())
            if (length := len(next(itertools.islice(self.cells(j), row, None)))) > _LONGEST:
                cause = f"a cell of {length:,} characters is too long for a number"
                raise self.refuse(row, f"{cause}. The line may have lost its separators")
            raise self.refuse(row, "a value is infinite")
        return values

    def decimals(self, j: int) -> Iterator[str]:
        """The cells of a column of numbers, with every digit, as Python reads them."""
        simple = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?" if self.marks[j] == "." else r"\d+")
        return (
            c if simple.fullmatch(c) else _numbers.plain(c, self.marks[j]) for c in self.cells(j)
        )

    def joined(self, columns: Sequence[int], separator: str) -> Iterator[str]:
        return map(separator.join, zip(*map(self.cells, columns), strict=True))

    def dates(self, columns: Sequence[int], order: str | None) -> Float[np.ndarray, " rows"]:
        """Seconds since MJD 0, which count on through a leap second."""
        settled, leaps = order or date_order(list(self.joined(columns, " "))), set[float]()

        def seconds(cell: str) -> float:
            if not _LEAP.search(cell):
                return parse_date(cell, settled)
            time = parse_date(_LEAP.sub("59", cell), settled)
            if (time + 1) % DAY >= 1:
                raise InputError("a 60th second is a leap second, which ends a day of UTC")
            leaps.add(float(math.floor(time + 1)))
            # Negative, to keep it apart from the first second of the next day.
            return -time

        times = self.convert(self.joined(columns, " "), seconds)
        return self.counting_leaps(np.abs(times), times < 0) if leaps else times

    def counting_leaps(self, times: np.ndarray, leaping: np.ndarray) -> Float[np.ndarray, " rows"]:
        """`times` puts the rows of a leap second, which are `leaping`, in the second before."""
        self.leaps = tuple(np.unique(np.floor(times[leaping] + 1)).tolist())
        return times + np.searchsorted(self.leaps, times, "right") + leaping

    def _floats(self, j: int) -> np.ndarray:
        cells, mark = self.columns[j], self.marks[j]
        if mark == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                return np.array(cells, dtype=float)
        return self.convert(cells, lambda cell: float(_numbers.plain(cell, mark)))
