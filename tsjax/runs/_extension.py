"""One extension of a run: what is asked of it, and in which order that is done."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.clocks import Clocks
from tsjax.io import Record, origin_of
from tsjax.runs import _continuation as continuation
from tsjax.runs._inputs import Dated, rows_of
from tsjax.runs._ledger import LedgerEntry, entered, with_jumps_of
from tsjax.runs._misdated import believable_epochs, check_not_shut_out, hold_back
from tsjax.runs._operation import grow
from tsjax.runs._options import FitOptions
from tsjax.runs._provenance import Model, extension_flags, model_of, origin_with, resumed
from tsjax.runs._refit import refit
from tsjax.runs._revision import formed_again
from tsjax.runs._scale import Scale, settings_at
from tsjax.runs._tables import Tables, followed_by, part_of, record_of


class Request(NamedTuple):
    """The arguments of `Run.extend`."""

    clocks: Model | None
    refit: bool
    revise: bool
    settings: Mapping[str, float | None]
    fitting: FitOptions
    inputs: Dated
    trust_dates: bool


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
    step = origin_with(record, request.clocks, flags)
    setup = before._replace(
        provenance=resumed(before.provenance, step),
        measurement=before.measurement.followed_by(record, tables.mjd, tables.dt),
        earlier_epochs=scale.now,
        inputs=rows_of(before.inputs, slice(scale.now)),
    )
    ledger = with_jumps_of(entered(scale.ledger, changes), record)
    scale, revised = _with_right_inputs(scale._replace(setup=setup, ledger=ledger), request)

    joined = continuation.continue_phase(record, tables, state, setup)
    right = continuation.corrected(tables, joined)
    repeated = all(map(before.provenance.has_input, origin_of(record).inputs))
    quiet = request.refit or request.revise or repeated or right is not None
    later = continuation.later_readings(tables, state, joined, quiet)
    new = later.names[len(tables.names) :]
    given = None if request.clocks is None or not new else model_of(request.clocks, new)
    if right is not None and request.revise:
        scale = _revised(_with_readings(scale, record), right, given)
        later = continuation.later_readings(scale.tables, state, joined, quiet)
    elif right is not None:
        check_not_shut_out(record_of(tables), record)
        _, words = continuation.differences(tables, right)
        warn(f"{words} The stored ones stay. To take the new ones, give `revise=True`.")

    later, held = (later, ()) if request.trust_dates else _believable(scale.tables, later)
    inputs = request.inputs.after(scale.setup.inputs, later.mjd, tables.dt)
    scale = scale._replace(setup=scale.setup._replace(inputs=inputs, held_back=held))
    if request.refit:
        scale = refit(_with_readings(scale, record), later)
    elif not (len(later.mjd) or changes or revised or (request.revise and right)):
        # The last day's news stays, beside that of the rows that are held back.
        noted = scale._replace(setup=before._replace(held_back=held), ledger=earlier)
        return noted if held and held != before.held_back else None
    if request.clocks is not None and not before.provenance.has_input(step.inputs[-1]):
        warn(f"{step.options['clocks']} is used for new clocks only.")
    return grow(scale, later, given)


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
    right, since = request.inputs.in_place_of(scale.setup.inputs, tables.mjd, tables.dt)
    if since is None:
        return scale, False
    if not request.revise:
        warn(
            f"The inputs differ from the stored ones from MJD {tables.mjd[since]:.10g} on. The "
            "stored ones stay. To take the new ones, give `revise=True`."
        )
        return scale, False
    scale = scale._replace(setup=scale.setup._replace(inputs=right))
    return formed_again(scale, record_of(tables), since, None), True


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


def _revised(scale: Scale, right: Record, newcomers: Clocks | None) -> Scale:
    if right.integrated:
        raise InputError("Frequency data cannot be revised. Start a new run on the right files.")
    since, _ = continuation.differences(scale.tables, right)
    return formed_again(scale, right, since, newcomers)
