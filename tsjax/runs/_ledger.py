"""The ledger: all that has happened to the clocks of a run, and what that means for a reading."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.units import DAY
from tsjax.clocks import IDLING, Event, EventKind
from tsjax.engine import Events, Marks, list_refined_steps
from tsjax.io import EventRow, LedgerEntry, Record, find_breaks

Ledger: TypeAlias = list[LedgerEntry]

# The steps that change a clock's rate; and all, by the power of time that the phase then gains.
RATE_STEPS = "frequency_step", "drift_step"
STEPS = "phase_step", *RATE_STEPS
_EVENTS = {kind.name.lower() for kind in EventKind}
# Dates that differ by less than this many days are the same.
ROUNDING = 1e-9
# A clock's resolution and its pace are those of its last so many changes.
_CHANGES = 64
# It is frozen when it should have moved by this many of its last digits.
_HIDDEN = 100


def add_entries(ledger: Ledger, new: Iterable[LedgerEntry]) -> Ledger:
    """In order of their onsets. A `new` entry replaces an earlier one of the same thing."""
    entries = {entry.key: entry for entry in (*ledger, *new)}
    return sorted(entries.values(), key=lambda e: (e.onset, e.clock or "", e.kind, e.origin))


def split_withdrawn(ledger: Ledger) -> tuple[Ledger, Ledger]:
    """The entries that are in force; and the others, each withdrawal with its declaration."""
    gone = {entry[:3] for entry in ledger if entry.origin == "withdrawn"}
    withdrawn = [e for e in ledger if e.origin in ("declared", "withdrawn") and e[:3] in gone]
    return [entry for entry in ledger if entry not in withdrawn], withdrawn


def join_withdrawn(in_force: Ledger, withdrawn: Ledger) -> Ledger:
    """The reverse. A declaration that has been made again counts as in force."""
    again = {entry[:3] for entry in in_force if entry.origin == "declared"}
    return add_entries(in_force, (entry for entry in withdrawn if entry[:3] not in again))


def fill_sizes(entry: LedgerEntry, dt: float) -> LedgerEntry:
    """A step as it was declared or detected, which is all of one kind until it is measured."""
    if entry.kind not in STEPS[:2] or entry.size is None:
        return entry
    plain = entry._replace(
        began=entry.onset, phase=0.0, rate=0.0, phase_error=None, rate_error=None
    )
    if entry.kind == "phase_step":
        return plain._replace(phase=entry.size, phase_error=entry.error)
    # The guard dates a new rate by the first reading that shows it.
    began = entry.onset - entry.found * dt / DAY
    return plain._replace(began=began, rate=entry.size, rate_error=entry.error)


def add_detected(ledger: Ledger, events: Events, record: Record, before: int) -> Ledger:
    """`events` are those of the `record` after so many epochs. They refine earlier steps too."""

    def enter(event: Event) -> LedgerEntry:
        onset, known = (float(record.mjd[max(before + k, 0)]) for k in (event.epoch, event.decided))
        entry = LedgerEntry(record.names[event.clock], event.kind.name.lower(), onset, known)
        if event.kind <= EventKind.LEAVE:
            return entry
        return entry._replace(size=event.size, error=event.error, blame=event.blame)

    entries = {entry.key: entry for entry in ledger}
    for new in map(enter, events.tolist()):
        if new.kind in STEPS and new._replace(kind="outlier").key in entries:
            # The start of this step was taken for outliers.
            for key, old in list(entries.items()):
                if (old.clock, old.kind) == (new.clock, "outlier") and old.onset >= new.onset:
                    del entries[key]
        entries[new.key] = new
    for step in map(enter, list_refined_steps(events)):
        if step.key in entries:
            entries[step.key] = entries[step.key]._replace(size=step.size, error=step.error)
    return add_entries([], entries.values())


def remove_echoes(ledger: Ledger, offsets: Record) -> Ledger:
    """The driver says that a clock joins when it takes a new offset, as it was declared to."""
    steps = (e for e in ledger if (e.kind, e.origin) == ("phase_step", "declared"))
    read = np.isfinite(offsets.readings)
    echoes = {
        (offsets.names[i], "join", float(offsets.mjd[k]), "detected")
        for i, step in select_entries(list(steps), offsets.names, "phase_step")
        if 0 < (k := find_epoch(offsets.mjd, step.onset)) < len(read) and read[k - 1, i]
    }
    return [entry for entry in ledger if entry.key not in echoes]


def add_file_jumps(ledger: Ledger, record: Record) -> Ledger:
    """With the jumps that the files declare, which are of phase and of unknown size."""
    keys = {entry.key for entry in ledger}
    jumps = (
        LedgerEntry(name, "phase_step", float(mjd), float(mjd), origin="file")
        for mjd, name in record.discontinuities
        if name in record.names
    )
    return add_entries(ledger, (jump for jump in jumps if jump.key not in keys))


def list_events(ledger: Ledger, record: Record) -> list[EventRow]:
    """The rows of events.csv: what was found, and the steps that were declared, so far. A step of
    both phase and rate has a row for each."""
    events = []
    for entry in (entry for entry in ledger if not entry.is_echo):
        if entry.kind not in _EVENTS or entry.origin == "file" or entry.clock not in record.names:
            continue
        parts = zip(STEPS, (entry.phase, entry.rate), strict=False)
        sizes = {kind: size for kind, size in parts if size}
        sizes.setdefault(entry.kind, np.nan if entry.size is None else entry.size)
        events += [EventRow(entry.onset, entry.clock, *sized) for sized in sizes.items()]
    so_far = (event for event in events if event.mjd <= record.mjd[-1] + ROUNDING)
    return sorted(so_far, key=lambda event: (event.mjd, record.names.index(event.clock)))


def find_epoch(mjd: Float[np.ndarray, " epochs"], date: float) -> int:
    """The first at or after the `date`."""
    return int(np.searchsorted(mjd, date - ROUNDING))


def find_epoch_after(mjd: Float[np.ndarray, " epochs"], date: float) -> int:
    return int(np.searchsorted(mjd, date + ROUNDING))


def select_entries(
    ledger: Ledger, names: Sequence[str], *kinds: str
) -> list[tuple[int, LedgerEntry]]:
    """The entries of these `kinds`, each with the column of its clock."""
    columns: dict[str | None, int] = {name: i for i, name in enumerate(names)}
    return [(columns[e.clock], e) for e in ledger if e.kind in kinds and e.clock in columns]


def sum_steps(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The phase that steps of known size have added to the readings."""
    phase = np.zeros(record.readings.shape)
    for i, step in select_entries(ledger, record.names, *STEPS):
        if step.kind == "drift_step":
            time = np.maximum((record.mjd - step.onset) * DAY + record.dt, 0)
            phase[:, i] += (step.size or 0) * time**2 / 2
        elif step.began is not None:
            first = find_epoch(record.mjd, step.began)
            time = (record.mjd[first:] - step.began) * DAY
            phase[first:, i] += (step.phase or 0) + (step.rate or 0) * time
    return phase


def mask_dropped(ledger: Ledger, record: Record, *kinds: str) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings that were kept out as these `kinds`. Of a step of phase, that is the first."""
    out = np.zeros(record.readings.shape, bool)
    for i, entry in select_entries(ledger, record.names, *kinds):
        if entry.found:
            last = find_epoch_after(record.mjd, entry.until or entry.onset)
            out[find_epoch(record.mjd, entry.onset) : last, i] = True
    return out


def remove_faults(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The readings less their steps, and without those that were kept out."""
    out = mask_dropped(ledger, record, "frozen", "outlier", "phase_step")
    return np.where(out, np.nan, record.readings - sum_steps(ledger, record))


def is_given(step: LedgerEntry) -> bool:
    """Whether its size was declared, and not measured."""
    return step.origin == "declared" and step.size is not None and step.error is None


def sum_declared_steps(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The phase that is taken out of the readings before the scale sees them."""
    return sum_steps([e for e in ledger if is_given(e)], record)


def correct_readings(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The readings as the scale gets them."""
    readings = record.readings - sum_declared_steps(ledger, record)
    return np.where(mask_dropped(ledger, record, "frozen"), np.nan, readings)


def find_marks(
    ledger: Ledger, record: Record, *, before: float = -np.inf, integrated: bool = False
) -> Marks:
    """What the driver is told of a `record` that follows the date `before`.

    A step of unknown size starts its clock afresh: the phase, or the rate. So does each gap in
    phase that was `integrated` from frequencies.
    """
    mjd = np.append(before, record.mjd)
    breaks = np.zeros((len(mjd) + 1, len(record.names)), bool)
    standby = breaks.copy()
    for i, step in select_entries(ledger, record.names, *STEPS):
        if step.origin != "detected" and not is_given(step):
            if step.kind == "phase_step":
                breaks[find_epoch(mjd, step.onset), i] = True
            else:
                # The increment that holds the onset, and the first whole one.
                since = (mjd - step.onset) * DAY / record.dt
                standby[:-1, i] |= (since > 1e-3) & (since < 2 + 1e-3)
    standby = standby[1:-1] | mask_idle(ledger, record)
    masks = breaks[1:-1], standby, mask_dismissed(ledger, record)
    marks = Marks(*(mask if mask.any() else None for mask in masks))
    if not integrated:
        return marks
    return marks._replace(breaks=breaks[1:-1] | find_breaks(record.mjd, record.readings, (), True))


def mask_idle(
    ledger: Ledger, record: Record, kinds: Sequence[str] = IDLING
) -> Bool[np.ndarray, "epochs clocks"]:
    """Where a clock is declared out of service. A later standby takes the place of an earlier one,
    so it can end that."""
    idle = np.zeros(record.readings.shape, bool)
    for kind in kinds:
        of_kind = np.zeros_like(idle)
        for i, entry in select_entries(ledger, record.names, kind):
            first, end = (
                find_epoch(record.mjd, mjd) for mjd in (entry.onset, entry.until or np.inf)
            )
            of_kind[first:, i] = np.arange(first, len(idle)) < end
        idle |= of_kind
    return idle


def mask_dismissed(ledger: Ledger, record: Record) -> Bool[np.ndarray, "epochs clocks"]:
    trusted = np.zeros(record.readings.shape, bool)
    for i, entry in select_entries(ledger, record.names, "dismissed"):
        last = find_epoch_after(record.mjd, entry.until or entry.onset)
        trusted[find_epoch(record.mjd, entry.onset) : last, i] = True
    return trusted


def add_frozen(ledger: Ledger, record: Record, since: int) -> Ledger:
    """With the readings that stand still from the epoch `since` on, as those of a dead comparator
    do. Those of a coarse one may repeat. No later reading changes what is found."""
    stuck, entries = _mask_frozen(record.readings) & ~mask_dismissed(ledger, record), []
    for i in np.flatnonzero(stuck[since:].any(axis=0)):
        read = np.flatnonzero(np.isfinite(record.readings[:, i]))
        edges = np.flatnonzero(np.diff(stuck[read, i], prepend=False, append=False))
        for first, last in zip(read[edges[::2]], read[edges[1::2] - 1], strict=True):
            onset, until = record.mjd[[first, last]].tolist()
            if last >= since:
                entries.append(LedgerEntry(record.names[i], "frozen", onset, onset, until=until))
    return add_entries(ledger, entries)


def _mask_frozen(readings: Float[np.ndarray, "epochs clocks"]) -> Bool[np.ndarray, "epochs clocks"]:
    """One repeat is chance, and a clock that reads zero has become the reference; unless most
    clocks stand still together."""
    repeats = np.transpose([_count_unlikely_repeats(column) for column in readings.T])
    most = np.sum(repeats > 0, axis=1, keepdims=True) > max(readings.shape[1] / 2 - 1, 1)
    return np.where(most, repeats > 0, (repeats > 1) & (readings != 0))


def _count_unlikely_repeats(column: Float[np.ndarray, " epochs"]) -> np.ndarray:
    """How often a reading has been repeated, where the predicted change would have shown."""
    read, counts = np.flatnonzero(np.isfinite(column)), np.zeros(len(column), int)
    changes = np.diff(column[read])
    moves, repeats = np.flatnonzero(changes), np.flatnonzero(changes == 0)
    if not len(moves) or not len(repeats := repeats[repeats > moves[0]]):
        return counts
    last, which = np.unique(np.searchsorted(moves, repeats) - 1, return_inverse=True)
    earlier = last[:, None] - np.arange(_CHANGES)
    recent, counted = changes[moves[np.maximum(earlier, 0)]], earlier >= 0
    span = moves[last] - moves[np.maximum(earlier[:, -1], 0)] + 1

    rounding = 8 * np.spacing(np.abs(column[read[moves[last]]]) + np.abs(recent).sum(axis=1))
    gaps = np.diff(np.sort(np.abs(recent), axis=1), axis=1, prepend=0)
    resolution = np.where(gaps > rounding[:, None], gaps, np.inf).min(axis=1)
    # A step of phase says nothing of the pace.
    usual = 3 * np.median(np.abs(recent), axis=1, keepdims=True)
    recent = counted * np.clip(recent, -usual, usual)
    rate, variance = recent.sum(axis=1) / span, np.sum(recent**2, axis=1) / span

    number = repeats - moves[last][which]
    predicted = np.sqrt((number * rate[which]) ** 2 + number * variance[which])
    counts[read[repeats + 1]] = number * (predicted > _HIDDEN * resolution[which])
    return counts
