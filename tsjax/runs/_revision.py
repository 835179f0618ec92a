"""Going back to an earlier epoch, and forming the scale again on corrected readings."""

import numpy as np

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks
from tsjax.io import Record, parse_clocks
from tsjax.runs._continuation import differences, in_order_of_arrival
from tsjax.runs._operation import Scale, align, form, grow, start, state_after
from tsjax.runs._past import Past
from tsjax.runs._tables import first_rows, readings_of


def revised(scale: Scale, right: Record, newcomers: Clocks | None) -> Scale:
    """The scale that the `right` readings, on the same dates, would have given."""
    if right.integrated:
        raise InputError("Frequency data cannot be revised. Start a new run on the right files.")
    setup, (since, _) = scale.setup, differences(scale.tables, right)
    known = [part for part in (_given_model(scale), newcomers) if part is not None]
    given = Clocks.concatenate(*known) if known else None
    if setup.first_epochs is not None and since < setup.first_epochs:
        since = setup.first_epochs
        width = len(scale.past.models[0].drift)
        names = in_order_of_arrival(right.names[:width], right.names, right.readings[:since])
        first = _part(right, slice(since), names)
        model = parse_clocks(scale.past.models[0].text)
        if len(names) > width and scale.past.models[0].fitted_epochs is None:
            raise InputError(f"The model that was given lacks {names[width]}. Start a new run.")
        was_given = scale.past.models[0].fitted_epochs is None
        scale = align(form(start(first, model if was_given else None, setup), first))
    elif since < 2:
        raise InputError("The very first readings differ. Start a new run on the right files.")
    else:
        scale = go_back(scale, since)
    scale = scale._replace(
        setup=scale.setup._replace(earlier_epochs=min(since, len(right.mjd) - 1))
    )
    names = in_order_of_arrival(scale.model.names, right.names, right.readings[since:])
    return (
        grow(scale, _part(right, slice(since, None), names), given)
        if since < len(right.mjd)
        else scale
    )


def go_back(scale: Scale, epochs: int) -> Scale:
    """As it was after so many `epochs`. The model of that time takes over again as it did then."""
    tables, setup, past = scale.tables, scale.setup, scale.past
    models = tuple(model for model in past.models if model.epoch < epochs)
    model, since = scale.model, epochs
    if models:
        model = parse_clocks(models[-1].text)
        since = max(models[-1].epoch, min(setup.first_epochs or epochs, epochs))
        setup = setup._replace(fitted_epochs=models[-1].fitted_epochs)
    if setup.first_epochs is not None:
        setup = setup._replace(first_epochs=min(setup.first_epochs, epochs))
    decided = past.decided(tables.events, tables.mjd)
    events = [entry for entry, epoch in zip(tables.events, decided, strict=True) if epoch < since]
    late, kept = tuple(e for e in past.late if e.decided < since), {e[:3] for e in events}
    past = Past(models, late, tuple(step for step in past.steps if step[:3] in kept))
    then = Scale(first_rows(tables, since, len(model), events), model, None, setup, past)
    then = then._replace(state=state_after(then, model))

    readings = readings_of(tables)[since:epochs]
    width = max(len(model), *(1 + np.flatnonzero(np.isfinite(readings).any(axis=0))), 0)
    rest = Record(tables.mjd[since:epochs], tables.names[:width], readings[:, :width], tables.dt)
    return grow(then, rest, _given_model(scale)) if len(readings) else then


def _given_model(scale: Scale) -> Clocks | None:
    return scale.model.select(*scale.setup.given) if scale.setup.given else None


def _part(record: Record, rows: slice, names: tuple[str, ...]) -> Record:
    columns = [record.names.index(name) for name in names]
    return Record(record.mjd[rows], names, record.readings[rows][:, columns], record.dt)
