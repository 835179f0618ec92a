"""The statistics of a series, by name. This file loads without JAX."""

import math
from typing import NamedTuple

from tsjax._base.units import format_duration


class Estimator(NamedTuple):
    """A term is a difference of this `order`, averaged over τ if it is `modified`."""

    title: str
    order: int = 2
    overlapping: bool = True
    modified: bool = False
    total: bool = False
    # Whether the value is a time, rather than a fractional frequency.
    in_seconds: bool = False
    # τ over the averaging factor, in steps.
    stretch: float = 1.0
    # About how long it takes for each reading of each term, in seconds, where that counts.
    cost: float = 0.0
    # Of holdover: the steps before τ that the rate is taken from.
    calibration: int = 0
    # Whether tables and figures give the value in nanoseconds, as requirements do.
    shown_in_ns: bool = False

    @property
    def shown(self) -> float:
        """The factor on a value in a table or a figure."""
        return 1e9 if self.shown_in_ns else 1.0

    @property
    def unit(self) -> str:
        """For the label of such values."""
        return " (ns)" if self.shown_in_ns else " (s)" * self.in_seconds

    def span(self, m: int) -> int:
        if self.calibration:
            return m + self.calibration
        return self.order * m + self.modified * (m - 1)

    def longest(self, epochs: int, terms: int = 1) -> int:
        """The largest averaging factor that leaves `terms` terms."""
        if self.calibration:
            return epochs - terms - self.calibration
        if self.overlapping:
            return (epochs + self.modified - terms) // (self.order + self.modified)
        return (epochs - 1) // (self.order + terms - 1)


ALLAN_FAMILY = {
    "adev": Estimator("Allan deviation", overlapping=False),
    "oadev": Estimator("Overlapping Allan deviation"),
    "mdev": Estimator("Modified Allan deviation", modified=True),
    "tdev": Estimator("Time deviation", modified=True, in_seconds=True),
    "hdev": Estimator("Hadamard deviation", order=3, overlapping=False),
    "ohdev": Estimator("Overlapping Hadamard deviation", order=3),
    "totdev": Estimator("Total deviation", total=True),
}
ESTIMATORS = ALLAN_FAMILY | {
    "mtie": Estimator("Maximum time interval error", order=1, in_seconds=True),
    "tierms": Estimator("R.m.s. time interval error", order=1, in_seconds=True),
    "holdover": Estimator("Holdover error", in_seconds=True, shown_in_ns=True),
    "theo1": Estimator("Theo1 deviation", order=1, stretch=0.75, cost=2e-9),
    "pdev": Estimator("Parabolic deviation"),
    "mtotdev": Estimator("Modified total deviation", modified=True, cost=2e-8),
    "htotdev": Estimator("Hadamard total deviation", order=3, cost=2e-8),
}
# Those that a study or a loss takes.
SIMULATED = (*ALLAN_FAMILY, "mtie", "tierms", "holdover")


def format_value(value: float, kind: str, digits: int = 3) -> str:
    """With so many significant `digits`."""
    if not math.isfinite(value):
        return "-"
    if not ESTIMATORS[kind].shown_in_ns:
        return f"{value:.{digits - 1}e}"
    decimals = digits - 1 - math.floor(math.log10(1e9 * value or 1))
    return f"{1e9 * value:.{max(decimals, 0)}f} ns"


def name_statistic(kind: str, calibration: float | None) -> str:
    after = f" after {format_duration(calibration)}" if calibration else ""
    return ESTIMATORS[kind].title + after
