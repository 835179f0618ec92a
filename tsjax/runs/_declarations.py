"""What an operator declares, and what that tells the driver."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.checks import finite, instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, parse_duration
from tsjax._base.words import listed
from tsjax.engine import SETTLE, Marks
from tsjax.io import LedgerEntry, Record, mjd_of
from tsjax.runs._ledger import (
    STEPS,
    Ledger,
    dropped,
    epoch_after,
    epoch_at,
    of_clocks,
    stepped,
    with_sizes,
)
from tsjax.runs._tables import Tables

KINDS = "standby", "retired", "phase_step", "frequency_step", "dismissed"
# No clock steps by more than this: so many seconds, and so much of its frequency.
_LARGEST = {"phase_step": DAY, "frequency_step": 1e-4}
# A date further than this many days from the run is a mistake.
_FAR = 3653
# Tables give a date to this share of a day.
_PRINTED = 1e-5


def declaration(
    tables: Tables,
    ledger: Ledger,
    clock: str,
    kind: str,
    mjd: Any,
    until: Any,
    size: Any,
    note: str,
) -> LedgerEntry:
    """The entry for what `Run.declare` was given, if that makes sense."""
    note = _as_text(note)
    if kind not in KINDS:
        raise InputError(f"`kind` must be one of {', '.join(KINDS)}, not {kind!r}.")
    onset, (first, now) = mjd_of("mjd", mjd), tables.mjd[[0, -1]].tolist()
    if not (first - (_FAR if kind == "standby" else 0) <= onset <= now + _FAR):
        raise InputError(
            f"The run has MJD {first:.10g} to {now:.10g}, so {onset:.10g} cannot be the date."
        )
    if clock not in tables.names:
        if kind != "standby" or onset <= now or not isinstance(clock, str):
            raise InputError(f"The run has no clock {clock!r}. It has {listed(tables.names, 30)}.")
        warn(f"The run has no clock {clock} yet. If one of that name joins, it is on standby.")
    if until is not None and kind != "standby":
        raise InputError(f"`until` ends a standby, so it cannot go with {kind}.")
    if until is not None and (until := mjd_of("until", until)) <= onset:
        raise InputError(f"`until` must be after MJD {onset:.10g}, not {until:.10g}.")
    if size is not None and kind not in STEPS:
        raise InputError(f"`size` is that of a step, so it cannot go with {kind}.")
    if size is not None and abs(size := _size(size, kind)) > _LARGEST[kind]:
        raise InputError(f"`size` is in seconds or in fractional frequency, so not {size:g}.")
    entry = LedgerEntry(clock, kind, onset, now, size, origin="declared", note=note, until=until)
    if kind == "dismissed":
        return _dismissal(entry, ledger, tables.dt)
    return with_sizes(entry, tables.dt)


def withdrawal(
    tables: Tables, ledger: Ledger, clock: str, kind: str, mjd: Any, note: str
) -> LedgerEntry:
    """The entry that takes back a declaration. Its date may be off by a step or a day."""
    date = mjd_of("mjd", mjd)
    declared = [e for e in ledger if (e.clock, e.kind, e.origin) == (clock, kind, "declared")]
    if not declared:
        raise InputError(f"Nothing of the kind {kind!r} is declared for the clock {clock!r}.")
    exact = [entry for entry in declared if abs(entry.onset - date) < _PRINTED]
    near = exact or [e for e in declared if abs(e.onset - date) <= max(tables.dt / DAY, 1)]
    if len(near) != 1:
        dates = listed((f"{entry.onset:.12g}" for entry in declared), 12)
        raise InputError(f"Give the date of that {kind}. {clock} has one at MJD {dates}.")
    now = float(tables.mjd[-1])
    return LedgerEntry(clock, kind, near[0].onset, now, origin="withdrawn", note=_as_text(note))


def _as_text(note: str) -> str:
    """Python passes on the bytes of a terminal that is set to Latin-1 as lone surrogates."""
    instance("note", note, str)
    return note.translate({0xDC00 + byte: byte for byte in range(0x80, 0x100)})


def first_change(entry: LedgerEntry, ledger: Ledger, mjd: Float[np.ndarray, " epochs"]) -> int:
    """The first epoch that a new `entry` alters. One that only ends a standby leaves its start."""
    earlier = [e for e in ledger if e.key == entry.key and e.kind == "standby"]
    ends = [e.until or np.inf for e in (*earlier, entry)]
    return epoch_at(mjd, min(ends) if earlier else entry.onset)


def _size(size: Any, kind: str) -> float:
    """A step of phase may be written with a unit."""
    if isinstance(size, str):
        with contextlib.suppress(ValueError):
            size = float(size)
    if isinstance(size, str) and kind == "phase_step":
        return (-1 if size.startswith("-") else 1) * parse_duration(size.lstrip("+-"))
    if isinstance(size, str | bool) or (number := finite("size", size)).ndim:
        raise InputError(f"`size` must be one number, such as 2e-15, not {size!r}.")
    return float(number)


def _dismissal(entry: LedgerEntry, ledger: Ledger, dt: float) -> LedgerEntry:
    """Of the clock's fault that is nearest to the date, within a step or a day."""
    kinds = "outlier", *STEPS, "noise_change", "frozen"
    faults = [e for _, e in of_clocks(ledger, [str(entry.clock)], *kinds) if e.found]

    def distance(fault: LedgerEntry) -> tuple[float, float]:
        outside = max(fault.onset - entry.onset, entry.onset - fault.known, 0)
        return outside, abs(fault.onset - entry.onset)

    fault = min(faults, key=distance, default=None)
    if fault is None or distance(fault)[0] > max(dt / DAY, 1):
        nearest = "" if fault is None else f" The nearest is at MJD {fault.onset:.10g}."
        raise InputError(f"{entry.clock} has no detected fault at MJD {entry.onset:.10g}.{nearest}")
    # The clock is trusted until the driver has caught up with it.
    until = fault.until or fault.known + SETTLE * dt / DAY
    note = entry.note or f"not a {fault.kind.replace('_', ' ')}"
    return entry._replace(onset=fault.onset, size=fault.size, until=until, note=note)


def is_given(step: LedgerEntry) -> bool:
    """Whether its size was declared, and not measured."""
    return step.origin == "declared" and step.size is not None and step.error is None


def declared_steps(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The phase that is taken out of the readings before the scale sees them."""
    return stepped([e for e in ledger if is_given(e)], record)


def corrected(ledger: Ledger, record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The readings as the scale gets them."""
    readings = record.readings - declared_steps(ledger, record)
    return np.where(dropped(ledger, record, "frozen"), np.nan, readings)


def marks_of(ledger: Ledger, record: Record, before: float) -> Marks:
    """For a `record` that follows the date `before`. A step of unknown size starts its clock
    afresh: the phase, or the rate."""
    mjd = np.append(before, record.mjd)
    breaks = np.zeros((len(mjd) + 1, len(record.names)), bool)
    standby = breaks.copy()
    for i, step in of_clocks(ledger, record.names, *STEPS):
        if step.origin != "detected" and not is_given(step):
            if step.kind == "phase_step":
                breaks[epoch_at(mjd, step.onset), i] = True
            else:
                # The increment that holds the onset, and the first whole one.
                since = (mjd - step.onset) * DAY / record.dt
                standby[:-1, i] |= (since > 1e-3) & (since < 2 + 1e-3)
    standby = standby[1:-1] | out_of_service(ledger, record, "standby", "retired")
    masks = breaks[1:-1], standby, dismissed(ledger, record)
    return Marks(*(mask if mask.any() else None for mask in masks))


def without_echoes(ledger: Ledger, tables: Tables) -> Ledger:
    """The driver says that a clock joins when it takes a new offset, as it was declared to."""
    steps = (e for e in ledger if (e.kind, e.origin) == ("phase_step", "declared"))
    read = np.isfinite(tables.offsets)
    echoes = {
        (tables.names[i], "join", float(tables.mjd[k]), "detected")
        for i, step in of_clocks(list(steps), tables.names, "phase_step")
        if 0 < (k := epoch_at(tables.mjd, step.onset)) < len(read) and read[k - 1, i]
    }
    return [entry for entry in ledger if entry.key not in echoes]


def out_of_service(
    ledger: Ledger, record: Record, *kinds: str
) -> Bool[np.ndarray, "epochs clocks"]:
    """A later standby takes the place of an earlier one, so it can end that."""
    out = np.zeros(record.readings.shape, bool)
    for kind in kinds:
        now = np.zeros_like(out)
        for i, entry in of_clocks(ledger, record.names, kind):
            first = epoch_at(record.mjd, entry.onset)
            now[first:, i] = np.arange(first, len(out)) < epoch_at(
                record.mjd, entry.until or np.inf
            )
        out |= now
    return out


def dismissed(ledger: Ledger, record: Record) -> Bool[np.ndarray, "epochs clocks"]:
    trusted = np.zeros(record.readings.shape, bool)
    for i, entry in of_clocks(ledger, record.names, "dismissed"):
        last = epoch_after(record.mjd, entry.until or entry.onset)
        trusted[epoch_at(record.mjd, entry.onset) : last, i] = True
    return trusted
