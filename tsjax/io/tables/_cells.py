"""From the text of a table to its columns.

A few lines show the layout, and Polars splits those and all the others alike.
"""

import dataclasses
import itertools
import re

import numpy as np
import polars as pl

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax.io._samples import bad_line, check_clocks
from tsjax.io.tables._column import Column, choose_marks
from tsjax.io.tables._dates import TIME_OF_DAY, is_date
from tsjax.io.tables._headings import REMARK, is_unit, name_and_unit, names_time, split_words
from tsjax.io.tables._numbers import (
    MISSING,
    NOT_A_NUMBER,
    UNIT,
    are_in_groups,
    is_missing,
    is_number,
    join_groups,
)

_DELIMITERS = ("\t", ";", "|", ",", None)
_COMMENT = r'^\s*"?(?:#+|%|//)'
_SCALES = r"\[[^\]]*\([^\]]*\]\S*"
# Among spaces, a cell is quoted, or a date with its time, or a word with the unit after it.
_CELL = (
    r'"(?:[^"]|"")*"|\d+[-/.]\w+[-/.]\d+ +\d+:\S+(?: [AP]M| UTC)?|(?i:date +time)(?-u:\b)|'
    rf"[-+−.\d]\S* (?:{UNIT})(?-u:\b)|(?:{_SCALES}|\S+)(?:\s+(?:\[[^\](]*\]|\([^)]*\)))?"
)
# A counter prints these among its readings.
_STATISTIC = (
    r'(?i)^[\s"]*(n|count|samples|mean|avg|average|median|std|s\.?dev|sigma|rms|jitter|max|min|range|'
    r'p-?p|pk-pk|allan|adev)(imum|_?dev)?\b[\pL .()]*[:=\s]+[-+]?[\d.,]+(e[-+]?\d+)? ?\pL*[\s",;]*$'
)
_OPENS = re.compile(r'(^|[,;\s|])"(?![,;\t|])([^"]|"")*$')
_STARTS_A_ROW = re.compile(r"([^,;\t|]*[,;\t|])?[-+\d.,:/TeE ]{4,}([,;\t|\"]|$)")
_HALF_WIDTH = [*"０１２３４５６７８９．－＋／：（）［］"], [*"0123456789.-+/:()[]"]
# The layout shows in so many lines at the end, so many at the start, and so many cells of each.
_SAMPLE, _TOP, _WIDE = 40, 1000, 50


def read_columns(text: str, decimal: str | None) -> list[Column]:
    lines = _list_lines(text)
    is_comment = lines["text"].str.contains(_COMMENT)
    comments, lines = lines.filter(is_comment), lines.filter(~is_comment)
    lines = _join_digits(lines, comments, decimal)
    is_statistic = lines["text"].str.contains(_STATISTIC)
    statistics, lines = lines.filter(is_statistic), lines.filter(~is_statistic)

    delimiter = _find_delimiter(lines["text"])
    rows = _split(lines["text"].head(_TOP), delimiter)
    start = _find_start(rows.list.head(_WIDE).to_list())
    above = [
        row for row in rows.head(start).to_list() if not re.fullmatch("[-=:+ ]*", "".join(row))
    ]
    body = _find_body(lines, start, delimiter)
    first = body["number"][0]
    if len(among := statistics.filter(statistics["number"] > first)):
        warn(f"{len(among)} lines such as {among['text'][0]!r} are statistics, and are left out.")

    rows = _split(body["text"], delimiter)
    if len(rows) == 1 and not above and _is_answer(cells := rows[0].to_list()):
        rows = pl.Series([[cell] for cell in cells if cell])
        body = body[[0] * len(rows)]
    remarks = comments.filter(comments["number"] < first)["text"]
    headings = _find_headings(above, remarks, delimiter, int(rows.list.len().to_numpy().max()))
    columns = _cut_columns(rows, body, headings, delimiter is None, text.endswith("\n"))
    usual = "," if delimiter == ";" else None
    marks = [decimal] * len(columns) if decimal else choose_marks(columns, usual)
    columns = [dataclasses.replace(c, mark=mark) for c, mark in zip(columns, marks, strict=True)]
    return _attach_units(columns)


def _list_lines(text: str) -> pl.DataFrame:
    """The `number` and the `text` of those that are not empty."""
    # SCPI may put the length of an answer before it.
    text = re.sub(r"\A#[1-9]\d+(?=[+-]\d\.)", "", text)
    lines = pl.Series("text", text.split("\n"))
    if not text.isascii():
        lines = lines.str.replace_many(*_HALF_WIDTH)
    if '"' in text:
        lines = _unfold_quotes(lines)
    if "#" in text:
        # A spreadsheet's errors begin like comments. A comment may end a row.
        lines = lines.str.replace_all(r"#(?:N/?[AV]\b|[A-Z/0]+[!?])", "NaN")
        lines = lines.str.replace(r'^(\s*\d[^"]*?)\s#(?:\D.*)?$', "$1")
    return lines.to_frame().with_row_index("number", 1).filter(lines.str.contains(r'[^\s,;|"]'))


def _unfold_quotes(lines: pl.Series) -> pl.Series:
    """A quoted cell of several lines goes into the first. Stray quotes have rows between them."""
    odd = (lines.str.count_matches('"', literal=True) % 2 == 1).arg_true()
    unfolded: dict[int, str] = {}
    for first, last in itertools.pairwise(odd):
        cell = lines[first : last + 1].to_list()
        opens = first not in unfolded and _OPENS.search(cell[0]) and not re.match(_COMMENT, cell[0])
        inside = "\n".join(cell[1:]).rpartition('"')[0].split("\n")
        if opens and not any(map(_STARTS_A_ROW.match, inside)):
            unfolded |= {first: " ".join(cell)} | dict.fromkeys(range(first + 1, last + 1), "")
    return lines.scatter(list(unfolded), list(unfolded.values())) if unfolded else lines


def _join_digits(lines: pl.DataFrame, comments: pl.DataFrame, decimal: str | None) -> pl.DataFrame:
    """A counter shows its digits in groups, with what could be a delimiter between them."""
    top = pl.concat([comments.head(_SAMPLE), lines.head(_SAMPLE)]).sort("number")["text"]
    heading = next((line for line in top[::-1] if not re.search(r"(?<![\w.])\d", line)), "")
    if not are_in_groups(heading, lines["text"][len(lines) > 1 :].tail(_SAMPLE).to_list(), decimal):
        return lines
    return lines.with_columns(pl.Series("text", map(join_groups, lines["text"])))


def _split(lines: pl.Series, delimiter: str | None) -> pl.Series:
    """The list of each line's cells."""
    is_quoted, cell = lines.str.contains('"', literal=True).any(), pl.element()
    if delimiter is None:
        rows = lines.str.extract_all(_CELL)
    elif is_quoted:
        rows = (lines + delimiter).str.extract_all(
            rf'(?: *"(?:[^"]|"")*" *|[^{delimiter}]*)[{delimiter}]'
        )
        cell = cell.str.strip_suffix(delimiter)
    else:
        rows = lines.str.split(delimiter)
    if is_quoted:
        cell = cell.str.strip_chars()
        inner = cell.str.slice(1).str.strip_suffix('"').str.replace_all('""', '"', literal=True)
        cell = pl.when(cell.str.contains('^".*"$')).then(inner).otherwise(cell)
    is_bare = not is_quoted and (delimiter is None or not lines.str.contains(r"\s").any())
    return rows if is_bare else rows.list.eval(cell.str.strip_chars())


def _find_delimiter(lines: pl.Series) -> str | None:
    """The one that makes the most lines into rows of values."""
    sample = lines.tail(_SAMPLE)
    texts = sample.to_list()

    def fit(delimiter: str | None) -> float:
        having = [line for line in texts if delimiter is None or delimiter in line]
        rows = _split(pl.Series(having), delimiter).list.head(_WIDE).to_list() if having else []
        return sum(1.0 if _is_data(row) else 0.4 * _is_row(row) for row in rows)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    # Spaces would also split what tabs do, and take commas for decimal marks.
    best = next((d for d in _DELIMITERS if fits[d] > max(fits.values()) / 2), None)
    if best == "\t" and len({line.count("\t") for line in texts}) > 1:
        is_aligned = fits[None] and _split(sample[1:], None).list.len().n_unique() == 1
        return None if is_aligned else best
    if best == "," and lines[1:].str.contains(r"^\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*$").all():
        # One column with decimal commas, unless a heading or a time column says otherwise.
        counts = lines.str.split(",").list.first().is_unique().all()
        return best if (counts if _is_data(lines[0].split(",")) else "," in lines[0]) else ";"
    return best


def _find_start(rows: list[list[str]]) -> int:
    """The first row of readings. A year or a date in a title is none, if headings are to come."""

    def is_title(i: int) -> bool:
        return any(
            sum(map(bool, row)) > 1 and not _is_row(row) and row not in rows[:i] and _is_row(after)
            for row, after in itertools.pairwise(rows[i + 1 : i + 8])
            if not any(map(is_number, row))
        )

    start = next((i for i, row in enumerate(rows) if _is_row(row) and not is_title(i)), None)
    if start is None:
        raise InputError(
            "it holds no readings in a known format, and is no table with a column for each clock."
        )
    # A row with no sound time would pass for headings, but for its reading.
    while start and len(row := rows[start - 1]) == len(rows[start]) > 2:
        pairs = zip(row, rows[start], strict=True)
        if not any(all(is_number(cell) and not cell.isdigit() for cell in pair) for pair in pairs):
            break
        start -= 1
    return start


def _is_data(row: list[str]) -> bool:
    words = [c for c in row if not (is_number(c) or is_missing(c) or TIME_OF_DAY.fullmatch(c))]
    if not words:
        return any(is_number(cell) or re.fullmatch(NOT_A_NUMBER, cell) for cell in row)
    return len(words) == 1 < len(row) and is_date(words[0])


def _is_row(row: list[str]) -> bool:
    """Readings, even with a remark or a damaged cell: those must not pass for headings."""
    if _is_data(row):
        return True
    values = [is_number(cell) or is_date(cell) for cell in row]
    telling = sum(value and not cell.isdigit() for cell, value in zip(row, values, strict=True))
    # A name may come first.
    named = all(values[1:]) and (telling or any(re.fullmatch(r"[56]\d{4}", cell) for cell in row))
    return len(row) > 1 and bool(values[0] or named or 2 * telling >= len(row))


def _find_body(lines: pl.DataFrame, start: int, delimiter: str | None) -> pl.DataFrame:
    """Without headings that come again, and without words at the end."""
    above, body = lines["text"].head(start).str.strip_chars().to_list(), lines[start:]
    if above:
        body = body.filter(~body["text"].str.strip_chars().is_in(above))
    for last in _split(body["text"][1:].tail(_SAMPLE), delimiter).list.head(_WIDE).to_list()[::-1]:
        if any(is_number(cell) or is_date(cell) or is_missing(cell) for cell in last if cell):
            break
        warn(f"Line {body['number'][-1]} holds no number, and is left out.")
        body = body.head(-1)
    return body


def _is_answer(row: list[str]) -> bool:
    """Whether a lone row is an instrument's answer, with one reading after another."""
    return len(row) >= 10 and all(re.search(r"\d[eE][+-]\d", cell) for cell in row[:-1])


def _find_headings(
    above: list[list[str]], comments: pl.Series, delimiter: str | None, width: int
) -> list[str] | None:
    # `numpy.savetxt` writes the headings as a comment. A title may stand above that.
    last = _split(comments.tail(1).str.replace(_COMMENT, ""), delimiter).to_list()
    if last and len(last[0]) == width and (not above or _tells(last[0]) > _tells(above[-1])):
        return last[0]
    if not above:
        # Such a heading gives the sign, so it counts wherever it stands.
        scales = re.search(r"(?i)\[[^\]]*(UTC|TAI)[^\]]*[-−–][^\]]*\](/\w+)?", "\n".join(comments))
        return ["", scales[0]] if scales and width == 2 else None
    headings = above[-1]
    units = [cell.strip("[]()") for cell in headings]
    if len(above) > 1 and all(map(is_unit, filter(None, units))):
        units = [""] * (len(above[-2]) - len(units)) + units
        pairs = zip(above[-2], units, strict=False)
        headings = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    if width == 1 and delimiter is None:
        return [" ".join(headings)]
    is_title = width > 2 and headings[0] and not any(headings[1:])
    return None if is_title else headings


def _tells(headings: list[str]) -> bool:
    return any(names_time(split_words(text)) or name_and_unit(text)[1] for text in headings)


def _cut_columns(
    rows: pl.Series, lines: pl.DataFrame, headings: list[str] | None, spaced: bool, ended: bool
) -> list[Column]:
    """Those that have a heading or a cell. `ended` says whether the last line has its end."""

    def refuse(row: int, cause: object) -> InputError:
        return bad_line(lines["number"][row], lines["text"][row], cause)

    def cut(j: int) -> Column:
        heading = None if headings is None else headings[j] if j < len(headings) else ""
        if headings and j == len(headings) - 1 and REMARK.search(headings[j]):
            return Column(heading, j, rows.list.slice(j).list.join(" ").str.strip_chars(), refuse)
        return Column(heading, j, rows.list.get(j, null_on_oob=True).fill_null(""), refuse)

    lengths = rows.list.len().to_numpy()
    has_remarks = headings and REMARK.search(headings[-1])
    width = max(len(headings or ()), 0 if has_remarks else int(lengths.max()))
    check_clocks(width - 1)
    if width * len(rows) > 2 * limits.CELLS + lengths.sum():
        raise refuse(int(lengths.argmax()), "it has far more cells than the other rows")
    columns = list(map(cut, range(width)))
    filled = [column for column in columns if column.cells[0] or (column.cells != "").any()]
    if headings is not None and filled[-1].place >= len(headings):
        row = int((filled[-1].cells != "").to_numpy().argmax())
        raise refuse(row, f"there are more cells than the headings {headings}")

    # A delimiter at the end of some lines adds no column, and a row need have no remark.
    needed = (columns if spaced else filled)[::-1] if lengths.min() < width else []
    width = next((column.place + 1 for column in needed if not column.is_text()), 0)
    if len(short := np.flatnonzero(lengths < width)):
        row = int(short[0 if spaced else -1])
        if spaced and headings is None and 2 * len(short) > len(rows):
            raise refuse(int(lengths.argmax()), "it has more cells than most rows")
        if spaced or (row == len(rows) - 1 and not ended):
            cause = f"it has {lengths[row]} cells of {width}. Write NaN for a missing reading"
            raise refuse(row, cause)
        first = lines["number"][int(short[0])]
        warn(
            f"{len(short)} rows, from line {first}, end early. Their last clocks count as missing."
        )
    places = {column.place for column in filled}
    return [column for column in columns if column.heading or column.place in places]


def _attach_units(columns: list[Column]) -> list[Column]:
    """A column of units is that of the nearest numbers."""
    units = [c for c in columns if c.matches(f"{UNIT}|{MISSING}") and c.texts]
    kept = {column.place: column for column in columns if column not in units}
    numeric = [
        j for j, c in kept.items() if units and is_number(c.cells[0]) | is_missing(c.cells[0])
    ]
    for column in units if numeric else ():
        j = min(numeric, key=lambda j: (j == 0, abs(j - column.place), j))
        cells = kept[j].cells
        both = cells.str.contains(r"\d$") & column.cells.is_in(column.texts)
        kept[j] = dataclasses.replace(kept[j], cells=(cells + column.cells).zip_with(both, cells))
    return list(kept.values()) if numeric else columns
