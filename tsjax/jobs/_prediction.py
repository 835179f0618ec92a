"""A prediction of measured clocks."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from tsjax._base.errors import warn
from tsjax._base.units import format_duration
from tsjax.clocks import Clocks
from tsjax.control import Prediction, predict_with_doubts
from tsjax.engine import Guard
from tsjax.io import Record
from tsjax.jobs._inputs import warn_of_doubts

# A clock is within a tolerance while this many standard deviations are.
SURE = 2
_POINTS = 400


class PredictionOptions(NamedTuple):
    horizon: Sequence[float]
    tolerance: float | None = None
    guard: bool = True


class Holdover(NamedTuple):
    """How long a clock stays within the tolerance, of its prediction and of the reference. `None`
    if it does for as long as the record can tell."""

    predictable_for: float | None
    within_for: float | None


class Outlook(NamedTuple):
    # The clocks that have a model, and that model.
    record: Record
    model: Clocks
    # At the horizons that were asked for, and on a fine grid up to the longest.
    asked: Prediction
    curve: Prediction
    # For each clock, if there is a tolerance; and the longest time that was searched.
    holdovers: list[Holdover]
    searched: float


def predict_record(record: Record, model: Clocks, options: PredictionOptions) -> Outlook:
    record, longest = _keep_columns(record, model.names), max(options.horizon)
    if longest > (span := record.dt * len(record.mjd)) / 3:
        warn(
            f"The record of {format_duration(span)} says little of the noise over "
            f"{format_duration(longest)}, so the real error may be larger than the stated one."
        )
    searched = np.geomspace(record.dt / 10, max(span, longest), _POINTS)
    grids = np.array(options.horizon), np.linspace(0, longest, 61)[1:], searched
    guard = Guard() if options.guard else None
    horizons = np.concatenate(grids)
    whole, doubts = predict_with_doubts(
        record.readings, record.dt, horizons, model, guard, record.breaks
    )
    warn_of_doubts(record, doubts)
    ends = np.cumsum([len(grid) for grid in grids])
    asked, curve, far = (
        jax.tree.map(lambda x, a=a, b=b: np.asarray(x)[a:b], whole)
        for a, b in itertools.pairwise([0, *ends])
    )
    tolerance = options.tolerance
    holdovers = (
        [] if tolerance is None else [_holdover(far, i, tolerance) for i in range(len(model))]
    )
    return Outlook(record, model, asked, curve, holdovers, searched[-1])


def _keep_columns(record: Record, names: tuple[str, ...]) -> Record:
    """Unlike `Record.select`, this keeps the grid."""
    columns = [record.names.index(name) for name in names]
    return dataclasses.replace(record, names=names, readings=record.readings[:, columns])


def _holdover(result: Prediction, i: int, tolerance: float) -> Holdover:
    def lasts(margin: np.ndarray) -> float | None:
        if (inside := margin <= tolerance).all():
            return None
        return float(result.horizon[inside.argmin() - 1]) if inside[0] else 0.0

    band = SURE * np.asarray(result.error)[:, i]
    return Holdover(lasts(band), lasts(band + np.abs(result.phase[:, i])))
