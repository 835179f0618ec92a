"""Section 1 of the BIPM's Circular T: UTC − UTC(k), in nanoseconds, every five days."""

import re

from tsjax._base.errors import warn
from tsjax._base.units import DAY
from tsjax.io._samples import REVERSED, Collector, Samples, bad_line
from tsjax.io._source import Source

_HEADING = re.compile(r"\s*MJD(\s+\d{5})+\b")
_LABORATORY = re.compile(r"\s*([A-Z][A-Z0-9]*)\s*\(")
_SECTION = re.compile(r"\s*(\d) - \w")
_VALUE = re.compile(r"[+-]?(\d*\.\d|\d+)")
_WIDTH = 9


def recognises(source: Source) -> bool:
    return re.search(r"Laboratory k\s+\[UTC-UTC\(k\)\]", source.text[:20000]) is not None


def parse(source: Source) -> Samples:
    return bulletin(source).samples(
        reference="UTC",
        dt=5 * DAY,
        format="Circular T",
        unit="ns",
        sign=REVERSED,
        time_system="UTC",
    )


def bulletin(source: Source) -> Collector:
    """A row for each laboratory, whose values end where their MJDs end in the heading."""
    found, columns, inside = Collector(), list[tuple[int, float]](), True
    for number, line in source.lines():
        cells = [line[max(end - _WIDTH, 0) : end].strip() for end, _ in columns]
        if section := _SECTION.match(line):
            inside, columns = section[1] == "1", []
        elif inside and _HEADING.match(line):
            columns = [(mjd.end(), int(mjd[0]) * DAY) for mjd in re.finditer(r"\b\d{5}\b", line)]
        elif columns and (laboratory := _LABORATORY.match(line)):
            if re.search(r"[A-Z]\s*\(.*\d\.\d.*\d\.\d", line[columns[-1][0] :]):
                raise bad_line(number, line, "it runs into the next laboratory's row")
            for cell, (end, time) in zip(cells, columns, strict=True):
                if cell in ("", "-"):
                    continue
                aligned = line[end - 1 : end] == cell[-1] and line[end : end + 1] not in set(
                    "0123456789."
                )
                if not (_VALUE.fullmatch(cell) and aligned):
                    cause = f"{cell!r} is no value that ends under MJD {time / DAY:.0f}"
                    raise bad_line(number, line, cause)
                found.add(laboratory[1], time, -float(f"{cell}e-9"))
        elif columns and _has_values(line, cells):
            raise bad_line(
                number, line, "it has values, and no laboratory such as `AOS (Borowiec)`"
            )
    if not source.text.endswith("\n") and _LABORATORY.match(source.text.rpartition("\n")[2]):
        warn("The file ends within a row, and may be cut short.")
    return found


def _has_values(line: str, cells: list[str]) -> bool:
    """Under the dates or, if the row has shifted, side by side. A note has words between them."""
    aligned = sum("." in cell and bool(_VALUE.fullmatch(cell)) for cell in cells)
    return aligned > 1 or re.search(r"(\s{2,}[+-]?\d*\.\d){2}", line) is not None
