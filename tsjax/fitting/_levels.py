"""Noise levels by Fisher scoring on the octaves, with only the terms that the record shows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float, Int

from tsjax.clocks import NOISE, quadrature
from tsjax.fitting._moments import Octave, score

# Keeps what the record cannot determine where it is, on an information of unit diagonal.
_RIDGE = 1e-8
FITTED = ("wfm", "rwfm", "wpm", "ffm")
_WFM, _RWFM, _WPM, _FFM = range(4)
# The clocks of most weight disturb each other's estimates, and are solved for together.
_CORE = 12
_ITERATIONS, _SETTLED = 40, 0.05
# No real clock follows the model to better than about this share of its variance.
_MISFIT = 0.15
# The octaves count 1.3 degrees of freedom for each τ in the record. Random walk has only 0.93.
_WALK_FREEDOM = 1.3 / 0.93
_SIGNIFICANT = 3.0
# Random walk that a flicker floor hides is set to this share of what could have been seen.
_UNDER_FLICKER = 0.05


class Problem:
    """Weighted least squares for a change of the levels.

    Args:
        design: the relative change of each variance with each level.
        gradient, information: the score of those relative changes, and its expectation's slope.
        weight: of each variance.
        freedom: its degrees of freedom.
    """

    def __init__(
        self,
        design: Float[np.ndarray, "octaves clocks terms"],
        gradient: Float[np.ndarray, "octaves clocks"],
        weight: Float[np.ndarray, "octaves clocks"],
        freedom: Float[np.ndarray, "octaves clocks"],
        information: Float[np.ndarray, "octaves clocks clocks"],
    ) -> None:
        self.shape, self.joint, self.freedom = design.shape[1:], information, freedom
        self.design, self.weight = design * np.sqrt(weight)[..., None], weight
        self.gradient = np.einsum("mik,mi->ik", self.design, np.sqrt(weight) * gradient).ravel()
        whole = np.einsum("mik,mij,mjl->ikjl", self.design, information, self.design)
        self.information = whole.reshape(len(self.gradient), -1)

    def move(self, lowest: np.ndarray, free: np.ndarray) -> Float[np.ndarray, "clocks terms"]:
        """The best change that is nowhere below `lowest`."""
        free, scale, values, vectors = self._balanced(free)
        matrix = np.sqrt(values)[:, None] * vectors.T
        target = vectors.T @ (self.gradient[free] * scale) / np.sqrt(values)
        bound, move = lowest.ravel()[free] / scale, np.zeros(len(free))
        if free.any():
            above = scipy.optimize.nnls(matrix, target - matrix @ bound, maxiter=100 * len(bound))[
                0
            ]
            move[free] = (above + bound) * scale
        return np.maximum(move.reshape(self.shape), lowest)

    def gains(self, move: Float[np.ndarray, "clocks terms"]) -> Float[np.ndarray, " clocks"]:
        """Each clock's part in the fall of χ²."""
        return np.abs(np.sum(move * (self.information @ move.ravel()).reshape(self.shape), axis=1))

    def errors(
        self, free: np.ndarray, correlation: np.ndarray
    ) -> Float[np.ndarray, "3 clocks terms"]:
        """Standard errors, the same were all other levels known, and the change with no bound.

        The octaves are correlated, and weighted as if they were not: hence the sandwich.
        """
        free, scale, values, vectors = self._balanced(free)
        inverse = (vectors / values) @ vectors.T * np.outer(scale, scale)
        sizes, axes = np.linalg.eigh(self.joint)
        roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None] @ axes.mT
        spread = np.sqrt(2 * self.weight / np.where(self.freedom > 0, self.freedom, 1))
        noise = np.einsum("mik,mi,mij->ikmj", self.design, spread, roots).reshape(
            len(free), len(roots), -1
        )[free]
        scatter = np.einsum("amj,bmj->ab", noise, correlation @ noise)
        # What no octave shows has no scatter, and is unknown all the same.
        unseen = (vectors**2 @ (_RIDGE / values**2)) * scale**2
        found = np.full((3, len(free)), [[np.inf], [np.inf], [0]])
        found[0, free] = np.sqrt(np.maximum(np.diag(inverse @ scatter @ inverse), 0) + unseen)
        found[1, free] = np.sqrt(np.diag(scatter)) * scale**2
        found[2, free] = inverse @ self.gradient[free]
        return found.reshape(3, *self.shape)

    def _balanced(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        free = free.ravel() & (np.diag(self.information) > 0)
        scale = np.diag(self.information)[free] ** -0.5
        values, vectors = np.linalg.eigh(
            self.information[np.ix_(free, free)] * np.outer(scale, scale)
        )
        return free, scale, np.maximum(values, 0) + _RIDGE, vectors


class Levels(NamedTuple):
    values: Float[np.ndarray, "clocks terms"]
    errors: Float[np.ndarray, "clocks terms"]
    # The standard error of each, were all the others known.
    resolution: Float[np.ndarray, "clocks terms"]
    # The estimates without their bound at zero, in standard errors.
    evidence: Float[np.ndarray, "clocks terms"]
    unsettled: Bool[np.ndarray, " clocks"]


def unit_variances(
    found: Sequence[Octave],
) -> tuple[Float[np.ndarray, "octaves clocks terms"], ...]:
    """For a level of one: the Allan variance at each octave, and the part in the terms' mean."""
    grid = quadrature(max(octave.extent.max() for octave in found))
    s = 2 * np.sin(np.pi * grid.frequency)
    shapes = np.transpose([NOISE[name].spectrum(s) for name in FITTED])
    whole, in_mean = [], []
    for octave in found:
        weights = grid.allan(np.array(float(octave.m)))
        extents, which = np.unique(octave.extent, return_inverse=True)
        averaging = grid.lobes(extents, 2) / (extents[:, None] * s / 2) ** 2
        in_mean.append((weights * averaging @ shapes)[which])
        whole.append(np.broadcast_to(weights @ shapes, in_mean[-1].shape))
    return np.array(whole), np.array(in_mean)


def fit_levels(
    found: Sequence[Octave], start: Float[np.ndarray, "clocks terms"], flicker: bool
) -> Levels:
    whole, in_mean = unit_variances(found)
    curves, free = np.maximum(whole - in_mean, whole / 100), np.ones(start.shape, bool)
    free[:, _FFM] = flicker
    levels = _maximise(found, curves, start, free)
    errors = levels.errors
    # Filters pay O(N³) for measurement noise, so it needs clear evidence.
    free[:, _WPM] = levels.evidence[:, _WPM] > _SIGNIFICANT
    levels = _maximise(found, curves, levels.values, free)
    errors, resolution = np.where(free, levels.errors, errors), levels.resolution
    if flicker:
        free[:, _FFM] = _shows_flicker(levels)
        # Beside flicker, random walk needs evidence of its own, or it would take a part of that.
        free[:, _RWFM] = ~free[:, _FFM] | (levels.evidence[:, _RWFM] > 1.5)
        resolution[:, _RWFM] *= np.where(free[:, _RWFM], 1, _hidden_share(resolution[:, _RWFM]))
        levels = _maximise(found, curves, levels.values, free)
    values = levels.values.copy()
    least = np.nan_to_num(resolution[:, :_WPM], posinf=0)
    values[:, :_WPM] = np.maximum(values[:, :_WPM], least)
    # An error grows with its level, so that of a low estimate would be too small.
    higher = levels.values + free * np.nan_to_num(np.minimum(levels.errors, levels.values))
    errors = np.where(free, _errors(found, curves, higher, free)[0], errors)
    errors[:, _RWFM] *= math.sqrt(_WALK_FREEDOM)
    return levels._replace(values=values, errors=errors)


def _shows_flicker(levels: Levels) -> Bool[np.ndarray, " clocks"]:
    """A floor that a record barely reaches is hard to tell from random walk. Where the ensemble
    clearly has flicker, such a clock gets it too if flicker explains its floor the better."""
    flicker, walk = levels.evidence[:, _FFM], levels.evidence[:, _RWFM]
    by_chance = scipy.special.ndtri(1 - 0.002 / len(flicker))
    clearly = flicker.max() > by_chance or flicker.sum() > _SIGNIFICANT * math.sqrt(len(flicker))
    has_floor = levels.values[:, _FFM] > 1.5 * levels.resolution[:, _FFM]
    return clearly & ((flicker > _SIGNIFICANT) | (has_floor & (flicker > walk)))


def _hidden_share(resolution: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    """A floor far above the ensemble's keeps all the random walk that it could hide. A filter
    that knows no flicker would otherwise take that clock for the best in the long term."""
    return np.clip(_UNDER_FLICKER * resolution / np.median(resolution), _UNDER_FLICKER, 1)


def _maximise(
    found: Sequence[Octave], curves: np.ndarray, start: np.ndarray, free: np.ndarray
) -> Levels:
    values = _tied(start * free)
    # What the absent terms explained at the shortest τ goes to white noise, as a start.
    values[:, _WFM] += np.sum(curves[0] * (start - values), axis=1) / curves[0, :, _WFM]
    for iteration in range(_ITERATIONS):
        problems = _problems(found, curves, values)
        lowest = np.where(np.arange(len(FITTED)) == _WFM, -0.9 * values, -values)
        move, gain = np.zeros_like(values), np.zeros(len(values))
        for clocks, problem in problems:
            move[clocks] = problem.move(lowest[clocks], free[clocks])
            gain[clocks] = problem.gains(move[clocks])
        values = _tied(values + move * (1 if iteration < 8 else 0.5))
        if gain.max() < _SETTLED:
            break
    errors, resolution, unbounded = _errors(found, curves, values, free)
    return Levels(values, errors, resolution, (values + unbounded) / errors, gain > 10 * _SETTLED)


def _errors(
    found: Sequence[Octave], curves: np.ndarray, values: np.ndarray, free: np.ndarray
) -> Float[np.ndarray, "3 clocks terms"]:
    errors = np.zeros((3, *values.shape))
    correlation = _correlation(np.array([octave.m for octave in found]))
    for clocks, problem in _problems(found, curves, values):
        errors[:, clocks] = problem.errors(free[clocks], correlation)
    return np.array([_tied(part) for part in errors])


def _tied(values: np.ndarray) -> np.ndarray:
    """Two clocks show only the sum of their noise, so the second has what the first has."""
    return values[[0, 0]] if len(values) == 2 else values


def _correlation(m: Int[np.ndarray, " octaves"]) -> Float[np.ndarray, "octaves octaves"]:
    """Of overlapping Allan variances of one series, near enough for any frequency noise."""
    return np.exp(-0.5 * np.abs(np.log2(m[:, None] / m)) ** 1.5)


def _problems(
    found: Sequence[Octave], curves: np.ndarray, values: np.ndarray
) -> list[tuple[Any, Problem]]:
    variance = np.sum(curves * values, axis=2)
    freedom = np.array([octave.freedom for octave in found])
    precision = (freedom > 0) / variance
    order = np.argsort(-np.max(precision / precision.sum(axis=1, keepdims=True), axis=0))
    core, others = order[:_CORE], order[_CORE:]
    scores = [score(octave, v, core) for octave, v in zip(found, variance, strict=True)]
    gradient, own, joint = map(np.array, zip(*scores, strict=True))
    design, weight = curves / variance[..., None], freedom / (2 + freedom * _MISFIT**2)

    def problem(clocks: Any, information: np.ndarray) -> tuple[Any, Problem]:
        some = design[:, clocks], gradient[:, clocks], weight[:, clocks], freedom[:, clocks]
        return clocks, Problem(*some, information)

    if len(values) == 2:
        gradient = gradient.sum(axis=1, keepdims=True)
        return [problem([0], joint.sum(axis=(1, 2), keepdims=True))]
    return [problem(core, joint), *(problem([i], own[:, i, None, None]) for i in others)]
