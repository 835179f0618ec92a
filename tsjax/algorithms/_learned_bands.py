"""What the learned scale knows of each clock: its frequency in bands, and the noise in each.

Time is in steps, and frequencies are against the scale. The clocks stand on the last axis.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import divide, root
from tsjax.clocks import Clocks, or_zero, step_variance

# The time constants of the filters. The slower three follow a drift too, critically damped.
_TIMES = np.array([[3], [12], [48], [192], [768]], np.float32)
GAINS = 1 / _TIMES
_TREND_GAINS = np.array([[0], [0], [1], [1], [1]], np.float32) * GAINS**2 / 4
# A band is what one filter passes and the next does not. The last is all that the slowest passes.
BANDS = len(_TIMES) + 1
SPANS = np.insert(_TIMES, 0, 1, axis=0)
FASTEST = SPANS == 1
# The share of one increment that each band takes at once.
RESPONSE = -np.diff(GAINS[:, 0], prepend=np.float32(1), append=np.float32(0))
# A band stands for this averaging time, and its variance is a mean over so many increments.
_TAUS, _MEMORIES = 2 * SPANS - 1, np.maximum(3 * SPANS, 60)


class Filters(NamedTuple):
    levels: Float[Array, "filters clocks"]
    trends: Float[Array, "filters clocks"]
    # The gain with which a new rate is still being learnt: 1/2, 1/3 and so on.
    doubt: Float[Array, " clocks"]

    @property
    def rate(self) -> Float[Array, " clocks"]:
        """The one that predicts an increment."""
        return self.levels[1]

    def split(self, frequency: Float[Array, " clocks"]) -> Float[Array, "bands clocks"]:
        """The bands, which sum to this `frequency`."""
        passed = jnp.concatenate([frequency[None], self.levels])
        return passed - jnp.pad(self.levels, ((0, 1), (0, 0)))

    def disagreement(
        self, frequency: Float[Array, " clocks"], shares: Float[Array, "bands clocks"]
    ) -> Float[Array, "bands clocks"]:
        """Each band against the ensemble's. A rate is no fault, so the last is the drift."""
        drifted = self.trends[-1:] * _TAUS[-1:]
        bands = jnp.concatenate([self.split(frequency)[:-1], drifted])
        return bands - jnp.sum(shares * bands, axis=1, keepdims=True)

    def shift(self, change: Array) -> "Filters":
        return self._replace(levels=self.levels + change)

    def extra_gains(self) -> Float[Array, "filters clocks"]:
        """What a rate that is in doubt adds to each filter's gain."""
        return jnp.maximum(self.doubt - GAINS, 0)

    def follow_trends(self, misses: Float[Array, "filters clocks"]) -> "Filters":
        return self._replace(trends=self.trends + _TREND_GAINS * misses)


class Noise(NamedTuple):
    """The running variance in each band, and how many increments it rests on."""

    variances: Float[Array, "bands clocks"]
    increments: Float[Array, " clocks"]

    def estimate(self, modelled: Float[Array, "bands clocks"]) -> Float[Array, "bands clocks"]:
        """The fastest band starts from the model, and the others from white noise of its size."""
        unmeasured = 2 / (self.increments + 1) / (self.increments + 2)
        fastest = self.variances[0] + modelled[0] * (unmeasured + 1e-6)
        white = fastest / SPANS * (SPANS / (SPANS + self.increments) / 2 + 1e-2)
        return jnp.where(FASTEST, fastest, self.variances + white)

    def add(self, squares: Array, shares: Array, measured: Array) -> "Noise":
        """The `squares` are against a mean that holds these `shares` of the clock itself."""
        gain = measured * jnp.maximum(2 / (self.increments + 3), 1 / _MEMORIES)
        variances = self.variances + gain * (squares - (1 - shares) * self.variances)
        return Noise(variances, self.increments + measured)


def trust_drift(clocks: Clocks) -> Clocks:
    """With only that part of the drift which stands out from its error, and will last. The rest
    counts as error. A drift that is fitted to a steered or a wandering clock is mostly chance."""
    if clocks.drift is None or (clocks.drift_error is None and clocks.rrfm is None):
        return clocks
    drift, error = clocks.drift, or_zero(clocks.drift_error) ** 2
    wander = or_zero(clocks.rrfm) * float(_MEMORIES[-1, 0])
    trusted = drift * divide(drift**2, drift**2 + error + wander)
    terms = trusted, root(error + (drift - trusted) ** 2)
    return eqx.tree_at(
        lambda c: (c.drift, c.drift_error), clocks, terms, is_leaf=lambda x: x is None
    )


def model_bands(clocks: Clocks) -> Float[Array, "bands clocks"]:
    """The model's variance of frequency in each band."""
    return step_variance(clocks, _TAUS, readings=3) / _TAUS**2


def find_vagueness(clocks: Clocks, modelled: Float[Array, "bands clocks"]) -> Array:
    """The part of the last band's variance that the model owes to the error of its drift."""
    return (or_zero(clocks.drift_error) * float(_TAUS[-1, 0]) / 2) ** 2 / modelled[-1]


def normalise(weights: Float[Array, "*bands clocks"]) -> Float[Array, "*bands clocks"]:
    return divide(weights, weights.sum(axis=-1, keepdims=True))


def soften(variances: Array, presence: Array) -> Float[Array, "bands clocks"]:
    """Shares ∝ 1/(a clock's variance + that of the mean of the others). None is over a half, so no
    clock is judged against itself."""
    shares = normalise(presence / variances)
    return normalise(shares * (1.001 - shares))
