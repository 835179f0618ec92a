"""Ratios and means of the deviations of measured series, each with its interval of 68%."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax.stability._confidence import Bounded, with_interval
from tsjax.stability._trend import second_differences

_UPPER = 0.8415
# The jackknife leaves out one block at a time. Each holds 2 τ or more, and there are at most:
_BLOCKS = 20


class Measured(NamedTuple):
    """A series at some averaging factors: its Allan deviation, and the squares of its terms."""

    steps: Sequence[int]
    deviation: Bounded
    squares: list[Float[np.ndarray, " terms"]]

    def over(self, base: "Measured") -> Bounded:
        """The bounds come from blocks of both at once, so what the two have in common cancels.
        Without enough blocks, they are those of independent series."""
        ours, theirs = self.deviation, base.deviation
        widths = np.hypot(_measure_width(ours), _measure_width(theirs))
        for k, m in enumerate(self.steps):
            both = np.array([self.squares[k], base.squares[k]])
            both = both[:, np.isfinite(both).all(axis=0)]
            if (blocks := min(both.shape[1] // (2 * m), _BLOCKS)) >= 3:
                widths[k] = _jackknife(np.array_split(both, blocks, axis=1))
        value = ours.value / theirs.value
        return Bounded(value, value * np.exp(-widths), value * np.exp(widths))


def measure_series(
    phase: np.ndarray, breaks: np.ndarray, dt: float, steps: Sequence[int]
) -> Measured:
    """With the χ² bounds of the noise that it shows."""
    found, squares, stretch = np.full((3, len(steps)), np.nan), [], np.cumsum(breaks)
    for k, m in enumerate(steps):
        squares.append(second_differences(phase, m, stretch) ** 2)
        # Gaps may leave this τ no term.
        with contextlib.suppress(InputError):
            result, bounds = with_interval("oadev", phase, dt, [m * dt], breaks=breaks)
            found[:, k] = np.ravel([result.value, bounds.lower, bounds.upper])
    return Measured(steps, Bounded(*found), squares)


def _jackknife(blocks: list[Float[np.ndarray, "2 _"]]) -> float:
    """The half width of the interval of a ratio's logarithm."""
    sums, freedom = np.array([block.sum(axis=1) for block in blocks]), len(blocks) - 1
    ours, theirs = (sums.sum(axis=0) - sums).T
    return (
        scipy.special.stdtrit(freedom, _UPPER) * np.sqrt(freedom * np.log(ours / theirs).var()) / 2
    )


def average_splits(each: Sequence[Bounded]) -> Bounded:
    """Their geometric mean. The splits share their days, so the error of one does not average out,
    and that of the choice of splits comes on top."""
    values, lower, upper = np.log(np.swapaxes(each, 0, 1))
    choice = values.var(axis=0) / max(len(each) - 1, 1)
    below, above = (np.sqrt(np.mean(x - values, axis=0) ** 2 + choice) for x in (lower, upper))
    mean = values.mean(axis=0)
    return Bounded(*np.exp([mean, mean - below, mean + above]))


def _measure_width(bounded: Bounded) -> np.ndarray:
    return np.log(bounded.upper / bounded.lower) / 2
