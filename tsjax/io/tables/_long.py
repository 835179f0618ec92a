"""A long table: the forgiving reader finds its layout in the first rows, and Polars takes the rest.

Whatever is not plainly regular goes back to the forgiving reader.
"""

import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.progress import report
from tsjax._base.units import DAY, UNIX_EPOCH
from tsjax.io._samples import bad_line
from tsjax.io.tables import _numbers
from tsjax.io.tables._cells import read_sheet
from tsjax.io.tables._dates import is_date
from tsjax.io.tables._numbers import is_number
from tsjax.io.tables._readouts import in_base_unit
from tsjax.io.tables._sheet import Sheet

_LONG, _SAMPLE, _END, _CHUNK = 2**20, 2**16, 2**16, 2**23
_LATER = 100
# A mark that cannot be one of thousands.
_DECIMALS = re.compile(r"([.,])(?:\d\d?|\d{4,})(?!\d)")
_EMPTY = ' \t,;|"'


@dataclasses.dataclass(kw_only=True)
class _LongSheet(Sheet):
    text: str
    # A Polars frame of the cells as text, and of the number of each line.
    frame: Any

    @property
    def rows(self) -> int:
        return self.frame.height

    def cells(self, j: int) -> Iterable[str]:
        return self._column(j)

    def refuse(self, row: int, cause: object) -> InputError:
        return _refusal(self.text, self.frame["line"][row], cause)

    def dates(self, columns: Sequence[int], order: str | None) -> Float[np.ndarray, " rows"]:
        import polars as pl

        cells = functools.reduce(lambda a, b: a + "T" + b, map(self._column, columns))
        iso = cells.str.replace(" ", "T", literal=True).str.strip_suffix("Z")
        moments = iso.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="us", strict=False)
        # Polars would also take a year of two digits, and a leap second.
        if (
            moments.null_count()
            or (iso.str.slice(4, 1) != "-").any()
            or iso.str.contains(":60", literal=True).any()
        ):
            return super().dates(columns, order)
        return moments.cast(pl.Int64).to_numpy() / 1e6 + UNIX_EPOCH * DAY

    def _column(self, j: int) -> Any:
        return self.frame[str(self.places[j])]

    def _floats(self, j: int) -> np.ndarray:
        import polars as pl

        cells, mark = self._column(j), self.marks[j]
        plain = cells if mark == "." else cells.str.replace_many([",", "."], [".", ","])
        parsed = plain.cast(pl.Float64, strict=False)
        values = parsed.to_numpy(writable=True)
        read = functools.cache(lambda cell: float(_numbers.plain(cell, mark)))
        left = parsed.is_null()
        for row, cell in zip(left.arg_true(), cells.filter(left), strict=True):
            try:
                values[row] = read(cell)
            except ValueError as error:
                raise self.refuse(row, error) from None
        return values


def long_sheet(
    text: str, is_unit: Callable[[str], bool], decimal: str | None = None
) -> Sheet | None:
    if len(text) < _LONG:
        return None
    import polars as pl

    sample = text[: text.rfind("\n", 0, _SAMPLE) + 1]
    try:
        with warnings.catch_warnings(action="error"):
            first = read_sheet(sample, is_unit, decimal)
            # The forgiving reader tells the delimiter and the units by the last rows.
            ends = read_sheet(sample + text[text.find("\n", -_END) + 1 :], is_unit, decimal)
    except (ValueError, Warning):
        return None
    if (ends.delimiter, ends.places, ends.units) != (first.delimiter, first.places, {}):
        return None
    number, parts = first.lines[0][0], []
    above = sample.split("\n")[: number - 1]
    start, width = sum(len(line) + 1 for line in above), len(_split(first.lines[0][1], first)[0])
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        if (part := _frame(text, slice(start, end), number, first, above, width)) is None:
            return None
        parts.append(part)
        start, number = end, number + text.count("\n", start, end)
        report("Reading", end / len(text))
    sheet = _LongSheet(**vars(first), text=text, frame=pl.concat(parts, rechunk=False))
    if not _agrees(sheet):
        return None
    marks = [set(_DECIMALS.findall(" ".join(cells))) for cells in first.columns]
    alike = len(set.union(*marks)) == 1
    sheet.columns = [
        cells if is_date(cells[0]) or (alike and marks[j]) else _with_later_kinds(sheet, j)
        for j, cells in enumerate(first.columns)
    ]
    later = (cell for cells in sheet.columns for cell in cells[len(first.lines) :])
    return None if any(in_base_unit(cell)[1] for cell in later) else sheet


def _with_later_kinds(sheet: _LongSheet, j: int) -> list[str]:
    """The first cells of a column that they leave open, as whole numbers, words or gaps do; and
    some later ones of each kind."""
    import polars as pl

    first = sheet.columns[j]
    later, seen = sheet._column(j)[len(first) :], list(set(first))
    if len(seen) > _LATER:
        # A count has shown enough whole numbers.
        later = later.filter(later.cast(pl.UInt64, strict=False).is_null())
    new = later.filter(~later.is_in(seen))
    kinds = new, *(new.filter(new.str.contains(kind)) for kind in (r"\D", r"\d\.\d", r"\d,\d"))
    return first + [cell for cells in kinds for cell in cells.head(_LATER)]


def _split(lines: Any, layout: Sheet) -> Any:
    import polars as pl

    lines = pl.Series([lines]) if isinstance(lines, str) else lines
    if layout.delimiter is not None:
        return lines.str.split(layout.delimiter)
    if ":" in layout.lines[0][1]:
        lines = lines.str.replace(r"(\d{4}-\d\d-\d\d) +(\d\d:)", "${1}T${2}")
    if not lines.str.contains_any(["  ", "\t"]).any():
        return lines.str.strip_chars().str.split(" ")
    return lines.str.extract_all(r"\S+")


def _frame(
    text: str, chunk: slice, number: int, layout: Sheet, above: list[str], width: int
) -> Any:
    import polars as pl

    lines = pl.Series("text", text[chunk].split("\n"))
    skipped = (lines.str.strip_chars(_EMPTY) == "") | lines.is_in(above or [""])
    if any(mark in text[chunk] for mark in ("#", "%", "//")):
        skipped |= lines.str.contains(r"^\s*(#(\s|$|#|[a-z]|[A-Z][a-z])|%|//)")
    numbers, lines = (~skipped).arg_true() + number, lines.filter(~skipped)
    if not text[chunk].isascii() or lines.str.contains_any(['"', "#"]).any():
        return None
    cells = _split(lines, layout)
    if len(uneven := (cells.list.len() != width).arg_true()):
        row = uneven[0]
        if layout.delimiter is not None or len(cells[row]) > width or not is_number(cells[row][0]):
            return None
        cause = f"it has {len(cells[row])} cells of {width}. Write NaN for a missing reading"
        raise _refusal(text, numbers[row], cause)
    columns = {str(j): cells.list.get(j).str.strip_chars() for j in range(width)}
    unused = (columns[str(j)] for j in range(width) if j not in layout.places)
    if max(layout.places) >= width or any((column != "").any() for column in unused):
        return None
    return pl.DataFrame(columns | {"line": numbers})


def _agrees(sheet: _LongSheet) -> bool:
    """Whether both readers see the same first rows, and the last row is no remark."""
    for j, cells in enumerate(sheet.columns):
        ours = sheet.frame[str(sheet.places[j])][: len(cells)].to_list()
        if ours != cells and [cell.replace("T", " ") for cell in ours] != cells:
            return False
    return any(is_number(cell) for cell in sheet.frame.row(-1)[:-1])


def _refusal(text: str, number: int, cause: object) -> InputError:
    line = next(itertools.islice(re.finditer(r"^.*$", text, re.M), number - 1, None))
    return bad_line(number, line[0], cause)
