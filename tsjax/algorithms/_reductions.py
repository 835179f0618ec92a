"""Greenhall's and Brown's reductions of the covariance of an ensemble."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.algorithms._kalman import Estimate, differences
from tsjax.algorithms._whitening import whitening
from tsjax.engine import Epoch, Step


def greenhall_weights(predicted: Estimate, epoch: Epoch, step: Step) -> Float[Array, " clocks"]:
    """`a ∝ Pxx⁻¹ 1`. An update leaves that unchanged, and the predicted Pxx is never singular."""
    if epoch.clocks.wpm is None:
        return step.weights
    among = epoch.measured & epoch.usable
    best = differences(predicted.covariance[0, :, 0], among)[2]
    return jnp.where(among.any(), best, step.weights)


def greenhall(estimate: Estimate, a: Float[Array, " clocks"]) -> Estimate:
    """`P ← S P Sᵀ`, where S takes the mean `a` off the phases."""
    p = estimate.covariance
    p = p.at[0].add(-jnp.tensordot(a, p[0], 1))
    p = p.at[:, :, 0].add(-(p[:, :, 0] @ a)[..., None])
    return estimate._replace(covariance=p)


def brown(
    covariance: Float[Array, "states clocks states clocks"],
) -> Float[Array, "states states"]:
    """`(Bᵀ P⁻¹ B)⁻¹`, or NaN where P is singular."""
    states, size = covariance.shape[:2]
    b = jnp.repeat(jnp.eye(states, dtype=covariance.dtype), size, axis=0)
    half = whitening(covariance.reshape(len(b), -1)) @ b
    root = whitening(half.T @ half)
    return root.T @ root
