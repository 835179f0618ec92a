"""Tables under a header of their own: Stable32's, and the receiver clocks of a PPP program."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax.io._source import Source
from tsjax.io.tables._headings import METRES, UNITS
from tsjax.io.tables._numbers import read_number

_END = re.compile(r"^(?:(#\s*Header End)|.*END OF HEADER).*(?:\s*\*)?", re.I | re.M)


class Header(NamedTuple):
    """In all but a plain table, a zero is a gap."""

    format: str = "table"
    multiplier: float = 1.0
    station: str = ""


def take_header(source: Source) -> tuple[Source, Header]:
    """With its lines blank, and with what it says among the options."""
    text, path, options = source
    end = _END.search(text[:20000])
    if end is None and source.ending not in (".phd", ".frd"):
        return source, Header()
    top = text[: 0 if end is None else end.end()]
    body = "\n" * top.count("\n") + text[len(top) :]
    if end and not end[1]:
        # Each line has its label at the right, as in RINEX.
        stated = re.search(r"(?:CLOCK|CLK|BIAS)[^(\n]*\((\w+)\)", top, re.I)
        station = re.search(r"^(\S+)\s+STATION\s*$", top, re.I | re.M)
        unit = stated and stated[1].lower()
        unit = "m" if unit in METRES.keys() - {"km"} else unit if unit in UNITS else options.unit
        header = Header("PPP clocks", station=station[1].upper() if station else "")
        return Source(body, path, dataclasses.replace(options, unit=unit)), header
    keys = {key.lower(): x for key, x in re.findall(r"^[# ]*(\w+)\s*:\s*(.*?)\s*$", top, re.M)}
    kind = keys.get("type", "frequency" if source.ending == ".frd" else "phase").lower()
    options = dataclasses.replace(
        options,
        dt=options.dt or _read_key(keys, "tau"),
        frequency=options.frequency or kind.startswith("freq"),
    )
    return Source(body, path, options), Header("Stable32", _read_key(keys, "multiplier") or 1.0)


def _read_key(keys: dict[str, str], key: str) -> float | None:
    if (number := read_number(keys.get(key, ""))) is None:
        raise InputError(f"its {key}, {keys[key]!r}, is not a number.")
    return None if number.digits == "nan" else float(number.digits)


def leave_out_zeros(values: np.ndarray, name: str, keep_ends: bool) -> np.ndarray:
    gaps = values == 0
    gaps[[0, -1]] &= not keep_ends
    if gaps.any():
        warn(f"{gaps.sum()} zeros of {name} are gaps in this format.")
    return np.where(gaps, np.nan, values)
