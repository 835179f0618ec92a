"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from tsjax._base.errors import InputError

_MISSING = re.compile(
    r"-*|[–—?.*]|#?n/?[av]|n\.a\.|[+-]?nan|<na>|\(?null\)?|none|nil|missing|\\n|#[a-z/0]+[!?]", re.I
)
_SPACES = str.maketrans(dict.fromkeys("\u00a0\u202f\u2009’'", " ") | {"−": "-", "–": "-"})
_NUMBER = re.compile(r"[+-]?(\d{1,3}( \d{3})+|\d*)[\d.,]*(?<=[\d.])([ed][+-]?\d+)?", re.I | re.A)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark} ]\d{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return (
        any(map(str.isdigit, cell))
        and _NUMBER.fullmatch(cell.translate(_SPACES).strip()) is not None
    )


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """The mark that the first cell able to tell shows."""
    doubtful = None
    for cell in cells:
        mark = max(".,", key=cell.rfind)
        if mark in cell and is_number(cell):
            if not _GROUPED[mark].fullmatch(cell):
                return mark
            doubtful = doubtful or (cell if mark == "," else None)
    if doubtful is not None and delimiter != ";":
        raise InputError(
            f"the comma in {doubtful!r} may mark decimals or thousands. "
            "Say which with `decimal=','` or `decimal='.'`"
        )
    return "." if doubtful is None else ","


def column_mark(cells: list[str], usual: str) -> str:
    """A spreadsheet writes a column that it took for text as it was, with the other mark alone."""
    other, text = "," if usual == "." else ".", "".join(cells)
    if usual in text or other not in text:
        return usual
    telling = (other in c and is_number(c) and not _GROUPED[other].fullmatch(c) for c in cells)
    return other if any(telling) else usual


def plain(cell: str, decimal: str) -> str:
    """The cell as Python reads numbers."""
    if is_missing(cell):
        return "nan"
    text, grouping = cell.translate(_SPACES).strip(), "," if decimal == "." else "."
    whole, mark, rest = text.partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "").replace(" ", "")
    if not is_number(text) or grouping in whole + rest or decimal in rest:
        raise InputError(
            f"{cell!r} is not a number with {decimal!r} for decimals, nor a missing value"
        )
    return (whole + "." * len(mark) + rest).lower().replace("d", "e")
