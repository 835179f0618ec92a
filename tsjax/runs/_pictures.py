"""The pictures of a run, each as a PNG file."""

import warnings
from typing import Any

import numpy as np

from tsjax import plot
from tsjax.runs._figures import breaks_against_reference
from tsjax.runs._summary import gap_breaks
from tsjax.runs._tables import Tables
from tsjax.stability import Deviation, oadev, without_polynomial

_OWN_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "best_clock": ("best single clock", {"color": "0.6", "marker": ""}),
    "envelope": ("envelope of fixed weights", {"color": "0.3", "marker": "", "linestyle": "--"}),
    "expected": ("scale, by the model", {"color": "#0072B2", "marker": ""}),
    "measured": ("scale, from split halves", {"linestyle": "none", "markersize": 5}),
}


def draw_overview(tables: Tables, summary: dict[str, Any]) -> bytes:
    own = summary.get("own_stability")
    figure, axes = plot.stacked(1 if own is None else 2, height=3.4)
    if own is not None:
        _own(own, axes[0]).set_title("The scale's own stability", size=10)
    _phase(tables, axes[-1]).set_title("Scale − reference, less a straight line", size=10)
    return plot.png(figure)


def draw_weights(tables: Tables, summary: dict[str, Any]) -> bytes:
    ax = plot.weights(
        tables.weights, tables.dt, names=tables.names, start_mjd=_start(tables), ax=plot.panel()
    )
    return plot.png(ax.figure)


def draw_against_reference(tables: Tables, summary: dict[str, Any]) -> bytes:
    return plot.png(_against_reference(tables, summary, plot.panel()).figure)


def draw_against_scale(tables: Tables, summary: dict[str, Any]) -> bytes:
    offsets = _deviation(tables.offsets, tables, summary, gap_breaks(tables.offsets, summary))
    ax = plot.sigma_tau(offsets, names=tables.names, ax=plot.panel())
    return plot.png(_up_to(ax, np.fmin.reduce(np.asarray(offsets.value)[0])).figure)


def _start(tables: Tables) -> float | None:
    return float(tables.mjd[0]) or None


def _phase(tables: Tables, ax: Any) -> Any:
    return plot.phase(
        without_polynomial(tables.phase, 1), tables.dt, start_mjd=_start(tables), ax=ax
    )


def _own(own: dict[str, Any], ax: Any) -> Any:
    for name, (label, look) in _OWN_CURVES.items():
        if own[name] is not None:
            plot.curve(ax, np.array(own["tau"]), np.array(own[name], float), label, **look)
    ax.set(yscale="log", ylabel="Allan deviation")
    return ax


def _deviation(
    series: np.ndarray, tables: Tables, summary: dict[str, Any], breaks: Any = None
) -> Deviation:
    with warnings.catch_warnings(action="ignore"):
        return oadev(series, tables.dt, summary["stability"]["tau"], breaks=breaks)


def _against_reference(tables: Tables, summary: dict[str, Any], ax: Any) -> Any:
    series = tables.offsets + tables.phase[:, None]
    breaks = breaks_against_reference(tables.mjd, series, summary)
    readings = _deviation(series, tables, summary, breaks)
    plot.sigma_tau(readings, names=tables.names, ax=ax)
    value, lower, upper = (
        np.array(summary["stability"][name], float) for name in ("value", "lower", "upper")
    )
    plot.curve(ax, np.asarray(readings.tau), value, "time scale", (lower, upper))
    return _up_to(ax, value.max())


def _up_to(ax: Any, typical: float) -> Any:
    """One failing receiver must not squeeze all the rest into a corner."""
    if typical > 0:
        ax.set_ylim(top=min(ax.get_ylim()[1], 1000 * typical))
    return ax
