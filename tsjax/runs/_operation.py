"""How a run starts and grows. It stops wherever something is due, so the result does not depend on
how the readings were divided among extensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import DAY
from tsjax.clocks import Clocks
from tsjax.io import Record
from tsjax.runs._frozen import with_frozen
from tsjax.runs._ledger import Ledger, epoch_at
from tsjax.runs._models import Stage
from tsjax.runs._newcomers import with_newcomers
from tsjax.runs._options import CHANGEABLE
from tsjax.runs._refit import first_fit, fitted_again, next_fit
from tsjax.runs._scale import Scale, adopt, form, renewed, stage_of
from tsjax.runs._standards import mark_standards, match_standards
from tsjax.runs._summary import Setup
from tsjax.runs._tables import followed_by, no_tables, part_of


def start(record: Record, given: Clocks | None, setup: Setup, ledger: Ledger) -> Scale:
    """Ready for the first record, with the model that is `given`, or else one fitted to it."""
    names = () if given is None else given.names
    setup = setup._replace(first_epochs=len(record.mjd), fitted_epochs=None, given=names, notes=())
    ledger = with_frozen(ledger, record, 0, setup)
    globs: Any = setup.provenance.steps[0].options.get("standard")
    standard = match_standards(record.names, globs)
    if given is None:
        model, setup = first_fit(record, setup, ledger, standard)
        for note in setup.notes:
            warn(note)
    else:
        model = mark_standards(given, standard)
    stages = (stage_of(model, 0, "start", setup),)
    return Scale(no_tables(record.dt), model, None, setup, ledger, stages)


def grow(
    scale: Scale,
    later: Record,
    given: Clocks | None,
    stages: Sequence[Stage] = (),
    fits: bool = True,
) -> Scale:
    """Go on with `later`, whose new clocks stand last, and may be `given`.

    The `stages` take over at their epochs. Without `fits`, no other model is fitted.
    """
    whole = followed_by(scale.tables, later)
    scale = scale._replace(ledger=with_frozen(scale.ledger, whole, scale.now, scale.setup))
    arrivals = np.isfinite(whole.readings).argmax(axis=0)
    settings = [entry.onset for entry in scale.ledger if entry.kind in CHANGEABLE]
    changes = [epoch_at(whole.mjd, onset - whole.dt / DAY / 2) for onset in settings]

    while (now := scale.now) < len(whole.mjd):
        for stage in stages:
            scale = adopt(scale, stage) if stage.epoch == now else scale
        if fits and next_fit(scale, whole) <= now:
            scale = fitted_again(scale)
        if now and (new := int(np.sum(arrivals[len(scale.model) :] <= now))):
            scale = _joined(scale, whole.names[len(scale.model) :][:new], given)
        if now in changes:
            scale = renewed(scale, scale.model)

        stops = [*(stage.epoch for stage in stages), *arrivals[len(scale.model) :], *changes]
        if fits:
            stops.append(next_fit(scale, whole))
        end = min(stop for stop in (*stops, len(whole.mjd)) if stop > now)
        scale = form(scale, part_of(whole, slice(now, end), scale.model.names))
    return scale


def _joined(scale: Scale, new: tuple[str, ...], given: Clocks | None) -> Scale:
    known = [name for name in new if given is not None and name in given.names]
    setup = scale.setup._replace(given=(*scale.setup.given, *known))
    if len(scale.setup.given) == len(scale.model) and len(known) < len(new):
        # The first clock that is to be fitted. Its fits count from here.
        setup = setup._replace(fitted_epochs=scale.now)
    model = with_newcomers(scale.model, new, given, setup.options.standard)
    return adopt(scale, stage_of(model, scale.now, "join", setup))
