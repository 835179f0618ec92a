"""Durations, in seconds and in words."""

import math
import re

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0

_SECONDS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 1.0, "ms": 1e-3}


def parse_duration(text: str) -> float:
    """Seconds in `30s`, `5min`, `4h` or `5d`. A bare number is seconds."""
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(d|h|min|s|ms)?", text.strip())
    if match is None or not 0 < float(match[1]) < math.inf:
        raise ValueError(f"{text!r} is not a positive duration. Write it as 30s, 5min, 4h or 5d.")
    return float(match[1]) * _SECONDS[match[2] or "s"]


def format_duration(seconds: float) -> str:
    """A duration to four digits, in the largest unit that it fills."""
    unit = next((unit for unit, size in _SECONDS.items() if seconds >= size), "ms")
    return f"{float(f'{seconds / _SECONDS[unit]:.4g}'):g} {unit}"
