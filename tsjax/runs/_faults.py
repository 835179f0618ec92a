"""What the ledger says of the readings that go out: their steps, and those that are not true."""

import numpy as np
from jaxtyping import Bool

from tsjax.io import LedgerEntry, Record
from tsjax.runs._ledger import STEPS, Ledger, dropped, epoch_at, in_force, with_jumps_of, with_sizes
from tsjax.runs._run import Run, summary_of


def steps_of(run: Run, record: Record) -> Ledger:
    """Those of phase and of rate, with the jumps that `record` declares. One of unknown size has
    not `began`."""
    steps = [e for e in with_jumps_of(_with_cleaned(run), record) if e.kind in STEPS[:2]]
    # A jump that both a file and the operator declare is the operator's.
    declared = {(e.clock, epoch_at(run.mjd, e.onset)) for e in steps if e.origin == "declared"}
    return [
        step
        for step in steps
        if step.origin != "file" or (step.clock, epoch_at(run.mjd, step.onset)) not in declared
    ]


def kept_out(
    run: Run, record: Record, kind: str, least: float = 0.0
) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings of `record` that the run found frozen, or outliers of this `least` size."""
    large = [e for e in _with_cleaned(run) if e.size is None or abs(e.size) >= least]
    out = dropped(large, record, kind)
    if kind == "frozen":
        # The run gives a first repeat the benefit of the doubt, which the next ones have settled.
        repeats = np.diff(record.readings, axis=0, prepend=np.nan) == 0
        out[:-1] |= out[1:] & repeats[1:] & repeats[:-1]
    return out & np.isfinite(record.readings)


def _with_cleaned(run: Run) -> Ledger:
    """The ledger, and the faults that `clean` took out before the run saw them."""
    removed = summary_of(run).setup.measurement.removed
    cleaned = (LedgerEntry(clock, kind, mjd, mjd, size) for mjd, clock, kind, size in removed)
    return in_force(run.ledger) + [with_sizes(entry, run.dt) for entry in cleaned]
