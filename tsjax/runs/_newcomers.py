"""A model that is made of parts: clocks that were given, that were fitted, and that are new."""

from collections.abc import Sequence

import numpy as np

from tsjax.clocks import Clocks, or_zero


def with_newcomers(known: Clocks, names: Sequence[str], given: Clocks | None) -> Clocks:
    """`known`, and then these `names`. Those that are not `given` count as the worst."""
    new = (
        given.select(name) if given is not None and name in given.names else _worst(known, name)
        for name in names
    )
    # A clock that joins has its rate learnt, whatever its model says.
    return Clocks.concatenate(known, *(clock.replace(frequency=0.0) for clock in new))


def _worst(known: Clocks, name: str) -> Clocks:
    levels = {term: getattr(known, term) for term in ("wfm", "rwfm", "ffm", "rrfm")}
    worst = {term: np.max(np.asarray(level)) for term, level in levels.items() if level is not None}
    drifts = np.hypot(or_zero(known.drift), or_zero(known.drift_error))
    return Clocks(**worst, drift_error=np.max(drifts) or None, names=[name])


def with_fitted(model: Clocks, fitted: Clocks, given: Sequence[str]) -> Clocks:
    """`model`, with those of the `fitted` clocks in place that are not `given`."""
    if anchors := [name for name in fitted.names if name in given]:
        fitted = _on_zero_of(model.select(*anchors), fitted)
    new = [name for name in fitted.names if name not in given]
    kept = [name for name in model.names if name not in new]
    parts = (source.select(*names) for source, names in ((model, kept), (fitted, new)) if names)
    # Rates count at the first epoch, so they stay.
    return Clocks.concatenate(*parts).select(*model.names).replace(frequency=model.frequency)


def _on_zero_of(known: Clocks, fitted: Clocks) -> Clocks:
    """`fitted`, which holds the `known` clocks too, with its drifts against the same zero."""
    again = fitted.select(*known.names)
    variance = np.asarray(again.drift_error) ** 2 + np.asarray(or_zero(known.drift_error)) ** 2
    weights = 1 / variance if variance.all() else 1.0 * (variance == 0)
    zero = np.average(np.asarray(again.drift) - np.asarray(or_zero(known.drift)), weights=weights)
    return fitted.replace(drift=np.asarray(fitted.drift) - zero)
