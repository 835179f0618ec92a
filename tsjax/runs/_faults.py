"""What the ledger says of the readings that go out: their steps, and those that are not true."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.units import DAY
from tsjax.io import Record
from tsjax.runs._ambiguity import ambiguities
from tsjax.runs._declarations import with_measured_steps
from tsjax.runs._ledger import LedgerEntry, dropped, entered, epoch_at
from tsjax.runs._run import Run, summary_of

_SENT = "phase_step", "frequency_step"


class Step(NamedTuple):
    """Of phase or of frequency, with the date at which it truly began."""

    clock: str
    kind: str
    mjd: float
    known: float
    # As it was declared, or else the best estimate. `None` if there is none.
    size: float | None
    # Why it may be no step of this clock.
    doubt: str | None = None


def steps_of(run: Run, record: Record, measured: Collection[str] = ()) -> list[Step]:
    """Those that the operator, the run's files or `record` declare. Of the clocks that are to be
    `measured`, also those that the guard or cleaning has found."""
    doubts, steps = ambiguities(run, run.ledger) if measured else {}, []
    wanted = [
        e for e in run.ledger if e.kind in _SENT and (e.origin != "detected" or e.clock in measured)
    ]
    for entry in wanted:
        declared = entry.origin != "detected"
        mjd, size = (entry.onset, entry.size) if declared else _best_estimate(run, entry)
        steps.append(Step(str(entry.clock), entry.kind, mjd, entry.known, size, doubts.get(entry)))
    for mjd, clock, kind, size in summary_of(run).setup.measurement.removed:
        if clock in measured and kind in _SENT:
            steps.append(Step(clock, kind, _start(run, kind, mjd), mjd, size))
    known = {(step.clock, step.mjd) for step in steps}
    unknown = (jump for jump in record.discontinuities if jump[::-1] not in known)
    steps += [Step(clock, "phase_step", mjd, mjd, None) for mjd, clock in unknown]
    return sorted(_once(run, steps), key=lambda step: (step.mjd, step.clock))


def kept_out(
    run: Run, record: Record, kind: str, least: float = 0.0
) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings of `record` that the run found frozen, or outliers of this `least` size."""
    removed = summary_of(run).setup.measurement.removed
    ledger = run.ledger + [LedgerEntry(f.clock, f.event, f.mjd, f.mjd, f.size) for f in removed]
    out = dropped([e for e in ledger if e.size is None or abs(e.size) >= least], record, kind)
    if kind == "frozen":
        # The run gives a first repeat the benefit of the doubt, which the next ones have settled.
        repeats = np.diff(record.readings, axis=0, prepend=np.nan) == 0
        out[:-1] |= out[1:] & repeats[1:] & repeats[:-1]
    return out & np.isfinite(record.readings)


def _start(run: Run, kind: str, first_shown: float) -> float:
    """A new rate has acted since the epoch before the first reading that shows it."""
    return first_shown - (kind == "frequency_step") * run.dt / DAY


def _best_estimate(run: Run, step: LedgerEntry) -> tuple[float, float | None]:
    """The guard's, unless the readings on both sides of the step now give a better one."""
    start = _start(run, step.kind, step.onset)
    if step.kind == "phase_step":
        return start, step.size
    unknown = step._replace(onset=start, size=None, error=None, origin="declared")
    others = [e for e in run.ledger if e.origin == "detected" or e.size is not None]
    # The others keep their sizes, as if those had been declared.
    fixed = [
        e if e.origin == "detected" else e._replace(origin="declared", error=None)
        for e in others
        if e != step
    ]
    ledger = with_measured_steps(entered(fixed, [unknown]), run, run.clocks)
    again = next(entry for entry in ledger if entry.key == unknown.key)
    better = again.error is not None and again.error < (step.error or np.inf)
    return start, again.size if better else step.size


def _once(run: Run, steps: list[Step]) -> list[Step]:
    """A jump that both a file and the operator declare is the operator's."""
    given = {(e.clock, e.kind, e.onset) for e in run.ledger if e.origin == "declared"}
    epochs = {(clock, kind, epoch_at(run.mjd, mjd)) for clock, kind, mjd in given}
    return [
        step
        for step in steps
        if step[:3] in given or (step.clock, step.kind, epoch_at(run.mjd, step.mjd)) not in epochs
    ]
