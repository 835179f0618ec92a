"""How a run stands now, and what should wake somebody."""

import numpy as np

from tsjax._base.units import DAY, format_date
from tsjax._base.words import listed
from tsjax.clocks import is_standard
from tsjax.engine import standing_of
from tsjax.io import LedgerEntry
from tsjax.runs._ambiguity import find_doubts
from tsjax.runs._declarations import out_of_service
from tsjax.runs._ledger import STEPS, dropped, epoch_at, events_of, of_clocks
from tsjax.runs._misdated import held_back_words
from tsjax.runs._scale import Scale
from tsjax.runs._summary import Assessment
from tsjax.runs._tables import record_of
from tsjax.runs._verdict import CRITICAL, NOTE, WARNING, Alarm, ClockStatus, Status, describe_fault

# A clock is silent after missing so many of its readings, and frozen after repeating so many.
_IN_A_ROW = 3
# A fault is harmless if it adds under so many seconds in a day, as near as any UTC(k) keeps to UTC.
_HARMLESS = 1e-9
# Of fewer clocks, the guard cannot tell which is at fault.
_FEWEST = 3
_DECLARED = "retired", "standby"
# The notes that hold for a while, and are not of one moment.
_LASTING = "noisy", "unstable", "too_few_clocks"


def status_of(scale: Scale, assessment: Assessment) -> Status:
    tables, record, news = scale.tables, record_of(scale.tables), _news(scale)
    declared = {kind: out_of_service(scale.ledger, record, kind) for kind in _DECLARED}
    stuck = dropped(scale.ledger, record, "frozen")
    suspects, noise = standing_of(scale.state, len(tables.names))
    alarms, clocks = [], []
    for i, name in enumerate(tables.names):
        state, alarm = next((kind for kind in _DECLARED if declared[kind][-1, i]), None), None
        if state is None and is_standard(scale.model)[i]:
            state = "standard"
        if state is None:
            alarm = _trouble(scale, name, record.readings[:, i], stuck[:, i], float(noise[i]))
            state = alarm.kind if alarm else _state(record.readings[:, i], tables.weights[:, i])
        if suspects[i] and state in ("in use", "settling", "missed"):
            state = "on probation"
        alarms += [alarm] if alarm else []
        clocks.append(ClockStatus(name, state, float(tables.weights[-1, i])))

    idle = declared["standby"] | declared["retired"]
    steps = [
        step
        for i, step in of_clocks(news, tables.names, *STEPS)
        if step.found and not step.is_echo
        if not idle[[epoch_at(tables.mjd, step.onset), -1], i].any()
    ]
    alarms = _of_the_ensemble(alarms + _of_steps(steps, scale), clocks, assessment)
    if held := scale.setup.held_back:
        alarms.insert(0, Alarm(None, "held_back", held[0], held_back_words(held)))
    old = [alarm for alarm in alarms if _is_old_note(alarm, scale)]
    alarms = [alarm for alarm in alarms if alarm not in old]
    return Status(float(tables.mjd[-1]), alarms, clocks, events_of(news, tables), old)


def list_notes(status: Status) -> tuple[tuple[str | None, str], ...]:
    """The clock and the kind of each lasting note, which will be no news tomorrow."""
    notes = (alarm for alarm in (*status.alarms, *status.old_notes) if alarm.severity == NOTE)
    return tuple((alarm.clock, alarm.kind) for alarm in notes if alarm.kind in _LASTING)


def _is_old_note(alarm: Alarm, scale: Scale) -> bool:
    if alarm.severity != NOTE or alarm.kind not in _LASTING:
        return False
    began_earlier = epoch_at(scale.tables.mjd, alarm.mjd) < _first_new_epoch(scale)
    return began_earlier or (alarm.clock, alarm.kind) in scale.setup.noted


def _pace(read: np.ndarray) -> float:
    """The usual steps from one reading to the next."""
    return float(np.median(np.diff(read[-100:]))) if len(read) > 1 else 1.0


def _trouble(
    scale: Scale, name: str, readings: np.ndarray, stuck: np.ndarray, noise: float
) -> Alarm | None:
    """What still holds of a clock: it is silent, frozen or noisy."""
    mjd, read = scale.tables.mjd, np.flatnonzero(np.isfinite(readings))
    if not len(read):
        return None
    moved = read[np.diff(readings[read], prepend=np.nan) != 0][-1]
    severity = WARNING
    if len(mjd) - 1 - read[-1] >= _IN_A_ROW * _pace(read):
        kind, since, words = "silent", mjd[read[-1]], "has given no reading"
    elif stuck[read[-1]] and np.sum(read > moved) >= _IN_A_ROW:
        kind, since, words = "frozen", mjd[moved], "has read the same"
    elif noise:
        changes = (e.onset for e in scale.ledger if (e.clock, e.kind) == (name, "noise_change"))
        kind, since = "noisy", max(changes, default=mjd[-1])
        words = f"has been {noise:.1f} times as noisy as its model"
        in_a_day = noise * DAY * np.sqrt(np.asarray(scale.model.select(name).allan_variance(DAY)))
        severity = WARNING if in_a_day[0] > _HARMLESS else NOTE
    else:
        return None
    return Alarm(name, kind, float(since), f"{name} {words} since {format_date(since)}.")._with(
        severity
    )


def _state(readings: np.ndarray, weights: np.ndarray) -> str:
    if not len(read := np.flatnonzero(np.isfinite(readings))):
        return "silent"
    if read[-1] < len(readings) - _pace(read):
        return "missed"
    return "in use" if weights[read[-1]] != 0 else "settling"


def _of_steps(steps: list[LedgerEntry], scale: Scale) -> list[Alarm]:
    alarms, doubts = [], find_doubts(scale.tables, scale.ledger)
    for step in steps:
        message = f"{step.clock} {describe_fault(step)} at {format_date(step.onset)}."
        message += f" {doubts[step]}" if step in doubts else ""
        severity = _severity(step, scale, step in doubts)
        alarms.append(Alarm(step.clock, step.kind, step.onset, message)._with(severity))
    return alarms


def _severity(step: LedgerEntry, scale: Scale, in_doubt: bool) -> str:
    """By the time that the step adds in a day: to its clock, and to the scale if the guard may
    have blamed the wrong one."""
    tables, drift = scale.tables, (step.size or 0) * (step.kind == "drift_step")
    harm = abs(step.phase or 0) + abs(step.rate or 0) * DAY + abs(drift) * DAY**2 / 2
    onset = epoch_at(tables.mjd, step.onset)
    column, standard = tables.names.index(str(step.clock)), is_standard(scale.model)
    weight = tables.weights[max(onset - 1, 0), column]
    # The scale follows a standard, and may follow one of two clocks.
    is_followed = standard[column] or np.isfinite(tables.offsets[onset, ~standard]).sum() < _FEWEST
    if is_followed or in_doubt:
        harm_to_scale = harm if is_followed else harm * abs(weight)
        if harm_to_scale > _HARMLESS:
            return CRITICAL
    return WARNING if harm > _HARMLESS else NOTE


def _news(scale: Scale) -> list[LedgerEntry]:
    """What the last extension found, or reached."""
    dates, since = (
        ((e, e.known if e.found else e.onset) for e in scale.ledger),
        _first_new_epoch(scale),
    )
    return [entry for entry, date in dates if epoch_at(scale.tables.mjd, date) >= since]


def _first_new_epoch(scale: Scale) -> int:
    """That of the last extension; of a new run, that of its last day."""
    since = scale.setup.earlier_epochs
    return scale.now - max(round(DAY / scale.tables.dt), 1) if since is None else since


def _of_the_ensemble(
    alarms: list[Alarm], clocks: list[ClockStatus], assessment: Assessment
) -> list[Alarm]:
    """`alarms`, after those that are no one clock's."""
    clocks = [clock for clock in clocks if clock.state != "standard"]
    now, first, everyone = assessment.mjd[-1], [], len(clocks)
    clocks = [clock for clock in clocks if clock.state not in _DECLARED]
    stuck = [alarm for alarm in alarms if alarm.kind == "frozen"]
    if len(stuck) > 1 and 2 * len(stuck) >= len(clocks) - 1:
        since, names = min(alarm.mjd for alarm in stuck), listed(str(a.clock) for a in stuck)
        words = f"{names} have all read the same since {format_date(since)}. Check the comparator."
        first.append(Alarm(None, "frozen", since, words)._with(CRITICAL))
        alarms = [alarm for alarm in alarms if alarm not in stuck]
    left = sum(clock.state not in ("silent", "frozen") for clock in clocks)
    if left < min(_FEWEST, everyone) and not first:
        # An operator who has declared the others away knows.
        severity = CRITICAL if left < len(clocks) else NOTE
        words = f"Only {left} of {everyone} clocks are left."
        first.append(Alarm(None, "too_few_clocks", now, words)._with(severity))
    own = assessment.own_stability
    if own is not None and (words := own.discord() or ""):
        first.append(Alarm(None, "unstable", now, words))
    gravest_first = [CRITICAL, WARNING, NOTE]
    return first + sorted(alarms, key=lambda alarm: gravest_first.index(alarm.severity))
