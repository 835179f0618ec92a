"""One extension of a run: what is asked of it, and in which order that is done."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import matching
from tsjax.clocks import is_standard
from tsjax.io import LedgerEntry, Record, check_plausible, details_of, origin_of
from tsjax.runs import _continuation as continuation
from tsjax.runs._amendment import Amendment, amend, check_amendment
from tsjax.runs._declarations import corrected, marks_of
from tsjax.runs._inputs import Dated, rows_of
from tsjax.runs._ledger import entered, with_jumps_of
from tsjax.runs._misdated import believable_epochs, hold_back
from tsjax.runs._operation import grow
from tsjax.runs._options import FitOptions
from tsjax.runs._provenance import Model, extension_flags, model_of, origin_with, resumed
from tsjax.runs._refit import refit
from tsjax.runs._revision import formed_again
from tsjax.runs._scale import Scale, adopt, settings_at, stage_of
from tsjax.runs._standards import bridge_restarts, mark_standards, match_standards
from tsjax.runs._steered import put_on_standby
from tsjax.runs._tables import Tables, followed_by, part_of, record_of, widened
from tsjax.stability import bridged


class Request(NamedTuple):
    """The arguments of `Run.extend`."""

    clocks: Model | None
    refit: bool
    revise: bool
    settings: Mapping[str, float | None]
    fitting: FitOptions
    inputs: Dated
    trust_dates: bool
    standard: Sequence[str] | None = None


def extended(scale: Scale, record: Record, request: Request) -> Scale | None:
    """The longer scale, or `None` if nothing is new."""
    tables, before, state = scale.tables, scale.setup, scale.state
    earlier = scale.ledger
    assert state is not None
    changes = _changes(scale, request.settings)
    flags = {**extension_flags(request.clocks, request.refit, request.fitting)}
    flags |= {entry.kind: entry.size for entry in changes}
    flags |= {"revise": True} if request.revise else {}
    flags |= {"trust_dates": True} if request.trust_dates else {}
    flags |= request.inputs.flags()
    record = _as_the_run_reads(scale, record)
    if globs := [g for g in request.standard or () if g not in (before.options.standard or ())]:
        matching(tuple(dict.fromkeys(tables.names + record.names)), globs)
        flags["standard"] = [*(before.options.standard or ()), *globs]
    step = origin_with(record, request.clocks, flags)
    setup = before._replace(
        provenance=resumed(before.provenance, step),
        measurement=before.measurement.followed_by(record, tables.mjd, tables.dt),
        earlier_epochs=scale.now,
        inputs=rows_of(before.inputs, slice(scale.now)),
    )
    ledger = with_jumps_of(entered(scale.ledger, changes), record)
    scale, revised = _with_right_inputs(scale._replace(setup=setup, ledger=ledger), request)

    joined = continuation.continue_phase(record, tables, setup)
    later = continuation.later_readings(tables, state, joined)
    right = amend(tables, joined, request.revise, details_of(record))
    _check_readings(scale, record, right, later)
    read = dict.fromkeys(later.names + (right.record.names if right else ()))
    new = [name for name in read if name not in tables.names]
    given = None if request.clocks is None or not new else model_of(request.clocks, new)
    idle = put_on_standby(tables.names, new, setup.options, float(tables.mjd[0]))
    scale = scale._replace(ledger=entered(idle, scale.ledger))
    if right is not None:
        check_amendment(scale._replace(setup=before), right, record, request.revise)
        scale = formed_again(_with_readings(scale, record), right.record, right.since, given)
        later = continuation.later_readings(scale.tables, state, joined)

    later, held = (later, ()) if request.trust_dates else _believable(scale.tables, later)
    inputs = request.inputs.after(scale.setup.inputs, later.mjd, tables.dt)
    scale = scale._replace(setup=scale.setup._replace(inputs=inputs, held_back=held))
    marked = mark_standards(scale.model, match_standards(scale.model.names, globs))
    if marked is not scale.model:
        scale = adopt(scale, stage_of(marked, scale.now, "edit", scale.setup))
    if request.refit:
        scale = refit(_with_readings(scale, record), later)
    elif not (len(later.mjd) or changes or revised or right or globs):
        # The last day's news stays, beside that of the rows that are held back.
        noted = scale._replace(setup=before._replace(held_back=held), ledger=earlier)
        return noted if held and held != before.held_back else None
    if request.clocks is not None and not before.provenance.has_input(step.inputs[-1]):
        warn(f"{step.options['clocks']} is used for new clocks only.")
    return grow(scale, later, given)


def _check_readings(scale: Scale, source: Record, right: Amendment | None, later: Record) -> None:
    """Refuse what no clock could give. The operator's steps, of any size, are taken as told."""
    if source.integrated or (right is None and not len(later.mjd)):
        return
    past, since = (record_of(scale.tables), scale.now) if right is None else right[:2]
    names, rows = tuple(dict.fromkeys(past.names + later.names)), np.arange(len(later.mjd))
    parts = (
        widened(past.readings, len(names), np.nan),
        continuation.on_grid(later, rows, len(rows), names),
    )
    whole = Record(np.append(past.mjd, later.mjd), names, np.vstack(parts), past.dt)
    standard = match_standards(names, scale.setup.options.standard)
    standard[: len(scale.model)] |= is_standard(scale.model)[: len(names)]
    breaks = marks_of(scale.ledger, whole, -np.inf).breaks
    readings = bridged(corrected(scale.ledger, whole), breaks)
    check_plausible(bridge_restarts(replace(whole, readings=readings), standard), since, source)


def _believable(tables: Tables, later: Record) -> tuple[Record, tuple[float, ...]]:
    """`later` without its last rows if their date is mistyped, and the dates of those."""
    whole = replace(followed_by(tables, later), integrated=later.integrated)
    if (epochs := believable_epochs(whole, len(tables.mjd))) == len(whole.mjd):
        return later, ()
    rows = slice(epochs - len(tables.mjd))
    names = continuation.in_order_of_arrival(tables.names, later.names, later.readings[rows])
    return part_of(later, rows, names), hold_back(whole, epochs)


def _with_right_inputs(scale: Scale, request: Request) -> tuple[Scale, bool]:
    """The scale, and whether it was formed again, for inputs that differ from the stored ones."""
    tables = scale.tables
    right, changed = request.inputs.in_place_of(scale.setup.inputs, tables.mjd, tables.dt)
    if not changed.any():
        return scale, False
    # At an epoch with no reading, the run has only held the inputs of the epoch before.
    if (contradicted := changed & np.isfinite(tables.phase)).any() and not request.revise:
        raise InputError(
            f"The inputs differ from the stored ones from MJD {tables.mjd[contradicted][0]:.10g} "
            "on. To take the new ones, give `revise=True`."
        )
    scale = scale._replace(setup=scale.setup._replace(inputs=right))
    return formed_again(scale, record_of(tables), int(changed.argmax()), None), True


def _changes(scale: Scale, settings: Mapping[str, Any]) -> list[LedgerEntry]:
    """Of those `settings` that are given and new, from the next epoch on."""
    now, step = float(scale.tables.mjd[-1]), scale.tables.dt / DAY
    present = settings_at(scale, now + 1.5 * step)
    given = {name: value for name, value in settings.items() if value is not None}
    # The options refuse a wrong value.
    replace(scale.setup.options, **given)
    new = {name: float(value) for name, value in given.items() if value != present[name]}
    if new and (scale.setup.module is not None or not scale.setup.options.guard):
        raise InputError(f"`{min(new)}` is part of the run's own guard, and this run has none.")
    return [
        LedgerEntry(None, name, now + step, now, value, origin="declared")
        for name, value in new.items()
    ]


def _as_the_run_reads(scale: Scale, record: Record) -> Record:
    """With the run's names, dates and choice of clocks."""
    record = continuation.rename_as_stored(record, scale.tables.names)
    record = continuation.dated_as_stored(record, scale.setup.measurement)
    if "select" in origin_of(record).options:
        return record
    patterns: Any = scale.setup.provenance.options.get("select", ())
    return continuation.select_again(record, patterns)


def _with_readings(scale: Scale, record: Record) -> Scale:
    return scale._replace(tables=continuation.with_readings(scale.tables, record))
