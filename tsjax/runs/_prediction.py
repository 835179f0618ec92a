"""A prediction of measured clocks, as `tsjax predict` gives it."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.clocks import Clocks
from tsjax.control import Prediction, predict
from tsjax.engine import Guard
from tsjax.io import Record, Section, Table, clocks_text, rows_bytes
from tsjax.runs._folder import Contents
from tsjax.runs._summary import settings
from tsjax.stability import bridged

# A clock is within a tolerance while this many standard deviations are.
_SURE = 2
_DRAWN, _POINTS = 6, 400


def predicted(
    record: Record,
    model: Clocks,
    horizons: Sequence[float],
    tolerance: float | None,
    guard: bool,
    summary: dict[str, Any],
) -> tuple[list[Section], Contents]:
    """Fills `summary`, and gives the sections and the files."""
    columns = [record.names.index(name) for name in model.names]
    phase, breaks, span = (
        record.readings[:, columns],
        record.breaks[:, columns],
        record.dt * len(record.mjd),
    )
    if max(horizons) > span / 3:
        warnings.warn(
            f"The record of {format_duration(span)} says little of the noise over "
            f"{format_duration(max(horizons))}, so the real error may be larger than the stated "
            "one.",
            stacklevel=2,
        )
    drawn = np.linspace(0, max(horizons), 61)[1:]
    searched = np.geomspace(record.dt / 10, max(span, *horizons), _POINTS)
    grids = np.array(horizons), drawn, searched
    whole = predict(
        phase,
        record.dt,
        np.concatenate(grids),
        model,
        guard=Guard() if guard else None,
        breaks=breaks,
    )
    ends = np.cumsum([len(grid) for grid in grids])
    asked, curve, far = (
        jax.tree.map(lambda x, a=a, b=b: np.asarray(x)[a:b], whole)
        for a, b in itertools.pairwise([0, *ends])
    )
    summary |= {"mjd": record.mjd[-1], "reference": record.reference, "horizon": asked.horizon}
    summary["clocks"] = [
        {"name": name, "phase": asked.phase[:, i], "error": asked.error[:, i]}
        | ({} if tolerance is None else _holding(far, i, tolerance))
        for i, name in enumerate(model.names)
    ]

    @functools.cache
    def image() -> bytes:
        best = sorted(np.argsort(asked.error[-1])[:_DRAWN])
        figure, axes = plot.stacked(len(best), height=3.6 if len(best) == 1 else 2.6)
        for i, ax in zip(best, axes, strict=True):
            one = jax.tree.map(lambda x, i=i: x[:, i] if x.ndim > 1 else x, curve)
            past, one, words = _levelled(
                bridged(phase[::-1, i], np.roll(breaks[::-1, i], 1))[::-1], record.dt, one
            )
            plot.prediction(past, record.dt, one, name=model.names[i] + words, ax=ax)
        return plot.png(figure)

    rows: list[Any] = [
        [clock["name"], *values]
        for clock in summary["clocks"]
        for values in zip(horizons, clock["phase"].tolist(), clock["error"].tolist(), strict=True)
    ]
    cells = [
        [name, format_duration(h), f"{x:.9e}" if x == x else "-", number(e)]
        for name, h, x, e in rows
    ]
    text = (
        f"Each clock minus {record.reference or 'the reference'}, counted from MJD "
        f"{record.mjd[-1]:.10g}. The error is one standard deviation."
    )
    caption = (
        "The prediction." if len(model) <= _DRAWN else f"The {_DRAWN} most predictable clocks."
    )
    table = Table(["clock", "horizon", "phase (s)", "error (s)"], cells)
    sections = [Section("Prediction", [text], {caption: image}, table)]
    sections += [] if tolerance is None else [_holdover(summary["clocks"], tolerance, searched[-1])]
    return sections, {
        "prediction.csv": rows_bytes(["clock", "horizon", "phase", "error"], rows),
        "prediction.png": image,
        "clocks.toml": clocks_text(model).encode(),
        "report.html": lambda: plot.report("Prediction", [*sections, settings(summary)]),
    }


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


def _holding(result: Prediction, i: int, tolerance: float) -> dict[str, float | None]:
    """How long each condition holds; `None` if it does for as long as the record can tell."""
    band = _SURE * np.asarray(result.error)[:, i]
    margins = {"predictable_for": band, "within_for": band + np.abs(result.phase[:, i])}

    def lasts(margin: np.ndarray) -> float | None:
        if (inside := margin <= tolerance).all():
            return None
        return float(result.horizon[inside.argmin() - 1]) if inside[0] else 0.0

    return {name: lasts(margin) for name, margin in margins.items()}


def _holdover(clocks: list[dict[str, Any]], tolerance: float, longest: float) -> Section:
    def cell(seconds: float | None) -> str:
        if seconds is None:
            return f"over {format_duration(longest)}"
        return format_duration(seconds) if seconds else "not now"

    rows = [[c["name"], cell(c["predictable_for"]), cell(c["within_for"])] for c in clocks]
    text = (
        f"How long each clock stays within {format_duration(tolerance)}, at {_SURE} standard "
        "deviations."
    )
    return Section(
        "Holdover", [text], table=Table(["clock", "of its prediction", "of the reference"], rows)
    )
