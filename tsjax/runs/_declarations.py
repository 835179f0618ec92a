"""What an operator declares, as entries for the ledger; and the clocks that start on standby."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsjax._base.checks import finite, instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, parse_duration
from tsjax._base.words import matches_any, recite
from tsjax.clocks import DECLARABLE, DISMISSIBLE, KINDS
from tsjax.engine import SETTLE
from tsjax.io import LedgerEntry, parse_mjd
from tsjax.runs._ledger import STEPS, Ledger, fill_sizes, find_epoch, select_entries
from tsjax.runs._options import ScaleOptions
from tsjax.runs._run import Run, find_settings

# No clock steps by more than this: so many seconds, and so much of its frequency.
_LARGEST = {"phase_step": DAY, "frequency_step": 1e-4}
# A date further than this many days from the run is a mistake.
_FAR = 3653
# Tables give a date to this share of a day.
_PRINTED = 1e-5
_UTC_K = re.compile(r"UTC(?: ?\((\w+)\).*|[ _-](\w+)|k)?", re.IGNORECASE)
# With fewer other clocks, the steered ones are the ensemble.
_FEWEST_FREE = 2


def check_declaration(
    run: Run,
    clock: str,
    kind: str,
    mjd: Any,
    *,
    until: Any,
    size: Any,
    note: str,
) -> LedgerEntry:
    """The entry for what `Run.declare` was given, if that makes sense."""
    note = _check_note(note)
    if kind not in DECLARABLE:
        raise InputError(f"`kind` must be one of {', '.join(DECLARABLE)}, not {kind!r}.")
    onset, (first, now) = parse_mjd("mjd", mjd), run.mjd[[0, -1]].tolist()
    is_spell = KINDS[kind].is_spell
    if not (first - (_FAR if is_spell else 0) <= onset <= now + _FAR):
        raise InputError(
            f"The run has MJD {first:.10g} to {now:.10g}, so {onset:.10g} cannot be the date."
        )
    if clock not in run.names:
        if not is_spell or onset <= now or not isinstance(clock, str):
            raise InputError(f"The run has no clock {clock!r}. It has {recite(run.names, 30)}.")
        warn(f"The run has no clock {clock} yet. If one of that name joins, it is on standby.")
    if until is not None and not is_spell:
        raise InputError(f"`until` ends a standby, so it cannot go with {kind}.")
    if until is not None and (until := parse_mjd("until", until)) <= onset:
        raise InputError(f"`until` must be after MJD {onset:.10g}, not {until:.10g}.")
    if size is not None and kind not in STEPS:
        raise InputError(f"`size` is that of a step, so it cannot go with {kind}.")
    if size is not None and abs(size := _parse_size(size, kind)) > _LARGEST[kind]:
        raise InputError(f"`size` is in seconds or in fractional frequency, so not {size:g}.")
    entry = LedgerEntry(clock, kind, onset, now, size, origin="declared", note=note, until=until)
    if kind == "dismissed":
        return _find_dismissal(entry, run.in_force, run.dt)
    return fill_sizes(entry, run.dt)


def check_withdrawal(run: Run, clock: str, kind: str, mjd: Any, note: str) -> LedgerEntry:
    """The entry that takes back a declaration. Its date may be off by a step or a day."""
    date = parse_mjd("mjd", mjd)
    declared = [e for e in run.in_force if (e.clock, e.kind, e.origin) == (clock, kind, "declared")]
    if not declared:
        raise InputError(f"Nothing of the kind {kind!r} is declared for the clock {clock!r}.")
    exact = [entry for entry in declared if abs(entry.onset - date) < _PRINTED]
    near = exact or [e for e in declared if abs(e.onset - date) <= max(run.dt / DAY, 1)]
    if len(near) != 1:
        dates = recite((f"{entry.onset:.12g}" for entry in declared), 12)
        raise InputError(f"Give the date of that {kind}. {clock} has one at MJD {dates}.")
    now = float(run.mjd[-1])
    return LedgerEntry(clock, kind, near[0].onset, now, origin="withdrawn", note=_check_note(note))


def _check_note(note: str) -> str:
    """Python passes on the bytes of a terminal that is set to Latin-1 as lone surrogates."""
    instance("note", note, str)
    return note.translate({0xDC00 + byte: byte for byte in range(0x80, 0x100)})


def find_first_change(run: Run, entry: LedgerEntry) -> int:
    """The first epoch that a new `entry` alters. One that only ends a standby leaves its start."""
    earlier = [e for e in run.in_force if e.key == entry.key and KINDS[e.kind].is_spell]
    ends = [e.until or np.inf for e in (*earlier, entry)]
    return find_epoch(run.mjd, min(ends) if earlier else entry.onset)


def _parse_size(size: Any, kind: str) -> float:
    """A step of phase may be written with a unit."""
    if isinstance(size, str):
        with contextlib.suppress(ValueError):
            size = float(size)
    if isinstance(size, str) and kind == "phase_step":
        return (-1 if size.startswith("-") else 1) * parse_duration(size.lstrip("+-"))
    if isinstance(size, str | bool) or (number := finite("size", size)).ndim:
        raise InputError(f"`size` must be one number, such as 2e-15, not {size!r}.")
    return float(number)


def _find_dismissal(entry: LedgerEntry, ledger: Ledger, dt: float) -> LedgerEntry:
    """Of the clock's fault that is nearest to the date, within a step or a day."""
    faults = [e for _, e in select_entries(ledger, [str(entry.clock)], *DISMISSIBLE) if e.found]

    def measure_distance(fault: LedgerEntry) -> tuple[float, float]:
        outside = max(fault.onset - entry.onset, entry.onset - fault.known, 0)
        return outside, abs(fault.onset - entry.onset)

    fault = min(faults, key=measure_distance, default=None)
    if fault is None or measure_distance(fault)[0] > max(dt / DAY, 1):
        nearest = "" if fault is None else f" The nearest is at MJD {fault.onset:.10g}."
        raise InputError(f"{entry.clock} has no detected fault at MJD {entry.onset:.10g}.{nearest}")
    # The clock is trusted until the driver has caught up with it.
    until = fault.until or fault.known + SETTLE * dt / DAY
    note = entry.note or f"not a {fault.kind.replace('_', ' ')}"
    return entry._replace(onset=fault.onset, size=fault.size, until=until, note=note)


def change_settings(run: Run, settings: Mapping[str, float | None]) -> Ledger:
    """The entries for those `settings` that are given and new, from the next epoch on."""
    now, step = float(run.mjd[-1]), run.dt / DAY
    present = find_settings(run, now + 1.5 * step)
    given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    # The options refuse a wrong value.
    dataclasses.replace(run.options, **given)
    new = {name: float(value) for name, value in given.items() if value != present[name]}
    if new and (run.options.module is not None or not run.options.guard):
        raise InputError(f"`{min(new)}` is part of the run's own guard, and this run has none.")
    return [
        LedgerEntry(None, name, now + step, now, value, origin="declared")
        for name, value in new.items()
    ]


def is_utc_k(name: str) -> bool:
    return _UTC_K.fullmatch(name) is not None


def name_laboratory(name: str) -> str | None:
    """The k of a name such as UTC(k), in capitals."""
    match = _UTC_K.fullmatch(name)
    return match[match.lastindex].upper() if match and match.lastindex else None


def put_on_standby(
    known: Sequence[str], new: Sequence[str], options: ScaleOptions, mjd: float
) -> Ledger:
    """The entries for those `new` clocks that the `options` name, or else that are called like
    UTC(k): a steered clock would take the scale along with it. They hold from the date `mjd`."""
    if options.standby is not None:
        globs, note = options.standby or (), "from its start"
        chosen = [n for n in new if matches_any(n, globs)]
    else:
        free = sum(not is_utc_k(name) for name in (*known, *new))
        chosen, note = [n for n in new if is_utc_k(n) and free >= _FEWEST_FREE], "named like UTC(k)"
        if chosen:
            warn(f"By its name, {recite(chosen)} is steered. It is on standby, with no weight.")
    return [LedgerEntry(n, "standby", mjd, mjd, origin="declared", note=note) for n in chosen]
