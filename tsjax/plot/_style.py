"""What all figures share: lines that differ in grey too, readable units, and plain labels."""

import functools
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, LogFormatterSciNotation

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, HOUR, MINUTE
from tsjax._base.words import printable

# Okabe and Ito's colours and some of Tol's, which colour-blind readers can tell apart.
_COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#5D3A9B",
    "#8C6D31",
)
_COLOURS += ("#882255", "#44AA99", "#999933", "#332288")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>PX*hp"
_STRETCHES = 4000
NAMED = len(_COLOURS)
CROWD: dict[str, Any] = {"color": "0.72", "linewidth": 0.6, "zorder": 1}


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    number: int = 1, *, width: float = 6.4, height: float = 4.2
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display."""
    figure = Figure(figsize=(width, height), dpi=170, layout="constrained")
    return figure, list(figure.subplots(1, number, squeeze=False)[0])


def stack_panels(number: int, *, height: float = 4.2) -> tuple[Figure, list[Axes]]:
    """Panels of this height, one above another."""
    figure = Figure(figsize=(6.4, height * number), dpi=170, layout="constrained")
    return figure, [axes(ax) for ax in figure.subplots(number, 1, squeeze=False)[:, 0]]


def panel(*, width: float = 6.4, height: float = 4.2) -> Axes:
    return axes(panels(width=width, height=height)[1][0])


class _PlainPowers(LogFormatter):
    """1e-14, as in the tables. Typesetting powers of ten would take a fifth of a figure's time."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and re.sub(r"e\+?(-?)0*", r"e\1", f"{x:.4g}")


def png(figure: Any) -> bytes:
    return render(figure, "png")


def render(figure: Any, kind: str) -> bytes:
    """As a file of this kind: png, pdf or svg."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            axis.set(major_formatter=_PlainPowers(), minor_formatter=_PlainPowers())
    _find_fonts(figure)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind == "png":
            # `savefig` would draw it twice.
            FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
        else:
            figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def _find_fonts(figure: Any) -> None:
    """Names may be in any script. Give each a font that has it, or say that none does."""
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()] + figure.legends
    texts = [text for legend in legends for text in legend.get_texts()]
    texts += [text for ax in figure.axes for text in ax.get_children() if isinstance(text, Text)]
    texts += [text for ax in figure.axes if ax.images for text in ax.get_yticklabels()]
    for text in (text for text in texts if not text.get_text().isascii()):
        usual = font_manager.findfont(text.get_fontproperties())
        if not (lacking := frozenset(map(ord, text.get_text())) - _glyphs(usual)):
            continue
        fonts = (
            font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name
        )
        if (name := next((f.name for f in fonts if lacking <= _glyphs(f.fname)), None)) is None:
            warn(
                "No installed font has all the letters of the names, so the figures show "
                "boxes for them. Install one, such as Noto Sans CJK."
            )
        else:
            text.set_fontfamily([*text.get_fontfamily(), name])


@functools.cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def colour(i: int) -> str:
    return _COLOURS[i % NAMED]


def line(i: int, markers: bool = False) -> dict[str, Any]:
    style = {"color": colour(i), "linestyle": _DASHES[i % len(_DASHES)], "linewidth": 1.2}
    return style | ({"marker": _MARKERS[i % len(_MARKERS)], "markersize": 3.5} if markers else {})


def label(text: str) -> str:
    """Matplotlib would take `$` for mathematics, and hide a label that starts with `_`."""
    text = printable(text if len(text) <= 60 else text[:59] + "…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def draw_many(
    ax: Axes,
    x: Any,
    columns: np.ndarray,
    names: Sequence[str] | None,
    rank: Any,
    markers: bool = False,
) -> None:
    """A line for each column. Of many, the first few by `rank` are named and the rest are grey."""
    size, used = columns.shape[1], len(ax.get_legend_handles_labels()[1])
    if names is not None and len(names) != size:
        raise InputError(f"There are {len(names)} names for {size} series.")
    named = list(range(size)) if size <= NAMED else np.argsort(rank)[:4].tolist()
    others = [i for i in range(size) if i not in named]
    for i in others + named:
        known = np.isfinite(columns[:, i])
        # A slowly sampled clock has no two readings side by side, and would draw nothing.
        rows = slice(None) if (known[1:] & known[:-1]).any() else known
        style: dict[str, Any]
        if i in named:
            style = line(used + i, markers) | {"label": names and label(names[i])}
        else:
            style = CROWD | {"label": f"{len(others)} others" if i == others[0] else None}
        ax.plot(*_thin(np.asarray(x)[rows], columns[rows, i]), **style)


def _thin(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a very long series, the extremes of short stretches, which draw the same picture."""
    if len(x) < 10 * _STRETCHES:
        return x, y
    starts = np.arange(0, len(x), len(x) // _STRETCHES)
    extremes = [extreme.reduceat(y, starts) for extreme in (np.fmin, np.fmax)]
    return np.repeat(x[starts], 2), np.ravel(extremes, "F")


def legend(ax: Axes, **options: Any) -> None:
    """Beside the axes, where it covers no curve."""
    if ax.get_legend_handles_labels()[1]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        ax.legend(**{"fontsize": 8, "frameon": False, "handlelength": 2.5} | beside | options)


def time_unit(seconds: float) -> tuple[float, str]:
    units = ((DAY, "d"), (HOUR, "h"), (MINUTE, "min"))
    return next(((size, name) for size, name in units if seconds >= 3 * size), (1.0, "s"))


def log_time_axis(ax: Axes, name: str, shortest: float) -> float:
    """Label a logarithmic axis of durations, and return its unit: the one it has, if any."""
    unit = ax.get_xlabel().rpartition(" ")[2] or ("(d)" if shortest >= HOUR else "(s)")
    ax.set(xscale="log", xlabel=f"{name} {unit}")
    return DAY if unit == "(d)" else 1.0
