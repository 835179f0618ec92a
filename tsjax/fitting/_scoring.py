"""One step of Fisher scoring for a group of clocks, and the errors of its result."""

import numpy as np
import scipy
import scipy.optimize
from jaxtyping import Float

# Keeps what the record cannot determine where it is, on an information of unit diagonal.
_RIDGE = 1e-8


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
