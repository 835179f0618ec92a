"""The BIPM's weekly bulletin of rapid UTC: UTCr − UTC(k), in nanoseconds, every day."""

import re

from tsjax._base.units import DAY
from tsjax.io._samples import REVERSED, Samples
from tsjax.io._source import Source
from tsjax.io.formats._circular_t import bulletin


def recognises(source: Source) -> bool:
    return re.search(r"Laboratory\s+k\s+\[UTCr-UTC\(k\)\]", source.text[:20000]) is not None


def parse(source: Source) -> Samples:
    return bulletin(source).samples(
        reference="UTCr", dt=DAY, format="rapid UTC", unit="ns", sign=REVERSED, time_system="UTC"
    )
