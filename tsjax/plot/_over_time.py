"""Phase and weights over time."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tsjax._base.checks import Numbers
from tsjax._base.units import DAY, format_duration
from tsjax.control import Flywheel, Prediction
from tsjax.io import EventRow, Record
from tsjax.plot import _style as style
from tsjax.stability import without_polynomial

_PHASE_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_BINS = 600
_MARKS = {"outlier": "x", "phase_step": "s", "frequency_step": "v", "drift_step": "D"}
_MARKS |= {"noise_change": "*", "join": ">", "leave": "<"}


def phase(
    phase: Numbers,
    dt: float,
    *,
    names: Sequence[str] | None = None,
    scale: Numbers | None = None,
    start_mjd: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Phase in seconds, `(epochs,)` or `(epochs, clocks)`; and `scale`, if given, in black."""
    ax, columns = style.axes(ax), np.asarray(phase, dtype=float)
    columns = columns.reshape(len(columns), -1)
    time = _time(ax, len(columns), dt, start_mjd)
    reach = np.nanmax(np.abs(columns), axis=0, initial=0)
    unit = next((name for name, size in _PHASE_UNITS.items() if reach.max() >= size), "ps")
    style.draw_many(ax, time, columns / _PHASE_UNITS[unit], names, reach)
    if scale is not None:
        ax.plot(
            time, np.asarray(scale) / _PHASE_UNITS[unit], "k", linewidth=1.8, label="time scale"
        )
    ax.set_ylabel(f"Phase ({unit})")
    style.legend(ax)
    return ax


def frequency(
    values: Numbers,
    dt: float,
    *,
    names: Sequence[str] | None = None,
    start_mjd: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fractional frequency, `(epochs,)` or `(epochs, clocks)`, less its mean."""
    ax, columns = style.axes(ax), np.asarray(values, dtype=float)
    columns = without_polynomial(columns.reshape(len(columns), -1), 0)
    reach = np.nanmax(np.abs(columns), axis=0, initial=0)
    style.draw_many(ax, _time(ax, len(columns), dt, start_mjd), columns, names, reach)
    ax.set_ylabel("Fractional frequency")
    ax.ticklabel_format(axis="y", useMathText=True)
    style.legend(ax)
    return ax


def prediction(
    past: Numbers, dt: float, result: Prediction, *, name: str = "", ax: Axes | None = None
) -> Axes:
    """The end of one series, and its prediction with bands of one and two standard deviations."""
    ax, horizon = style.axes(ax), np.asarray(result.horizon)
    mean, error = (np.asarray(x).reshape(len(horizon)) for x in (result.phase, result.error))
    recent = np.asarray(past, float)[-max(round(3 * horizon.max() / dt), 10) :]
    time, read = dt * np.arange(1 - len(recent), 1), np.isfinite(recent)
    step, step_name = style.time_unit(horizon.max())
    reach = np.nanmax(np.abs([*recent[read], *mean, *error, 0]))
    unit = next((name for name, size in _PHASE_UNITS.items() if reach >= size), "ps")
    size, colour = _PHASE_UNITS[unit], style.line(0)["color"]
    ax.plot(
        time[read] / step,
        recent[read] / size,
        "k.-",
        linewidth=0.8,
        markersize=2.5,
        label="readings",
    )
    ax.plot(horizon / step, mean / size, color=colour, label="prediction, ±1σ and ±2σ")
    for k in (1, 2):
        low, high = (mean - k * error) / size, (mean + k * error) / size
        ax.fill_between(horizon / step, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel=f"Time from the last epoch ({step_name})", ylabel=f"Phase ({unit})")
    ax.set_title(style.label(name), size=10)
    style.legend(ax)
    return ax


def flywheel(
    result: Flywheel,
    dt: float,
    *,
    name: str = "",
    start_mjd: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The time gained less its mean rate, its bands, and the times when the standard ran."""
    ax, gained, error = style.axes(ax), np.asarray(result.phase), np.asarray(result.error)
    seconds = dt * np.arange(len(gained))
    rate, (step, step_name) = gained[-1] / seconds[-1], style.time_unit(seconds[-1])
    time, rest = seconds / step, gained - rate * seconds
    reach = np.nanmax(np.abs(rest) + error)
    unit = next((name for name, size in _PHASE_UNITS.items() if reach >= size), "ps")
    size, colour = _PHASE_UNITS[unit], style.line(0)["color"]
    ax.plot(time, rest / size, color=colour, label="time gained, ±1σ and ±2σ")
    for k in (1, 2):
        low, high = (rest - k * error) / size, (rest + k * error) / size
        ax.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
    ran = 0.03 * np.append(np.asarray(result.used), False)
    ax.fill_between(
        time,
        0,
        ran,
        step="post",
        linewidth=0,
        label="the standard runs",
        transform=ax.get_xaxis_transform(),
        color=style.line(1)["color"],
    )
    since = "" if start_mjd is None else f" since MJD {start_mjd:.10g}"
    ax.set(xlabel=f"Time{since} ({step_name})", ylabel=f"Less a rate of {rate:.4g} ({unit})")
    ax.set_title(style.label(name), size=10)
    style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def weights(
    weights: Numbers,
    dt: float,
    *,
    names: Sequence[str] | None = None,
    start_mjd: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`TimeScale.weights`: lines for a few clocks; for many, a map of the 30 heaviest."""
    ax, columns = style.axes(ax), np.asarray(weights, dtype=float)
    time = _time(ax, len(columns), dt, start_mjd)
    names = names or [f"C{i + 1}" for i in range(columns.shape[1])]
    if columns.shape[1] <= style.NAMED:
        style.draw_many(ax, time, 100 * columns, names, None)
        ax.set(ylabel="Weight (%)", ylim=(min(100 * columns.min(), 0), None))
        style.legend(ax)
        return ax
    heaviest = np.argsort(-columns.mean(axis=0))[:30]
    bins = np.array_split(100 * columns[:, heaviest], min(len(columns), _BINS))
    image = np.transpose([part.mean(axis=0) for part in bins])
    extent = (time[0], max(time[-1], time[0] + 1e-6), len(heaviest) - 0.5, -0.5)
    top = np.quantile(image, 0.995)
    shown = ax.imshow(
        image, "Blues", vmin=0, vmax=top, aspect="auto", extent=extent, interpolation="nearest"
    )
    ax.set_yticks(range(len(heaviest)), [style.label(names[i]) for i in heaviest], fontsize=7)
    ax.set_ylabel(f"The {len(heaviest)} heaviest of {len(names)}" if len(names) > 30 else "")
    ax.grid(False)
    ax.figure.colorbar(shown, ax=ax, label="Weight (%)", extend="max")
    return ax


def frequency_panels(
    record: Record,
    shown: Sequence[int],
    events: Sequence[EventRow],
    idle: np.ndarray,
    recent: int | None = None,
) -> Figure:
    """A panel for each `shown` clock, with its `events`, and shaded where it is `idle`. With
    `recent`, the last so many steps stand beside the whole."""
    mjd, names, offsets = record.mjd, record.names, record.readings
    spans = [slice(None)] if recent is None else [slice(None), slice(-recent - 1, None)]
    panels = list(itertools.product(shown, spans))
    columns = 1 if len(panels) <= 4 and recent is None else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(7.2, 1.15 * rows + 0.7), dpi=150)
    figure.subplots_adjust(
        0.08, 0.72 / figure.get_figheight(), 0.98, 1 - 0.25 / figure.get_figheight(), 0.18, 0.55
    )
    marked: dict[str, Any] = {}
    for k, (i, span) in enumerate(panels):
        ax = style.axes(figure.add_subplot(rows, columns, k + 1))
        dates, phase = mjd[span], offsets[span, i]
        read = np.flatnonzero(np.isfinite(phase))[:: -max(len(dates) // _BINS, 1)][::-1]
        rate = np.diff(phase[read]) / np.diff(dates[read] * DAY)
        rate = 1e15 * (rate - np.median(rate)) if len(rate) else rate
        ax.plot(dates[read[1:]], rate, color=style.colour(i), linewidth=0.7)
        own = [event for event in events if event.clock == names[i] and event.mjd >= dates[0]]
        marked |= _mark(ax, [(event.mjd, event.event) for event in own])
        if idle[span, i].any():
            marked["standby"] = ax.fill_between(
                dates,
                0,
                idle[span, i],
                step="post",
                transform=ax.get_xaxis_transform(),
                color="0.88",
                linewidth=0,
            )
        lately = f", last {format_duration((dates[-1] - dates[0]) * DAY)}" * (
            span.start is not None
        )
        ax.set_title(style.label(names[i]) + lately, size=8, loc="left", pad=5, y=1)
        ax.set_xlim(dates[0], dates[-1])
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize=7, labelbottom=k >= len(panels) - columns)
    figure.supylabel("Frequency, in 1e-15", size=9, x=0)
    figure.text(0.53, 0.36 / figure.get_figheight(), "MJD", size=9, ha="center")
    if marked:
        labels = [kind.replace("_", " ") for kind in marked]
        figure.legend(
            marked.values(), labels, loc="lower center", ncols=8, fontsize=7, frameon=False
        )
    return figure


def mark_steps(ax: Axes, mjd: np.ndarray, dt: float, events: Sequence[EventRow]) -> None:
    """Along the top of a figure over these dates."""
    time = _time(ax, len(mjd), dt, float(mjd[0]) or None)
    steps = (event for event in events if event.event.endswith("_step"))
    _mark(ax, [(float(np.interp(step.mjd, mjd, time)), step.event) for step in steps])


def _mark(ax: Axes, events: Sequence[tuple[float, str]]) -> dict[str, Any]:
    """Each time by the marker of its kind. Gives what was drawn of each kind."""
    drawn, top = {}, ax.get_xaxis_transform()
    for kind, marker in _MARKS.items():
        if times := [time for time, event in events if event == kind]:
            # A restart has two marks, and the square must not hide the other.
            size, fill = (7, "none") if kind == "phase_step" else (4, "full")
            (drawn[kind],) = ax.plot(
                times,
                [1] * len(times),
                transform=top,
                clip_on=False,
                marker=marker,
                color="k",
                markersize=size,
                fillstyle=fill,
                linestyle="none",
            )
    return drawn


def _time(ax: Axes, epochs: int, dt: float, start_mjd: float | None) -> np.ndarray:
    size, unit = style.time_unit(epochs * dt)
    if start_mjd is not None and epochs * dt > 30 * size and unit == "d":
        ax.set_xlabel("MJD")
        ax.xaxis.set_major_locator(MaxNLocator(6))
        ax.ticklabel_format(axis="x", useOffset=False)
        return start_mjd + np.arange(epochs) * dt / size
    ax.set_xlabel(
        f"Time ({unit})" if start_mjd is None else f"Time since MJD {start_mjd:.10g} ({unit})"
    )
    return np.arange(epochs) * dt / size
