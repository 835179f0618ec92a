"""The statistics of a series, by name. This file loads without JAX."""

from typing import NamedTuple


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

    def span(self, m: int) -> int:
        return self.order * m + self.modified * (m - 1)

    def longest(self, epochs: int, terms: int = 1) -> int:
        """The largest averaging factor that leaves `terms` terms."""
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
    "theo1": Estimator("Theo1 deviation", order=1, stretch=0.75, cost=2e-9),
    "pdev": Estimator("Parabolic deviation"),
    "mtotdev": Estimator("Modified total deviation", modified=True, cost=2e-8),
    "htotdev": Estimator("Hadamard total deviation", order=3, cost=2e-8),
}
