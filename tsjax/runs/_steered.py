"""Clocks that start on standby. One that is steered would take the scale along with it."""

import fnmatch
import re
from collections.abc import Sequence

from tsjax._base.errors import warn
from tsjax._base.words import listed
from tsjax.io import LedgerEntry
from tsjax.runs._ledger import Ledger
from tsjax.runs._options import ScaleOptions

_UTC_K = re.compile(r"UTC(?: ?\((\w+)\).*|[ _-](\w+)|k)?", re.IGNORECASE)
# With fewer other clocks, the steered ones are the ensemble.
_FEWEST_FREE = 2


def is_utc_k(name: str) -> bool:
    return _UTC_K.fullmatch(name) is not None


def laboratory_of(name: str) -> str | None:
    """The k of a name such as UTC(k), in capitals."""
    match = _UTC_K.fullmatch(name)
    return match[match.lastindex].upper() if match and match.lastindex else None


def put_on_standby(
    known: Sequence[str], new: Sequence[str], options: ScaleOptions, mjd: float
) -> Ledger:
    """The entries for those `new` clocks that the `options` name, or else that are called like
    UTC(k). They hold from the date `mjd`."""
    if options.standby is not None:
        globs, note = options.standby or (), "from its start"
        chosen = [n for n in new if any(n == g or fnmatch.fnmatchcase(n, g) for g in globs)]
    else:
        free = sum(not is_utc_k(name) for name in (*known, *new))
        chosen, note = [n for n in new if is_utc_k(n) and free >= _FEWEST_FREE], "named like UTC(k)"
        if chosen:
            warn(f"By its name, {listed(chosen)} is steered. It is on standby, with no weight.")
    return [LedgerEntry(n, "standby", mjd, mjd, origin="declared", note=note) for n in chosen]
