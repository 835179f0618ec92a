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
    causes = {}
    for i in np.flatnonzero(read[SETTLE:].sum(axis=0) > _ENOUGH):
        edges = np.flatnonzero(np.diff(read[:, i], prepend=False, append=False))
        longest = np.max(edges[1::2] - edges[::2])
        if is_standard(clocks)[i]:
            if longest == 1:
                causes[clocks.names[i]] = "it is a standard, and never read at two epochs in a row"
        elif not weighted[SETTLE + 1 :, i].any():
            causes[clocks.names[i]] = (
                "the algorithm gives it none, or the guard keeps it out"
                if longest > SETTLE
                else f"it runs for {longest} epochs at most, and its rate needs more than {SETTLE} "
                "after a long gap. If it is a frequency standard, mark it with `standard`"
            )
    return causes


def warn_of_idle(causes: dict[str, str]) -> None:
    for name, cause in causes.items():
        warn(f"{printable(name)} never gets weight: {cause}.")
