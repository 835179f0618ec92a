"""Weights from variances, and a cap on them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import divide

_FEW = 16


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

    def growth_with(held: Bool[Array, "*cases clocks"]) -> Float[Array, "*cases"]:
        """With these clocks at the cap, the others grow by this factor."""
        free = jnp.sum(jnp.where(held, 0, weights), axis=-1)
        return divide(1 - held.sum(axis=-1, dtype=dtype) * most, free)

    def hold_more(sets: tuple[Array, Array]) -> tuple[Array, Array]:
        return sets[1], sets[1] | (growth_with(sets[1]) * weights > most)

    # The largest such factor is the right one. Of few clocks, try each set of the heaviest. Of
    # many, Newton's method finds it in a few rounds.
    if len(weights) <= _FEW:
        growth = growth_with(weights > weights[:, None]).max()
    else:
        none = jnp.zeros_like(among)
        sets = jax.lax.while_loop(lambda s: jnp.any(s[0] != s[1]), hold_more, (~none, none))
        held = sets[1]
        # Where all are held, the lightest stands just at the cap.
        lightest = jnp.min(jnp.where(held, weights, jnp.inf))
        growth = growth_with(jnp.stack([held, held & (weights > lightest)])).max()
    capped = jnp.minimum(growth * weights, most)
    # Clocks of no weight take what is left when all the others stand at the cap.
    idle = among & (weights == 0)
    return capped + idle * divide(jnp.maximum(1 - capped.sum(), 0), idle.sum(dtype=dtype))
