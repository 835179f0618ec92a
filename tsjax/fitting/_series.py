"""Each clock's phase against a provisional scale, without its faults. Time is in steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax.engine import Guarded
from tsjax.stability import second_differences

# A reading after a gap continues the phase if it lies within this many standard deviations.
_CONTINUES = 5


class Series(NamedTuple):
    phase: Float[np.ndarray, "epochs clocks"]
    # A new segment starts wherever the clock's rate had to be learnt again.
    segment: Int[np.ndarray, "epochs clocks"]

    def differences(self, m: int) -> Float[np.ndarray, "terms clocks"]:
        """Second differences over `m` steps, with NaN for those that span two segments."""
        within = self.segment[2 * m :] == self.segment[: -2 * m]
        return np.where(within, second_differences(self.phase, m), np.nan)

    def rates(self) -> Float[np.ndarray, "steps clocks"]:
        """The rate over each step, held through a gap, and NaN outside the segments."""
        steps, found = np.arange(len(self.phase) - 1), []
        for phase, segment in zip(self.phase.T, self.segment.T, strict=True):
            read = np.flatnonzero(np.isfinite(phase))
            rate = np.where(
                np.diff(segment[read]) == 0, np.diff(phase[read]) / np.diff(read), np.nan
            )
            found.append(np.r_[np.nan, rate, np.nan][np.searchsorted(read, steps, side="right")])
        return np.transpose(found)

    def less(self, phase: Float[np.ndarray, "epochs #clocks"]) -> "Series":
        return Series(self.phase - phase, self.segment)


def without_faults(record: Guarded, breaks: np.ndarray | None = None) -> Series:
    """A step is bridged by the clock's prediction. A gap keeps its phase, if that is plausible."""
    increments, expected, span, age, read, linked, variance = map(np.asarray, record)
    plausible = (increments - expected) ** 2 < _CONTINUES**2 * variance
    moved = np.where(linked | plausible, increments, expected)
    restart = read & ~linked & ((age == 0) | (~plausible & (span > _usual(span, linked) * 4)))
    segment = np.cumsum(restart if breaks is None else restart | breaks, axis=0)
    phase = np.cumsum(np.where(read & ~restart, moved, 0), axis=0)
    return Series(np.where(read, phase, np.nan), segment)


def _usual(span: np.ndarray, linked: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(span * linked, axis=0) / np.maximum(linked.sum(axis=0), 1), 1)
