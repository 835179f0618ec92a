"""Whether a clock's rate has lately changed, by its own past and with no model of its noise.

A model that is fitted to the whole record takes a modest change for random walk, and says nothing.
"""

import numpy as np
from jaxtyping import Float

# The last two spans must both differ from the earlier rate by so many standard deviations.
_SIGNIFICANT = 4.0
# The record holds at least so many spans, which show the usual differences.
_SPANS = 16


def find_recent_change(phase: Float[np.ndarray, " epochs"]) -> tuple[int, float] | None:
    """Over how many of its last readings the rate is another, and by how much in each step.

    A step of phase or an outlier does not count: it cannot raise the rate of two spans in a row.
    """
    read = np.flatnonzero(np.isfinite(phase))
    if not (most := len(read) // _SPANS):
        return None
    spans = np.unique(np.geomspace(1, most, 4 * most.bit_length()).astype(int))
    found = [(*_measure_change(phase[read], read, int(m)), int(m)) for m in spans]
    score, size, m = max(found)
    return (2 * m, size) if score > _SIGNIFICANT else None


def _measure_change(phase: np.ndarray, time: np.ndarray, m: int) -> tuple[float, float]:
    """Of the last two spans of `m` readings, in standard deviations and as a rate. The span before
    them may hold the onset, and the three before that give the earlier rate."""
    rates = (phase[m:] - phase[:-m]) / (time[m:] - time[:-m])
    ages = [rates[(5 - k) * m : len(rates) - k * m] for k in range(6)]
    changes = np.array(ages[:2]) - np.median(ages[3:], axis=0)
    past = changes[:, : -3 * m]
    usual = np.median(past, axis=1, keepdims=True)
    # Few independent spans leave the spread itself in doubt.
    spread = np.quantile(np.abs(past - usual), 0.9, axis=1) / 1.645 * (1 + 3 * m / past.shape[1])
    latest = changes[:, -1] - usual[:, 0]
    if not (spread.min() > 0 and latest.prod() > 0):
        return 0.0, 0.0
    return float(np.min(np.abs(latest) / spread)), float(latest.mean())
