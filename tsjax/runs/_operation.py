"""A scale in operation: it starts, grows and takes in new clocks and new models."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.errors import InputError, warn
from tsjax._base.words import matching
from tsjax.clocks import Clocks
from tsjax.engine import State, TimeScale, spliced
from tsjax.io import Record
from tsjax.runs._newcomers import fit_newcomers, unknown_clocks, with_newcomers
from tsjax.runs._past import Past
from tsjax.runs._refit import (
    fit_model,
    follows_zero,
    next_fit,
    take_over,
    with_drift_of,
    with_given,
)
from tsjax.runs._summary import Setup
from tsjax.runs._tables import Tables, appended, no_tables, readings_of, widened

# A clock whose first readings repeat more often than this has too few digits to show a freeze.
_REPEATS = 0.002


class Scale(NamedTuple):
    tables: Tables
    model: Clocks
    state: State | None
    setup: Setup
    past: Past


def start(record: Record, given: Clocks | None, setup: Setup) -> Scale:
    """On the first record, with the model that is `given`, or else one that is fitted to it."""
    setup = setup._replace(first_epochs=len(record.mjd), given=() if given is None else given.names)
    setup = setup._replace(fitted_epochs=None)
    if (model := given) is None:
        model, setup = fit_model(
            dataclasses.replace(record, readings=live(record.readings, setup)), setup
        )
        for note in setup.notes:
            warn(note)
    past = Past().with_model(0, setup.fitted_epochs, model)
    return Scale(no_tables(record.dt), model, None, setup, past)


def form(scale: Scale, record: Record) -> Scale:
    """The scale of `record`, which holds the clocks of the model, after what there is."""
    tables, setup, before = scale.tables, scale.setup, len(scale.tables.mjd)
    readings = record.readings
    if setup.first_epochs is not None:
        earlier = widened(readings_of(tables), len(record.names), np.nan)
        readings = live(np.vstack([earlier, readings]), setup)[before:]
    breaks = setup.measurement.own_breaks(dataclasses.replace(record, readings=readings))
    result = setup.options.build(scale.model)(readings, record.dt, state=scale.state, breaks=breaks)
    tables = appended(tables, record, result)
    past = scale.past.with_events(result.events, tables, before)
    return scale._replace(tables=tables, state=result.state, past=past)


def align(scale: Scale) -> Scale:
    """Take out for good the straight line through the scale minus the target of `align`."""
    tables, target = scale.tables, scale.setup.options.align
    if target is None:
        return scale
    apart = tables.phase
    if target != "reference" or target in tables.names:
        columns = [tables.names.index(name) for name in matching(tables.names, [target])]
        apart = -tables.offsets[:, columns].mean(axis=1)
    if len(known := np.flatnonzero(np.isfinite(apart))) < 2:
        raise InputError(f"`align` needs two epochs at which all of {target} is read.")
    slope, first = np.polyfit(known, apart[known], 1)
    line = first + slope * np.arange(len(apart))
    tables = dataclasses.replace(
        tables, phase=tables.phase - line, offsets=tables.offsets + line[:, None]
    )
    state = None if scale.state is None else spliced(scale.state, -line[-1], -slope)
    return scale._replace(tables=tables, state=state)


def grow(scale: Scale, later: Record, given: Clocks | None) -> Scale:
    """Go on with `later`, whose new clocks stand last. Those that are not `given` are fitted.

    It stops wherever a clock joins or a fit is due, so the result does not depend on how the
    readings were divided among extensions.
    """
    dt, known = later.dt, len(scale.model)
    if scale.setup.first_epochs is None:
        if (new := later.names[known:]) and given is None:
            given = fit_newcomers(scale.model, later.readings, dt, later.names)
        return form(_joined(scale, new, given) if new else scale, later)

    before = len(scale.tables.mjd)
    whole = np.vstack(
        [widened(readings_of(scale.tables), len(later.names), np.nan), later.readings]
    )
    arrivals = np.isfinite(whole).argmax(axis=0)
    while (now := len(scale.tables.mjd)) < len(whole):
        names = scale.model.names
        due = next_fit(live(whole[:, : len(names)], scale.setup), names, scale.setup)
        if due is not None and due <= now:
            scale = _fitted_again(scale)
            continue
        waiting = zip(later.names[len(names) :], arrivals[len(names) :].tolist(), strict=True)
        joins = dict(waiting)
        if new := tuple(name for name, epoch in joins.items() if epoch <= now):
            scale = _joined(scale, new, given)
            continue
        rows = slice(now - before, min(len(whole), due or len(whole), *joins.values()) - before)
        piece = Record(later.mjd[rows], names, later.readings[rows, : len(names)], dt)
        scale = form(scale, piece)
    return scale


def refit(scale: Scale, later: Record) -> Scale:
    """Fit every clock on the run and on `later` too, and let that model take over now."""
    past = widened(readings_of(scale.tables), len(later.names), np.nan)
    setup = scale.setup._replace(given=())
    whole = live(np.vstack([past, later.readings]), setup)
    record = Record(np.append(scale.tables.mjd, later.mjd), later.names, whole, later.dt)
    model, setup = fit_model(record, setup, scale.tables.events)
    for note in setup.notes:
        warn(note)
    return _taken_over(scale._replace(setup=setup), model)


def frozen(readings: np.ndarray, setup: Setup) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings that repeat the one before to the last digit, as those of a dead comparator do.

    A clock that has become the reference reads zero, and is not frozen unless most others are.
    """
    repeats = np.diff(readings, axis=0, prepend=np.nan) == 0
    first = slice(setup.first_epochs)
    # Half of the first record, since a comparator may die within it.
    early = slice(max(len(readings[first]) // 2, 1))
    repeats &= repeats[early].sum(axis=0) <= _REPEATS * np.isfinite(readings[early]).sum(axis=0)
    most = repeats.sum(axis=1, keepdims=True) > max(readings.shape[1] / 2 - 1, 1)
    return repeats & ((readings != 0) | most)


def live(readings: np.ndarray, setup: Setup) -> np.ndarray:
    """Without the frozen ones. An older run takes them as they come."""
    if setup.first_epochs is None or setup.measurement.integrated:
        return readings
    return np.where(frozen(readings, setup), np.nan, readings)


def _joined(scale: Scale, new: tuple[str, ...], given: Clocks | None) -> Scale:
    """With `new` clocks: as `given`, or counted as the worst until they are fitted."""
    model, setup = scale.model, scale.setup
    for name in new:
        if given is not None and name in given.names:
            one, setup = given.select(name), setup._replace(given=(*{*setup.given, name},))
        else:
            one = unknown_clocks(scale.model, [name])
        model = with_newcomers(model, one, scale.tables.dt)
    given_names = tuple(name for name in model.names if name in setup.given)
    return scale._replace(model=model, setup=setup._replace(given=given_names))


def _fitted_again(scale: Scale) -> Scale:
    tables, model = scale.tables, scale.model
    try:
        fitted, setup = fit_model(_so_far(scale, model), scale.setup, tables.events)
    except InputError as error:
        warn(f"The model stays as it was, since it could not be fitted again. {error}")
        return scale._replace(setup=scale.setup._replace(fitted_epochs=len(tables.mjd)))
    named = setup.options.fit.drift_free is not None or setup.given
    if not named and not follows_zero(scale.past, fitted, len(tables.mjd), tables.dt):
        fitted = with_drift_of(tables, fitted, _formed_again(scale, fitted))
    return _taken_over(scale._replace(setup=setup), with_given(fitted, model, setup.given))


def _taken_over(scale: Scale, model: Clocks) -> Scale:
    past = scale.past.with_model(len(scale.tables.mjd), scale.setup.fitted_epochs, model)
    return scale._replace(model=model, state=state_after(scale, model), past=past)


def state_after(scale: Scale, model: Clocks) -> State:
    return take_over(scale.tables, _formed_again(scale, model))


def _formed_again(scale: Scale, model: Clocks) -> TimeScale:
    setup, record = scale.setup, _so_far(scale, model)
    breaks = setup.measurement.own_breaks(record)
    return setup.options.build(model)(record.readings, record.dt, breaks=breaks)


def _so_far(scale: Scale, model: Clocks) -> Record:
    """The run's live readings, with a column for each clock of `model`."""
    readings = live(widened(readings_of(scale.tables), len(model), np.nan), scale.setup)
    return Record(scale.tables.mjd, model.names, readings, scale.tables.dt)
