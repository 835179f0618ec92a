"""What can happen to a clock."""

import enum
import math
from typing import NamedTuple


class EventKind(enum.IntEnum):
    NONE = 0
    JOIN = 1
    LEAVE = 2
    OUTLIER = 3
    PHASE_STEP = 4
    FREQUENCY_STEP = 5
    DRIFT_STEP = 6
    NOISE_CHANGE = 7


class Event(NamedTuple):
    """Something that began at `epoch`, and was recognised at `decided`.

    Attributes:
        clock: its column.
        size: as in `Events`.
        error: one standard deviation of `size`, or NaN where that is not known.
        blame: the probability that the fault is this clock's and not another's.
    """

    epoch: int
    clock: int
    kind: EventKind
    size: float
    decided: int
    error: float = math.nan
    blame: float = 1.0


class Traits(NamedTuple):
    """How a run treats one kind of entry in its ledger."""

    # What follows its size in a table.
    unit: str = ""
    # Whether it counts among the faults of its clock's readings.
    is_fault: bool = False
    # Whether the clock stays changed by it. A report then goes on naming it.
    lasts: bool = False
    # Whether an operator may declare it, or dismiss it as false.
    declarable: bool = False
    dismissible: bool = False
    # Whether the clock has no weight and no alarm while it holds.
    idles: bool = False
    # Whether it is a spell: one that may end, and may begin before the run or the clock is there.
    is_spell: bool = False


# By the names that a ledger has for them. Those of `EventKind` also stand in events.csv.
KINDS = {
    "join": Traits(),
    "leave": Traits(),
    "standby": Traits(declarable=True, idles=True, is_spell=True),
    "retired": Traits(declarable=True, idles=True),
    "outlier": Traits(" s", is_fault=True, dismissible=True),
    "phase_step": Traits(" s", is_fault=True, lasts=True, declarable=True, dismissible=True),
    "frequency_step": Traits(is_fault=True, lasts=True, declarable=True, dismissible=True),
    "drift_step": Traits(" /s", is_fault=True, lasts=True, dismissible=True),
    "noise_change": Traits(" times", lasts=True, dismissible=True),
    "frozen": Traits(dismissible=True),
    "dismissed": Traits(declarable=True),
}
FAULTS = tuple(name for name, kind in KINDS.items() if kind.is_fault)
LASTING = tuple(name for name, kind in KINDS.items() if kind.lasts)
DECLARABLE = tuple(name for name, kind in KINDS.items() if kind.declarable)
DISMISSIBLE = tuple(name for name, kind in KINDS.items() if kind.dismissible)
IDLING = tuple(name for name, kind in KINDS.items() if kind.idles)
