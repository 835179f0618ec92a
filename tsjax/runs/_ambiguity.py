"""Steps that may be none, or other clocks'. Readings show only how the clocks differ."""

import numpy as np

from tsjax._base.words import listed
from tsjax.runs._past import Past
from tsjax.runs._tables import RATE_STEPS, Entry, Tables

# A step is a clock's own if that is ten times as likely as all others together.
_OWN = 0.9
# Steps are alike if their sizes are within this factor. With this much of the weight, the clocks
# that have them are no clear minority: the rest have at most twice as much.
_ALIKE, _NO_MINORITY = 2.0, 1 / 3
_AMBIGUOUS = "The blame is ambiguous"


def ambiguities(tables: Tables, past: Past) -> dict[Entry, str]:
    """For each step of frequency or of drift that is in doubt, a sentence that says why."""
    steps = [entry for entry in tables.events if entry.event in RATE_STEPS]
    found = dict(zip(steps, tables.mjd[past.decided(steps, tables.mjd)].tolist(), strict=True))
    certainties = {step[:3]: (step.error, step.blame) for step in past.steps}

    def alike(a: Entry, b: Entry) -> bool:
        together = max(a.mjd, b.mjd) <= min(found[a], found[b])
        similar = _ALIKE * a.size * b.size > max(a.size**2, b.size**2)
        return a.event == b.event and together and similar

    reasons = {}
    for step in steps:
        names = {other.clock for other in steps if alike(step, other)} | {step.clock}
        before = tables.weights[max(int(np.searchsorted(tables.mjd, step.mjd)) - 1, 0)]
        weight = sum(before[tables.names.index(name)] for name in names)
        error, blame = certainties.get(step[:3], (0.0, 1.0))
        if abs(step.size) < 2 * error:
            reasons[step] = "It may be no step: its size is within twice its error."
        elif len(names) > 1 and weight >= _NO_MINORITY:
            others = listed(sorted(names - {step.clock}))
            reasons[step] = f"{_AMBIGUOUS}: {others} did the same, or the rest did the opposite."
        elif blame < _OWN:
            reasons[step] = f"{_AMBIGUOUS}: the chance that it is this clock's is {blame:.0%}."
    return reasons
