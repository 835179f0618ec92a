"""Stability against averaging time, and against Fourier frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tsjax._base.checks import constant
from tsjax._base.errors import InputError
from tsjax.clocks import NOISE, Clocks, variance_by_term
from tsjax.plot import _style as style
from tsjax.stability import (
    ESTIMATORS,
    Deviation,
    Hat,
    Interval,
    Spectrum,
    envelope,
    in_bands,
    name_statistic,
    physical_limit,
)
from tsjax.study import Study

_TAU = "Averaging time τ"
_TITLES = (*(term.title for term in NOISE.values()), "periodic", "drift", "shared")
_MOST_PANELS, _COLUMNS = 12, 4
_BANDS = 200


def sigma_tau(
    deviation: Deviation,
    interval: Interval | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One series or many, with error bars if there is an `interval`. Calls on one `ax` add up."""
    ax, tau = style.axes(ax), np.asarray(deviation.tau)
    estimator = ESTIMATORS[deviation.kind]
    tau = tau / style.log_time_axis(ax, _name_axis(deviation.kind), tau[0])
    values = estimator.shown * np.asarray(deviation.value).reshape(len(tau), -1)
    values = np.where(values > 0, values, np.nan)
    drawn = len(ax.lines)
    style.draw_many(ax, tau, values, names, values[0], markers=True)
    lines = list(ax.lines[drawn:])
    if np.ndim(deviation.value) == 1:
        lines[0].set(
            color="black",
            linewidth=1.6,
            zorder=4,
            linestyle="-" if drawn else lines[0].get_linestyle(),
        )
    if interval is not None and values.shape[1] <= style.NAMED:
        bounds = estimator.shown * np.array([interval.lower, interval.upper])
        lower, upper = bounds.reshape(2, *values.shape).mT
        for curve, value, low, high in zip(lines, values.T, lower, upper, strict=True):
            bars = np.abs([value - low, high - value])
            ax.errorbar(
                tau, value, bars, fmt="none", ecolor=curve.get_color(), elinewidth=0.9, capsize=2
            )
    ax.set(
        yscale="log" if np.isfinite(values).any() else ax.get_yscale(),
        ylabel=name_statistic(deviation.kind, deviation.calibration) + estimator.unit,
    )
    style.legend(ax)
    return ax


def study(
    studies: Study | Mapping[str, Study],
    clocks: Clocks,
    dt: float,
    *,
    labels: Sequence[str] | None = None,
    expected: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Studies by name. Allan deviations come with the single clocks, the envelope and the limit.

    `expected` has `expected_deviation` at the same τ, for some of those names. The result of
    `sweep` gives a curve for each point, with `labels` in the order of the grid's rows.
    """
    studies = _curves({"": studies} if isinstance(studies, Study) else studies, labels)
    if len(kinds := {result.kind for result in studies.values()}) > 1:
        raise InputError(f"One figure shows one kind of deviation, not {sorted(kinds)}.")
    ax, tau = style.axes(ax), np.asarray(next(iter(studies.values())).tau)
    estimator = ESTIMATORS[kind := kinds.pop()]
    unit = style.log_time_axis(ax, _name_axis(kind), tau[0])
    fine = np.unique(np.rint(np.geomspace(tau.min(), tau.max(), 40) / dt)) * dt
    for label, (values, look) in _yardsticks(clocks, kind, fine, dt).items():
        ax.plot(fine / unit, values, **look)[0].set_label(label)
    for i, (name, result) in enumerate(studies.items()):
        ax.plot(
            np.asarray(result.tau) / unit,
            estimator.shown * np.asarray(result.mean),
            label=style.label(name),
            **style.line(i, markers=True),
        )
        if expected and name in expected:
            ax.plot(
                np.asarray(result.tau) / unit,
                estimator.shown * np.asarray(expected[name]),
                color=style.line(i)["color"],
                linewidth=5,
                alpha=0.25,
            )
    if expected:
        ax.plot([], [], color="0.8", linewidth=5, label="expected, with no simulation")
    calibrations = {result.calibration for result in studies.values()}
    title = name_statistic(kind, calibrations.pop() if len(calibrations) == 1 else None)
    title = "Allan deviation" if kind == "oadev" else title
    ax.set(yscale="log", ylabel=f"{title} against ideal time{estimator.unit}")
    style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def _name_axis(kind: str) -> str:
    return "Horizon τ" if kind == "holdover" else _TAU


def _yardsticks(clocks: Clocks, kind: str, tau: np.ndarray, dt: float) -> dict[str, Any]:
    """The model's curves for this kind of deviation, each with its look."""
    line = {"color": "black", "linewidth": 1.3}
    if kind in ("hdev", "ohdev"):
        return {"single clocks": (np.sqrt(np.asarray(clocks.hadamard_variance(tau))), style.CROWD)}
    if kind not in ("adev", "oadev", "totdev"):
        return {}
    return {
        "single clocks": (np.sqrt(np.asarray(clocks.allan_variance(tau))), style.CROWD),
        "envelope of fixed weights": (envelope(clocks, tau), line | {"linestyle": "--"}),
        "physical limit": (physical_limit(clocks, tau, dt), line),
    }


def _curves(studies: Mapping[str, Study], labels: Sequence[str] | None) -> dict[str, Study]:
    curves = []
    for name, result in studies.items():
        deviations = np.asarray(result.deviations)
        for point in np.ndindex(deviations.shape[:-2]):
            label = f"{name or 'point'} {', '.join(map(str, point))}" if point else name or "scale"
            tau = np.asarray(result.tau).reshape(-1, deviations.shape[-1])[0]
            arrays = constant(tau), constant(deviations[point])
            curves.append((label, Study(*arrays, kind=result.kind, calibration=result.calibration)))
    if labels is not None and len(set(labels)) != len(curves):
        raise InputError(f"`labels` needs {len(curves)} different names, one for each curve.")
    return {labels[i] if labels else label: curve for i, (label, curve) in enumerate(curves)}


def fit(clocks: Clocks, measured: Hat, *, ax: Axes | None = None) -> Axes:
    """A model's Allan deviations as lines, over the points of a cornered hat."""
    ax, tau = style.axes(ax), np.asarray(measured.tau)
    unit = style.log_time_axis(ax, _TAU, tau[0])
    fine, points = np.geomspace(tau[0], tau[-1], 60), np.asarray(measured.value)
    model = np.sqrt(np.asarray(clocks.allan_variance(fine)))
    # Of many clocks, show a spread from the best to the worst.
    picks = np.unique(np.linspace(0, len(clocks) - 1, style.NAMED).round().astype(int))
    for n, i in enumerate(sorted(np.argsort(model[0])[picks])):
        look = style.line(n, markers=True)
        ax.plot(fine / unit, model[:, i], label=style.label(clocks.names[i]), markevery=[], **look)
        ax.plot(tau / unit, points[:, i], **look)[0].set_linestyle("none")
    ax.set(yscale="log", ylabel="Allan deviation: model (lines), measured (points)")
    style.legend(ax)
    return ax


def curve(
    ax: Axes, tau: np.ndarray, value: np.ndarray, name: str, bounds: Any = None, **look: Any
) -> None:
    """One deviation that stands out from those of the clocks."""
    x = tau / style.log_time_axis(style.axes(ax), _TAU, tau[0])
    value = np.where(value > 0, value, np.nan)
    bars = None if bounds is None else np.abs([value - bounds[0], bounds[1] - value])
    look = dict[str, Any](color="black", linewidth=1.6, marker="o", markersize=3.5) | look
    ax.errorbar(x, value, bars, label=name, elinewidth=0.9, capsize=2, zorder=4, **look)
    style.legend(ax)


def terms(clocks: Clocks, name: str, measured: Hat, *, ax: Axes | None = None) -> Axes:
    """One clock's curve over its measured points, filled in proportion to each term's variance."""
    ax, tau, i = style.axes(ax), np.asarray(measured.tau), clocks.names.index(name)
    unit = style.log_time_axis(ax, "τ", tau[0])
    fine, points = np.geomspace(tau[0], tau[-1], 200), np.asarray(measured.value)[:, i]
    parts = {k: np.asarray(v)[:, i] for k, v in variance_by_term(clocks, constant(fine)).items()}
    whole = sum(parts.values())
    lower = floor = np.sqrt(np.min(whole)) / 4
    for title, part in parts.items():
        upper = lower * (np.sqrt(whole) / floor) ** (part / whole)
        colour = style.line(_TITLES.index(title))["color"]
        ax.fill_between(fine / unit, lower, upper, color=colour, alpha=0.55, lw=0, label=title)
        lower = upper
    ax.plot(fine / unit, lower, "k", linewidth=1.2, label="model")
    ax.plot(tau / unit, points, "ko", markersize=3.5, label="measured")
    ax.set(yscale="log", ylim=(floor, None), ylabel="Allan deviation")
    ax.set_title(style.label(name), size=10)
    return ax


def fit_figure(clocks: Clocks, measured: Hat) -> Figure:
    """A panel for each clock; of many, for a spread from the best to the worst."""
    ranked = np.argsort(np.asarray(clocks.allan_variance(measured.tau))[0])
    picks = np.unique(np.linspace(0, len(clocks) - 1, _MOST_PANELS).round().astype(int))
    columns = min(len(picks), _COLUMNS)
    rows = -(-len(picks) // columns)
    figure = Figure(figsize=(3 * columns, 2.5 * rows + 0.5), dpi=130, layout="constrained")
    for k, i in enumerate(sorted(ranked[picks])):
        ax = terms(clocks, clocks.names[i], measured, ax=figure.add_subplot(rows, columns, k + 1))
        ax.set_ylabel(ax.get_ylabel() * (k % columns == 0))
    legend = ax.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2 * columns, frameon=False, fontsize=9)
    return figure


def spectrum(
    result: Spectrum, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The result of `psd`, averaged in narrow bands so that its high end stays readable."""
    ax, frequency = style.axes(ax), np.asarray(result.frequency)
    values = np.asarray(result.value).reshape(len(frequency), -1)
    frequency, values = in_bands(frequency, values, _BANDS)
    values = np.where(values > 0, values, np.nan)
    style.draw_many(ax, frequency, values, names, values[-1])
    label = "Spectrum of phase (s²/Hz)" if result.of == "phase" else "Spectrum of frequency (1/Hz)"
    ax.set(xscale="log", xlabel="Fourier frequency (Hz)", ylabel=label)
    ax.set_yscale("log" if np.isfinite(values).any() else "linear")
    style.legend(ax)
    return ax
