"""tempo2 clock files: a line `# A B`, then rows of an MJD and B − A in seconds."""

import dataclasses
import itertools
import math
import re
import warnings

import numpy as np
from jaxtyping import Bool, Float

from tsjax._units import DAY
from tsjax.io._samples import Collector, Samples, bad_line

_SCALE = r"([A-Za-z][\w-]*\([^\s)]+\)\S*|[A-Z][A-Z0-9_-]+)"
_HEADING = re.compile(rf"#[ \t]*(?!MJD|TIME|DATE){_SCALE}[ \t]+{_SCALE}([ \t]+\d+)?[ \t]*\n")
_ROWS = re.compile(r"([ \t]*(#.*)?\n)*[ \t]*-?\d+\.?\d*[ \t]+[-+.\d]")


def recognises(text: str) -> bool:
    heading = _HEADING.match(text)
    return heading is not None and _ROWS.match(text, heading.end()) is not None


def parse(text: str) -> Samples:
    clock, reference = text[1 : text.index("\n")].split()[:2]
    found = Collector()
    for number, line in enumerate(text.split("\n"), 1):
        if not (fields := line.partition("#")[0].upper().replace("D", "E").split()):
            continue
        try:
            if len(fields) < 2 or not math.isfinite(mjd := float(fields[0])):
                raise ValueError("a row needs an MJD and a value")
            found.add(clock, mjd * DAY, -float(fields[1]))
        except ValueError as error:
            raise bad_line(number, line, error) from None
    samples = found.samples(reference=reference)
    if (void := _placeholders(samples.value)).any():
        warnings.warn(f"{void.sum()} zeros are placeholders, and count as missing.", stacklevel=2)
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
