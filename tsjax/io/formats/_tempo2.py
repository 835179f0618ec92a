"""tempo2 clock files: a line `# A B`, then rows of an MJD and B − A in seconds."""

import dataclasses
import itertools
import math
import re

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._samples import REVERSED, Collector, Samples
from tsjax.io._source import Source
from tsjax.io.tables._headings import names_time, split_words

_HEADING = re.compile(r"#[ \t]*(\S+)[ \t]+([^\s\[(]\S*)([ \t]+\S+)?[ \t]*\n")
# Unless the file ends in .clk, it must name a time scale, and a third word must be a number.
_OF_SCALES = re.compile(
    r"#\s*((UTC|TA|TT)\(\S+\s+\S+|\S+\s+(UTC|TAI?|TT|GPS)\b\S*)(\s+[\d.]+)?\s*", re.I
)
# Rows beyond these dates only mark the ends of a file.
_FIRST, _LAST = 10_000, 99_000
_ROWS = re.compile(r"([ \t]*(#.*)?\n)*[ \t]*-?\d+\.?\d*[ \t]+[-+.\d]")


def recognises(source: Source) -> bool:
    text = source.text[:200_000].lstrip()
    heading = _HEADING.match(text)
    if heading is None or names_time(split_words(heading[1])):
        return False
    is_named = source.ending == ".clk" or _OF_SCALES.fullmatch(heading[0])
    return bool(is_named and _ROWS.match(text, heading.end()))


def parse(source: Source) -> Samples:
    clock, reference = source.head()[0].strip()[1:].split()[:2]
    found, rows = Collector(), []
    with source.reading() as lines:
        for line in lines:
            if not (fields := line.partition("#")[0].upper().replace("D", "E").split()):
                continue
            if len(fields) < 2 or not math.isfinite(mjd := float(fields[0])):
                raise InputError("a row needs an MJD and a value")
            rows.append((mjd, float(fields[1])))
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
