"""Going back to an earlier epoch, and forming the scale again from there."""

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.engine import is_held, spliced
from tsjax.io import Record
from tsjax.runs._alignment import aligned
from tsjax.runs._continuation import in_order_of_arrival
from tsjax.runs._ledger import ROUNDING, Ledger
from tsjax.runs._operation import grow, start
from tsjax.runs._scale import Scale, form
from tsjax.runs._tables import first_rows, no_tables, part_of, record_of
from tsjax.stability import octaves, second_differences


def formed_again(scale: Scale, right: Record, since: int, newcomers: Clocks | None) -> Scale:
    """The scale that the `right` readings and its ledger would have given. Both are as they were
    before the epoch `since`. Models that were put in by hand take over as they did."""
    known = [part for part in (_given_model(scale), newcomers) if part is not None]
    given, first_epochs = Clocks.concatenate(*known) if known else None, scale.setup.first_epochs
    if first_epochs <= 1 and since < 2:
        raise InputError("This run cannot be formed again from its very start. Start a new one.")
    then = _restarted(scale, right, given) if since < first_epochs else go_back(scale, since)
    setup = then.setup._replace(earlier_epochs=min(then.now, len(right.mjd) - 1))
    rest = slice(then.now, None)
    by_hand = [stage for stage in scale.stages if stage.by_hand and stage.epoch >= then.now]
    names = in_order_of_arrival(then.model.names, right.names, right.readings[rest])
    if by_hand:
        names = tuple(dict.fromkeys(scale.model.names + names))
    return grow(then._replace(setup=setup), part_of(right, rest, names), given, by_hand)


def go_back(scale: Scale, epochs: int) -> Scale:
    """As it was after so many `epochs`. Its state comes from forming it again, with the models that
    it had; and its phase and its frequency from its tables, which an older release may have formed.
    """
    first, *later = (stage for stage in scale.stages if stage.epoch < epochs)
    setup = scale.setup._replace(
        first_epochs=min(scale.setup.first_epochs, epochs),
        fitted_epochs=first.fitted_epochs,
        given=first.given,
        notes=first.notes,
    )
    empty = Scale(no_tables(scale.tables.dt), first.model, None, setup, _told(scale), (first,))
    whole, rows = record_of(scale.tables), slice(epochs)
    known = (later[-1] if later else first).model.names
    names = in_order_of_arrival(known, whole.names, whole.readings[rows])
    again = grow(empty, part_of(whole, rows, names), _given_model(scale), later, fits=False)

    tables = first_rows(scale.tables, epochs, len(again.model))
    apart = tables.phase - again.tables.phase
    last = np.flatnonzero(np.isfinite(apart))[-1]
    gain = 0.0 if is_held(again.state) else _latest_slope(apart[: last + 1])
    assert again.state is not None
    state = spliced(again.state, apart[last] + gain * (epochs - 1 - last), gain)
    alike = np.allclose(tables.weights, again.tables.weights, rtol=0, atol=1e-6)
    ledger = again.ledger if alike else _known_by(scale.ledger, float(tables.mjd[-1]))
    return again._replace(tables=tables, state=state, ledger=ledger)


def _restarted(scale: Scale, right: Record, given: Clocks | None) -> Scale:
    """On the first record, whose fit and alignment take in all its epochs."""
    first, rows = scale.stages[0], slice(scale.setup.first_epochs)
    model, was_given = first.model, first.fitted_epochs is None
    names = in_order_of_arrival(model.names, right.names, right.readings[rows])
    if len(names) > len(model) and was_given:
        if lacking := [n for n in names[len(model) :] if given is None or n not in given.names]:
            raise InputError(f"The run's model lacks {listed(lacking)}. Give one with `clocks`.")
        assert given is not None
        model = Clocks.concatenate(model, given.select(*names[len(model) :]))
    record = part_of(right, rows, names)
    ready = start(record, model if was_given else None, scale.setup, _told(scale))
    return aligned(form(ready, record))


def _told(scale: Scale) -> Ledger:
    return [entry for entry in scale.ledger if entry.origin != "detected"]


def _known_by(ledger: Ledger, mjd: float) -> Ledger:
    kept = (e for e in ledger if e.origin != "detected" or e.known <= mjd + ROUNDING)
    return [e._replace(until=min(e.until or mjd, mjd)) if e.kind == "frozen" else e for e in kept]


def _given_model(scale: Scale) -> Clocks | None:
    return scale.model.select(*scale.setup.given) if scale.setup.given else None


def _latest_slope(series: Float[np.ndarray, " epochs"]) -> float:
    """Over the span at which the series is steadiest, since that predicts it best."""
    known = np.flatnonzero(np.isfinite(series))
    filled = np.interp(np.arange(known[0], len(series)), known, series[known])
    if len(filled) < 3:
        return float(filled[-1] - filled[0])
    spans = octaves(len(filled) // 8)
    m = min(spans, key=lambda m: np.mean(second_differences(filled[:, None], m) ** 2) / m**2)
    return float(filled[-1] - filled[-1 - m]) / m
