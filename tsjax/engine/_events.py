"""The record of what happened to each clock."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax.clocks import Event, EventKind


class Events(eqx.Module):
    """Every decision about a clock, at the epoch when it was made.

    A reading that jumps is first dropped as an outlier. If the next readings show a step, a
    second decision says so, and reaches back to the first.

    Attributes:
        kind: an `EventKind`.
        size: in seconds, or in fractional frequency for a frequency step; zero for joins and
            departures.
        delay: how many epochs earlier the event began.
    """

    kind: Int[Array, "*epochs clocks"]
    size: Float[Array, "*epochs clocks"]
    delay: Int[Array, "*epochs clocks"]

    def tolist(self) -> list[Event]:
        """The events of one run in order, without the outliers that turned out to be steps.

        A step that began before a resumed run has a negative `epoch`.
        """
        kind, size, delay = np.array(self.kind), np.asarray(self.size), np.asarray(self.delay)
        if kind.ndim != 2:
            raise ValueError(f"`tolist` takes the events of one run, not a batch {kind.shape}.")
        for k, clock in np.argwhere(delay > 0):
            earlier = kind[max(k - delay[k, clock], 0) : k, clock]
            earlier[earlier == EventKind.OUTLIER] = EventKind.NONE
        return sorted(
            Event(k - int(delay[k, i]), i, EventKind(kind[k, i]), float(size[k, i]), k)
            for k, i in np.argwhere(kind).tolist()
        )
