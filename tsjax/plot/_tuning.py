"""The result of tuning."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tsjax._base.errors import InputError
from tsjax._base.units import format_duration
from tsjax.plot import _style as style
from tsjax.stability import ESTIMATORS
from tsjax.tuning import Tuning


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """The deviation against Tv, with the tuned value and the range that is as good."""
    if result.curve is None or result.tv_range is None or result.tried_tv is None:
        raise InputError("This result did not tune Tv, so it has no curve. Use tsjax.plot.descent.")
    ax, (tv, relative) = style.axes(ax), np.asarray(result.curve)
    unit = style.log_time_axis(ax, "Virtual sampling interval Tv", min(result.tau.tolist()))
    ax.axvspan(*np.asarray(result.tv_range) / unit, color="0.88", label="within 1% of the best")
    at = np.searchsorted(tv, best := float(result.tried_tv))
    ax.plot(np.insert(tv, at, best) / unit, np.insert(relative, at, 1), **style.line(0))
    kind = "tuned" if best == float(result.tv) else "only tried"
    ax.plot(best / unit, 1, "ko", label=f"{kind}: {format_duration(best)}")
    ax.set_ylabel("Deviation, over the best")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend(ax)
    return ax


def descent(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """The deviation on the training runs at each step of the descent."""
    ax = style.axes(ax)
    estimator = ESTIMATORS[result.kind]
    ax.plot(estimator.shown * np.exp(np.asarray(result.loss) / 2), **style.line(0, markers=True))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useMathText=True, useOffset=False)
    ax.set(xlabel="Step of the descent", ylabel="Deviation on the training runs" + estimator.unit)
    return ax
