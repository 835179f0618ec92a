"""Each clock's rate, which keeps the scale's frequency when the set of clocks changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.arrays import divide, inverse_weights
from tsjax.clocks import or_zero, rate_wander
from tsjax.engine._epoch import Epoch


class Forecast(NamedTuple):
    """How each reading differs from what its rate foretold."""

    errors: Float[Array, " clocks"]
    # The variance of that by the clock's noise alone, and with the error of its rate.
    noise: Float[Array, " clocks"]
    variance: Float[Array, " clocks"]


def learn_rates(
    variance: Float[Array, " clocks"],
    forecast: Forecast,
    epoch: Epoch,
    weights: Float[Array, " clocks"],
) -> tuple[Float[Array, " clocks"], Float[Array, " clocks"], Float[Array, ""]]:
    """A scalar Kalman filter on each rate, against the steadiest mean of the clocks. Returns the
    rates, their new `variance`, and the error of that mean.

    Their common part is then chosen so that the weighted rates keep their sum, which starts at
    zero. So the rates leave a weighted mean of a complete record as it is, and keep its
    frequency when the set of clocks changes.
    """
    clocks, span, (errors, noise, _) = epoch.clocks, epoch.span, forecast
    steadiest = inverse_weights(noise + span**2 * variance, epoch.usable)
    centre = steadiest @ errors
    scatter = (noise + steadiest**2 @ noise) / span**2
    gain = jnp.where(epoch.measured, divide(variance, variance + scatter), epoch.fresh)
    given = epoch.read.any() * or_zero(clocks.frequency)
    change = jnp.where(epoch.first, given, gain * (errors - centre) / span)
    wander = rate_wander(clocks, span)
    variance = jnp.where(epoch.fresh, scatter, (1 - gain) * variance)
    started = ~epoch.first | epoch.read.any()
    variance += started * (wander + steadiest**2 @ wander)
    return epoch.rates + change - weights @ change, variance, centre


class MeanRates(NamedTuple):
    """The rates and the weights of the last epoch."""

    rates: Float[Array, " clocks"]
    weights: Float[Array, " clocks"]

    def after(self, epoch: Epoch, weights: Float[Array, " clocks"]) -> "MeanRates":
        """The rates for this epoch. Their weighted sum stays, and so the mean's frequency."""
        rates = epoch.rates - self.weights @ (epoch.rates - self.rates)
        return MeanRates(rates, jnp.where(epoch.usable.any(), weights, self.weights))
