"""A model that is made of parts: clocks that were given, that were fitted, and that are new."""

from collections.abc import Sequence

import numpy as np

from tsjax.clocks import Clocks, is_standard, or_zero
from tsjax.runs._standards import mark_standards, match_standards


def with_newcomers(
    known: Clocks, names: Sequence[str], given: Clocks | None, standards: Sequence[str] | None
) -> Clocks:
    """`known`, and then these `names`. Those that are not `given` count as the worst, and those
    that match a glob of `standards` are such."""

    def model_of(name: str) -> Clocks:
        if given is None or name not in given.names:
            return _worst(known, name).replace(frequency=0.0)
        clock = given.select(name)
        # A clock that joins has its rate learnt, whatever its model says. A standard does not.
        return clock.replace(frequency=or_zero(clock.frequency) if clock.standard else 0.0)

    whole = Clocks.concatenate(known, *map(model_of, names))
    return mark_standards(whole, np.r_[is_standard(known), match_standards(names, standards)])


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
    # Rates count at the first epoch, so they stay.
    sources = (model.replace(frequency=None), kept), (fitted, new)
    parts = (source.select(*names) for source, names in sources if names)
    return Clocks.concatenate(*parts).select(*model.names).replace(frequency=model.frequency)


def _on_zero_of(known: Clocks, fitted: Clocks) -> Clocks:
    """`fitted`, which holds the `known` clocks too, with its drifts against the same zero."""
    again = fitted.select(*known.names)
    variance = np.asarray(again.drift_error) ** 2 + np.asarray(or_zero(known.drift_error)) ** 2
    weights = 1 / variance if variance.all() else 1.0 * (variance == 0)
    zero = np.average(np.asarray(again.drift) - np.asarray(or_zero(known.drift)), weights=weights)
    return fitted.replace(drift=np.asarray(fitted.drift) - zero * ~is_standard(fitted))
