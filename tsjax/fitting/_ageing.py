"""Drifts that wander, as they are at the end of a record. Time is in steps.

A clock's drift moves as random-run noise. Where the record cannot measure that noise, the drift is
taken to change by about its own size in a year, so the long term goes to the clocks that have none.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax.fitting._levels import RRFM, Levels, spectrum, stationary_covariance
from tsjax.fitting._segments import TOO_LITTLE, Segments
from tsjax.fitting._trends import against_zero
from tsjax.fitting._zero import Drifts, among_like_clocks

# The record is cut into so many intervals, which grow with the cube of their number from its end.
_INTERVALS = 96
# A clock is a maser among caesiums if this share of all have this many times its variance.
_MANY, _NOISIER = 1 / 3, 100


class Ageing(NamedTuple):
    """What a run knows of the drifts of its clocks."""

    year: float
    # The changes of drift that were found, at their onsets.
    steps: Float[np.ndarray, "epochs clocks"]
    # What the scale takes out now; NaN where that rests on nothing. `None` before the scale starts,
    # and then each drift is the mean over the record.
    believed: Float[np.ndarray, " clocks"] | None
    # The scale against the reference, if it is known at all the epochs.
    scale: Float[np.ndarray, " epochs"] | None


def fit_ageing(
    series: Segments,
    removed: Float[np.ndarray, " clocks"],
    levels: Levels,
    ageing: Ageing,
    drift_free: Bool[np.ndarray, " clocks"] | None,
) -> tuple[Drifts, Float[np.ndarray, " clocks"]]:
    """The drifts and their random run. The `series` are without the `removed` drifts.

    Where caesiums stand beside masers, or clocks are named, the zero of drift is that of `fit`.
    """
    shown = levels.values[:, RRFM]
    # The latest drift is estimated under the measured random run alone. Under the prior's larger
    # one it would rest on the last weeks, and follow their noise.
    wander = shown * (ageing.believed is not None)
    drift, own = _latest_drifts(series, levels.values, wander, ageing.steps)
    drift, known = drift + removed, np.isfinite(own)
    if known.sum() < 2:
        raise InputError(TOO_LITTLE)
    quiet = _among_caesiums(levels.values, known)
    if quiet.any() or drift_free is not None:
        value, error, _ = against_zero(drift, own, drift_free)
        found = Drifts(value, error, value)
    else:
        found = among_like_clocks(drift, own, shown * ageing.year, ageing.believed)

    # The prior: random run q changes a drift by √(q t) in a time t, so q = drift² / year.
    squares = np.where(known, found.likeliest**2 + found.error**2, 0)
    if (masers := quiet & (squares > 0)).any():
        # A maser's drift may be small just now, so none wanders less than their geometric mean.
        squares[masers] = np.maximum(squares[masers], np.exp(np.log(squares[masers]).mean()))
    return found, np.maximum(shown, np.minimum(squares / ageing.year, levels.most_random_run))


def _among_caesiums(levels: np.ndarray, known: np.ndarray) -> Bool[np.ndarray, " clocks"]:
    """Which of the `known` clocks are far quieter in the short term than many of the others."""
    noise = spectrum(levels, np.array([0.25]))[0]
    return known & (np.mean(noise[known] > _NOISIER * noise[:, None], axis=1) >= _MANY)


def _latest_drifts(
    series: Segments, levels: np.ndarray, run: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Up to a constant, with their errors: generalised least squares on the mean rates of the
    intervals. What the clocks share in each interval is unknown, so their reference drops out."""
    last = len(series.phase) - 1
    ages = np.unique(np.rint(last * np.linspace(0, 1, _INTERVALS + 1) ** 3))[::-1]
    nodes, time = (last - ages).astype(int), -(ages[1:] + ages[:-1]) / 2
    mean = np.diff(np.eye(len(ages)), axis=0) / np.diff(nodes)[:, None]
    rates, precisions = [], []
    for i, (phase, segment) in enumerate(zip(series.phase.T, series.segment.T, strict=True)):
        covariance = stationary_covariance(nodes, levels[i]) + run[i] * _run_covariance(ages)
        for onset in np.flatnonzero(steps[:, i]):
            before = steps[onset, i] * np.maximum(onset - nodes, 0) ** 2 / 2
            covariance += np.outer(before, before)
        at_nodes, bends = _bends(phase, segment, nodes)
        rates.append(mean @ at_nodes)
        precisions.append(bends.T @ _solve(bends @ mean @ covariance @ mean.T @ bends.T, bends))
    return _jointly(np.array(rates), np.array(precisions), time)


def _run_covariance(ages: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes nodes"]:
    """Of the phase that a random run of level one adds to the last drift, so many steps ago."""
    s, t = np.minimum.outer(ages, ages), np.maximum.outer(ages, ages)
    return s**3 * (10 * t**2 - 5 * t * s + s**2) / 120


def _bends(phase: np.ndarray, segment: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The phase at the `nodes`, and the differences of those rates that share a segment."""
    intervals = np.eye(len(nodes) - 1)
    if not len(read := np.flatnonzero(np.isfinite(phase))):
        return np.zeros(len(nodes)), intervals[:0]
    before = read[np.maximum(np.searchsorted(read, nodes[:-1], "right") - 1, 0)]
    after = read[np.minimum(np.searchsorted(read, nodes[1:]), len(read) - 1)]
    inside = (before <= nodes[:-1]) & (after >= nodes[1:]) & (segment[before] == segment[after])
    # An interval within one gap tells nothing of its own.
    used = np.flatnonzero(inside & (np.diff(np.searchsorted(read, nodes, "right")) > 0))
    bends = np.diff(intervals[used], axis=0)[np.diff(segment[after[used]]) == 0]
    return np.interp(nodes, read, phase[read]), bends if len(bends) > 2 else bends[:0]


def _jointly(
    rates: Float[np.ndarray, "clocks intervals"],
    precisions: Float[np.ndarray, "clocks intervals intervals"],
    time: Float[np.ndarray, " intervals"],
) -> tuple[np.ndarray, np.ndarray]:
    """The slope of each clock's `rates`, less what all share; and its error."""
    information = precisions @ time @ time
    known = information > 0
    slopes = precisions @ time / np.where(known, information, 1)[:, None]
    rest = precisions - information[:, None, None] * slopes[:, :, None] * slopes[:, None]
    shared = _solve(rest.sum(axis=0), np.einsum("iab,ib->a", rest, rates))
    apart = slopes - information @ slopes / max(information.sum(), np.finfo(float).tiny)
    of_shared = np.sum(apart.T * _solve(rest.sum(axis=0), apart.T), axis=0)
    variance = 1 / np.where(known, information, 1) + np.maximum(of_shared, 0)
    return np.sum(slopes * (rates - shared), axis=1), np.where(known, np.sqrt(variance), np.inf)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a symmetric matrix that may be singular, and whose rows differ widely in size."""
    diagonal = np.diag(matrix)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    both = np.outer(scale, scale)
    return (scipy.linalg.pinvh(both * matrix, rtol=1e-11) * both) @ right if len(scale) else right
