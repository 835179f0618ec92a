"""What is asked of a run that has begun: to go on, to take a declaration, and to go back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.checks import finite
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import matching
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm
from tsjax.io import (
    Flags,
    LedgerEntry,
    Origin,
    Record,
    format_clocks,
    get_details,
)
from tsjax.runs import _intake as intake
from tsjax.runs._assessment import assess
from tsjax.runs._declarations import (
    change_settings,
    check_declaration,
    check_withdrawal,
    find_first_change,
    put_on_standby,
)
from tsjax.runs._forming import adopt, form_again, go_back, grow
from tsjax.runs._ledger import Ledger, add_entries, add_file_jumps, find_epoch, split_withdrawn
from tsjax.runs._models import (
    add_newcomers,
    mark_standards,
    match_standards,
    read_model,
)
from tsjax.runs._options import FitOptions, ScaleOptions
from tsjax.runs._own import (
    DatedInputs,
    take_rows,
)
from tsjax.runs._parts import News
from tsjax.runs._refitting import begin_stage, fit_on_demand
from tsjax.runs._run import Model, Run, log_command, need_float64, need_module
from tsjax.runs._starting import describe_command, form_first
from tsjax.runs._status import list_notes

# A clock with no more readings than this in the first stretch of a replay joins later.
_FEW = 10


class Request(NamedTuple):
    """The arguments of `Run.extend`."""

    inputs: DatedInputs
    clocks: Model | None = None
    refit: bool = False
    fit: FitOptions = FitOptions()
    revise: bool = False
    trust_dates: bool = False
    settings: Mapping[str, float | None] = {}
    standard: Sequence[str] = ()


class _Amended(NamedTuple):
    """A run that has taken a record's earlier epochs, and what is left of that record."""

    run: Run
    later: Record
    # The given model of the clocks that the run lacks.
    newcomers: Clocks | None
    has_changed: bool


def extend_run(run: Run, record: Record, request: Request) -> Run:
    if (longer := _take_readings(_make_ready(run), record, request)) is None:
        return run
    if longer.epochs > run.epochs:
        longer = replace(longer, news=longer.news._replace(noted=list_notes(run.status())))
    return assess(longer, run)


def _take_readings(before: Run, record: Record, request: Request) -> Run | None:
    """The longer run, or `None` if nothing is new."""
    changes = change_settings(before, request.settings)
    record = intake.read_as_stored(record, before)
    standards = _list_new_standards(before, record, request)
    flags = _list_flags(before, request, changes, standards)
    command = describe_command(record, request.clocks, flags)
    run = replace(
        log_command(before, command),
        measurement=before.measurement.extend(record, before.mjd, before.dt),
        in_force=add_file_jumps(add_entries(before.in_force, changes), record),
        news=before.news._replace(earlier_epochs=before.epochs),
    )
    run, has_other_inputs = _revise_inputs(run, request)
    run, later, newcomers, is_amended = _amend(run, before, record, request)

    later, held = (later, ()) if request.trust_dates else intake.hold_back_misdated(run, later)
    inputs = request.inputs.append_to(run.inputs, later.mjd, run.dt)
    run = replace(run, inputs=inputs, news=run.news._replace(held_back=held))
    run = _adopt_standards(run, standards)
    if request.refit:
        run = intake.restore_readings(run, record)
        run = adopt(run, fit_on_demand(run, later))
    elif not (len(later.mjd) or changes or has_other_inputs or is_amended or standards):
        # The last day's news stays, beside that of the rows that are held back.
        is_news = held and held != before.news.held_back
        return replace(before, news=before.news._replace(held_back=held)) if is_news else None
    if request.clocks is not None and not before.provenance.has_input(command.inputs[-1]):
        warn(f"{command.options['clocks']} is used for new clocks only.")
    return grow(run, later, newcomers)


def _amend(run: Run, before: Run, record: Record, request: Request) -> _Amended:
    """Take what the `record` says of the epochs that the run has already."""
    joined = intake.continue_phase(record, run)
    later = intake.take_later(run, joined)
    right = intake.find_amendment(run, joined, request.revise, get_details(record))
    intake.check_readings(run, record, right, later)

    read = dict.fromkeys(later.names + (right.record.names if right else ()))
    new = [name for name in read if name not in run.names]
    newcomers = None if request.clocks is None or not new else read_model(request.clocks, new)
    idle = put_on_standby(run.names, new, run.options, float(run.mjd[0]))
    run = replace(run, in_force=add_entries(idle, run.in_force))

    if right is not None:
        intake.check_amendment(before, right, record, request.revise)
        run = form_again(intake.restore_readings(run, record), right.record, right.since, newcomers)
        later = intake.take_later(run, joined)
    return _Amended(run=run, later=later, newcomers=newcomers, has_changed=right is not None)


def _list_new_standards(run: Run, record: Record, request: Request) -> list[str]:
    """Their globs. Refuses one that matches no clock."""
    globs = [glob for glob in request.standard if glob not in (run.options.standard or ())]
    matching(tuple(dict.fromkeys(run.names + record.names)), globs)
    return globs


def _adopt_standards(run: Run, globs: Sequence[str]) -> Run:
    model = mark_standards(run.clocks, match_standards(run.clocks.names, globs))
    return run if model is run.clocks else adopt(run, begin_stage(run, model, "edit"))


def _list_flags(
    run: Run, request: Request, changes: Ledger, standards: Sequence[str]
) -> dict[str, Any]:
    """What the run's history keeps of a request."""
    if request.refit and request.clocks is not None:
        raise InputError("`refit=True` fits every clock, so it cannot go with `clocks`.")
    if (fitting := request.fit.flags()) and not request.refit:
        raise InputError(f"`{min(fitting)}` changes the fit. Add `refit=True`.")
    settings = {entry.kind: entry.size for entry in changes}
    flags = fitting | {"refit": request.refit} | settings
    flags |= {"revise": request.revise, "trust_dates": request.trust_dates}
    kept = {name: value for name, value in flags.items() if value or name in fitting}
    kept |= request.inputs.flags()
    if standards:
        kept["standard"] = [*(run.options.standard or ()), *standards]
    return kept


def _revise_inputs(run: Run, request: Request) -> tuple[Run, bool]:
    """The run, and whether it was formed again, for inputs that differ from the stored ones."""
    right, changed = request.inputs.merge_into(run.inputs, run.mjd, run.dt)
    if not changed.any():
        return run, False
    # At an epoch with no reading, the run has only held the inputs of the epoch before.
    if (contradicted := changed & np.isfinite(run.phase)).any() and not request.revise:
        raise InputError(
            f"The inputs differ from the stored ones from MJD {run.mjd[contradicted][0]:.10g} "
            "on. To take the new ones, give `revise=True`."
        )
    return form_again(replace(run, inputs=right), run.record, int(changed.argmax()), None), True


def declare(run: Run, clock: str, kind: str, mjd: Any, *, until: Any, size: Any, note: str) -> Run:
    ready = _make_ready(run)
    entry = check_declaration(run, clock, kind, mjd, until=until, size=size, note=note)
    details = {} if kind == "dismissed" else {"until": entry.until, "size": entry.size}
    told = replace(ready, in_force=add_entries(ready.in_force, [entry]))
    return assess(_apply_entry(told, entry, details, find_first_change(run, entry)), run)


def withdraw(run: Run, clock: str, kind: str, mjd: Any, *, note: str) -> Run:
    ready = _make_ready(run)
    entry = check_withdrawal(run, clock, kind, mjd, note)
    in_force, _ = split_withdrawn([*ready.in_force, entry])
    _, withdrawn = split_withdrawn([*run.ledger, entry])
    told = replace(ready, in_force=in_force, withdrawn=withdrawn)
    since = find_epoch(run.mjd, entry.onset)
    return assess(_apply_entry(told, entry, {"withdraw": True}, since), run)


def _apply_entry(run: Run, entry: LedgerEntry, details: Flags, since: int) -> Run:
    """Log the command of an `entry`, which has changed the ledger from an epoch on."""
    said = {"clock": entry.clock, "kind": entry.kind, "at": entry.onset, "note": entry.note or None}
    run = log_command(run, Origin((), {"declare": {**said, **details}}))
    if since >= run.epochs:
        return run
    again = form_again(intake.restore_readings(run, None), run.record, since, None)
    return replace(again, news=run.news)


def cut_run(run: Run, mjd: float) -> Run:
    date = float(finite("mjd", mjd))
    epochs = int(np.searchsorted(run.mjd, date + 1e-6 * run.dt / DAY, side="right"))
    if epochs == run.epochs:
        return run
    if np.isfinite(run.phase[:epochs]).sum() < 2:
        raise InputError(f"The run starts at MJD {run.mjd[0]:.10g}, and needs two epochs by {mjd}.")
    then = go_back(_make_ready(intake.restore_readings(run, None)), epochs)
    then = replace(
        log_command(then, Origin((), {"back_to": date})),
        measurement=run.measurement.cut(date),
        inputs=take_rows(run.inputs, slice(epochs)),
        news=News(noted=run.news.noted),
    )
    return assess(then, run)


def _make_ready(run: Run) -> Run:
    """To go on. A model that was edited takes over now."""
    need_float64()
    need_module(run)
    if run.state is None:
        raise InputError(
            "The run has no saved state. The smoother and algos look ahead and leave none: "
            "start a new run on all the files."
        )
    # What is measured afterwards must not act on the scale, or that would depend on the days.
    run = replace(run, in_force=[entry for entry in run.in_force if entry.origin != "measured"])
    if format_clocks(run.clocks) == run.stage.text:
        return run
    return adopt(replace(run, clocks=run.stage.model), begin_stage(run, run.clocks, "edit"))


def take_first_stretch(record: Record, epochs: int) -> Record:
    """With the clocks that it can say something of."""
    read = np.isfinite(record.readings[:epochs]).sum(axis=0) > min(_FEW, epochs // 2)
    names = tuple(name for name, enough in zip(record.names, read, strict=True) if enough)
    readings = record.readings[:epochs, read]
    return replace(record, mjd=record.mjd[:epochs], names=names, readings=readings)


def replay(record: Record, first: int, options: ScaleOptions) -> Float[np.ndarray, " epochs"]:
    """Scale − reference, of a run that is started on the `first` epochs and extended over the rest.

    An algorithm that looks ahead cannot be extended, so it takes the whole record with that model.
    """
    # Without its origin, the record is not read again as later files would be.
    record = replace(record)
    if isinstance(options.module, AbstractAlgorithm):
        return form_first(record, options.module.clocks, options).phase
    run = form_first(take_first_stretch(record, first), None, options)
    if run.state is None:
        later = [name for name in record.names if name not in run.names]
        model = add_newcomers(run.clocks, later, None, options.standard)
        return form_first(record, model, replace(options, fit=FitOptions())).phase
    # The few first readings of the other clocks would count as late ones.
    unseen = (np.arange(len(record.mjd)) < first)[:, None] & ~np.isin(record.names, run.names)
    rest = replace(record, readings=np.where(unseen, np.nan, record.readings))
    request = Request(inputs=DatedInputs.check(rest, None), trust_dates=True)
    phase = (_take_readings(run, rest, request) or run).phase
    return np.pad(phase, (0, len(record.mjd) - len(phase)), constant_values=np.nan)
