"""tempo2 clock files: a line `# A B`, then rows of an MJD and B − A in seconds."""

import dataclasses
import itertools
import math
import re

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._samples import REVERSED, Collector, Samples, bad_line
from tsjax.io._source import Source
from tsjax.io.tables._times import names_time

_SCALE = r"([A-Za-z][\w-]*\([^\s)]+\)\S*|[A-Z][A-Z0-9_-]+)"
_HEADING = re.compile(rf"#[ \t]*(?!MJD|TIME|DATE){_SCALE}[ \t]+{_SCALE}([ \t]+[\d.]+)?[ \t]*\n")
# In a file that ends in .clk, any two names will do, and a third word.
_LOOSE = re.compile(r"#[ \t]*(\S+)[ \t]+([^\s\[(]\S*)([ \t]+\S+)?[ \t]*\n")
# Rows beyond these dates only mark the ends of a file.
_FIRST, _LAST = 10_000, 99_000
_ROWS = re.compile(r"([ \t]*(#.*)?\n)*[ \t]*-?\d+\.?\d*[ \t]+[-+.\d]")


def recognises(source: Source) -> bool:
    text = source.text[:200_000].lstrip()
    heading = (_LOOSE if source.ending == ".clk" else _HEADING).match(text)
    if heading is None or names_time(heading[1]):
        return False
    return _ROWS.match(text, heading.end()) is not None


def parse(source: Source) -> Samples:
    clock, reference = source.head()[0].strip()[1:].split()[:2]
    found, rows = Collector(), []
    for number, line in source.lines():
        if not (fields := line.partition("#")[0].upper().replace("D", "E").split()):
            continue
        try:
            if len(fields) < 2 or not math.isfinite(mjd := float(fields[0])):
                raise InputError("a row needs an MJD and a value")
            rows.append((mjd, float(fields[1])))
        except ValueError as error:
            raise bad_line(number, line, error) from None
    dated = any(_FIRST < mjd < _LAST for mjd, _ in rows)
    for mjd, value in rows:
        if mjd < _LAST and mjd != 0 and (mjd > _FIRST or not dated):
            found.add(clock, mjd * DAY, -value)
    samples = found.samples(reference=reference, format="tempo2", sign=REVERSED)
    if (void := _placeholders(samples.value)).any():
        warn(f"{void.sum()} zeros are placeholders, and count as missing.")
    return dataclasses.replace(samples, value=np.where(void, np.nan, samples.value))


def _placeholders(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Runs of zeros that the clock could not have reached from the values on either side."""
    void, real = np.zeros(len(values), bool), np.flatnonzero(values)
    if len(real) > 2:
        reach = 10 * np.nanmean(np.sort(np.abs(np.diff(values[real])))[: 1 + len(real) * 9 // 10])
        for before, after in itertools.pairwise([-1, *real, len(values)]):
            sides = [abs(values[i]) for i in (before, after) if 0 <= i < len(values)]
            void[before + 1 : after] = min(sides) > reach or after - before > 5
    return void
