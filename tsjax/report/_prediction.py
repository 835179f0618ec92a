"""A prediction, as a table and a figure."""

import functools

import equinox as eqx
import jax
import numpy as np

from tsjax import plot
from tsjax._base.units import format_date, format_duration
from tsjax._base.words import number
from tsjax.control import Prediction
from tsjax.io import Contents, Provenance, clocks_text, rows_bytes
from tsjax.jobs import SURE, Outlook, PredictionOptions
from tsjax.report._page import Output, Section, Table, page
from tsjax.stability import bridged_backwards

_DRAWN = 6


def present_prediction(
    found: Outlook, options: PredictionOptions, provenance: Provenance
) -> Output:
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
    image = functools.cache(lambda: _figure(found))
    table = Table(["clock", "horizon", "phase (s)", "error (s)"], cells)
    sections = [Section("Prediction", [text], {caption: image}, table)]
    sections += [] if options.tolerance is None else [_holdover(found, options.tolerance)]
    files: Contents = {
        "prediction.csv": rows_bytes(["clock", "horizon", "phase", "error"], rows),
        "prediction.png": image,
        "clocks.toml": clocks_text(found.model).encode(),
        "report.html": lambda: page("Prediction", sections, provenance),
    }
    clocks = [
        {"name": name, "phase": asked.phase[:, i], "error": asked.error[:, i]}
        | (found.holdovers[i]._asdict() if found.holdovers else {})
        for i, name in enumerate(record.names)
    ]
    data = {"mjd": record.mjd[-1], "reference": record.reference, "horizon": asked.horizon}
    return Output(sections, files, data | {"clocks": clocks})


def _figure(found: Outlook) -> bytes:
    record, best = found.record, sorted(np.argsort(found.asked.error[-1])[:_DRAWN])
    figure, axes = plot.stacked(len(best), height=3.6 if len(best) == 1 else 2.6)
    for i, ax in zip(best, axes, strict=True):
        one = jax.tree.map(lambda x, i=i: x[:, i] if x.ndim > 1 else x, found.curve)
        past = bridged_backwards(record.readings[:, i], record.breaks[:, i])
        past, one, words = _levelled(past, record.dt, one)
        plot.prediction(past, record.dt, one, name=record.names[i] + words, ax=ax)
    return plot.png(figure)


def _levelled(
    past: np.ndarray, dt: float, result: Prediction
) -> tuple[np.ndarray, Prediction, str]:
    """Less a line, where that would hide the band."""
    horizon, mean = np.asarray(result.horizon), np.asarray(result.phase)
    if not np.abs(mean).max() > 30 * result.error[-1]:
        return past, result, ""
    line = np.polynomial.Polynomial.fit(horizon[[0, -1]], mean[[0, -1]], 1)
    level = eqx.tree_at(lambda p: p.phase, result, mean - line(horizon))
    return past - line(dt * np.arange(1 - len(past), 1)), level, ", less its predicted line"


def _holdover(found: Outlook, tolerance: float) -> Section:
    def cell(seconds: float | None) -> str:
        if seconds is None:
            return f"over {format_duration(found.searched)}"
        return format_duration(seconds) if seconds else "not now"

    clocks = zip(found.record.names, found.holdovers, strict=True)
    rows = [[name, *map(cell, holdover)] for name, holdover in clocks]
    text = (
        f"How long each clock stays within {format_duration(tolerance)}, at {SURE} standard "
        "deviations."
    )
    return Section(
        "Holdover", [text], table=Table(["clock", "of its prediction", "of the reference"], rows)
    )
