"""Second differences at octaves, and what they say of each clock's own Allan variance.

At each τ the clocks are independent, and share an unknown series. The restricted likelihood of
that model gives a score and an information for each clock's variance, in O(N).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax.fitting._segments import Segments
from tsjax.stability import octaves

# Terms that overlap more than this many times tell little more, so long records are thinned.
_OVERLAP, _FEWEST_ROWS = 16, 4000
_FEWEST_TERMS = 3


class Octave(NamedTuple):
    """The terms at one τ, over √2 τ, with zero for those that are missing."""

    m: int
    terms: Float[np.ndarray, "rows clocks"]
    present: Float[np.ndarray, "rows clocks"]
    # The mean of the terms, as a drift; and the steps over which they reach.
    drift: Float[np.ndarray, " clocks"]
    extent: Float[np.ndarray, " clocks"]
    freedom: Float[np.ndarray, " clocks"]


class Score(NamedTuple):
    """For relative changes of the variances at one τ, as means over each clock's terms."""

    gradient: Float[np.ndarray, " clocks"]
    own: Float[np.ndarray, " clocks"]
    # The whole information of a few clocks.
    joint: Float[np.ndarray, "core core"]


def octaves_of(series: Segments) -> list[Octave]:
    read = np.isfinite(series.phase)
    paces = {
        int(np.median(np.diff(np.flatnonzero(column)))) for column in read.T if column.sum() > 1
    }
    longest = len(read) // 4
    steps = sorted(
        {pace * m for pace in _distinct(paces) for m in octaves(longest // pace) if pace <= longest}
    )
    found = (_octave(series, m, max(p for p in paces if m % p == 0)) for m in steps)
    return [octave for octave in found if octave.freedom.any()]


def _distinct(paces: set[int]) -> list[int]:
    """Of many paces, one for each octave."""
    return list({pace.bit_length(): pace for pace in sorted(paces, reverse=True)}.values())


def _octave(series: Segments, m: int, pace: int) -> Octave:
    terms = series.differences(m)
    present = np.isfinite(terms)
    present &= present.sum(axis=0) >= _FEWEST_TERMS
    number = present.sum(axis=0)
    drift = np.sum(terms, axis=0, where=present) / np.maximum(number, 1) / m**2
    extent = np.clip(
        number * pace, 1, len(terms) - present[::-1].argmax(axis=0) - present.argmax(axis=0)
    )
    present &= present.sum(axis=1, keepdims=True) > 1
    freedom = np.minimum(0.75 * present.sum(axis=0), 1.3 * extent / m) * (extent >= m)
    rows = np.flatnonzero(present.any(axis=1))
    if (most := max(_OVERLAP * pace * len(rows) // m, _FEWEST_ROWS)) < len(rows):
        rows = np.random.default_rng(m).choice(rows, most, replace=False)
    present = present[rows] & (freedom > 0)
    terms = np.where(present, terms[rows], 0) / (math.sqrt(2) * m)
    return Octave(m, terms, present.astype(float), drift, extent.astype(float), freedom)


def score(
    terms: Float[np.ndarray, "rows clocks"],
    present: Float[np.ndarray, "rows clocks"],
    variance: Float[np.ndarray, " clocks"],
    core: Int[np.ndarray, " core"],
) -> Score:
    """The slope of `log_likelihood` in closed form, for rows that share their `variance`."""
    precision = 1 / variance
    total = present @ precision
    share = np.divide(1, total, where=total > 0, out=np.zeros_like(total))
    centre, number = terms @ precision * share, np.maximum(present.sum(axis=0), 1)
    squares = np.einsum("ri,ri->i", terms, terms) - 2 * centre @ terms + centre**2 @ present
    weight, weight_squared = precision * (share @ present), precision**2 * (share**2 @ present)
    gradient = (precision * squares - present.sum(axis=0) + weight) / number
    own = np.maximum(present.sum(axis=0) - 2 * weight + weight_squared, 0) / number
    weights = present[:, core] * np.outer(share, precision[core] / np.sqrt(number[core]))
    joint = weights.T @ weights
    np.fill_diagonal(joint, own[core])
    return Score(gradient, own, joint)


def measured(
    series: Segments, variances: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, ...]:
    """τ, each clock's variance and its degrees of freedom: against the others, less their share."""
    found = octaves_of(series)
    m = np.array([octave.m for octave in found], float)
    rows, freedom = [], []
    for octave, variance in zip(found, variances(m), strict=True):
        gradient, own, _ = score(octave.terms, octave.present, variance, np.arange(0))
        rows.append(variance * (1 + gradient / np.where(own > 0, own, np.nan)))
        freedom.append(octave.freedom * own)
    return m, np.array(rows), np.array(freedom)
