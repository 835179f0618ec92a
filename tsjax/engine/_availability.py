"""Which clocks are here, which continue their last reading, and which may have weight."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from tsjax.clocks import EventKind

# A rate counts as known after this many increments, and is stale after as many are missed.
SETTLE = 16


class Availability(NamedTuple):
    """Each clock's gaps. Epochs at which no clock at all is read do not count as missed."""

    seen: Bool[Array, " clocks"]
    missed: Int[Array, " clocks"]
    # Epochs missed before the last reading. A slowly sampled clock misses as many every time.
    usual_gap: Int[Array, " clocks"]

    def regular(self, present: Bool[Array, " clocks"]) -> Bool[Array, " clocks"]:
        return present & self.seen & (self.missed <= self.usual_gap)

    def stale(self, present: Bool[Array, " clocks"]) -> Bool[Array, " clocks"]:
        away = ~self.seen | (self.missed > SETTLE * (self.usual_gap + 1))
        return present & away & self.seen.any()

    def events(self, present: Bool[Array, " clocks"]) -> Int[Array, " clocks"]:
        joins = present & ~self.regular(present) & self.seen.any()
        leaves = ~present & self.seen & (self.missed == self.usual_gap) & present.any()
        return (joins * int(EventKind.JOIN) + leaves * int(EventKind.LEAVE)).astype(jnp.int8)

    def broken(self, breaks: Bool[Array, " clocks"]) -> "Availability":
        """As after a gap that the clock's next reading does not continue."""
        unusual = jnp.maximum(self.missed, self.usual_gap + 1)
        return self._replace(missed=jnp.where(breaks & self.seen, unusual, self.missed))

    def after(self, present: Bool[Array, " clocks"]) -> "Availability":
        return Availability(
            seen=self.seen | present,
            missed=jnp.where(present, 0, self.missed + present.any()),
            usual_gap=jnp.where(present & self.seen, self.missed, self.usual_gap),
        )


def usable(
    read: Bool[Array, " clocks"],
    linked: Bool[Array, " clocks"],
    seen: Bool[Array, " clocks"],
    age: Array,
    standby: Any = None,
) -> Bool[Array, " clocks"]:
    """The clocks whose offset and rate are known or, failing those, the best known ones.
    Those on `standby` come last."""
    standing = jnp.where(linked, 2 + jnp.minimum(age, SETTLE), seen)
    if standby is not None:
        standing = jnp.where(standby, 0, standing + 1)
    return read & (standing == jnp.max(jnp.where(read, standing, 0)))
