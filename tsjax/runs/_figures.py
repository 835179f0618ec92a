"""The figures of a run, each as a PNG file."""

import itertools
import warnings
from typing import Any

import numpy as np

from tsjax import plot
from tsjax.runs._assessment import count_week
from tsjax.runs._ledger import mask_idle
from tsjax.runs._own_stability import clean_offsets
from tsjax.runs._parts import OwnStability
from tsjax.runs._run import Run
from tsjax.stability import Deviation, oadev, without_polynomial

_PANELS, _PAIRS = 12, 8
_OWN_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "best_clock": ("best single clock", {"color": "0.6", "marker": ""}),
    "envelope": ("envelope of fixed weights", {"color": "0.3", "marker": "", "linestyle": "--"}),
    "expected": ("scale, by the model", {"color": "0.1", "marker": ""}),
    "measured": ("scale, from split halves", {"linestyle": "none", "markersize": 5}),
}


def draw_overview(run: Run) -> bytes:
    own = run.assessment.own_stability
    figure, axes = plot.stack_panels(1 if own is None else 2, height=3.4)
    if own is not None:
        _draw_own(own, axes[0]).set_title("The scale's own stability", size=10)
    level = without_polynomial(run.phase, 1)
    plot.phase(level, run.dt, start_mjd=_find_start(run), ax=axes[-1])
    axes[-1].set_title("Scale − reference, less a straight line", size=10)
    return plot.png(figure)


def draw_frequencies(run: Run) -> bytes:
    record = run.against_scale
    recent = [event.clock for event in run.events[::-1] if event.mjd > run.mjd[-1] - 1]
    stepped = [event.clock for event in run.events[::-1] if event.event.endswith("_step")]
    heaviest = [run.names[i] for i in np.argsort(-np.abs(run.weights[-1]))]
    # A long run has a second panel for each clock.
    week = count_week(run.dt) if run.epochs > 2 * count_week(run.dt) else None
    most = _PANELS if week is None else _PAIRS
    idle = mask_idle(run.in_force, record)
    eventful = list(dict.fromkeys([*recent, *stepped, *itertools.compress(run.names, idle[-1])]))
    chosen = list(dict.fromkeys([*eventful[: most // 2], *heaviest]))[:most]
    shown = sorted(map(run.names.index, chosen))
    return plot.png(plot.frequency_panels(record, shown, run.events, idle, week))


def draw_weights(run: Run) -> bytes:
    ax = plot.weights(
        run.weights, run.dt, names=run.names, start_mjd=_find_start(run), ax=plot.panel()
    )
    plot.mark_steps(ax, run.mjd, run.dt, run.events)
    return plot.png(ax.figure)


def draw_against_reference(run: Run) -> bytes:
    scale, breaks = run.assessment.stability, run.measurement.find_breaks(run.mjd, run.readings)
    assert scale is not None
    ax = plot.sigma_tau(_measure(run.readings, run, breaks), names=run.names, ax=plot.panel())
    plot.curve(ax, scale.tau, scale.value, "time scale", (scale.lower, scale.upper))
    return plot.png(_limit_top(ax, scale.value.max()).figure)


def draw_against_scale(run: Run) -> bytes:
    sound = clean_offsets(run)
    offsets = _measure(sound.readings, run, sound.breaks)
    ax = plot.sigma_tau(offsets, names=sound.names, ax=plot.panel())
    return plot.png(_limit_top(ax, np.fmin.reduce(np.asarray(offsets.value)[0])).figure)


def _find_start(run: Run) -> float | None:
    return float(run.mjd[0]) or None


def _draw_own(own: OwnStability, ax: Any) -> Any:
    bounds = None if own.lower is None else (own.lower, own.upper)
    for name, (label, look) in _OWN_CURVES.items():
        if (curve := getattr(own, name)) is not None:
            plot.curve(ax, own.tau, curve, label, bounds if name == "measured" else None, **look)
    ax.set(yscale="log", ylabel="Allan deviation")
    return ax


def _measure(series: np.ndarray, run: Run, breaks: Any = None) -> Deviation:
    assert run.assessment.stability is not None
    with warnings.catch_warnings(action="ignore"):
        return oadev(series, run.dt, run.assessment.stability.tau, breaks=breaks)


def _limit_top(ax: Any, typical: float) -> Any:
    """One failing receiver must not squeeze all the rest into a corner."""
    if typical > 0:
        ax.set_ylim(top=min(ax.get_ylim()[1], 1000 * typical))
    return ax
