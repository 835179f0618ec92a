"""Clocks that are read and never count, and why. This runs on the host."""

import numpy as np
from jaxtyping import Bool

from tsjax._base.errors import warn
from tsjax._base.words import printable
from tsjax.clocks import Clocks, is_standard
from tsjax.engine._availability import SETTLE

# A clock that joins has weight after so many readings, and the guard may drop some more.
_ENOUGH = 3 * SETTLE // 2


def find_idle(
    clocks: Clocks,
    read: Bool[np.ndarray, "epochs clocks"],
    weighted: Bool[np.ndarray, "epochs clocks"],
) -> dict[str, str]:
    """The cause for each, by its name. At the start no rate is known, and every clock counts."""
    standard, causes = is_standard(clocks), {}
    suspects = standard | ~weighted[SETTLE + 1 :].any(axis=0)
    for i in np.flatnonzero(suspects):
        if read[SETTLE:, i].sum() > _ENOUGH and (cause := _explain(read[:, i], bool(standard[i]))):
            causes[clocks.names[i]] = cause
    return causes


def _explain(read: Bool[np.ndarray, " epochs"], standard: bool) -> str | None:
    edges = np.flatnonzero(np.diff(read, prepend=False, append=False))
    longest = np.max(edges[1::2] - edges[::2])
    if standard:
        return "it is a standard, and never read at two epochs in a row" if longest == 1 else None
    if longest > SETTLE:
        return "the algorithm gives it none, or the guard keeps it out"
    return (
        f"it runs for {longest} epochs at most, and its rate needs more than {SETTLE} after a long "
        "gap. If it is a frequency standard, mark it with `standard`"
    )


def warn_of_idle(causes: dict[str, str]) -> None:
    for name, cause in causes.items():
        warn(f"{printable(name)} never gets weight: {cause}.")
