"""Steps that may be none, or other clocks'. Readings show only how the clocks differ."""

from typing import Any

from tsjax._base.words import listed
from tsjax.io import LedgerEntry
from tsjax.runs._ledger import RATE_STEPS, Ledger, epoch_at
from tsjax.runs._tables import Tables

# A step is a clock's own if that is ten times as likely as all others together.
_OWN = 0.9
# Steps are alike if their sizes are within this factor. With this much of the weight, the clocks
# that have them are no clear minority: the rest have at most twice as much.
_ALIKE, _NO_MINORITY = 2.0, 1 / 3
NO_STEP = "It may be no step: its size is within twice its error."
_AMBIGUOUS = "The blame is ambiguous"


def find_doubts(tables: Tables, ledger: Ledger) -> dict[LedgerEntry, str]:
    """For each detected step of frequency or drift that is in doubt, a sentence that says why."""
    steps: Any = [e for e in ledger if e.kind in RATE_STEPS and e.origin == "detected"]
    # A step of phase shows whose the fault is.
    restarts = {(entry.clock, entry.began) for entry in ledger if entry.phase}
    steps, reasons = [step for step in steps if (step.clock, step.began) not in restarts], {}
    for step in steps:
        names = {other.clock for other in steps if _alike(step, other)} | {step.clock}
        before = tables.weights[max(epoch_at(tables.mjd, step.onset) - 1, 0)]
        weight = sum(before[tables.names.index(name)] for name in names)
        if abs(step.size) < 2 * (step.error or 0):
            reasons[step] = NO_STEP
        elif len(names) > 1 and weight >= _NO_MINORITY:
            others = listed(sorted(names - {step.clock}))
            reasons[step] = f"{_AMBIGUOUS}: {others} did the same, or the rest did the opposite."
        elif step.blame is not None and step.blame < _OWN:
            reasons[step] = f"{_AMBIGUOUS}: the chance that it is this clock's is {step.blame:.0%}."
    return reasons


def _alike(a: Any, b: Any) -> bool:
    together = max(a.onset, b.onset) <= min(a.known, b.known)
    similar = _ALIKE * a.size * b.size > max(a.size**2, b.size**2)
    return bool(a.kind == b.kind and together and similar)
