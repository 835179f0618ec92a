"""What a heading says: a name, a unit, and perhaps a sign and a reference."""

import math
import re
from typing import NamedTuple

from tsjax._base.units import DAY, HOUR, MINUTE, UNIX_EPOCH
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
OTHER |= {"m/s", *(f"{unit}/{per}" for unit in UNITS for per in ("s", "h", "d", "day"))}
OTHER_IN_BRACKETS = {*OTHER, "a", "c", "k", "w"}
# Of a column of times: the seconds in each unit, and at its zero.
TIME_UNITS = {"mjd": (DAY, 0.0), "jd": (DAY, -2400000.5 * DAY), "unix": (1.0, UNIX_EPOCH * DAY)}
TIME_UNITS |= {"excel": (DAY, 15018 * DAY)}
TIME_UNITS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sod"), (1.0, 0.0))
TIME_UNITS |= dict.fromkeys(("min", "minute", "minutes"), (MINUTE, 0.0))
TIME_UNITS |= {"ms": (1e-3, 0.0), "us": (1e-6, 0.0), "ns": (1e-9, 0.0)}
TIME_UNITS |= dict.fromkeys(("h", "hour", "hours"), (HOUR, 0.0))
TIME_UNITS |= dict.fromkeys(("d", "day", "days"), (DAY, 0.0))
_TIME = {"time", "t", "date", "datetime", "epoch", "elapsed", "datum", "zeit", "时间", "日期"}
# A heading with one of these is a reading's, though it has the word time.
_OF_READING = {"error", "err", "offset", "difference", "diff", "interval", "deviation", "delay"}
_OF_READING |= {"residual", "ns", "ps", "us", "µs", "μs"}
REMARK = re.compile(r"^(remarks?|comments?|notes?|bemerkung(en)?|备注)$", re.I)
# A laboratory may be called MS, UA or OK.
LOCAL_SCALE = re.compile(r"\b(?:UTC|TA) ?\(\s*(?P<name>(?![np]s\))[^()]+?)\s*\)", re.I)
_SCALE, _LOCAL = r"(?P<scale>UTCr?|TAI)", LOCAL_SCALE.pattern
_AGAINST = {
    -1: re.compile(rf"\[?\s*{_SCALE}\s*[-−–]\s*{_LOCAL}\s*\]?(?P<rest>.*)", re.I),
    1: re.compile(rf"\[?\s*{_LOCAL}\s*[-−–]\s*(?!UTC\((?![np]s)){_SCALE}\s*\]?(?P<rest>.*)", re.I),
}
_UNIT_IN_HEADING = re.compile(
    r"(.*?)\s*(?:\[(.*)\]|\(([^()]*)\)|(?:[_/]|,? in |,? )\s*([^\W_]+|\w?[sm]/(?:[shd]|day)))", re.I
)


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
                return Heading(match["name"], unit, sign, match["scale"].upper().replace("R", "r"))
    return Heading(*name_and_unit(text))


def name_and_unit(heading: str) -> tuple[str, str | None]:
    match = _UNIT_IN_HEADING.fullmatch(heading)
    if match is None or (match[3] and re.search(r"\b(UTC|TA)\((?![np]s\))\w+\)$", heading, re.I)):
        return from_text(heading), None
    stated = (match[2] or match[3] or match[4] or "").strip()
    # Case alone tells millihertz from megahertz.
    unit = "millihertz" if stated == "mHz" else stated.lower()
    known = [*UNITS, *HERTZ, *PARTS, *(other for other in OTHER if "/" in other)]
    known += (
        [*ANGLES, *OTHER, *METRES] if match[3] else METRES if CLOCK_BIAS.search(match[1]) else []
    )
    if match[2] is None and unit not in known:
        return from_text(heading), None
    return from_text(match[1]), unit


def is_unit(word: str) -> bool:
    return word.lower() in (*UNITS, *TIME_UNITS, *HERTZ, *PARTS, *ANGLES, *OTHER, *METRES)


def split_words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", heading.lower())


def names_time(words: list[str]) -> bool:
    if words and (words[0] in ("timestamp", "unix", "unixtime") or words[:2] == ["time", "stamp"]):
        return True
    if not words or (_OF_READING & {*words} and "mjd" not in words):
        return False
    alone = len(words) == 1 and (len(words[0]) > 1 and words[0] in TIME_UNITS)
    return alone or words[0] in _TIME or "mjd" in words or words[-1] in ("time", "date")
