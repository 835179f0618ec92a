"""The result of a comparison."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.words import listed
from tsjax.jobs.comparison._figures import Bounded
from tsjax.jobs.comparison._forecasts import Forecasts
from tsjax.jobs.comparison._splits import (
    Split,
)


class Standing(NamedTuple):
    """At each τ. Each field has a `value`, and its `lower` and `upper` bounds of 68% confidence.

    Attributes:
        deviation: the Allan deviation.
        over_yardstick, over_first: that over the yardstick's, and over the first algorithm's.
    """

    deviation: Bounded
    over_yardstick: Bounded
    over_first: Bounded


class Judged(NamedTuple):
    """One scale of a `Comparison`.

    Attributes:
        phase: scale − reference over the whole record, in seconds.
        against_reference: the stability of that, which holds the reference's noise too.
        halves: that of half the difference between the scales of two halves, which is the whole
            scale's own if they are alike. It is the geometric mean over the splits.
        by_split: the deviation of `halves` in each split.
        forecasts: of `phase`, at each horizon.
    """

    phase: Float[np.ndarray, " epochs"]
    against_reference: Standing
    halves: Standing | None
    by_split: Float[np.ndarray, "splits taus"]
    forecasts: Forecasts | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Every figure is of the epochs after the first stretch.

    Attributes:
        scales: each by its label, and last the `"yardstick"`.
        mjd: the date of each epoch.
        first: the number of epochs in the first stretch.
        tau, horizon: the averaging times and the horizons of prediction, in seconds.
        splits: the names of the clocks in the two halves of each.
        best_fixed: for each split, what the best fixed weights at each τ would give for `by_split`,
            by a cornered hat and with no drift.
        median_clock: the forecasts of the clocks themselves, less the error that all share.
        notes: what limits these figures.
    """

    scales: dict[str, Judged]
    mjd: Float[np.ndarray, " epochs"]
    first: int
    tau: Float[np.ndarray, " taus"]
    horizon: Float[np.ndarray, " horizons"]
    splits: list[Split]
    best_fixed: Float[np.ndarray, "splits taus"]
    median_clock: Forecasts | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        judged = len(self.mjd) - self.first
        return (
            f"<Comparison of {listed(self.scales)} on {judged:,} epochs, {len(self.splits)} splits>"
        )
