"""What each clock has done for the scale lately."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.units import DAY
from tsjax.engine import long_term_of
from tsjax.io import Record
from tsjax.runs._ledger import without_faults
from tsjax.runs._refit import drifts_taken_out
from tsjax.runs._scale import Scale, algorithm_of
from tsjax.runs._summary import Assessment

_WEEK, _FEWEST = 7 * DAY, 7


class Share(NamedTuple):
    """Of one clock."""

    # Its mean weight in the last week.
    weight: float
    # How much of a lasting change in its rate the scale follows in the end, if that is known.
    long_term: float | None
    # The seconds by which it has pulled the scale in the last week, against the other clocks.
    added: float | None


def last_week(dt: float) -> int:
    """In steps; and no fewer than seven."""
    return max(round(_WEEK / dt), _FEWEST)


def shares_of(scale: Scale, assessment: Assessment) -> dict[str, Share]:
    tables, own, week = scale.tables, assessment.own_stability, last_week(scale.tables.dt)
    formed = np.flatnonzero(np.isfinite(tables.phase))[-week:]
    long_term = {}
    if own is not None and own.model is not None and own.model.long_term is not None:
        long_term = dict(zip(own.clocks, own.model.long_term.tolist(), strict=True))
    kept = None if scale.state is None else long_term_of(scale.state, algorithm_of(scale))
    if kept is not None:
        long_term = dict(zip(tables.names, kept.tolist(), strict=False))
    columns = tables.names, tables.weights[formed].mean(axis=0).tolist(), _added(scale, week)
    return {
        name: Share(weight, long_term.get(name), added if np.isfinite(added) else None)
        for name, weight, added in zip(*columns, strict=True)
    }


def _added(scale: Scale, week: int) -> Float[np.ndarray, " clocks"]:
    """The sum of each clock's weight times its step against the scale, less what its rate in the
    week before would have given. Steps and drifts that the scale takes out do not count."""
    tables = scale.tables
    if scale.now <= 2 * week:
        return np.full(len(tables.names), np.nan)
    ledger = [entry for entry in scale.ledger if entry.kind != "drift_step"]
    offsets = without_faults(ledger, Record(tables.mjd, tables.names, tables.offsets, tables.dt))
    drifted = np.cumsum(drifts_taken_out(scale)[-2 * week :], axis=0) * tables.dt**2
    steps = np.diff(offsets[-2 * week - 1 :], axis=0) - drifted
    # A step that had no weight may hold a fault that has no size yet.
    weights = np.where(np.isfinite(steps), tables.weights[-2 * week :], 0)
    before = np.ma.masked_array(steps[:week], weights[:week] == 0).mean(axis=0).filled(np.nan)
    return np.sum(
        np.where(weights[week:] != 0, weights[week:] * (steps[week:] - before), 0), axis=0
    )
