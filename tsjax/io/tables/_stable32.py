"""What makes a table one of Stable32's data files: a header, or the ending .phd or .frd."""

import dataclasses
import re

import numpy as np

from tsjax._base.errors import warn
from tsjax.io._source import Source
from tsjax.io.tables import _numbers


def as_table(source: Source) -> tuple[Source, float | None]:
    """With the header applied and blanked; and the multiplier, or `None` for any other table."""
    text, path, options = source
    end = re.search(r"^#\s*Header End.*$", text[:20000], re.I | re.M)
    if end is None and source.ending not in (".phd", ".frd"):
        return source, None
    start = 0 if end is None else end.end()
    keys = re.findall(r"^[# ]*(\w+)\s*:\s*(.*?)\s*$", text[:start], re.M)
    header = {key.lower(): value for key, value in keys}
    tau, multiplier = (
        float(_numbers.plain(header.get(key, ""), ".")) for key in ("tau", "multiplier")
    )
    kind = header.get("type", "frequency" if source.ending == ".frd" else "phase").lower()
    options = dataclasses.replace(
        options,
        dt=options.dt or (None if np.isnan(tau) else tau),
        frequency=options.frequency or kind.startswith("freq"),
    )
    blank = "\n" * text.count("\n", 0, start)
    return Source(blank + text[start:], path, options), 1.0 if np.isnan(multiplier) else multiplier


def without_zeros(values: np.ndarray, name: str, frequency: bool) -> np.ndarray:
    """A zero is a gap, except as the first or the last phase."""
    gaps = values == 0
    if not frequency:
        gaps[[0, -1]] = False
    if gaps.any():
        warn(f"{gaps.sum()} zeros of {name} are gaps, as in Stable32.")
    return np.where(gaps, np.nan, values)
