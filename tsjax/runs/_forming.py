"""Forming the scale of a run: from its start, onwards, and again from an earlier epoch.

It stops wherever something is due, so the result does not depend on how the readings were divided
among extensions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import matching, recite
from tsjax.clocks import Clocks, has_term, is_standard
from tsjax.engine import form_marked, is_held, splice, take_over
from tsjax.io import Provenance, Record, format_clocks
from tsjax.runs._intake import order_by_arrival
from tsjax.runs._ledger import (
    ROUNDING,
    Ledger,
    add_detected,
    add_frozen,
    correct_readings,
    find_epoch,
    find_marks,
    remove_echoes,
    remove_faults,
    sum_declared_steps,
)
from tsjax.runs._models import add_newcomers, mark_standards, match_standards
from tsjax.runs._options import CHANGEABLE, ScaleOptions
from tsjax.runs._own import take_rows
from tsjax.runs._parts import Measurement, Stage
from tsjax.runs._refitting import begin_stage, find_next_fit, fit_first, fit_when_due
from tsjax.runs._run import Run, build_algorithm, join_readings, take_part, widen
from tsjax.runs._steps import measure_steps
from tsjax.stability import bridge_backwards, octaves, second_differences

# No guard sees a reference that is none of the clocks. An epoch of it is left out if it lies this
# many times further from the line than nine in ten do.
_WILD = 5


def open_run(
    record: Record,
    given: Clocks | None,
    ledger: Ledger,
    *,
    options: ScaleOptions,
    provenance: Provenance,
    measurement: Measurement,
) -> Run:
    """One of no epochs, ready for its first `record`. Its model is `given`, or else fitted."""
    record = replace(record, integrated=measurement.integrated)
    if not record.integrated:
        ledger = add_frozen(ledger, record, 0)
    standard = match_standards(record.names, provenance.first_options.get("standard"))
    if given is None:
        model, notes = fit_first(record, ledger, standard, options.fit)
        for note in notes:
            warn(note)
    else:
        model, notes = mark_standards(given, standard), ()
    stage = Stage(
        epoch=0,
        cause="start",
        text=format_clocks(model),
        fitted_epochs=len(record.mjd) if given is None else None,
        given=() if given is None else given.names,
        notes=notes,
    )
    row, table = np.empty(0), np.empty((0, 0))
    return Run(
        names=(),
        dt=record.dt,
        mjd=row,
        readings=table,
        phase=row,
        offsets=table,
        weights=table,
        clocks=model,
        options=options,
        provenance=provenance,
        measurement=measurement,
        stages=(stage,),
        first_epochs=len(record.mjd),
        in_force=ledger,
    )


def grow(
    run: Run, later: Record, given: Clocks | None, stages: Sequence[Stage] = (), fits: bool = True
) -> Run:
    """Go on with `later`, whose new clocks stand last, and may be `given`.

    The `stages` take over at their epochs. Without `fits`, no other model is fitted.
    """
    whole = join_readings(run, later)
    if not run.measurement.integrated:
        run = replace(run, in_force=add_frozen(run.in_force, whole, run.epochs))
    arrivals = np.isfinite(whole.readings).argmax(axis=0)
    settings = [entry.onset for entry in run.in_force if entry.kind in CHANGEABLE]
    changes = [find_epoch(whole.mjd, onset - whole.dt / DAY / 2) for onset in settings]

    while (now := run.epochs) < len(whole.mjd):
        for stage in stages:
            run = adopt(run, stage) if stage.epoch == now else run
        if fits and find_next_fit(run, whole) <= now:
            run = adopt(run, fit_when_due(run))
        if now and (new := int(np.sum(arrivals[len(run.clocks) :] <= now))):
            run = _admit(run, whole.names[len(run.clocks) :][:new], given)
        if now in changes:
            run = _hand_over(run, run.clocks)

        stops = [*(stage.epoch for stage in stages), *arrivals[len(run.clocks) :], *changes]
        if fits:
            stops.append(find_next_fit(run, whole))
        end = min(stop for stop in (*stops, len(whole.mjd)) if stop > now)
        run = form(run, take_part(whole, slice(now, end), run.clocks.names))
    return run


def form(run: Run, record: Record) -> Run:
    """One call of the algorithm, on a `record` that follows the run and has its model's clocks."""
    ledger, before = run.in_force, run.mjd[-1] if run.epochs else -np.inf
    marks = find_marks(ledger, record, before=before, integrated=run.measurement.integrated)
    readings = correct_readings(ledger, record)
    inputs = take_rows(run.inputs, slice(run.epochs, run.epochs + len(readings)))
    scale = form_marked(build_algorithm(run), readings, record.dt, run.state, marks, inputs)

    def stack(old: np.ndarray, new: Any, fill: float) -> np.ndarray:
        return np.vstack([widen(old, len(record.names), fill), np.asarray(new)])

    offsets = np.asarray(scale.offsets) + sum_declared_steps(ledger, record)
    longer = replace(
        run,
        names=record.names,
        mjd=np.concatenate([run.mjd, record.mjd]),
        readings=stack(run.readings, record.readings, np.nan),
        phase=np.concatenate([run.phase, scale.phase]),
        offsets=stack(run.offsets, offsets, np.nan),
        weights=stack(run.weights, scale.weights, 0.0),
        state=scale.state,
    )
    ledger = add_detected(ledger, scale.events, longer.record, run.epochs)
    return replace(longer, in_force=remove_echoes(ledger, longer.against_scale))


def adopt(run: Run, stage: Stage) -> Run:
    """The model of `stage` takes over from the state at hand."""
    model = stage.model
    if has_term(run.clocks, "wpm") and not has_term(model, "wpm"):
        # A filter that has states for measurement noise goes on with them.
        model = model.replace(wpm=0.0)
        stage = stage._replace(text=format_clocks(model))
    measured = stage.is_fit & ~np.isin(model.names, stage.given)
    return _hand_over(replace(run, clocks=model, stages=(*run.stages, stage)), run.clocks, measured)


def _hand_over(run: Run, old: Clocks, measured: np.ndarray | None = None) -> Run:
    """Make its state ready for its present model and settings. `take_over` explains the rest."""
    assert run.state is not None
    measured = np.zeros(len(run.clocks), bool) if measured is None else measured
    if run.options.module is not None:
        # A factory may change the model that it is given.
        old = run.options.build(old).clocks
    return replace(run, state=take_over(run.state, build_algorithm(run), old, measured))


def _admit(run: Run, new: tuple[str, ...], given: Clocks | None) -> Run:
    known = [name for name in new if given is not None and name in given.names]
    model = add_newcomers(run.clocks, new, given, run.options.standard)
    stage = begin_stage(run, model, "join")._replace(given=(*run.stage.given, *known))
    if len(run.stage.given) == len(run.clocks) and len(known) < len(new):
        # The first clock that is to be fitted. Its fits count from here.
        stage = stage._replace(fitted_epochs=run.epochs)
    return adopt(run, stage)


def align(run: Run) -> Run:
    """Take out for good the straight line through the scale minus the target of `align`.

    A scale that has its rate from a standard keeps that, and ends on the target's time.
    """
    if not (target := run.options.align):
        return run
    if held := _find_first_frequency(run):
        run = _take_out(run, _gain_before_standard(run, held))
    apart = _compare_with(run, target)
    if not np.isfinite(apart).any():
        raise InputError(f"`align` needs an epoch at which all of {target} is read.")
    slope, first = _fit_line(apart)
    if held:
        slope, first = 0.0, first + slope * (len(apart) - 1)
    line = first + slope * np.arange(len(apart))
    state = None if run.state is None else splice(run.state, -line[-1], -slope)
    return replace(_take_out(run, line), state=state)


def _take_out(run: Run, time: Float[np.ndarray, " epochs"]) -> Run:
    return replace(run, phase=run.phase - time, offsets=run.offsets + time[:, None])


def _gain_before_standard(run: Run, first: int) -> Float[np.ndarray, " epochs"]:
    """Until the `first` frequency the scale is free. It then steps back by all that it has gained,
    which moves it against its clocks."""
    changes = np.diff(run.offsets, axis=0, prepend=np.nan)
    epoch, start = np.arange(run.epochs), np.isfinite(run.phase).argmax()
    step = np.nansum(run.weights[first] * changes[first])
    return np.where(epoch < first, step * (epoch - start) / (first - start), 0)


def _find_first_frequency(run: Run) -> int:
    """The first epoch at which a standard has given one; or zero."""
    read = np.isfinite(run.offsets) & is_standard(run.clocks)
    linked = read & np.roll(read, 1, axis=0)
    breaks, standby, _ = find_marks(run.in_force, run.record, integrated=run.measurement.integrated)
    for unfit in (breaks, standby):
        linked &= True if unfit is None else ~unfit
    return int(np.r_[False, linked[1:].any(axis=1)].argmax())


def _fit_line(apart: np.ndarray) -> tuple[float, float]:
    """Its slope for each step, and its first value."""
    if len(known := np.flatnonzero(np.isfinite(apart))) == 1:
        return 0.0, float(apart[known[0]])
    rough = apart[known] - known * np.median(np.diff(apart[known]) / np.diff(known))
    distance = np.abs(rough - np.median(rough))
    known = known[distance <= _WILD * np.quantile(distance, 0.9)]
    slope, first = np.polyfit(known, apart[known], 1).tolist()
    return slope, first


def _compare_with(run: Run, target: str) -> Float[np.ndarray, " epochs"]:
    """The scale minus the target, without the target's faults."""
    if target != "reference" or target in run.names:
        members = np.isin(run.names, matching(run.names, [target]))
    else:
        members = np.isfinite(run.readings).any(axis=0) & ~np.nan_to_num(run.readings).any(axis=0)
    if not members.any():
        # Where the reference changes, the scale is to end on the last one.
        return bridge_backwards(run.phase, run.measurement.find_breaks(run.mjd, run.phase))
    ledger = measure_steps(run, only=np.flatnonzero(members).tolist())
    return -remove_faults(ledger, run.against_scale)[:, members].mean(axis=1)


def form_again(run: Run, right: Record, since: int, newcomers: Clocks | None) -> Run:
    """The run that the `right` readings and its ledger would have given. Both are as they were
    before the epoch `since`. Models that were put in by hand take over as they did."""
    known = [part for part in (_select_given(run), newcomers) if part is not None]
    given = Clocks.concatenate(*known) if known else None
    if run.first_epochs <= 1 and since < 2:
        raise InputError("This run cannot be formed again from its very start. Start a new one.")
    then = _restart(run, right, given) if since < run.first_epochs else go_back(run, since)
    news = then.news._replace(earlier_epochs=min(then.epochs, len(right.mjd) - 1))
    rest = slice(then.epochs, None)
    by_hand = [stage for stage in run.stages if stage.by_hand and stage.epoch >= then.epochs]
    names = order_by_arrival(then.clocks.names, right.names, right.readings[rest])
    if by_hand:
        names = tuple(dict.fromkeys(run.clocks.names + names))
    return grow(replace(then, news=news), take_part(right, rest, names), given, by_hand)


def go_back(run: Run, epochs: int) -> Run:
    """As it was after so many `epochs`. Its state comes from forming it again, with the models that
    it had. Its phase and its frequency stay as they were stored, whatever formed them."""
    first, *later = (stage for stage in run.stages if stage.epoch < epochs)
    empty = replace(
        _cut_tables(run, 0, 0),
        clocks=first.model,
        state=None,
        stages=(first,),
        first_epochs=min(run.first_epochs, epochs),
        in_force=_list_told(run),
    )
    known = (later[-1] if later else first).model.names
    names = order_by_arrival(known, run.names, run.readings[:epochs])
    past = take_part(run.record, slice(epochs), names)
    again = grow(empty, past, _select_given(run), later, fits=False)

    stored = _cut_tables(run, epochs, len(again.clocks))
    apart = stored.phase - again.phase
    last = np.flatnonzero(np.isfinite(apart))[-1]
    gain = 0.0 if is_held(again.state) else _find_latest_slope(apart[: last + 1])
    assert again.state is not None
    alike = np.allclose(stored.weights, again.weights, rtol=0, atol=1e-6)
    return replace(
        stored,
        clocks=again.clocks,
        state=splice(again.state, apart[last] + gain * (epochs - 1 - last), gain),
        stages=again.stages,
        first_epochs=again.first_epochs,
        in_force=again.in_force if alike else _list_known_by(run.in_force, float(stored.mjd[-1])),
    )


def _restart(run: Run, right: Record, given: Clocks | None) -> Run:
    """On the first record, whose fit and alignment take in all its epochs."""
    first, rows = run.stages[0], slice(run.first_epochs)
    model, was_given = first.model, first.fitted_epochs is None
    names = order_by_arrival(model.names, right.names, right.readings[rows])
    if len(names) > len(model) and was_given:
        if lacking := [n for n in names[len(model) :] if given is None or n not in given.names]:
            raise InputError(f"The run's model lacks {recite(lacking)}. Give one with `clocks`.")
        assert given is not None
        model = Clocks.concatenate(model, given.select(*names[len(model) :]))
    record = take_part(right, rows, names)
    empty = open_run(
        record,
        model if was_given else None,
        _list_told(run),
        options=run.options,
        provenance=run.provenance,
        measurement=run.measurement,
    )
    empty = replace(
        empty, inputs=run.inputs, withdrawn=run.withdrawn, news=run.news, folder=run.folder
    )
    return align(form(empty, record))


def _cut_tables(run: Run, epochs: int, clocks: int) -> Run:
    return replace(
        run,
        names=run.names[:clocks],
        mjd=run.mjd[:epochs],
        readings=run.readings[:epochs, :clocks],
        phase=run.phase[:epochs],
        offsets=run.offsets[:epochs, :clocks],
        weights=run.weights[:epochs, :clocks],
    )


def _list_told(run: Run) -> Ledger:
    return [entry for entry in run.in_force if entry.origin != "detected"]


def _list_known_by(ledger: Ledger, mjd: float) -> Ledger:
    kept = (e for e in ledger if e.origin != "detected" or e.known <= mjd + ROUNDING)
    return [e._replace(until=min(e.until or mjd, mjd)) if e.kind == "frozen" else e for e in kept]


def _select_given(run: Run) -> Clocks | None:
    return run.clocks.select(*run.stage.given) if run.stage.given else None


def _find_latest_slope(series: Float[np.ndarray, " epochs"]) -> float:
    """Over the span at which the series is steadiest, since that predicts it best."""
    known = np.flatnonzero(np.isfinite(series))
    filled = np.interp(np.arange(known[0], len(series)), known, series[known])
    if len(filled) < 3:
        return float(filled[-1] - filled[0])
    spans = octaves(len(filled) // 8)
    m = min(spans, key=lambda m: np.mean(second_differences(filled, m) ** 2) / m**2)
    return float(filled[-1] - filled[-1 - m]) / m
