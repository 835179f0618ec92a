"""CSV and JSON that keep every digit, and in which a name stays text."""

import csv
import io
import json
import math
import re
import types
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

# What goes into a JSON file as it stands. The code itself passes typed results.
Json: TypeAlias = Mapping[str, object]
_FORMULA = r"[=+\-@\t\r']"
# It stands for a carriage return while a file is parsed. No decoded text can hold it.
_RETURN = "\ud800"


def as_text(name: str) -> str:
    """A leading quote keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if re.match(_FORMULA, name) else name


def from_text(cell: str) -> str:
    return re.sub(f"^'(?={_FORMULA})", "", cell)


def encode_rows(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """NaN is an empty cell. Text is marked as UTF-8 where a spreadsheet would need that."""
    lines: list[str] = []
    # The writer quotes only what holds a character of its own line end.
    writer = csv.writer(types.SimpleNamespace(write=lines.append), lineterminator="\r\n")
    for row in (headings, *rows):
        writer.writerow(as_text(x) if isinstance(x, str) else x if x == x else None for x in row)
    text = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def encode_series(
    mjd: Float[np.ndarray, " epochs"],
    names: Sequence[str],
    values: Float[np.ndarray, "epochs series"],
) -> bytes:
    rows = np.column_stack([mjd, values]).tolist()
    numbers = "".join(",".join(map(repr, row)) + "\n" for row in rows)
    return encode_rows(["mjd", *names], []) + numbers.replace("nan", "").encode()


def read_series(path: Path) -> tuple[list[str], Float[np.ndarray, "epochs columns"]]:
    """The headings and the numbers of such a file. `ValueError` if a cell holds anything else."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        headings = [from_text(cell) for cell in next(csv.reader(file), [])]
        lines = re.sub(r",(?=[,\r\n]|\Z)", ",nan", file.read()).splitlines()
    if not any(lines):
        return headings, np.empty((0, len(headings)))
    return headings, np.loadtxt(lines, delimiter=",", comments=None, quotechar='"', ndmin=2)


def read_rows(path: Path) -> list[list[str]]:
    """Whatever `encode_rows` has written, in any release: cells of any length, and with returns."""
    text = path.read_bytes().decode("utf-8-sig")
    if text.partition("\n")[0].endswith("\r"):
        text = text.replace("\r\n", "\n")
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        rows = csv.reader(io.StringIO(text.replace("\r", _RETURN), newline="\n"))
        return [[from_text(cell.replace(_RETURN, "\r")) for cell in row] for row in rows]
    finally:
        csv.field_size_limit(limit)


def make_plain(value: Any) -> Any:
    """Lists, dicts and plain values, with `None` for what is not a finite number."""
    value = value.tolist() if hasattr(value, "tolist") else value
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, Mapping):
        return {key: make_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [make_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def format_json(summary: Json) -> str:
    return json.dumps(make_plain(summary), indent=2, default=str) + "\n"
