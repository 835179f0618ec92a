"""What can happen to a clock."""

import enum
from typing import NamedTuple


class EventKind(enum.IntEnum):
    NONE = 0
    JOIN = 1
    LEAVE = 2
    OUTLIER = 3
    PHASE_STEP = 4
    FREQUENCY_STEP = 5


class Event(NamedTuple):
    """Something that began at `epoch`, and was recognised at `decided`."""

    epoch: int
    clock: int
    kind: EventKind
    size: float
    decided: int
