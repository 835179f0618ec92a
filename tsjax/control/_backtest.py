"""The test of prediction: a model of the first stretch, and forecasts from later epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax.clocks import Clocks
from tsjax.control._predict import predict
from tsjax.engine import Guard
from tsjax.stability import Bounded, bound_rms

_MOST_ORIGINS = 32


class Forecasts(NamedTuple):
    """How well a series was predicted, at each horizon.

    Attributes:
        error: the r.m.s. of the real error, in seconds.
        over_stated: the r.m.s. of the real error over the one that `predict` stated.
    """

    error: Bounded
    over_stated: Bounded


class Misses(NamedTuple):
    real: Float[np.ndarray, "origins horizons series"]
    stated: Float[np.ndarray, "origins horizons series"]

    def score(self, series: int) -> Forecasts:
        return Misses(*(x[..., series, None] for x in self)).score_median()

    def score_median(self) -> Forecasts:
        """That of the median series."""
        samples = np.median(np.isfinite(self.real).sum(axis=0), axis=1)
        rms = (np.sqrt(np.nanmean(x**2, axis=0)) for x in (self.real, self.real / self.stated))
        return Forecasts(*(bound_rms(np.nanmedian(x, axis=1), samples) for x in rms))

    def remove_common(self) -> "Misses":
        return self._replace(real=self.real - np.nanmedian(self.real, axis=2, keepdims=True))


def backtest(
    phase: Float[np.ndarray, "epochs series"],
    breaks: np.ndarray,
    dt: float,
    model: Clocks,
    first: int,
    steps: Sequence[int],
) -> Misses:
    """From the end of the `first` epochs on, at origins so far apart that no forecasts overlap."""
    ahead, stretch = np.array(steps), np.cumsum(breaks, axis=0)
    apart = max(ahead.max(), -(-(len(phase) - first) // _MOST_ORIGINS))
    real, stated = [], []
    for end in range(first, len(phase) - ahead.max() + 1, apart):
        # Empty epochs in front give every origin the same compiled code.
        padding = (len(phase) - end, 0), (0, 0)
        past, cuts = (
            np.pad(phase[:end], padding, constant_values=np.nan),
            np.pad(breaks[:end], padding),
        )
        found = predict(past, dt, ahead * dt, model, guard=Guard(), breaks=cuts)
        unbroken = stretch[end - 1 + ahead] == stretch[end - 1]
        real.append(np.where(unbroken, phase[end - 1 + ahead] - np.asarray(found.phase), np.nan))
        stated.append(np.asarray(found.error))
    return Misses(np.array(real), np.array(stated))
