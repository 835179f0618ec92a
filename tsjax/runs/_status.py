"""How a run stands now, and what should wake somebody."""

from typing import NamedTuple

import numpy as np

from tsjax._base.units import DAY
from tsjax._base.words import listed
from tsjax.engine import standing_of
from tsjax.runs._ambiguity import ambiguities
from tsjax.runs._operation import Scale, frozen
from tsjax.runs._summary import Assessment
from tsjax.runs._tables import Entry, readings_of

# A clock is silent after missing so many of its readings, and frozen after repeating so many.
_IN_A_ROW = 3
# The words for each kind of step, with the factor and the format of its size.
_STEPS = {
    "phase_step": ("stepped in phase by {} ns", 1e9, "+.3g"),
    "frequency_step": ("stepped in frequency by {}", 1, "+.2g"),
    "drift_step": ("changed its drift by {} a day", DAY, "+.2g"),
}


class Alarm(NamedTuple):
    """Something that the last extension found, or that still holds.

    Attributes:
        clock: its name, or `None` for the whole ensemble.
        kind: `"phase_step"`, `"frequency_step"`, `"drift_step"`, `"noisy"`, `"silent"`,
            `"frozen"`, `"too_few_clocks"` or `"unstable"`.
        mjd: when it began.
        message: the same in words.
    """

    clock: str | None
    kind: str
    mjd: float
    message: str


class ClockStatus(NamedTuple):
    """One clock at the last epoch.

    Attributes:
        name: of the clock.
        state: `"in use"`, `"noisy"`, `"settling"` while its rate is learnt, `"on probation"`
            after a large step, `"missed"` for a short gap, `"silent"` or `"frozen"`.
        weight: its share of the last step.
    """

    name: str
    state: str
    weight: float


class Status(NamedTuple):
    """How a run stands at its last epoch. All is well if there are no alarms.

    Attributes:
        mjd: the date of that epoch.
        alarms: those of the whole ensemble first.
        clocks: in the order of the run.
        events: the rows of events.csv that the last extension added; of a new run, its last day.
    """

    mjd: float
    alarms: list[Alarm]
    clocks: list[ClockStatus]
    events: list[Entry]


def status_of(scale: Scale, assessment: Assessment) -> Status:
    tables, setup = scale.tables, scale.setup
    mjd, readings, events = tables.mjd, readings_of(tables), _news(scale)
    stuck = frozen(readings, setup) & (not setup.measurement.integrated)
    suspects, noise = standing_of(scale.state, len(tables.names))
    alarms, clocks = [], []
    for i, name in enumerate(tables.names):
        read, weight = np.flatnonzero(np.isfinite(readings[:, i])), float(tables.weights[-1, i])
        if not len(read):
            clocks.append(ClockStatus(name, "silent", weight))
            continue
        pace = np.median(np.diff(read[-100:])) if len(read) > 1 else 1
        moved = read[~stuck[read, i]][-1]
        if len(mjd) - 1 - read[-1] >= _IN_A_ROW * pace:
            state, since, words = "silent", mjd[read[-1]], "has given no reading"
        elif np.sum(read > moved) >= _IN_A_ROW:
            state, since, words = "frozen", mjd[moved], "has read the same"
        elif noise[i]:
            changes = (e.mjd for e in tables.events if (e.clock, e.event) == (name, "noise_change"))
            state, since = "noisy", max(changes, default=mjd[-1])
            words = f"has been {noise[i]:.1f} times as noisy as its model"
        else:
            idle = "missed" if read[-1] < len(mjd) - pace else "settling"
            used = tables.weights[read[-1], i] != 0 and idle != "missed"
            clocks.append(
                ClockStatus(
                    name, "on probation" if suspects[i] else "in use" if used else idle, weight
                )
            )
            continue
        alarms.append(Alarm(name, state, float(since), f"{name} {words} since MJD {since:.10g}."))
        clocks.append(ClockStatus(name, state, weight))

    alarms += _of_steps([entry for entry in events if entry.event in _STEPS], scale)
    return Status(float(mjd[-1]), _of_the_ensemble(alarms, clocks, assessment), clocks, events)


def _of_steps(steps: list[Entry], scale: Scale) -> list[Alarm]:
    errors = {step[:3]: step.error for step in scale.past.steps}
    alarms, doubts = [], ambiguities(scale.tables, scale.past)
    for step in steps:
        words, factor, style = _STEPS[step.event]
        size, error = format(factor * step.size, style), errors.get(step[:3])
        size += f" ± {factor * error:.1g}" if error else ""
        message = f"{step.clock} {words.format(size)} at MJD {step.mjd:.10g}."
        message += f" {doubts[step]}" if step in doubts else ""
        alarms.append(Alarm(step.clock, step.event, step.mjd, message))
    return alarms


def _news(scale: Scale) -> list[Entry]:
    tables, since = scale.tables, scale.setup.earlier_epochs
    since = len(tables.mjd) - max(round(DAY / tables.dt), 1) if since is None else since
    decided = scale.past.decided(tables.events, tables.mjd)
    return [entry for entry, epoch in zip(tables.events, decided, strict=True) if epoch >= since]


def _of_the_ensemble(
    alarms: list[Alarm], clocks: list[ClockStatus], assessment: Assessment
) -> list[Alarm]:
    """`alarms`, after those that are no one clock's."""
    now, first = assessment.mjd[-1], []
    stuck = [alarm for alarm in alarms if alarm.kind == "frozen"]
    if len(stuck) > 1 and 2 * len(stuck) >= len(clocks) - 1:
        since, names = min(alarm.mjd for alarm in stuck), listed(str(a.clock) for a in stuck)
        words = f"{names} have all read the same since MJD {since:.10g}. Check the comparator."
        first.append(Alarm(None, "frozen", since, words))
        alarms = [alarm for alarm in alarms if alarm not in stuck]
    # Of fewer than three clocks, the guard cannot tell which is at fault.
    left = sum(clock.state not in ("silent", "frozen") for clock in clocks)
    if left < min(3, len(clocks)) and not first:
        first.append(
            Alarm(None, "too_few_clocks", now, f"Only {left} of {len(clocks)} clocks are left.")
        )
    own = assessment.own_stability
    if own is not None and (words := own.discord(assessment.epochs, assessment.dt) or ""):
        first.append(Alarm(None, "unstable", now, words))
    return first + alarms
