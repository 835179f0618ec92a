"""Steps and outliers of a few clocks, by generalised least squares on their differences.

The first clock is the one in question, and the others are its witnesses. Each may have any phase
and rate, and the reference cancels. Time is in steps.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax.stability import divided_differences

# Where a clock has stepped for sure, a step of the other kind needs three standard deviations.
_BESIDE = 3.0**2
# A glitch lasts at most so many readings, and a stretch holds at most so many unknown faults.
_LONGEST_GLITCH, _MOST_FAULTS = 5, 16
# Shapes that differ by less than this share of their square cannot be told apart.
_ALIKE = 1e-11
# A witness counts as no quieter than this share of the first clock, or rounding would drown it.
_QUIETEST = 0.01


class Shape(enum.IntEnum):
    """What a fault adds to the readings. That of a step is time to the power of its value."""

    OUTLIER = -1
    PHASE = 0
    RATE = 1
    DRIFT = 2


class Term(NamedTuple):
    """A fault of size one, which first shows at a `point` of the stretch."""

    clock: int
    point: int
    shape: Shape

    def at(self, shape: Shape) -> "Term":
        return self._replace(shape=shape)


class Stretch(NamedTuple):
    time: Float[np.ndarray, " points"]
    # Less the drifts of the model. The first clock is read at every point.
    readings: Float[np.ndarray, "points clocks"]
    covariances: Float[np.ndarray, "clocks points points"]
    # For how long a new rate has acted by the first reading that shows it.
    lead: Float[np.ndarray, " points"]


class Solution(NamedTuple):
    terms: list[Term]
    sizes: Float[np.ndarray, " terms"]
    # Scaled up where the readings are noisier than the model. Infinite for a size that is unknown.
    covariance: Float[np.ndarray, "terms terms"]
    residuals: Float[np.ndarray, " rows"]


class Regression:
    """A stretch, in the coordinates in which its noise is white."""

    def __init__(self, stretch: Stretch) -> None:
        self.time, self.lead = stretch.time, stretch.lead
        self.whitening = _whiten(stretch)
        readings = np.nan_to_num(stretch.readings - stretch.readings[0, 0])
        self.data = np.einsum("cri,ic->r", self.whitening, readings)

    def explain(
        self, known: Sequence[Term], unwatched: Bool[np.ndarray, "points clocks"], limit: float
    ) -> list[Term]:
        """The `known` terms, and those that the readings call for: beside one of these, or at an
        `unwatched` point if they lower the sum of squares by `limit`."""
        hypotheses = _list_hypotheses(known, unwatched)
        terms = self.prune(self._grow(list(known), hypotheses, limit), known, limit)
        others = [term for term in terms if term.clock or term in known]
        if len(others) in (len(known), len(terms)):
            return terms
        # A fault of a witness, which was found later, may have misled the first choices.
        again = self.prune(self._grow(others, hypotheses, limit), known, limit)
        return min(terms, again, key=lambda some: self._judge(some, limit))

    def solve(self, terms: list[Term]) -> Solution:
        design = self._shape(terms)
        unit, norms = _normalise(design), np.linalg.norm(design, axis=0)
        inverse = np.linalg.inv(unit.T @ unit + _ALIKE * np.eye(len(terms)))
        sizes = np.linalg.lstsq(unit, self.data, rcond=_ALIKE**0.5)[0]
        residuals = self.data - unit @ sizes
        # The first rows hold all that the first clock's own noise adds.
        own = residuals[: len(self.time) - 2]
        noise = max(1, np.mean(own**2), np.mean(residuals**2))
        told = np.diag(inverse) < 1e-3 / _ALIKE
        scale = np.divide(1, norms, where=told, out=np.zeros(len(terms)))
        covariance = noise * inverse * np.outer(scale, scale) + np.diag(np.where(told, 0, np.inf))
        return Solution(terms, sizes * scale, covariance, residuals)

    def fits_as_well(self, terms: list[Term], other: list[Term]) -> bool:
        ours, theirs = (np.sum(self.solve(some).residuals ** 2) for some in (terms, other))
        return bool(ours - theirs < _BESIDE * max(1, theirs / len(self.data)))

    def _judge(self, terms: list[Term], limit: float) -> float:
        """The sum of squares that is left, and what the `terms` have cost."""
        cost = sum(_cost([term], terms[:k], limit) for k, term in enumerate(terms))
        return cost + float(np.sum(self.solve(terms).residuals ** 2))

    def _grow(self, terms: list[Term], hypotheses: list[list[Term]], limit: float) -> list[Term]:
        """By the best of the `hypotheses`, one after another, while any is worth its cost."""
        candidates = list(dict.fromkeys(term for group in hypotheses for term in group))
        design = _normalise(self._shape(candidates))
        for _ in range(_MOST_FAULTS):
            # What the terms so far explain is no evidence.
            basis = scipy.linalg.orth(_normalise(self._shape(terms)))
            rest = design - basis @ (basis.T @ design)
            data = self.data - basis @ (basis.T @ self.data)
            gains = _gains(hypotheses, candidates, rest.T @ rest, rest.T @ data)
            gains -= [_cost(group, terms, limit) for group in hypotheses]
            if gains.max() <= 0:
                break
            # Of two that are the same but for rounding, the first holds.
            best = hypotheses[np.argmax(gains >= gains.max() * (1 - 10 * _ALIKE))]
            terms = terms + [term for term in best if term not in terms]
        return terms

    def prune(self, terms: list[Term], known: Sequence[Term], limit: float) -> list[Term]:
        """Without those that later ones have made needless, or that the real noise explains."""
        while found := [k for k, term in enumerate(terms) if term not in known]:
            _, sizes, covariance, _ = self.solve(terms)
            others = ([*terms[:k], *terms[k + 1 :]] for k in found)
            needed = [_cost([terms[k]], rest, limit) for k, rest in zip(found, others, strict=True)]
            margins = (sizes**2 / np.diag(covariance))[found] / needed
            if margins.min() > 1:
                break
            del terms[found[margins.argmin()]]
        return terms

    def _shape(self, terms: Sequence[Term]) -> Float[np.ndarray, "rows terms"]:
        design = np.zeros((len(self.data), len(terms)))
        for column, (clock, point, shape) in zip(design.T, terms, strict=True):
            if shape == Shape.OUTLIER:
                column[:] = self.whitening[clock, :, point]
            else:
                since = self.time[point:] - self.time[point] + self.lead[point]
                column[:] = self.whitening[clock, :, point:] @ since ** int(shape)
        return design


def _whiten(stretch: Stretch) -> Float[np.ndarray, "clocks rows points"]:
    """What each reading adds to the white innovations of the first clock less each witness."""
    clocks, parts = len(stretch.covariances), []
    for witness, read in enumerate(np.isfinite(stretch.readings).T[1:], 1):
        differences = divided_differences(stretch.time, read, 2)
        part = np.zeros((clocks, *differences.shape))
        part[0], part[witness] = differences, -differences
        parts.append(part)
    blind = np.concatenate(parts, axis=1)
    covariances = stretch.covariances + _QUIETEST * stretch.covariances[0]
    covariance = np.sum(blind @ covariances @ blind.transpose(0, 2, 1), axis=0)
    factor = np.linalg.cholesky(covariance + _ALIKE * np.diag(np.diag(covariance)))
    return np.stack([scipy.linalg.solve_triangular(factor, part, lower=True) for part in blind])


def _normalise(design: Float[np.ndarray, "rows terms"]) -> Float[np.ndarray, "rows terms"]:
    norms = np.linalg.norm(design, axis=0)
    # What looks like a line leaves only rounding.
    seen = norms > _ALIKE * norms.max(initial=0)
    return np.divide(design, norms, where=seen, out=np.zeros_like(design))


def _list_hypotheses(
    known: Sequence[Term], unwatched: Bool[np.ndarray, "points clocks"]
) -> list[list[Term]]:
    """A glitch of a few readings; a step of phase, of rate or of both; and another drift."""
    hypotheses, suspect = [], unwatched.copy()
    for clock, point, _ in known:
        suspect[point, clock] = True
    for point, clock in np.argwhere(suspect).tolist():
        ends = range(point + 1, min(point + _LONGEST_GLITCH, len(suspect)) + 1)
        hypotheses += [
            [Term(clock, k, Shape.OUTLIER) for k in range(point, end)]
            for end in ends
            if suspect[point:end, clock].all()
        ]
    for point, clock in np.argwhere(suspect).tolist():
        phase, rate = (Term(clock, point, shape) for shape in (Shape.PHASE, Shape.RATE))
        hypotheses += [[phase], [rate], [phase, rate]] if point else []
    return hypotheses + [[Term(clock, 0, Shape.DRIFT)] for clock in range(suspect.shape[1])]


def _gains(
    hypotheses: list[list[Term]],
    candidates: list[Term],
    information: Float[np.ndarray, "terms terms"],
    scores: Float[np.ndarray, " terms"],
) -> Float[np.ndarray, " hypotheses"]:
    """By how much each would lower the sum of squares."""
    place, gains = {term: k for k, term in enumerate(candidates)}, np.zeros(len(hypotheses))
    lengths = np.array([len(group) for group in hypotheses])
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        rows = np.array([[place[term] for term in hypotheses[k]] for k in alike])
        blocks = information[rows[:, :, None], rows[:, None, :]] + _ALIKE * np.eye(length)
        sizes = np.linalg.solve(blocks, scores[rows][..., None])[..., 0]
        gains[alike] = np.sum(sizes * scores[rows], axis=1)
    return gains


def _cost(group: Sequence[Term], terms: Sequence[Term], limit: float) -> float:
    """The fall in the sum of squares that makes `group` worth adding to the `terms`."""
    first = group[0]
    if first.shape == Shape.DRIFT:
        return _BESIDE
    if first.shape == Shape.OUTLIER:
        beside = any(first._replace(point=first.point + k) in terms for k in (-1, 1))
        # The last reading may be an outlier or a step, and outliers are the commoner.
        limit -= 1
    else:
        beside = first.at(Shape.PHASE) in terms or first.at(Shape.RATE) in terms
    return (_BESIDE if beside else limit) + _BESIDE * (len(group) - 1)
