"""Each clock against the weighted mean of the others, in time linear in the clocks."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide
from tsjax.clocks import against_mean


class Others(NamedTuple):
    """The weights are those of the mean of all. A clock that is `alone` has no others."""

    weights: Float[Array, " clocks"]

    @property
    def alone(self) -> Bool[Array, " clocks"]:
        return (self.weights >= 1) | ~(self.weights > 0).any()

    def apart(self, values: Float[Array, "*any clocks"]) -> Float[Array, "*any clocks"]:
        """Each clock's value less the mean of the others'."""
        mean = jnp.sum(self.weights * values, axis=-1, keepdims=True)
        return (values - mean) * divide(1, 1 - self.weights)

    def mean(self, values: Float[Array, "*any clocks"]) -> Float[Array, "*any clocks"]:
        return values - self.apart(values)

    def variance(self, own: Float[Array, "*any clocks"]) -> Float[Array, "*any clocks"]:
        """Of `apart`, for independent values. Rounding must not take it below the clock's own."""
        variance = against_mean(own, self.weights) * divide(1, 1 - self.weights) ** 2
        return jnp.where(variance > own, variance, own)

    def variance_since(
        self, before: "Others", own: Float[Array, " clocks"]
    ) -> Float[Array, " clocks"]:
        """Of how `mean` differs from that of `before`, for independent values."""
        now, then = (divide(1, 1 - others.weights) for others in (self, before))
        new, old = self.weights, before.weights
        products = jnp.stack([new * new, new * old, old * old]) * own
        sums = products.sum(axis=-1, keepdims=True) - products
        return jnp.maximum(now**2 * sums[0] - 2 * now * then * sums[1] + then**2 * sums[2], 0)
