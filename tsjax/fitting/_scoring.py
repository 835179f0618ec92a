"""Maximum likelihood by Fisher scoring, with variances held positive."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from tsjax.fitting._likelihood import Scores

_ITERATIONS = 25
# Keeps what the record cannot determine at its start, on an information matrix of unit diagonal.
_RIDGE = 1e-8
# Measurement noise is kept only at this many standard errors, since filters pay O(N³) for it.
_SIGNIFICANT = 3


class Maximum(NamedTuple):
    params: Float[np.ndarray, "4 clocks"]
    errors: Float[np.ndarray, "4 clocks"]
    # The standard error of each parameter, were all the others known.
    resolution: Float[np.ndarray, "4 clocks"]
    converged: bool


def maximise(
    scores: Callable[[np.ndarray], Scores],
    start: Float[np.ndarray, "4 clocks"],
    joint: bool,
    unknown: np.ndarray | bool = True,
) -> Maximum:
    """`scores` takes the parameters as one problem if `joint`, else as one for each clock."""

    def split(x: np.ndarray) -> np.ndarray:
        return x.reshape(1, -1) if joint else x.T

    def merge(x: np.ndarray) -> np.ndarray:
        return x.reshape(start.shape) if joint else x.T

    row = split(np.indices(start.shape)[0])
    params, free = split(start), split(np.broadcast_to(unknown, start.shape))
    before, best = params, np.full(len(params), -np.inf)
    wpm_errors, converged = None, False
    for _ in range(_ITERATIONS):
        likelihood, gradient, information = map(np.asarray, scores(merge(params)))
        # Separate problems shift each other's likelihood a little, so only a clear fall counts.
        worse = ~(likelihood > best - (0.5 if joint else 10)) | ~np.isfinite(information).all(
            (1, 2)
        )
        information = np.nan_to_num(information, posinf=0, neginf=0)
        lowest = np.where(row == 3, -np.inf, np.where(row == 2, 0, params / 30))
        moves = [
            _move(*problem)
            for problem in zip(gradient, information, lowest - params, free, strict=True)
        ]
        move, covariance, resolution = map(np.array, zip(*moves, strict=True))
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        gain = np.sum(move * gradient, axis=1).max()
        if wpm_errors is None and gain < 2 and not worse.any():
            absent = free & (row == 2) & ~(params + move > _SIGNIFICANT * errors)
            wpm_errors, free = errors, free & ~absent
            # What measurement noise does not explain goes to white noise, as a start.
            levels = merge(params + move).copy()
            levels[0] += 2 * levels[2] * merge(absent)[2]
            params, best = split(levels) * ~absent, np.full(len(params), -np.inf)
            continue
        if converged := bool(gain < 0.1 and not worse.any()):
            params = params + move
            break
        ahead = np.where(worse[:, None], (params + before) / 2, params + move)
        before = np.where(worse[:, None], before, params)
        params, best = ahead, np.where(worse, best - 1, likelihood)

    errors = merge(np.where(free, errors, errors if wpm_errors is None else wpm_errors)).copy()
    if joint:
        # No difference shows a drift that all share, so give each against the steadiest mean.
        drifts = covariance[0][np.ix_(row[0] == 3, row[0] == 3)]
        weights = merge(resolution)[3] ** -2
        against = np.eye(len(weights)) - weights / weights.sum()
        errors[3] = np.sqrt(np.diag(against @ drifts @ against.T))
    return Maximum(merge(params), errors, merge(resolution), converged)


def _move(
    gradient: np.ndarray, information: np.ndarray, lowest: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best move that keeps the bounds, the covariance, and the resolution."""
    diagonal = np.diag(information)
    free = free & (diagonal > 0) & np.isfinite(gradient)
    scale = np.where(free, diagonal, 1) ** -0.5
    balanced = np.where(np.outer(free, free), information * np.outer(scale, scale), np.diag(~free))
    values, vectors = np.linalg.eigh(balanced)
    values = np.maximum(values, 0) + _RIDGE
    target = vectors.T @ np.where(free, gradient * scale, 0) / np.sqrt(values)
    found = scipy.optimize.lsq_linear(
        np.sqrt(values)[:, None] * vectors.T, target, (lowest / scale, np.inf), "bvls"
    )
    covariance = (vectors / values) @ vectors.T * np.outer(scale, scale)
    covariance[~free, ~free] = np.inf
    return np.maximum(found.x * scale, lowest) * free, covariance, np.where(free, scale, np.inf)
