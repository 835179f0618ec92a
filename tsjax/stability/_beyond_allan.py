"""The statistics beyond Allan's family, on NumPy or JAX arrays, in units of one step.

Each gives the square of the term that starts at each epoch of a series without gaps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsjax._base.arrays import namespace
from tsjax.stability._kinds import ESTIMATORS

# Values in the windows that are worked on at once.
_AT_ONCE = 2**16


def further_variance(kind: str, phase: Any, m: int, segment: Any) -> tuple[Any, Any]:
    """The square of the statistic, and its count of terms. A term with a gap is skipped."""
    xp, span = namespace(phase), ESTIMATORS[kind].span(m)
    missing = xp.isnan(phase)
    squares = _SQUARES[kind](xp.where(missing, 0, phase), m)[: len(phase) - span]
    if kind == "tierms":
        valid = ~(missing[span:] | missing[:-span])
    else:
        before = xp.cumsum(missing)
        valid = (before[span:] == before[:-span]) & ~missing[:-span]
    if segment is not None:
        valid &= segment[span:] == segment[:-span]
    squares, number = xp.where(valid, squares, 0), valid.sum()
    value = squares.max() if kind == "mtie" else squares.sum() / xp.maximum(number, 1)
    return xp.where(number > 0, value, np.nan).astype(phase.dtype), number


def _mtie(x: Any, m: int) -> Any:
    """The extremes of a window follow from those of two shorter ones."""
    xp, high, low, covered = namespace(x), x, x, 0
    while covered < m:
        shift = min(covered + 1, m - covered)
        high, low = xp.maximum(high[shift:], high[:-shift]), xp.minimum(low[shift:], low[:-shift])
        covered += shift
    return (high - low) ** 2


def _tierms(x: Any, m: int) -> Any:
    return (x[m:] - x[:-m]) ** 2


def _parabolic(x: Any, m: int) -> Any:
    """The change of the least-squares frequency from one τ to the next. At one step, Allan's."""
    change = x[m:] - x[:-m]
    if m == 1:
        return (change[1:] - change[:-1]) ** 2 / 2
    return 72 * (_first_moments(change - change[0], m) / float(m) ** 3) ** 2


def _first_moments(x: Any, m: int) -> Any:
    """Of each `m` values about their middle. Doubling loses no digits, as running sums would."""
    total, moment, width = x, 0 * x, 1
    for bit in f"{m:b}"[1:]:
        moment = moment[:-width] + moment[width:] + width / 2 * (total[width:] - total[:-width])
        total, width = total[:-width] + total[width:], 2 * width
        if bit == "1":
            moment = moment[:-1] + (width * x[width:] - total[:-1]) / 2
            total, width = total[:-1] + x[width:], width + 1
    return moment


def theo1_term(window: Any) -> Any:
    """Of `m + 1` phases, along the last axis."""
    m = window.shape[-1] - 1
    early = window[..., 1 : m // 2 + 1] - window[..., :1]
    late = window[..., -1:] - window[..., m // 2 : m][..., ::-1]
    weights = 1 / (0.75 * m**2 * np.arange(1, m // 2 + 1))
    return ((late - early) ** 2 * weights.astype(window.dtype)).sum(axis=-1)


def modified_total_term(window: Any) -> Any:
    """Of `3 m` phases."""
    return _reflect(window) / (2 * (window.shape[-1] / 3) ** 2)


def hadamard_total_term(window: Any) -> Any:
    """Of `3 m + 1` phases. At one step, Hadamard's."""
    xp = namespace(window)
    if window.shape[-1] == 4:
        return xp.diff(window, 3)[..., 0] ** 2 / 6
    return _reflect(xp.diff(window)) / 6


def _reflect(window: Any) -> Any:
    """The mean square second difference of means over `m`, of `3 m` values that lose their slope
    and are mirrored at both ends."""
    xp, size = namespace(window), window.shape[-1]
    m, half = size // 3, size // 2
    window = window - window[..., :1]
    slope = (window[..., -half:] - window[..., :half]).mean(axis=-1, keepdims=True) / (size - half)
    level = window - slope * np.arange(size, dtype=window.dtype)
    sums = xp.cumsum(xp.concatenate([level[..., ::-1], level, level[..., ::-1]], axis=-1), axis=-1)
    a, b, c, d = (sums[..., k * m : (k + 6) * m] for k in range(4))
    return ((d - a - 3 * (c - b)) ** 2).mean(axis=-1) / m**2


WINDOW_TERMS = {
    "theo1": theo1_term,
    "mtotdev": modified_total_term,
    "htotdev": hadamard_total_term,
}


def _over_windows(kind: str, x: Any, m: int) -> Any:
    term, size = WINDOW_TERMS[kind], ESTIMATORS[kind].span(m) + 1
    rows = max(_AT_ONCE // size, 1)
    if isinstance(x, np.ndarray):
        windows = sliding_window_view(x, size)
        return np.concatenate([term(windows[k : k + rows]) for k in range(0, len(windows), rows)])
    one = jax.checkpoint(lambda start: term(jax.lax.dynamic_slice_in_dim(x, start, size)))
    return jax.lax.map(one, jnp.arange(len(x) - size + 1), batch_size=rows)


_SQUARES: dict[str, Callable[[Any, int], Any]] = {
    "mtie": _mtie,
    "tierms": _tierms,
    "pdev": _parabolic,
    **{kind: partial(_over_windows, kind) for kind in WINDOW_TERMS},
}
