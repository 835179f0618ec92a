"""Weights from variances, and a cap on them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import divide


def inverse_weights(
    variances: Float[Array, " clocks"], among: Bool[Array, " clocks"] | bool = True
) -> Float[Array, " clocks"]:
    """Weights ∝ 1/`variances`. Clocks of variance zero share it all; with no clock, all are 0."""
    least = jax.lax.stop_gradient(jnp.min(jnp.where(among, variances, jnp.inf)))
    relative = jnp.where(among & (least != 0), variances, 1) / jnp.where(least == 0, 1, least)
    shares = jnp.where(least == 0, variances == 0, 1 / jnp.where(among, relative, 1))
    shares = jnp.where(among, shares, 0)
    return divide(shares, shares.sum())


def cap(
    weights: Float[Array, " clocks"], most: Array | float, among: Bool[Array, " clocks"]
) -> Float[Array, " clocks"]:
    """Hold each weight to `most`, and share the excess in proportion.

    Where too few clocks are left to keep the cap, they weigh the same.
    """
    weights, dtype = jnp.maximum(weights, 0), weights.dtype
    most = jnp.maximum(most, 1 / jnp.maximum(among.sum(dtype=dtype), 1))
    # With all that are heavier than some clock at the cap, the others grow by this factor. The
    # largest such factor is the right one.
    heavier = weights > weights[:, None]
    free = jnp.sum(jnp.where(heavier, 0, weights), axis=1)
    growth = divide(1 - heavier.sum(axis=1, dtype=dtype) * most, free).max()
    capped = jnp.minimum(growth * weights, most)
    # Clocks of no weight take what is left when all the others stand at the cap.
    idle = among & (weights == 0)
    return capped + idle * divide(jnp.maximum(1 - capped.sum(), 0), idle.sum(dtype=dtype))
