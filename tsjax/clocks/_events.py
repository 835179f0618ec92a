"""What can happen to a clock."""

import enum
import math
from typing import Any, NamedTuple


class EventKind(enum.IntEnum):
    NONE = 0
    JOIN = 1
    LEAVE = 2
    OUTLIER = 3
    PHASE_STEP = 4
    FREQUENCY_STEP = 5
    DRIFT_STEP = 6
    NOISE_CHANGE = 7


class _Fields(NamedTuple):
    epoch: int
    clock: int
    kind: EventKind
    size: float
    decided: int


class Event(_Fields):
    """Something that began at `epoch`, and was recognised at `decided`.

    It is the tuple `(epoch, clock, kind, size, decided)`, with two more attributes.

    Attributes:
        error: one standard deviation of `size`, or NaN where that is not known.
        blame: the probability that the fault is this clock's and not another's.
    """

    error: float = math.nan
    blame: float = 1.0

    def _with(self, error: float, blame: float) -> "Event":
        event = Event(*self)
        event.error, event.blame = error, blame
        return event

    def _replace(self, /, **fields: Any) -> "Event":  # type: ignore[override]
        return Event(*super()._replace(**fields))._with(self.error, self.blame)
