"""The ledger: all that has happened to the clocks of a run, whoever said so."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.units import DAY
from tsjax.clocks import Event, EventKind
from tsjax.engine import Events, refined_steps
from tsjax.io import EventRow, LedgerEntry, Record, read_rows, rows_bytes
from tsjax.runs._tables import Tables

FILE = "ledger.csv"
# The steps that change a clock's rate; and all, by the power of time that the phase then gains.
RATE_STEPS = "frequency_step", "drift_step"
STEPS = "phase_step", *RATE_STEPS
_EVENTS = {kind.name.lower() for kind in EventKind}
# Dates that differ by less than this many days are the same.
ROUNDING = 1e-9


Ledger: TypeAlias = list[LedgerEntry]


def entered(ledger: Ledger, new: Iterable[LedgerEntry]) -> Ledger:
    """In order of their onsets. A `new` entry replaces an earlier one of the same thing."""
    entries = {entry.key: entry for entry in (*ledger, *new)}
    return sorted(entries.values(), key=lambda e: (e.onset, e.clock or "", e.kind, e.origin))


def in_force(ledger: Ledger) -> Ledger:
    """Without the declarations that were withdrawn, and without their withdrawals."""
    gone = {entry[:3] for entry in ledger if entry.origin == "withdrawn"}
    return [e for e in ledger if e.origin not in ("declared", "withdrawn") or e[:3] not in gone]


def with_withdrawn(ledger: Ledger, earlier: Ledger) -> Ledger:
    """With each `earlier` withdrawal and its declaration, unless that has been made again."""
    again = {entry[:3] for entry in in_force(ledger) if entry.origin == "declared"}
    kept = set(in_force(earlier))
    return entered(ledger, (e for e in earlier if e not in kept and e[:3] not in again))


def with_sizes(entry: LedgerEntry, dt: float) -> LedgerEntry:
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


def with_detected(ledger: Ledger, events: Events, tables: Tables, before: int) -> Ledger:
    """`events` are those of the `tables` after so many epochs. They refine earlier steps too."""

    def entry_of(event: Event) -> LedgerEntry:
        onset, known = (float(tables.mjd[max(before + k, 0)]) for k in (event.epoch, event.decided))
        entry = LedgerEntry(tables.names[event.clock], event.kind.name.lower(), onset, known)
        if event.kind <= EventKind.LEAVE:
            return entry
        return entry._replace(size=event.size, error=event.error, blame=event.blame)

    entries = {entry.key: entry for entry in ledger}
    for new in map(entry_of, events.tolist()):
        if new.kind in STEPS and new._replace(kind="outlier").key in entries:
            # The start of this step was taken for outliers.
            for key, old in list(entries.items()):
                if (old.clock, old.kind) == (new.clock, "outlier") and old.onset >= new.onset:
                    del entries[key]
        entries[new.key] = new
    for step in map(entry_of, refined_steps(events)):
        if step.key in entries:
            entries[step.key] = entries[step.key]._replace(size=step.size, error=step.error)
    return entered([], entries.values())


def with_jumps_of(ledger: Ledger, record: Record) -> Ledger:
    """With the jumps that the files declare, which are of phase and of unknown size."""
    keys = {entry.key for entry in ledger}
    jumps = (
        LedgerEntry(name, "phase_step", float(mjd), float(mjd), origin="file")
        for mjd, name in record.discontinuities
        if name in record.names
    )
    return entered(ledger, (jump for jump in jumps if jump.key not in keys))


def events_of(ledger: Ledger, tables: Tables) -> list[EventRow]:
    """The rows of events.csv: what was found, and the steps that were declared, so far. A step of
    both phase and rate has a row for each."""
    events = []
    for entry in (entry for entry in ledger if not entry.is_echo):
        if entry.kind not in _EVENTS or entry.origin == "file" or entry.clock not in tables.names:
            continue
        parts = zip(STEPS, (entry.phase, entry.rate), strict=False)
        sizes = {kind: size for kind, size in parts if size}
        sizes.setdefault(entry.kind, np.nan if entry.size is None else entry.size)
        events += [EventRow(entry.onset, entry.clock, *sized) for sized in sizes.items()]
    so_far = (event for event in events if event.mjd <= tables.mjd[-1] + ROUNDING)
    return sorted(so_far, key=lambda event: (event.mjd, tables.names.index(event.clock)))


def epoch_at(mjd: Float[np.ndarray, " epochs"], date: float) -> int:
    """The first at or after the `date`."""
    return int(np.searchsorted(mjd, date - ROUNDING))


def epoch_after(mjd: Float[np.ndarray, " epochs"], date: float) -> int:
    return int(np.searchsorted(mjd, date + ROUNDING))


def of_clocks(ledger: Ledger, names: Sequence[str], *kinds: str) -> list[tuple[int, LedgerEntry]]:
    """The entries of these `kinds`, each with the column of its clock."""
    columns: dict[str | None, int] = {name: i for i, name in enumerate(names)}
    return [(columns[e.clock], e) for e in ledger if e.kind in kinds and e.clock in columns]


def stepped(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The phase that steps of known size have added to the readings."""
    phase = np.zeros(record.readings.shape)
    for i, step in of_clocks(ledger, record.names, *STEPS):
        if step.kind == "drift_step":
            time = np.maximum((record.mjd - step.onset) * DAY + record.dt, 0)
            phase[:, i] += (step.size or 0) * time**2 / 2
        elif step.began is not None:
            first = epoch_at(record.mjd, step.began)
            time = (record.mjd[first:] - step.began) * DAY
            phase[first:, i] += (step.phase or 0) + (step.rate or 0) * time
    return phase


def dropped(ledger: Ledger, record: Record, *kinds: str) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings that were kept out as these `kinds`. Of a step of phase, that is the first."""
    out = np.zeros(record.readings.shape, bool)
    for i, entry in of_clocks(ledger, record.names, *kinds):
        if entry.found:
            last = epoch_after(record.mjd, entry.until or entry.onset)
            out[epoch_at(record.mjd, entry.onset) : last, i] = True
    return out


def without_faults(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The readings less their steps, and without those that were kept out."""
    out = dropped(ledger, record, "frozen", "outlier", "phase_step")
    return np.where(out, np.nan, record.readings - stepped(ledger, record))


def ledger_bytes(ledger: Ledger) -> bytes:
    return rows_bytes(LedgerEntry._fields, ledger)


def read_ledger(folder: Path) -> Ledger:
    def value(name: str, cell: str) -> Any:
        if name in ("kind", "origin", "note"):
            return cell
        return None if not cell else cell if name == "clock" else float(cell)

    rows = read_rows(folder / FILE)[1:]
    # Release 0.4.0 wrote fewer columns.
    return [LedgerEntry(*map(value, LedgerEntry._fields, row)) for row in rows]
