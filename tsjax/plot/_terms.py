"""What each term of a model gives to a clock's Allan variance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tsjax._checks import constant
from tsjax.clocks import NOISE, Clocks, variance_by_term
from tsjax.plot import _style as style
from tsjax.stability import Hat

_TITLES = (*(term.title for term in NOISE.values()), "periodic", "drift")
_MOST_PANELS, _COLUMNS = 12, 4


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
