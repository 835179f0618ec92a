"""Names and numbers, for people to read."""

import math
from collections.abc import Iterable
from typing import Any


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def listed(names: Iterable[str], most: int = 6) -> str:
    every = [printable(name) for name in names]
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def number(value: Any) -> str:
    return f"{float(value):.3e}" if value is not None and math.isfinite(value) else "-"
