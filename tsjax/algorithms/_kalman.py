"""The Kalman filter on the differences of an ensemble (equations 13 to 17).

Each clock has one to three states: phase, rate and drift. The phase is kept as the estimated
minus the measured offset, which stays small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.whitening import whitening
from tsjax.clocks import Covariance, has_term, reading_noise
from tsjax.engine import Epoch, Step

TRANSITION = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], np.float32)


class Estimate(NamedTuple):
    mean: Float[Array, "states clocks"]
    covariance: Float[Array, "states clocks states clocks"]


class Update(NamedTuple):
    """What an update found, beside the estimate."""

    gain: Float[Array, "states clocks clocks"]
    # The innovations of the differences, made independent, and their standard deviations.
    whitened: Float[Array, " clocks"]
    spread: Float[Array, " clocks"]
    # Hᵀ S⁻¹ times the innovations: the gradient of the log likelihood in the predicted phases.
    score: Float[Array, " clocks"]


def predict(estimate: Estimate, noise: Covariance, epoch: Epoch) -> Estimate:
    """Equations 13 and 14. Nothing moves before the first epoch."""
    states, size = estimate.mean.shape
    phi = TRANSITION[:states, :states]
    covariance = transform(phi, transform(phi, estimate.covariance).transpose(2, 3, 0, 1))
    covariance += noise.matrix().reshape(states, states, size, size).swapaxes(1, 2)
    moved = Estimate(transform(phi, estimate.mean), covariance)
    return jax.tree.map(lambda old, new: jnp.where(epoch.first, old, new), estimate, moved)


def transform(phi: np.ndarray, x: Float[Array, "states *rest"]) -> Float[Array, "states *rest"]:
    """`phi @ x` along axis 0, written out so that it fuses with its neighbours."""
    return jnp.stack(
        [sum(float(f) * part for f, part in zip(row, x, strict=True) if f) for row in phi]
    )


def update(
    estimate: Estimate, epoch: Epoch, fallback: Float[Array, " clocks"]
) -> tuple[Estimate, Step, Update]:
    """Equations 15 to 17, with the weights from the gain (24).

    The corrected clocks (18), averaged by 1/R, are exactly the weighted prediction errors of
    the basic equation (1). `fallback` are the weights while no increment can be predicted.
    """
    mean, covariance = estimate
    states, size = mean.shape
    eye, r = jnp.eye(size, dtype=mean.dtype), epoch.covariance(reading_noise)

    # A reading that continues nothing replaces the phase. The old variance, which may be huge,
    # would cancel below, but at the cost of digits.
    reset = epoch.read & ~epoch.measured
    kept = jnp.ones((states, size), bool).at[0].set(epoch.linked | epoch.usable | ~epoch.read)
    covariance = jnp.where(kept[:, :, None, None] & kept, covariance, 0)

    spread = covariance[0, :, 0] + r.matrix()
    whiten, sigma, best = differences(spread, epoch.measured)
    weights = best if epoch.complete else differences(spread, epoch.measured & epoch.usable)[2]
    informed = epoch.measured.any()
    weights = jnp.where(informed, epoch.cap(weights), fallback)

    gain = covariance[:, :, 0] @ (whiten.T @ whiten)
    # Any weights but the best ones only move all the phases together.
    gain = gain.at[0].add(jnp.where(informed, best - weights, 0))
    # The limit of a diffuse prior: a first reading sets the phase, and a second the rate.
    own = eye - weights
    gain = gain.at[0].set(jnp.where(reset[:, None], own, gain[0]))
    if states > 1:
        gain = gain.at[1].set(jnp.where(epoch.fresh[:, None], own / epoch.span[:, None], gain[1]))

    errors = jnp.where(epoch.read, epoch.increments - mean[0], 0)
    advance = weights @ errors
    innovations = jnp.where(epoch.read, errors - advance, 0)
    start = jnp.where(epoch.read, -innovations, mean[0])
    mean = mean.at[0].set(start) + gain @ innovations
    mean = mean.at[0].set(jnp.where(reset, 0, mean[0]))

    # Joseph's form, since the gain is not always the optimal one.
    flat = gain.reshape(-1, size)
    half = covariance.reshape(states * size, -1)
    half = half - flat @ half[:size]
    half = half - (half[:, :size] - r.times(flat)) @ flat.T
    covariance = ((half + half.T) / 2).reshape(covariance.shape)

    whitened = whiten @ innovations
    corrections = jnp.where(epoch.read, mean[0], 0) if has_term(epoch.clocks, "wpm") else None
    found = Update(gain, whitened, sigma, whiten.T @ whitened)
    return Estimate(mean, covariance), Step(advance, weights, corrections), found


def differences(
    covariance: Float[Array, "clocks clocks"], among: Bool[Array, " clocks"]
) -> tuple[Float[Array, "clocks clocks"], Float[Array, " clocks"], Float[Array, " clocks"]]:
    """For errors of this covariance, of which only the differences `among` some are seen:
    `L⁻¹ H` and the diagonal of `L`, where `L Lᵀ = H C Hᵀ`, and the weights of the best mean.

    The differences are taken from the steadiest clock, so that a bad one costs no digits.
    """
    size, dtype = len(among), covariance.dtype
    pivot = jnp.arange(size) == jnp.argmin(jnp.where(among, jnp.diag(covariance), jnp.inf))
    pivot, rows = (pivot & among).astype(dtype), among & ~pivot
    column = covariance @ pivot
    s = covariance - column - column[:, None] + pivot @ column
    inverse = whitening(jnp.where(rows[:, None] & rows, s, jnp.eye(size, dtype=dtype)))
    # Each row of H is one clock less the pivot.
    whiten = inverse * rows - jnp.sum(inverse * rows, axis=1, keepdims=True) * pivot
    return whiten, 1 / jnp.diag(inverse), pivot - whiten.T @ (whiten @ column)


def common_covariance(
    covariance: Float[Array, "states clocks states clocks"], weights: Float[Array, " clocks"]
) -> Float[Array, "states states"]:
    """The covariance of the states of a weighted mean of the clocks."""
    return jnp.sum(covariance * weights[:, None, None] * weights, axis=(1, 3))


def without_common(estimate: Estimate, common: Float[Array, "states states"]) -> Estimate:
    """`P − B X Bᵀ`. No difference sees what all clocks share, so the gain stays as it was."""
    common = jax.lax.stop_gradient(common)
    return Estimate(estimate.mean, estimate.covariance - common[:, None, :, None])
