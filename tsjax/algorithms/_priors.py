"""What a Kalman filter believes of a clock before it has read it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.algorithms._kalman import Estimate
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import Epoch

# An unknown drift may move the rate by ten times the clock's noise in a single step.
_DRIFT_PRIOR = 10.0**2


def prior(clocks: Clocks, states: int) -> Estimate:
    """Rates that `clocks` gives are exact. The driver has the others learnt from the readings."""
    size, zero = len(clocks), jnp.zeros_like(clocks.wfm)
    mean = jnp.stack([zero, zero + or_zero(clocks.frequency), zero + or_zero(clocks.drift)])
    return Estimate(mean[:states], jnp.zeros((states, size, states, size), zero.dtype))


def with_new_drifts(estimate: Estimate, epoch: Epoch, weights: Float[Array, " clocks"]) -> Estimate:
    """A clock that starts afresh has the ensemble's drift, give or take a wide prior.

    A prior about zero would be news of the common drift, and would pull the whole scale.
    """
    new = epoch.read & ~epoch.linked & (epoch.first | (epoch.age == 0))
    take = jnp.where(new[:, None], weights, jnp.eye(len(new), dtype=weights.dtype))
    mean, p = estimate
    p = p.at[2].set(jnp.tensordot(take, p[2], 1))
    p = p.at[:, :, 2].set(p[:, :, 2] @ take.T)
    p = p.at[2, :, 2].add(jnp.diag(new * _DRIFT_PRIOR * epoch.clocks.phase_variance()))
    return Estimate(mean.at[2].set(take @ mean[2]), p)
