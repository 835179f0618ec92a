"""Names and numbers, for people to read."""

import collections
import fnmatch
import math
from collections.abc import Iterable, Sequence
from typing import Any

from tsjax._base.errors import InputError

# How a note of the fit begins, by which a run knows it.
NOT_INDEPENDENT = "The clocks are not independent"


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def recite(names: Iterable[str], most: int = 6) -> str:
    every = [printable(name) for name in names]
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def number(value: Any) -> str:
    return f"{float(value):.3e}" if value is not None and math.isfinite(value) else "-"


def with_error(value: float, error: float) -> str:
    """A figure near one, to the second digit of its error, but to five decimals at most."""
    if not math.isfinite(error):
        return f"{value:.3f}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 5) if error > 0 else 5
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def matches_any(name: str, patterns: Sequence[str] | None) -> bool:
    """Each pattern is a name or a glob."""
    return any(name == one or fnmatch.fnmatchcase(name, one) for one in patterns or ())


def matching(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """The names that match these names or globs, in the order of the patterns."""
    chosen: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not matches and pattern not in names:
            raise InputError(f"No clock matches {pattern!r}. The record has {recite(names, 30)}.")
        chosen += [pattern] if pattern in names else matches
    return list(dict.fromkeys(chosen))


def find_repeats(names: Sequence[str]) -> list[str]:
    return sorted(name for name, times in collections.Counter(names).items() if times > 1)
