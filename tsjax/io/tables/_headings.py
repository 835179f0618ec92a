"""What a heading says: a name, a unit, and perhaps a sign and a reference."""

import math
import re
from typing import NamedTuple

from tsjax.io.store._plain_text import from_text

# The power of ten of each unit of phase.
UNITS = {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9, "ps": -12, "fs": -15}
UNITS |= {f"{unit}ec": power for unit, power in UNITS.items()}
_PREFIXES = {"": 0, "milli": -3, "micro": -6, "nano": -9, "pico": -12}
UNITS |= {f"{prefix}second{s}": power for prefix, power in _PREFIXES.items() for s in ("", "s")}
# Of frequency: those of hertz, and those of a fraction.
HERTZ = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "millihertz": -3}
PARTS = {"ppm": -6, "ppb": -9, "ppt": -12}
# How many of each make a cycle.
ANGLES = dict.fromkeys(("cyc", "cycle", "cycles"), 1.0) | {"rad": 2 * math.pi, "deg": 360.0}
# GNSS receivers give their clock's bias as a range, beside positions in the same unit.
METRES = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0) | {"km": 1e3}
CLOCK_BIAS = re.compile(r"bias|clk|clock|offset|(?<![a-z])c?[ *·_]?dtr?(?![a-z])", re.I)
# Of what is no clock at all. A single letter in parentheses could be part of a name.
OTHER = {"v", "mv", "vpp", "db", "dbm", "mw", "ma", "°c", "degc", "%", "%rh", "hpa", "mbar", "pa"}
OTHER |= {"m/s", "ns/s"}
OTHER_IN_BRACKETS = {*OTHER, "a", "c", "k", "w"}
_SCALE = r"UTCr?|TAI"
_LOCAL = r"(?:UTC|TA)\s*\(\s*(?P<name>[^()]+?)\s*\)"
_AGAINST = {
    -1: re.compile(rf"\[?\s*(?P<scale>{_SCALE})\s*[-−–]\s*{_LOCAL}\s*\]?(?P<rest>.*)"),
    1: re.compile(
        rf"\[?\s*{_LOCAL}\s*[-−–]\s*(?P<scale>{_SCALE})\b(?!\s*\([A-Z])\s*\]?(?P<rest>.*)"
    ),
}
_UNIT_IN_HEADING = re.compile(r"(.*?)\s*(?:\[(.*)\]|\(([^()]*)\)|(?:[_/]|,? in |,? )\s*([^\W_]+))")


class Heading(NamedTuple):
    name: str
    unit: str | None
    sign: int = 1
    reference: str | None = None


def read_heading(text: str) -> Heading:
    """One such as `[UTC-UTC(k)]/ns` is that of the clock k against UTC, with its sign reversed."""
    for sign, form in _AGAINST.items():
        if match := form.fullmatch(text):
            rest, unit = name_and_unit("x" + match["rest"])
            if rest == "x":
                return Heading(match["name"], unit, sign, match["scale"])
    return Heading(*name_and_unit(text))


def name_and_unit(heading: str) -> tuple[str, str | None]:
    name, unit = heading, None
    if match := _UNIT_IN_HEADING.fullmatch(heading):
        stated = (match[2] or match[3] or match[4] or "").strip()
        # `UTC(MS)` and `CS_S` are names. Only brackets, or a space before, make capitals a unit.
        plain = not stated.isupper() or " (" in heading or stated in ("NS", "PS")
        in_words = match[3] is not None and plain and stated.lower() in (*ANGLES, *OTHER)
        of_frequency = stated.lower() in (*HERTZ, *PARTS)
        in_words |= stated in METRES and (match[3] is not None or bool(CLOCK_BIAS.search(match[1])))
        if match[2] is not None or of_frequency or in_words or (plain and stated.lower() in UNITS):
            # Case alone tells millihertz from megahertz.
            name, unit = match[1], "millihertz" if stated == "mHz" else stated.lower()
    return from_text(name), unit
