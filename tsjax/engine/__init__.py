"""What runs any algorithm: the scan over epochs, gaps, the guard, the saved state, and the
faster routes that it finds for a linear one.
"""

from tsjax.engine._algorithm import AbstractAlgorithm, check_algorithm, checked_readings
from tsjax.engine._availability import SETTLE
from tsjax.engine._blocks import Blocks, linearise
from tsjax.engine._driver import changes_of
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._equations import advance, is_sound
from tsjax.engine._events import Event, EventKind, Events
from tsjax.engine._forming import initial_state
from tsjax.engine._guard import Guard, limits
from tsjax.engine._guarded import Guarded, guarded_increments
from tsjax.engine._responses import responses
from tsjax.engine._result import TimeScale
from tsjax.engine._state import State, spliced
from tsjax.engine._structure import fixed_weights, structure
from tsjax.engine._weights import cap, inverse_weights

__all__ = [
    "SETTLE",
    "AbstractAlgorithm",
    "Blocks",
    "Epoch",
    "Event",
    "EventKind",
    "Events",
    "Guard",
    "Guarded",
    "State",
    "Step",
    "TimeScale",
    "advance",
    "cap",
    "changes_of",
    "check_algorithm",
    "checked_readings",
    "fixed_weights",
    "guarded_increments",
    "initial_state",
    "inverse_weights",
    "is_sound",
    "limits",
    "linearise",
    "responses",
    "spliced",
    "structure",
]
