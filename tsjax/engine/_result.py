"""What an algorithm returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from tsjax.engine._events import Events
from tsjax.engine._state import State


class TimeScale(eqx.Module):
    """The result of an algorithm.

    Attributes:
        phase: scale − reference, in seconds. NaN at an epoch with no reading at all.
        offsets: clock − scale, in seconds. NaN where the reading is missing.
        weights: they sum to one at each epoch that has a reading.
        events: joins, departures and the guard's decisions.
        state: resumes the run; `None` from an algorithm that looks ahead.
    """

    phase: Float[Array, " epochs"]
    offsets: Float[Array, "epochs clocks"]
    weights: Float[Array, "epochs clocks"]
    events: Events
    state: State | None

    def __repr__(self) -> str:
        return f"<TimeScale with offsets and weights of shape {np.shape(self.weights)}>"
