"""The BIPM's bulletins of UTC − UTC(k), in nanoseconds: section 1 of Circular T, for every fifth
day, and rapid UTC, for every day."""

import re
from collections.abc import Iterator

from tsjax._base.errors import warn
from tsjax._base.units import DAY
from tsjax.io._entry import EventRow
from tsjax.io._samples import REVERSED, Collector, Samples, bad_line, warn_of_jumps
from tsjax.io._source import Source
from tsjax.io.tables._headings import UNITS

_HEADING = re.compile(r"\s*MJD(\s+\d{5})+\b", re.I)
_LABORATORY = re.compile(r"\s*(?!UTC)([A-Z][A-Z0-9]*)\s*\(")
_SECTION = re.compile(r"\s*(\d) - \w")
_VALUE = re.compile(r"[+-]?(\d*\.\d|\d+)")
_WIDTH = 9
_TITLE = re.compile(r"Laboratory\s+k\s+\[UTC(r?)-UTC\(k\)\]", re.I)
# A note may go on in the next line, and may have several steps.
_NOTE = re.compile(
    r"time\s+steps?\s+of\s+\[?(UTCr?\s*-\s*)?UTC\s*\((\w+)\)((?:(?!UTC|\n\s*(?:\(\d|\n)).)*)",
    re.I | re.S,
)
_STEP = re.compile(
    r"((?:[-+] ?)?\d*\.?\d+)\s*([mµμun]?s|microseconds?)\b[^\d+-]*?MJD\s*(\d{5}(?:\.\d+)?)", re.I
)


def recognises(source: Source) -> bool:
    return _TITLE.search(source.text[:20000]) is not None


def parse(source: Source) -> Samples:
    is_rapid = any(_TITLE.findall(source.text[:20000])[:1])
    found = _read_rows(source)
    steps = {
        (step.mjd, step.clock): step for step in _read_steps(source) if step.clock in found.index
    }
    warn_of_jumps(jumps := [(mjd * DAY, name) for mjd, name in steps])
    return found.samples(
        reference="UTCr" if is_rapid else "UTC",
        dt=DAY if is_rapid else 5 * DAY,
        format="rapid UTC" if is_rapid else "Circular T",
        unit="ns",
        sign=REVERSED,
        time_system="UTC",
        discontinuities=tuple(jumps),
        steps=tuple(steps.values()),
    )


def _read_steps(source: Source) -> Iterator[EventRow]:
    """Of UTC(k), as the notes declare them. Some give the step of UTC − UTC(k) instead."""
    for reverse, name, note in _NOTE.findall(source.text.replace("−", "-")):
        for size, unit, mjd in _STEP.findall(note):
            seconds = float(f"{size.replace(' ', '')}e{UNITS[unit.lower()]}")
            yield EventRow(float(mjd), name.upper(), "phase_step", -seconds if reverse else seconds)


def _read_rows(source: Source) -> Collector:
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
