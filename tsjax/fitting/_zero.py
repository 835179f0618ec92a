"""The zero of drift among clocks of one kind, for a scale that runs for years.

Readings show only the differences of drifts. Each clock is taken to have none, or as likely one of
any size, and the zero is the mean under that prior. So it lies where clocks agree, and a clock
that could be free of drift counts by the chance that it is.

A measured drift is d = z + δ + e, for the zero z, the true drift δ and an error e. δ is normal,
with a deviation that is zero in half of the cases, and else one of twelve on a logarithmic scale.
The posterior of z is summed on a grid.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

# The number of sizes of drift; and the grid of the zero: within four standard errors of each clock,
# with at most so many points in all.
_SIZES, _AROUND, _MOST_PLACES = 12, np.linspace(-4, 4, 33), 1000


class Drifts(NamedTuple):
    # Against the likeliest zero, with the error of that; and against the zero of the scale.
    likeliest: Float[np.ndarray, " clocks"]
    error: Float[np.ndarray, " clocks"]
    value: Float[np.ndarray, " clocks"]


def among_like_clocks(
    drift: Float[np.ndarray, " clocks"],
    error: Float[np.ndarray, " clocks"],
    wander: Float[np.ndarray, " clocks"],
    believed: Float[np.ndarray, " clocks"] | None,
) -> Drifts:
    """From each `drift` up to a constant. No clock's is nearer to zero than the variance `wander`.

    A running scale has `believed` other drifts, whose zero lies Δ from this one. It keeps the share
    c / (c + Δ²) of that, where c is the variance of the zero that comes from not knowing which
    clocks drift. So a refit does not bend the scale for a choice that the readings leave open.
    """
    known = np.isfinite(error)
    mean, variance, choice = _posterior(drift[known], error[known], wander[known])
    found = np.array([np.zeros(len(drift)), np.full(len(drift), np.inf)])
    found[:, known] = mean, np.sqrt(variance)
    kept = 0.0
    if believed is not None and (both := known & np.isfinite(believed)).any() and choice > 0:
        apart = np.average((believed - found[0])[both], weights=error[both] ** -2)
        kept = apart * choice / (choice + apart**2)
    return Drifts(found[0], found[1], found[0] + known * kept)


def _posterior(
    drift: np.ndarray, error: np.ndarray, wander: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and the variance of each drift; and that part of the zero's variance which comes
    from not knowing which clocks drift."""
    places = np.unique(drift[:, None] + error[:, None] * _AROUND)
    places = places[:: len(places) // _MOST_PLACES + 1]
    sizes = np.geomspace(error.min(), 3 * max(np.ptp(drift), np.median(error)), _SIZES)
    # The axes are places, clocks and sizes, of which the first is no drift.
    spread = np.r_[0, sizes] ** 2 + wander[:, None]
    total, apart = spread + error[:, None] ** 2, (drift - places[:, None])[..., None]
    odds = np.log(np.r_[_SIZES, np.ones(_SIZES)]) - (apart**2 / total + np.log(total)) / 2
    chances, evidence = scipy.special.softmax(odds, 2), scipy.special.logsumexp(odds, 2)
    weights = scipy.special.softmax(evidence.sum(axis=1) + np.log(np.gradient(places)))

    own = apart * spread / total
    mean = weights @ np.sum(chances * own, axis=2)
    squares = (own - mean[:, None]) ** 2 + error[:, None] ** 2 * spread / total
    precision = np.sum(chances / total, axis=2)
    measured = weights @ (precision / precision.sum(axis=1, keepdims=True)) ** 2 @ total[:, 0]
    choice = weights @ (places - weights @ places) ** 2 - measured
    return mean, weights @ np.sum(chances * squares, axis=2), float(choice)
