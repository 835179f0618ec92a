"""Section 1 of the BIPM's Circular T: UTC − UTC(k), in nanoseconds, every five days."""

import re

from tsjax._units import DAY
from tsjax.io._samples import Collector, Samples, bad_line

_HEADING = re.compile(r"\s*MJD(\s+\d{5})+\b")
_LABORATORY = re.compile(r"([A-Z][A-Z0-9]*)\s*\(")
_SECTION = re.compile(r"\s*(\d) - \w")
_WIDTH = 9


def recognises(text: str) -> bool:
    return re.search(r"Laboratory k\s+\[UTC-UTC\(k\)\]", text[:20000]) is not None


def parse(text: str) -> Samples:
    found, columns = Collector(), list[tuple[int, float]]()
    lines, inside = text.split("\n"), True
    for number, line in enumerate(lines, 1):
        if section := _SECTION.match(line):
            inside, columns = section[1] == "1", []
        elif inside and _HEADING.match(line):
            columns = [(mjd.end(), int(mjd[0]) * DAY) for mjd in re.finditer(r"\b\d{5}\b", line)]
        elif columns and (laboratory := _LABORATORY.match(line)):
            for end, time in columns:
                if (cell := line[end - _WIDTH : end].strip()) in ("", "-"):
                    continue
                if (
                    not re.fullmatch(r"[+-]?\d*\.\d", cell)
                    or line[end : end + 1].isdigit()
                    or line[end - 1 : end] != cell[-1]
                ):
                    raise bad_line(
                        number, line, f"{cell!r} does not end under MJD {time / DAY:.0f}"
                    )
                found.add(laboratory[1], time, -float(f"{cell}e-9"))
    return found.samples(reference="UTC", dt=5 * DAY)
