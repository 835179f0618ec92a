"""`tsjax predict`"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import warn
from tsjax._base.options import Meaning
from tsjax._base.units import format_date, format_duration
from tsjax._base.words import number
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Contents,
    Provenance,
    Section,
    Table,
    describe_files,
    encode_rows,
    render_page,
)
from tsjax.products import SeriesGuard

# A clock is within a tolerance while this many standard deviations are.
_SURE = 2
# The search for that time has so many points, and the figure so many clocks.
_POINTS, _DRAWN = 400, 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Predict where each clock will be, and how surely."""

    files: shared.Series
    horizon: Annotated[Sequence[float], Meaning("How far to look ahead.", "DURATION")]
    tolerance: Annotated[
        float | None, Meaning("Say how long each clock stays within this.", "DURATION")
    ] = None
    guard: SeriesGuard = True
    clocks: shared.SeriesModel = None
    reading: shared.Reading


class _Holdover(NamedTuple):
    """How long a clock stays within the tolerance, of its prediction and of the reference. `None`
    if it does for as long as the record can tell."""

    predictable_for: float | None
    within_for: float | None


class _Outlook(NamedTuple):
    # The clocks that have a model, and that model.
    record: "ts.Record"
    model: "ts.Clocks"
    # At the horizons that were asked for, and on a fine grid up to the longest.
    asked: "ts.Prediction"
    curve: "ts.Prediction"
    # For each clock, if there is a tolerance; and the longest time that was searched.
    holdovers: list[_Holdover]
    searched: float


def run(options: Options) -> None:
    with progress("Predicting"):
        record, inputs = options.reading.read_series(options.files, options.guard)
        provenance = options.begin("predict", inputs + describe_files(options.clocks))
        found = _predict(record, ts.products.fit_noise(record, options.clocks), options)
    options.deliver(_present(found, options, provenance), provenance)


def _predict(record: "ts.Record", model: "ts.Clocks", options: Options) -> _Outlook:
    import jax

    record, longest = _keep_columns(record, model.names), max(options.horizon)
    if longest > (span := record.dt * len(record.mjd)) / 3:
        warn(
            f"The record of {format_duration(span)} says little of the noise over "
            f"{format_duration(longest)}, so the real error may be larger than the stated one."
        )
    searched = np.geomspace(record.dt / 10, max(span, longest), _POINTS)
    grids = np.array(options.horizon), np.linspace(0, longest, 61)[1:], searched
    guard = ts.Guard() if options.guard else None
    horizons = np.concatenate(grids)
    whole, doubts = ts.control.predict_with_doubts(
        record.readings, record.dt, horizons, model, guard, record.breaks
    )
    ts.products.warn_of_doubts(record, doubts)
    ends = np.cumsum([len(grid) for grid in grids])
    asked, curve, far = (
        jax.tree.map(lambda x, a=a, b=b: np.asarray(x)[a:b], whole)
        for a, b in itertools.pairwise([0, *ends])
    )
    tolerance = options.tolerance
    holdovers = (
        [] if tolerance is None else [_find_holdover(far, i, tolerance) for i in range(len(model))]
    )
    return _Outlook(
        record=record,
        model=model,
        asked=asked,
        curve=curve,
        holdovers=holdovers,
        searched=searched[-1],
    )


def _keep_columns(record: "ts.Record", names: tuple[str, ...]) -> "ts.Record":
    """Unlike `Record.select`, this keeps the grid."""
    columns = [record.names.index(name) for name in names]
    return dataclasses.replace(record, names=names, readings=record.readings[:, columns])


def _find_holdover(result: "ts.Prediction", i: int, tolerance: float) -> _Holdover:
    def lasts(margin: np.ndarray) -> float | None:
        if (inside := margin <= tolerance).all():
            return None
        return float(result.horizon[inside.argmin() - 1]) if inside[0] else 0.0

    band = _SURE * np.asarray(result.error)[:, i]
    return _Holdover(lasts(band), lasts(band + np.abs(result.phase[:, i])))


def _present(found: _Outlook, options: Options, provenance: Provenance) -> Output:
    record, asked = found.record, found.asked
    rows = [
        (name, horizon, float(asked.phase[j, i]), float(asked.error[j, i]))
        for i, name in enumerate(record.names)
        for j, horizon in enumerate(options.horizon)
    ]
    cells = [
        [name, format_duration(horizon), f"{phase:.9e}" if phase == phase else "-", number(error)]
        for name, horizon, phase, error in rows
    ]
    text = (
        f"Each clock minus {record.reference or 'the reference'}, counted from "
        f"{format_date(record.mjd[-1])}. The error is one standard deviation."
    )
    few = len(record.names) <= _DRAWN
    caption = "The prediction." if few else f"The {_DRAWN} most predictable clocks."
    image = functools.cache(lambda: _draw(found))
    table = Table(["clock", "horizon", "phase (s)", "error (s)"], cells)
    sections = [Section("Prediction", [text], {caption: image}, table)]
    sections += [] if options.tolerance is None else [_describe_holdover(found, options.tolerance)]
    files: Contents = {
        "prediction.csv": encode_rows(["clock", "horizon", "phase", "error"], rows),
        "prediction.png": image,
        "clocks.toml": ts.io.format_clocks(found.model).encode(),
        "report.html": lambda: render_page("Prediction", sections, provenance),
    }
    clocks = [
        {"name": name, "phase": asked.phase[:, i], "error": asked.error[:, i]}
        | (found.holdovers[i]._asdict() if found.holdovers else {})
        for i, name in enumerate(record.names)
    ]
    data = {"mjd": record.mjd[-1], "reference": record.reference, "horizon": asked.horizon}
    return Output(sections, files, data | {"clocks": clocks})


def _draw(found: _Outlook) -> bytes:
    import jax

    record, best = found.record, sorted(np.argsort(found.asked.error[-1])[:_DRAWN])
    figure, axes = plot.stack_panels(len(best), height=3.6 if len(best) == 1 else 2.6)
    for i, ax in zip(best, axes, strict=True):
        one = jax.tree.map(lambda x, i=i: x[:, i] if x.ndim > 1 else x, found.curve)
        past = ts.stability.bridge_backwards(record.readings[:, i], record.breaks[:, i])
        past, one, words = _level(past, record.dt, one)
        plot.prediction(past, record.dt, one, name=record.names[i] + words, ax=ax)
    return plot.png(figure)


def _level(
    past: np.ndarray, dt: float, result: "ts.Prediction"
) -> "tuple[np.ndarray, ts.Prediction, str]":
    """Less a line, where that would hide the band."""
    import equinox as eqx

    horizon, mean = np.asarray(result.horizon), np.asarray(result.phase)
    if not np.abs(mean).max() > 30 * result.error[-1]:
        return past, result, ""
    line = np.polynomial.Polynomial.fit(horizon[[0, -1]], mean[[0, -1]], 1)
    level = eqx.tree_at(lambda p: p.phase, result, mean - line(horizon))
    return past - line(dt * np.arange(1 - len(past), 1)), level, ", less its predicted line"


def _describe_holdover(found: _Outlook, tolerance: float) -> Section:
    def spell(seconds: float | None) -> str:
        if seconds is None:
            return f"over {format_duration(found.searched)}"
        return format_duration(seconds) if seconds else "not now"

    clocks = zip(found.record.names, found.holdovers, strict=True)
    rows = [[name, *map(spell, holdover)] for name, holdover in clocks]
    text = (
        f"How long each clock stays within {format_duration(tolerance)}, at {_SURE} standard "
        "deviations."
    )
    return Section(
        "Holdover", [text], table=Table(["clock", "of its prediction", "of the reference"], rows)
    )
