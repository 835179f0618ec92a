"""From the text of a table to its headings and cells."""

import csv
import itertools
import re
from collections.abc import Callable

from tsjax._base.errors import InputError, warn
from tsjax.io._samples import bad_line, check_clocks
from tsjax.io.tables import _readouts
from tsjax.io.tables._dates import TIME_OF_DAY, is_date
from tsjax.io.tables._numbers import is_missing, is_number
from tsjax.io.tables._sheet import Sheet

COMMENT = re.compile(r"""\s*"?(#(?!N/?[AV]\b|[A-Z/0]+[!?])|%|//)""")
# A unit in brackets belongs to the word before it, unlike a heading such as [UTC-UTC(k)].
_SCALES = r"\[[^\]]*(?:UTC|TAI)[^\]]*[-−–][^\]]*\]"
_WORDS = re.compile(rf'"[^"]*"|(?:{_SCALES}\S*|\S+)(?:\s+(?:(?!{_SCALES})\[[^\]]*\]|\([^)]*\)))?')
_DATE_AND_TIME = re.compile(r"(\d+[-/.]\w+[-/.]\d+ +\d+:\S+( [AP]M| UTC)?|(?i:\bdate +time\b))")
_DELIMITERS = ("\t", ";", "|", ",", None)
_HALF_WIDTH = str.maketrans("０１２３４５６７８９．－＋／：（）［］", "0123456789.-+/:()[]")
_MJD = re.compile(r"[56]\d{4}")
_SAMPLE = 40


def read_sheet(text: str, is_unit: Callable[[str], bool], decimal: str | None) -> Sheet:
    # SCPI may put the length of an answer before it.
    text = re.sub(r"\A#[1-9]\d+(?=[+-]\d\.)", "", text)
    text = text if text.isascii() else text.translate(_HALF_WIDTH)
    numbered = [(i, line) for i, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(i, line) for i, line in numbered if not COMMENT.match(line)]
    texts, every = ([line for _, line in some] for some in (lines, numbered))
    texts, with_units = _as_plain_cells(texts, every, decimal)
    delimiter = _delimiter(texts)
    rows = [_split(line, delimiter) for line in texts]
    start = next((i for i, row in enumerate(rows) if _is_row(row) and not _is_title(rows, i)), None)
    if start is None:
        raise InputError(
            "it holds no readings in a known format, and is no table with a column for each clock."
        )
    while start and _is_damaged_row(rows[start - 1], rows[start]):
        start -= 1
    above = [row for row in rows[:start] if not re.fullmatch(r"[-=:+ ]*", "".join(row))]
    comments = [line for i, line in numbered if i < lines[start][0] and COMMENT.match(line)]
    body = [
        (line, row)
        for line, row in zip(lines[start:], rows[start:], strict=True)
        if row not in above
    ]
    while not any(
        _is_amount(cell) or is_date(cell) or is_missing(cell) for cell in body[-1][1] if cell
    ):
        warn(f"Line {body.pop()[0][0]} holds no number, and is left out.")
    lines, rows = [line for line, _ in body], [row for _, row in body]
    if len(rows) == 1 and not above and _is_answer(rows[0]):
        rows = [[cell] for cell in rows[0] if cell]
        lines *= len(rows)
    width = max(map(len, rows))
    check_clocks(width - 1)
    headings = _headings(above, comments, delimiter, width, is_unit)
    width = width if headings is None else max(width, len(headings))
    _check_widths(rows, lines, width, delimiter, ended=text.endswith("\n"))
    columns = [[row[j] if j < len(row) else "" for row in rows] for j in range(width)]
    if headings is not None:
        if any(any(column) for column in columns[len(headings) :]):
            longest = max(range(len(rows)), key=lambda i: len("".join(rows[i][len(headings) :])))
            raise bad_line(*lines[longest], f"there are more cells than the headings {headings}")
        headings += [""] * (width - len(headings))
    kept = [j for j in range(width) if any(columns[j]) or (headings and headings[j])]
    named, cells = headings and [headings[j] for j in kept], [columns[j] for j in kept]
    return _readouts.take_units(Sheet(named, cells, lines, delimiter, kept), with_units)


def _as_plain_cells(
    lines: list[str], every: list[str], decimal: str | None
) -> tuple[list[str], bool]:
    """With a counter's digits and its unit in one word; and whether the cells have units. `every`
    line has the comments too."""
    last = lines[len(lines) > 1 :][-_SAMPLE:]
    heading = next((line for line in every[:_SAMPLE][::-1] if _has_words(line)), "")
    if _readouts.are_in_groups(heading, last, decimal):
        lines = list(map(_readouts.ungrouped, lines))
    if with_units := _readouts.have_units(last):
        lines = list(map(_readouts.with_units_attached, lines))
    return lines, with_units


def _split(line: str, delimiter: str | None) -> list[str]:
    if "#" in line and line.lstrip()[0].isdigit():
        line = re.split(r"\s#(?!N/?[AV]|[A-Z/0]+[!?])", line)[0]
    if delimiter is None:
        if '"' not in line and (":" in line or "me" in line.lower()):
            line = _DATE_AND_TIME.sub(r'"\1"', line)
        if '"' not in line and "[" not in line and "(" not in line:
            return line.split()
        return [word.strip('"') for word in _WORDS.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the line {line[:60]!r} cannot be split into cells: {error}.") from None
    return [cell.strip() for cell in cells]


def _has_words(line: str) -> bool:
    return not any(map(_is_amount, re.split(r'[\s,;|"]+', _readouts.with_units_attached(line))))


def _is_answer(row: list[str]) -> bool:
    """Whether a lone row is an instrument's answer, with one reading after another."""
    return len(row) >= _SAMPLE // 4 and all(re.search(r"\d[eE][+-]\d", cell) for cell in row[:-1])


def _is_amount(cell: str) -> bool:
    """A number, perhaps with its unit."""
    return is_number(cell) or _readouts.in_base_unit(cell)[1] is not None


def _is_value(cell: str) -> bool:
    return _is_amount(cell) or is_missing(cell) or bool(TIME_OF_DAY.fullmatch(cell))


def _is_data(row: list[str]) -> bool:
    words = [cell for cell in row if not _is_value(cell)]
    if not words:
        return any(map(_is_amount, row))
    return len(words) == 1 < len(row) and _is_dated(words[0])


def _is_dated(cell: str) -> bool:
    return len(cell) < 40 and is_date(cell)


def _is_row(row: list[str]) -> bool:
    """Readings, even with a remark or a damaged cell: those must not pass for headings."""
    if _is_data(row):
        return True
    telling = sum(_is_dated(cell) or (_is_amount(cell) and not cell.isdigit()) for cell in row)
    timed = _is_amount(row[0]) or _is_dated(row[0])
    # A name may come first.
    rest = all(_is_amount(cell) or _is_dated(cell) for cell in row[1:])
    mostly = 2 * telling >= len(row) or (rest and (telling > 0 or any(map(_MJD.fullmatch, row))))
    return len(row) > 1 and (timed or mostly)


def _is_damaged_row(row: list[str], after: list[str]) -> bool:
    """One with a name and no sound time would pass for headings, but for its reading."""
    ends = row[-1], after[-1]
    return len(row) == len(after) > 2 and all(is_number(x) and not x.isdigit() for x in ends)


def _is_title(rows: list[list[str]], i: int) -> bool:
    """Whether the headings are still to come, so that a year or a date here is no reading."""
    return any(
        sum(map(bool, row)) > 1 and not _is_row(row) and row not in rows[:i] and _is_row(after)
        for row, after in itertools.pairwise(rows[i + 1 : i + 8])
        if not any(map(_is_amount, row))
    )


def _fit(row: list[str]) -> float:
    return 1.0 if _is_data(row) else 0.4 * _is_row(row)


def _delimiter(lines: list[str]) -> str | None:
    """The one that makes the most lines into rows of values."""
    sample = lines[-_SAMPLE:]
    fits = {
        delimiter: sum(
            _fit(_split(line, delimiter))
            for line in sample
            if delimiter is None or delimiter in line
        )
        for delimiter in _DELIMITERS
    }
    # Spaces would also split what tabs do, and take commas for decimal marks.
    best = next((d for d in _DELIMITERS if fits[d] > max(fits.values()) / 2), None)
    if (
        best == "\t"
        and fits[None]
        and any("\t\t" in line or " " in line.strip() for line in sample)
    ):
        aligned = len({len(line.split()) for line in sample[1:]}) == 1
        uneven = len({line.count("\t") for line in sample}) > 1
        return None if aligned and uneven else best
    if best == "," and all(
        re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", line) for line in lines[1:]
    ):
        # One column with decimal commas, unless a heading or a time column says otherwise.
        firsts = [line.split(",")[0] for line in lines]
        timed = (
            len(set(firsts)) == len(firsts) if _is_data(_split(lines[0], ",")) else "," in lines[0]
        )
        return best if timed else ";"
    return best


def _headings(
    above: list[list[str]],
    comments: list[str],
    delimiter: str | None,
    width: int,
    is_unit: Callable[[str], bool],
) -> list[str] | None:
    if not above:
        # `numpy.savetxt` writes the headings as a comment.
        words = _split(COMMENT.sub("", comments[-1], 1).lstrip("#"), delimiter) if comments else []
        if len(words) != width and width == 2:
            # Such a heading gives the sign, so it counts wherever it stands.
            scales = re.search(rf"{_SCALES}(/\w+)?", "\n".join(comments))
            return scales and ["", scales[0]]
        return words if len(words) == width else None
    headings = above[-1]
    if (
        len(above) > 1
        and any(headings)
        and all(is_unit(cell.strip("[]()")) for cell in headings if cell)
    ):
        units = [cell.strip("[]()") for cell in headings]
        units = [""] * (len(above[-2]) - len(units)) + units
        headings = [
            f"{name} [{unit}]" if unit else name
            for name, unit in zip(above[-2], units, strict=False)
        ]
    if width == 1 and delimiter is None:
        return [" ".join(headings)]
    if width > 2 and sum(map(bool, headings)) == 1 and headings[0]:
        return None
    return list(headings)


def _check_widths(
    rows: list[list[str]],
    lines: list[tuple[int, str]],
    width: int,
    delimiter: str | None,
    ended: bool,
) -> None:
    if delimiter is not None and min(map(len, rows)) < width:
        # A delimiter at the end of the headings, or of some rows, adds no column.
        width = max(max((j + 1 for j, cell in enumerate(row) if cell), default=0) for row in rows)
    short = [i for i, row in enumerate(rows) if len(row) < width]
    if short and (delimiter is None or (short[-1] == len(rows) - 1 and not ended)):
        i = short[0 if delimiter is None else -1]
        raise bad_line(
            *lines[i], f"it has {len(rows[i])} cells of {width}. Write NaN for a missing reading"
        )
    if short:
        warn(
            f"{len(short)} rows, from line {lines[short[0]][0]}, end early. Their last clocks "
            "count as missing."
        )
