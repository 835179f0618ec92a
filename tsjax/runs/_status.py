"""How a run stands now, and what should wake somebody."""

from typing import NamedTuple

import numpy as np

from tsjax._base.units import DAY, format_date
from tsjax._base.words import recite
from tsjax.clocks import IDLING, is_standard
from tsjax.engine import get_standing
from tsjax.io import LedgerEntry
from tsjax.runs._ledger import (
    RATE_STEPS,
    STEPS,
    find_epoch,
    list_events,
    mask_dropped,
    mask_idle,
    select_entries,
)
from tsjax.runs._misdated import describe_held_back
from tsjax.runs._run import Run
from tsjax.runs._verdict import CRITICAL, NOTE, WARNING, Alarm, ClockStatus, Status, describe_fault


class Limits(NamedTuple):
    """What raises an alarm, and how grave that is."""

    # A clock is silent after missing so many of its readings, and frozen after repeating so many.
    in_a_row: int = 3
    # A fault is harmless if it adds under so many seconds in a day, as near as any UTC(k) keeps to
    # UTC.
    harmless: float = 1e-9
    # Of fewer clocks, the guard cannot tell which is at fault.
    fewest_clocks: int = 3
    # A step is a clock's own from this probability on: ten times that of all others together.
    sure_blame: float = 0.9
    # Steps are alike if their sizes are within this factor.
    alike: float = 2.0
    # With this share of the weight, the clocks that have them are no clear minority: the rest have
    # at most twice as much.
    no_minority: float = 1 / 3


LIMITS = Limits()
NO_STEP = "It may be no step: its size is within twice its error."
_AMBIGUOUS = "The blame is ambiguous"
# The notes that hold for a while, and are not of one moment.
_LASTING = "noisy", "unstable", "too_few_clocks"


def find_status(run: Run) -> Status:
    record, news = run.record, _list_news(run)
    declared = {kind: mask_idle(run.in_force, record, [kind]) for kind in IDLING}
    stuck = mask_dropped(run.in_force, record, "frozen")
    suspects, noise = get_standing(run.state, len(run.names))
    alarms, clocks = [], []
    for i, name in enumerate(run.names):
        state, alarm = next((kind for kind in IDLING[::-1] if declared[kind][-1, i]), None), None
        if state is None and is_standard(run.clocks)[i]:
            state = "standard"
        if state is None:
            alarm = _find_trouble(run, name, record.readings[:, i], stuck[:, i], float(noise[i]))
            state = alarm.kind if alarm else _name_state(record.readings[:, i], run.weights[:, i])
        if suspects[i] and state in ("in use", "settling", "missed"):
            state = "on probation"
        alarms += [alarm] if alarm else []
        clocks.append(ClockStatus(name, state, float(run.weights[-1, i])))

    idle = mask_idle(run.in_force, record)
    steps = [
        step
        for i, step in select_entries(news, run.names, *STEPS)
        if step.found and not step.is_echo
        if not idle[[find_epoch(run.mjd, step.onset), -1], i].any()
    ]
    alarms = _raise_for_ensemble(alarms + _raise_for_steps(steps, run), clocks, run)
    if held := run.news.held_back:
        alarms.insert(0, Alarm(None, "held_back", held[0], describe_held_back(held)))
    old = [alarm for alarm in alarms if _is_old_note(alarm, run)]
    alarms = [alarm for alarm in alarms if alarm not in old]
    return Status(
        mjd=float(run.mjd[-1]),
        alarms=alarms,
        clocks=clocks,
        events=list_events(news, record),
        old_notes=old,
    )


def list_notes(status: Status) -> tuple[tuple[str | None, str], ...]:
    """The clock and the kind of each lasting note, which will be no news tomorrow."""
    notes = (alarm for alarm in (*status.alarms, *status.old_notes) if alarm.severity == NOTE)
    return tuple((alarm.clock, alarm.kind) for alarm in notes if alarm.kind in _LASTING)


def _is_old_note(alarm: Alarm, run: Run) -> bool:
    if alarm.severity != NOTE or alarm.kind not in _LASTING:
        return False
    began_earlier = find_epoch(run.mjd, alarm.mjd) < _find_first_new_epoch(run)
    return began_earlier or (alarm.clock, alarm.kind) in run.news.noted


def _find_pace(read: np.ndarray) -> float:
    """The usual steps from one reading to the next."""
    return float(np.median(np.diff(read[-100:]))) if len(read) > 1 else 1.0


def _find_trouble(
    run: Run, name: str, readings: np.ndarray, stuck: np.ndarray, noise: float
) -> Alarm | None:
    """What still holds of a clock: it is silent, frozen or noisy."""
    mjd, read = run.mjd, np.flatnonzero(np.isfinite(readings))
    if not len(read):
        return None
    moved = read[np.diff(readings[read], prepend=np.nan) != 0][-1]
    severity = WARNING
    if len(mjd) - 1 - read[-1] >= LIMITS.in_a_row * _find_pace(read):
        kind, since, words = "silent", mjd[read[-1]], "has given no reading"
    elif stuck[read[-1]] and np.sum(read > moved) >= LIMITS.in_a_row:
        kind, since, words = "frozen", mjd[moved], "has read the same"
    elif noise:
        changes = (e.onset for e in run.in_force if (e.clock, e.kind) == (name, "noise_change"))
        kind, since = "noisy", max(changes, default=mjd[-1])
        words = f"has been {noise:.1f} times as noisy as its model"
        in_a_day = noise * DAY * np.sqrt(np.asarray(run.clocks.select(name).allan_variance(DAY)))
        severity = WARNING if in_a_day[0] > LIMITS.harmless else NOTE
    else:
        return None
    return Alarm(name, kind, float(since), f"{name} {words} since {format_date(since)}.", severity)


def _name_state(readings: np.ndarray, weights: np.ndarray) -> str:
    if not len(read := np.flatnonzero(np.isfinite(readings))):
        return "silent"
    if read[-1] < len(readings) - _find_pace(read):
        return "missed"
    return "in use" if weights[read[-1]] != 0 else "settling"


def _raise_for_steps(steps: list[LedgerEntry], run: Run) -> list[Alarm]:
    alarms, doubts = [], find_doubts(run)
    for step in steps:
        message = f"{step.clock} {describe_fault(step)} at {format_date(step.onset)}."
        message += f" {doubts[step]}" if step in doubts else ""
        severity = _rate_severity(step, run, step in doubts)
        alarms.append(Alarm(step.clock, step.kind, step.onset, message, severity))
    return alarms


def _rate_severity(step: LedgerEntry, run: Run, in_doubt: bool) -> str:
    """By the time that the step adds in a day: to its clock, and to the scale if the guard may
    have blamed the wrong one."""
    drift = (step.size or 0) * (step.kind == "drift_step")
    harm = abs(step.phase or 0) + abs(step.rate or 0) * DAY + abs(drift) * DAY**2 / 2
    onset = find_epoch(run.mjd, step.onset)
    column, standard = run.names.index(str(step.clock)), is_standard(run.clocks)
    weight = run.weights[max(onset - 1, 0), column]
    # The scale follows a standard, and may follow one of two clocks.
    is_followed = (
        standard[column] or np.isfinite(run.offsets[onset, ~standard]).sum() < LIMITS.fewest_clocks
    )
    if is_followed or in_doubt:
        harm_to_scale = harm if is_followed else harm * abs(weight)
        if harm_to_scale > LIMITS.harmless:
            return CRITICAL
    return WARNING if harm > LIMITS.harmless else NOTE


def _list_news(run: Run) -> list[LedgerEntry]:
    """What the last extension found, or reached."""
    dates = ((e, e.known if e.found else e.onset) for e in run.in_force)
    since = _find_first_new_epoch(run)
    return [entry for entry, date in dates if find_epoch(run.mjd, date) >= since]


def _find_first_new_epoch(run: Run) -> int:
    """That of the last extension; of a new run, that of its last day."""
    since = run.news.earlier_epochs
    return run.epochs - max(round(DAY / run.dt), 1) if since is None else since


def _raise_for_ensemble(alarms: list[Alarm], clocks: list[ClockStatus], run: Run) -> list[Alarm]:
    """`alarms`, after those that are no one clock's."""
    clocks = [clock for clock in clocks if clock.state != "standard"]
    now, first, everyone = float(run.mjd[-1]), [], len(clocks)
    clocks = [clock for clock in clocks if clock.state not in IDLING]
    stuck = [alarm for alarm in alarms if alarm.kind == "frozen"]
    if len(stuck) > 1 and 2 * len(stuck) >= len(clocks) - 1:
        since, names = min(alarm.mjd for alarm in stuck), recite(str(a.clock) for a in stuck)
        words = f"{names} have all read the same since {format_date(since)}. Check the comparator."
        first.append(Alarm(None, "frozen", since, words, CRITICAL))
        alarms = [alarm for alarm in alarms if alarm not in stuck]
    left = sum(clock.state not in ("silent", "frozen") for clock in clocks)
    if left < min(LIMITS.fewest_clocks, everyone) and not first:
        # An operator who has declared the others away knows.
        severity = CRITICAL if left < len(clocks) else NOTE
        words = f"Only {left} of {everyone} clocks are left."
        first.append(Alarm(None, "too_few_clocks", now, words, severity))
    own = run.assessment.own_stability
    if own is not None and (words := own.describe_discord() or ""):
        first.append(Alarm(None, "unstable", now, words))
    gravest_first = [CRITICAL, WARNING, NOTE]
    return first + sorted(alarms, key=lambda alarm: gravest_first.index(alarm.severity))


def find_doubts(run: Run) -> dict[LedgerEntry, str]:
    """For each detected step of frequency or drift that is in doubt, a sentence that says why.

    Readings show only how clocks differ, so a step may be none, or other clocks'.
    """
    ledger = run.in_force
    steps = [e for e in ledger if e.kind in RATE_STEPS and e.origin == "detected"]
    # A step of phase shows whose the fault is.
    restarts = {(entry.clock, entry.began) for entry in ledger if entry.phase}
    steps, reasons = [step for step in steps if (step.clock, step.began) not in restarts], {}
    for step in steps:
        names = {str(other.clock) for other in steps if other is step or _are_alike(step, other)}
        before = run.weights[max(find_epoch(run.mjd, step.onset) - 1, 0)]
        weight = sum(before[run.names.index(name)] for name in names)
        if abs(step.size or 0) < 2 * (step.error or 0):
            reasons[step] = NO_STEP
        elif len(names) > 1 and weight >= LIMITS.no_minority:
            others = recite(sorted(names - {str(step.clock)}))
            reasons[step] = f"{_AMBIGUOUS}: {others} did the same, or the rest did the opposite."
        elif step.blame is not None and step.blame < LIMITS.sure_blame:
            reasons[step] = f"{_AMBIGUOUS}: the chance that it is this clock's is {step.blame:.0%}."
    return reasons


def _are_alike(a: LedgerEntry, b: LedgerEntry) -> bool:
    together = max(a.onset, b.onset) <= min(a.known, b.known)
    ours, theirs = a.size or 0, b.size or 0
    similar = LIMITS.alike * ours * theirs > max(ours**2, theirs**2)
    return bool(a.kind == b.kind and together and similar)
