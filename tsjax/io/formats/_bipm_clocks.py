"""A laboratory's clock file for the BIPM: UTC(k) − clock, in nanoseconds, and its steps."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._entry import LedgerEntry
from tsjax.io._samples import REVERSED, Collector, Samples, bad_line
from tsjax.io._source import Source

# Of the values and of the steps of phase, in seconds.
BIPM_RESOLUTION = 1e-10
_NUMBER = r"[+-]?\d*\.\d+"
_READING = rf"\s+(\d{{7}})(?:\s+({_NUMBER}|[+-]?\d{{1,6}})(?!\S))?"
# Any other line is a title or a remark.
_DATED = re.compile(r"\s*[\d+-]\S*(\s+[\d+-]|\s*$)")
_ROW = re.compile(rf"\s*(\d{{5}})\s+(\d{{5}})((?:{_READING})+)\s*")
_STEP = re.compile(
    rf"\s*(\d{{5}}\.\d*)\s+(\d{{7}})\s+({_NUMBER})\s+({_NUMBER})\s+[A-Za-z]\w{{0,3}}\s+\d{{5}}\s*"
)


def recognises(source: Source) -> bool:
    """By the codes of the laboratory and its clocks, which a table's numbers would not repeat."""
    lines = [line for line in source.head() if _DATED.match(line) and not _STEP.fullmatch(line)][
        :12
    ]
    codes = [row[2] for line in lines if (row := _ROW.fullmatch(line)) and "." in line]
    return 2 * len(codes) > len(lines) and 2 * codes.count(codes[0]) >= len(codes)


def parse(source: Source) -> Samples:
    found, laboratory, jumps = Collector(), None, []
    for number, line in source.lines():
        if step := _STEP.fullmatch(line):
            warn(
                f"The file declares a step of {step[2]} at MJD {step[1]}: {step[3]} ns, and "
                f"{step[4]} ns a day. The readings stay as written, and no term spans it."
            )
            jumps.append((float(step[1]) * DAY, step[2]))
            continue
        if not _DATED.match(line) and not re.search(r"\d{5}\s+\d{7}\s", line):
            continue
        if not (row := _ROW.fullmatch(line)):
            raise bad_line(number, line, "this is neither a row of clocks nor a step")
        if (laboratory := laboratory or row[2]) != row[2]:
            raise bad_line(number, line, f"the rows before are of the laboratory {laboratory}")
        readings = re.findall(_READING, row[3])
        if len({"." in value for _, value in readings if value}) > 1:
            raise bad_line(number, line, "a value has lost its decimals")
        for clock, value in readings:
            found.add(clock, int(row[1]) * DAY, -float(f"{value}e-9") if value else math.nan)
    if (
        _DATED.match(line)
        and not source.text.endswith("\n")
        and not re.search(r"(\.\d+|\s\d{5})\s*$", source.text[-80:])
    ):
        raise bad_line(number, line, "the file seems to end in the middle of a row")
    about = {"format": "BIPM clock file", "unit": "ns", "sign": REVERSED, "time_system": "UTC"}
    return found.samples(reference=f"UTC({laboratory})", discontinuities=tuple(jumps), **about)


def format_bipm(
    lab: str,
    acronym: str,
    days: np.ndarray,
    codes: Mapping[str, str],
    readings: np.ndarray,
    steps: Sequence[LedgerEntry],
) -> str:
    """For `readings` of each clock minus UTC(k), on these `days`. `codes` are by name."""

    def field(nanoseconds: float, decimals: int, code: str) -> str:
        if len(text := f"{nanoseconds:z9.{decimals}f}") > 9:
            raise InputError(f"{text} ns, of the clock {code}, is too wide for the BIPM's columns.")
        return text

    lines = []
    for day, row in zip(days, -1e9 * readings, strict=True):
        cells = [
            f"{code} {field(x, 1, code)}"
            for code, x in zip(codes.values(), row, strict=True)
            if x == x
        ]
        lines += [
            " ".join([f"{day:5.0f}", lab, *cells[k : k + 5]]) for k in range(0, len(cells), 5)
        ]
    for step in steps:
        mjd, code, frequency = step.began or step.onset, codes[str(step.clock)], step.rate or 0.0
        # A step applies to the dates strictly before its own, so its date is rounded up. The phase
        # that a new rate has gained by then goes into the step of phase.
        date = math.ceil(100 * mjd - 1e-5) / 100
        phase = (step.phase or 0.0) + frequency * (date - mjd) * DAY
        sizes = f"{field(1e9 * phase, 1, code)} {field(1e9 * DAY * frequency, 3, code)}"
        lines.append(f"{date:8.2f} {code} {sizes}    {acronym:<4} {lab}")
    return "".join(line + "\n" for line in lines)
