"""Time stamps from a computer's clock: late, cut to seconds, or as uneven as a polled counter."""

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import warn
from tsjax._base.units import format_duration
from tsjax.io._samples import describe_time
from tsjax.io.assembly._grid import SLACK, offsets_from_grid, usual_interval

# At most this share of the stamps may be off the grid and count as late.
_FEW, _FEWEST_ROWS = 0.05, 10
# An interval of more than this many mean intervals is a gap.
_GAP = 2.5


def evened(time: Float[np.ndarray, " rows"], dt: float | None, frequency: bool) -> np.ndarray:
    """The times of rows that are in order. Stamps that lie on a grid stay as they are."""
    steps = np.diff(time)
    if len(time) < _FEWEST_ROWS or steps.min() < 0 or not steps.any():
        return time
    step = dt or usual_interval(time, frequency)
    off = np.abs(offsets_from_grid(time, step)) > SLACK
    if not off.any() and steps.min() > step / 2:
        return time
    if (
        0 < off.sum() <= max(_FEW * len(time), 1)
        and (moved := _not_late(time, off, step)) is not None
    ):
        return moved
    ordered = _in_order(time, steps, dt, frequency)
    return time if ordered is None else ordered


def _not_late(time: np.ndarray, off: np.ndarray, step: float) -> np.ndarray | None:
    """Each stray stamp at the epoch that its neighbours leave free, if all have one."""
    rows, kept = np.arange(len(time)), np.flatnonzero(~off)
    free = np.rint(np.diff(time[kept]) / step)
    if np.any((np.diff(kept) > 1) & (free != np.diff(kept))) or free.min() < 1:
        return None
    anchor = kept[np.maximum(np.searchsorted(kept, rows, side="right") - 1, 0)]
    moved = time[anchor] + (rows - anchor) * step
    if np.abs(moved - time).max() > _GAP * step:
        return None
    warn(
        f"{off.sum()} time stamps are late or early, first {describe_time(time[off][0])}. They "
        "are moved to the epochs that their neighbours leave free."
    )
    return moved


def _in_order(
    time: np.ndarray, steps: np.ndarray, dt: float | None, frequency: bool
) -> np.ndarray | None:
    mean = (time[-1] - time[0]) / len(steps)
    # Stamps that repeat are cut to some resolution.
    resolution = steps[steps > 0].min() if np.mean(steps == 0) > 0.01 else 0.0
    step = dt or float(f"{mean:.4g}")
    slack = max(step, resolution) * 1.001 + 1e-4 * step * len(steps)
    fits = dt is not None and abs(mean - step) * len(steps) <= slack
    polled = frequency and 0.5 < mean / step < 2 and (resolution or steps.min() > 0)
    if steps.max() > max(_GAP * mean, 1.5 * resolution) or not (fits or polled):
        return None
    warn(
        f"The time stamps are {steps.min():.4g} to {steps.max():.4g} s apart, on no even grid. The "
        f"rows are read in order, every {format_duration(step)}. Any dead time between them biases "
        "a deviation, but for white frequency noise."
    )
    return time[0] + step * np.arange(len(time))
