"""Comparators of the optical-link exchange format: data files in a folder `B-A`, and YAML."""

import contextlib
import math
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.io._samples import Samples, from_columns
from tsjax.io._source import Source
from tsjax.io._text import read_text

_TITLE = re.compile(r"^#\s*Data\s+for\s+(\S+-\S+)", re.M)
YAML = (".yml", ".yaml")
_LARGEST_YAML = 2**20


def recognises(source: Source) -> bool:
    return (
        bool(_TITLE.search(source.text[:2000]))
        or find_entry(source.path.absolute().parent) is not None
    )


def parse(source: Source) -> Samples:
    folder, title = source.path.absolute().parent, _TITLE.search(source.text[:2000])
    if (entry := find_entry(folder) or (title and find_entry(folder, title[1]))) is None:
        raise InputError(
            "it is a comparator's output, and no YAML file in its folder or above describes that."
        )
    factor, times, values = _factor(entry, source.options.nominal), [], []
    with source.reading() as lines:
        for line in lines:
            if not (fields := line.partition("#")[0].split()):
                continue
            if len(fields) < 3 or fields[2] not in ("0", "1", "2"):
                raise InputError("a row is an MJD, the output, and a flag of 0, 1 or 2")
            mjd, output = float(fields[0]), math.nan if fields[2] == "0" else float(fields[1])
            if not math.isfinite(mjd) or math.isinf(output * factor):
                raise InputError("a value is not finite")
            times.append(mjd * DAY)
            values.append(output * factor)
    time, (clock, _, reference) = np.array(times), entry["name"].partition("-")
    if len(time) > 1 and np.median(np.diff(time)) > 0.9:
        # The MJD has too few digits for a second.
        time = time[0].round() + np.rint(time - time[0])
    about = {"format": "optical link", "unit": "the comparator's", "time_system": "UTC"}
    return from_columns(
        time, {clock: np.array(values)}, reference=reference, frequency=True, **about
    )


def find_entry(folder: Path, name: str | None = None) -> dict[str, Any] | None:
    """What a YAML file in `folder`, or above it, says of the comparator of its name."""
    if "-" not in (name := name or folder.name):
        return None
    paths = (path for up in (folder, folder.parent) for end in YAML for path in up.glob(f"*{end}"))
    for path in paths:
        is_small = path.is_file() and path.stat().st_size <= _LARGEST_YAML
        if not (is_small and name in (text := read_text(path)) and "rhoBA" in text):
            continue
        import yaml

        try:
            entries = yaml.safe_load(text)
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(
                f"{path.name} is not plain YAML: {' '.join(str(error).split())}"
            ) from None
        for entry in entries if isinstance(entries, list) else [entries]:
            if isinstance(entry, dict) and entry.get("name") == name:
                return entry
    return None


def _factor(entry: dict[str, Any], nominal: float | None) -> float:
    """What turns the output into the fractional frequency of B against A."""
    if entry.get("nu0A") is None and nominal is None:
        raise InputError("its YAML file has no nu0A. Give that frequency with `nominal`.")

    def number(key: str) -> Decimal:
        value = nominal if key == "nu0A" and entry.get(key) is None else entry.get(key)
        with contextlib.suppress(ArithmeticError):
            if isinstance(value, str | int | float) and 1e-99 < abs(Decimal(str(value))) < 1e99:
                return Decimal(str(value))
        raise InputError(f"its YAML file needs a number other than zero for {key}.")

    return float(number("sB") * number("denrhoBA") / (number("numrhoBA") * number("nu0A")))
