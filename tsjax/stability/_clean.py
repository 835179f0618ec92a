"""Outliers and steps of one series, found from the series alone. This runs on the host."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.checks import Numbers, check_breaks, is_traced, positive, static_duration
from tsjax._base.errors import InputError
from tsjax.clocks import Event, EventKind
from tsjax.stability._deviations import check_series

# The rate is the median of this many increments, and an outlier lasts at most so many readings.
_WINDOW, _LONGEST_OUTLIER = 31, 5
_FEWEST = 10


class Cleaned(NamedTuple):
    """A series without its faults, and what they were. A size is in seconds, or in fractional
    frequency for a frequency step."""

    phase: Float[np.ndarray, "epochs ..."]
    events: list[Event]


def clean(
    phase: Numbers, dt: Numbers, *, threshold: float = 7.0, breaks: Numbers | None = None
) -> Cleaned:
    """Take the outliers, phase steps and frequency steps out of a series.

    An outlier becomes NaN, and a step is subtracted from all that follows it.

    Args:
        phase: in seconds: `(epochs,)`, or `(epochs, clocks)` for several, each on its own.
        dt: the sampling interval, in seconds.
        threshold: an increment this many robust standard deviations off its neighbours is a fault.
        breaks: true where the phase is known not to continue. That is no fault, and stays.

    Returns:
        The series without its faults, and the list of them.

    Raises:
        InputError: `phase` holds an infinity, or has the wrong shape.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=100)
        >>> clean(noise + 50 * (np.arange(100) >= 60), dt=1).events[0][:3]
        (60, 0, <EventKind.PHASE_STEP: 4>)
    """
    if is_traced(phase):
        raise InputError("`clean` decides on the host, so it cannot run under jit or vmap.")
    check_series(phase, "phase", None)
    series: np.ndarray = np.ma.filled(np.ma.array(phase, float), np.nan)
    step = static_duration("dt", dt)
    if series.ndim > 2:
        raise InputError(f"`phase` must be (epochs,) or (epochs, clocks), not {series.shape}.")
    limit, events = float(positive("threshold", threshold)), []
    whole = bridge(series, check_breaks(breaks, series.shape))
    columns = whole.reshape(len(series), -1).copy()
    for i, column in enumerate(columns.T):
        found = _without_jumps(column, limit) + _without_frequency_steps(column, limit, step)
        events += [Event(k, i, kind, size, k) for k, kind, size in found]
    return Cleaned(columns.reshape(series.shape) + (series - whole), sorted(events))


def bridge(phase: np.ndarray, breaks: np.ndarray | None) -> np.ndarray:
    """`phase`, going on at its median rate across each break."""
    if breaks is None or not breaks.any():
        return phase
    columns = phase.reshape(len(phase), -1).copy()
    cuts = np.broadcast_to(breaks.reshape(len(phase), -1), columns.shape)
    for column, segment in zip(columns.T, np.cumsum(cuts, axis=0).T, strict=True):
        read = np.flatnonzero(np.isfinite(column))
        changes, spans, across = np.diff(column[read]), np.diff(read), np.diff(segment[read]) > 0
        if not across.all():
            rate = np.median((changes / spans)[~across])
            column[read[1:]] -= np.cumsum(across * (changes - rate * spans))
    return columns.reshape(phase.shape)


def rules_the_result(phase: Float[np.ndarray, " epochs"], threshold: float = 7.0) -> bool:
    """Whether a few increments hold over half of the shortest τ's Allan variance."""
    read = np.flatnonzero(np.isfinite(phase))
    if len(read) < 3 * _FEWEST:
        return False
    spans = np.diff(read)
    bends = np.diff(np.diff(phase[read]) / spans)[spans[1:] == spans[:-1]]
    if len(bends) < 2 * _FEWEST:
        return False
    bends -= np.median(bends[:: 1 + len(bends) // 100_000])
    far = np.abs(bends) > threshold * _spread(bends, np.abs(phase[read[[0, -1]]]).max())
    return bool(2 * np.sum(bends[far] ** 2) > np.sum(bends**2))


def _spread(residuals: np.ndarray, size: float) -> float:
    """A robust standard deviation, of coarsely rounded values too, and above the rounding."""
    sizes = np.abs(residuals[:: 1 + len(residuals) // 100_000])
    half, most = np.quantile(sizes, [0.5, 0.9])
    rounding = 8 * np.finfo(float).eps * size
    steps = sizes[sizes > rounding]
    quantum = steps.min() if most <= rounding and len(steps) > 4 else 0
    return float(max(half / 0.6745, most / 1.645 * (half <= rounding), quantum, rounding))


def _rates(rates: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(rates, min(_WINDOW, len(rates) - 1 | 1), mode="mirror")


def _without_jumps(column: np.ndarray, limit: float) -> list[tuple[int, EventKind, float]]:
    read = np.flatnonzero(np.isfinite(column))
    if len(read) < _FEWEST:
        return []
    spans, changes = np.diff(read), np.diff(column[read])
    jumps = changes - spans * _rates(changes / spans)
    # A median follows a wandering rate too well, so ask also how far that moves in half a window.
    rates, lag = changes / spans, min(_WINDOW, len(spans)) // 2
    moved = rates[lag:] - rates[:-lag]
    scatters = jumps / spans, (moved - np.median(moved)) / math.sqrt(2)
    allowed = limit * spans * max(_spread(x, np.abs(column[read]).max()) for x in scatters)
    far, found, steps, done = np.flatnonzero(np.abs(jumps) > allowed), [], 0 * jumps, 0
    for k in far.tolist():
        if k < done:
            continue
        # An outlier comes back. The first may have had its way out hidden in the noise.
        away = np.cumsum(jumps[k : k + _LONGEST_OUTLIER + 1])
        back = np.flatnonzero(np.abs(away) < min(allowed[k] * 1.5, abs(away[0]) / 2))
        if len(back) or k == len(jumps) - 1:
            done = k + 1 + (back[0] if len(back) else 1)
            lost = [(j + 1, size) for j, size in enumerate(away[: done - k - 1], k)]
        elif k == 0 or abs(jumps[k - 1] + jumps[k]) < min(allowed[k], abs(jumps[k]) / 2):
            lost = [(k, -jumps[k])]
        else:
            lost, steps[k] = [], jumps[k]
            found.append((int(read[k + 1]), EventKind.PHASE_STEP, float(jumps[k])))
        found += [(int(read[j]), EventKind.OUTLIER, float(size)) for j, size in lost]
        column[[read[j] for j, _ in lost]] = np.nan
    column[read[1:]] -= np.cumsum(steps)
    return found


def _without_frequency_steps(
    column: np.ndarray, limit: float, dt: float
) -> list[tuple[int, EventKind, float]]:
    """Where the mean rates on either side differ by far more than they usually do."""
    read, w = np.flatnonzero(np.isfinite(column)), _WINDOW // 2
    if len(read) < 16 * w:
        return []
    found, spread = list[tuple[int, EventKind, float]](), None
    while len(found) < len(read) // (8 * w):
        means = (column[read[w:]] - column[read[:-w]]) / (read[w:] - read[:-w])
        bends = means[w:] - means[:-w]
        bends -= np.median(bends)
        spread = spread or _spread(bends, np.abs(column[read]).max())
        if not abs(bends[k := np.abs(bends).argmax()]) > 1.5 * limit * spread:
            break
        at = int(read[k + w])
        column[at:] -= bends[k] * np.arange(len(column) - at)
        found.append((at + 1, EventKind.FREQUENCY_STEP, float(bends[k] / dt)))
    return found


def bridge_backwards(phase: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """`bridge`, for one series whose end must stay where it is."""
    return bridge(phase[::-1], np.roll(breaks[::-1], 1))[::-1]
