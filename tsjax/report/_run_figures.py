"""The figures of a run, each as a PNG file."""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from tsjax import plot
from tsjax.io import LedgerEntry
from tsjax.runs import (
    OwnStability,
    Summary,
    Tables,
    last_week,
    out_of_service,
    readings_of,
    sound_offsets,
)
from tsjax.stability import Deviation, oadev, without_polynomial

_PANELS, _PAIRS = 12, 8
_OWN_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "best_clock": ("best single clock", {"color": "0.6", "marker": ""}),
    "envelope": ("envelope of fixed weights", {"color": "0.3", "marker": "", "linestyle": "--"}),
    "expected": ("scale, by the model", {"color": "0.1", "marker": ""}),
    "measured": ("scale, from split halves", {"linestyle": "none", "markersize": 5}),
}


class Drawn(NamedTuple):
    """What the figures show of a run."""

    tables: Tables
    summary: Summary
    ledger: list[LedgerEntry]


def draw_overview(run: Drawn) -> bytes:
    own = run.summary.assessment.own_stability
    figure, axes = plot.stacked(1 if own is None else 2, height=3.4)
    if own is not None:
        _own(own, axes[0]).set_title("The scale's own stability", size=10)
    _phase(run.tables, axes[-1]).set_title("Scale − reference, less a straight line", size=10)
    return plot.png(figure)


def draw_frequencies(run: Drawn) -> bytes:
    tables, record = run.tables, run.summary.against_scale(run.tables)
    recent = [event.clock for event in tables.events[::-1] if event.mjd > tables.mjd[-1] - 1]
    stepped = [event.clock for event in tables.events[::-1] if event.event.endswith("_step")]
    heaviest = [tables.names[i] for i in np.argsort(-np.abs(tables.weights[-1]))]
    # A long run has a second panel for each clock.
    week = last_week(tables.dt) if len(tables.mjd) > 2 * last_week(tables.dt) else None
    most = _PANELS if week is None else _PAIRS
    idle = out_of_service(run.ledger, record, "standby", "retired")
    eventful = list(dict.fromkeys([*recent, *stepped, *itertools.compress(tables.names, idle[-1])]))
    chosen = list(dict.fromkeys([*eventful[: most // 2], *heaviest]))[:most]
    shown = sorted(map(tables.names.index, chosen))
    return plot.png(plot.frequency_panels(record, shown, tables.events, idle, week))


def draw_weights(run: Drawn) -> bytes:
    tables = run.tables
    ax = plot.weights(
        tables.weights, tables.dt, names=tables.names, start_mjd=_start(tables), ax=plot.panel()
    )
    plot.mark_steps(ax, tables.mjd, tables.dt, tables.events)
    return plot.png(ax.figure)


def draw_against_reference(run: Drawn) -> bytes:
    return plot.png(_against_reference(run.tables, run.summary, plot.panel()).figure)


def draw_against_scale(run: Drawn) -> bytes:
    sound = sound_offsets(*run)
    offsets = _deviation(sound.readings, run.tables, run.summary, sound.breaks)
    ax = plot.sigma_tau(offsets, names=sound.names, ax=plot.panel())
    return plot.png(_up_to(ax, np.fmin.reduce(np.asarray(offsets.value)[0])).figure)


def _start(tables: Tables) -> float | None:
    return float(tables.mjd[0]) or None


def _phase(tables: Tables, ax: Any) -> Any:
    return plot.phase(
        without_polynomial(tables.phase, 1), tables.dt, start_mjd=_start(tables), ax=ax
    )


def _own(own: OwnStability, ax: Any) -> Any:
    bounds: Any = None if own.lower is None else (own.lower, own.upper)
    for name, (label, look) in _OWN_CURVES.items():
        if (curve := getattr(own, name)) is not None:
            plot.curve(ax, own.tau, curve, label, bounds if name == "measured" else None, **look)
    ax.set(yscale="log", ylabel="Allan deviation")
    return ax


def _deviation(
    series: np.ndarray, tables: Tables, summary: Summary, breaks: Any = None
) -> Deviation:
    assert summary.assessment.stability is not None
    with warnings.catch_warnings(action="ignore"):
        return oadev(series, tables.dt, summary.assessment.stability.tau, breaks=breaks)


def _against_reference(tables: Tables, summary: Summary, ax: Any) -> Any:
    series = readings_of(tables)
    breaks = summary.setup.measurement.breaks_against_reference(tables.mjd, series)
    readings = _deviation(series, tables, summary, breaks)
    plot.sigma_tau(readings, names=tables.names, ax=ax)
    scale = summary.assessment.stability
    assert scale is not None
    plot.curve(ax, scale.tau, scale.value, "time scale", (scale.lower, scale.upper))
    return _up_to(ax, scale.value.max())


def _up_to(ax: Any, typical: float) -> Any:
    """One failing receiver must not squeeze all the rest into a corner."""
    if typical > 0:
        ax.set_ylim(top=min(ax.get_ylim()[1], 1000 * typical))
    return ax
