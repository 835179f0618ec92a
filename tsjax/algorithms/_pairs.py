"""A two-state Kalman filter on each of many differences, written out element by element."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._arrays import divide
from tsjax.engine import Epoch


class Pairs(NamedTuple):
    """Estimated minus measured phase, the rate, and their covariance."""

    x: Float[Array, " clocks"]
    y: Float[Array, " clocks"]
    pxx: Float[Array, " clocks"]
    pxy: Float[Array, " clocks"]
    pyy: Float[Array, " clocks"]


def update_pairs(
    pairs: Pairs,
    increments: Float[Array, " clocks"],
    noise: Float[Array, "2 2 clocks"],
    wpm: Float[Array, " clocks"],
    epoch: Epoch,
) -> tuple[Pairs, Float[Array, " clocks"], Float[Array, " clocks"]]:
    """One prediction and update. Also returns the innovations and their variances."""
    x, y, pxx, pxy, pyy = pairs
    moved = Pairs(
        x + y, y, pxx + 2 * pxy + pyy + noise[0, 0], pxy + pyy + noise[0, 1], pyy + noise[1, 1]
    )
    x, y, pxx, pxy, pyy = jax.tree.map(lambda a, b: jnp.where(epoch.first, a, b), pairs, moved)
    innovations, s = jnp.where(epoch.read, increments, 0) - x, pxx + wpm
    # The limit of a diffuse prior: a first reading sets the phase, and a second the rate.
    left = jnp.where(epoch.measured, divide(wpm, s), ~epoch.read)
    kx, ky = 1 - left, jnp.where(epoch.measured, divide(pxy, s), epoch.fresh / epoch.span)
    updated = Pairs(
        x=-left * innovations,
        y=y + ky * innovations,
        pxx=left**2 * pxx + kx**2 * wpm,
        pxy=left * (pxy - ky * pxx) + kx * ky * wpm,
        pyy=pyy - 2 * ky * pxy + ky**2 * s,
    )
    return updated, innovations, s


def against_mean(
    noise: Float[Array, "*terms clocks"], weights: Float[Array, " clocks"]
) -> Float[Array, "*terms clocks"]:
    """The noise of each clock minus a weighted mean that may hold it."""
    return (1 - 2 * weights) * noise + jnp.sum(weights**2 * noise, axis=-1, keepdims=True)
