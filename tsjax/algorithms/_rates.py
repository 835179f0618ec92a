"""The driver's rates, taken against a weighted mean other than the scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.engine import Epoch


class MeanRates(NamedTuple):
    """The rates and the weights of the last epoch."""

    rates: Float[Array, " clocks"]
    weights: Float[Array, " clocks"]

    def after(self, epoch: Epoch, weights: Float[Array, " clocks"]) -> "MeanRates":
        """The rates for this epoch. Their weighted sum stays, and so the mean's frequency."""
        rates = epoch.rates - self.weights @ (epoch.rates - self.rates)
        return MeanRates(rates, jnp.where(epoch.usable.any(), weights, self.weights))
