"""RTKLIB's solution status. A `$CLK` row has the GPS week, the time of week, the kind of solution,
the receiver, and then its clock against GPS time in nanoseconds."""

import math
import re

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, GPS_EPOCH
from tsjax.io._file_names import date_in
from tsjax.io._samples import Collector, Samples
from tsjax.io._source import Source

_FIELDS = 9


def recognises(source: Source) -> bool:
    return any(
        re.match(r"\$(POS|CLK|VELACC|SAT),\d+,\d+\.\d+,", line) for line in source.head()[:20]
    )


def parse(source: Source) -> Samples:
    found, name = Collector(), date_in(source.path)[1] or "rover"
    with source.reading() as lines:
        for line in lines:
            if not line.lstrip().startswith("$CLK"):
                continue
            if len(fields := line.split(",")) < _FIELDS:
                raise InputError("the row is cut short")
            week, solution, receiver = (int(fields[k]) for k in (1, 3, 4))
            time, bias = (GPS_EPOCH + 7 * week) * DAY + float(fields[2]), float(fields[5])
            # With no solution, or in a mode that does not estimate the clock, it writes zero.
            value = bias / 1e9 if solution and bias else math.nan
            found.add(name if receiver == 1 else f"{name} base", time, value)
    if not any(map(math.isfinite, found.value)):
        raise InputError("it is a solution status of RTKLIB, but no $CLK row has a clock.")
    about = {"format": "RTKLIB status", "unit": "ns", "time_system": "GPS"}
    return found.samples(reference="GPS time", **about)
