"""Standard normal draws, which are most of the cost of a study."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int8, PRNGKeyArray, UInt32

from tsjax._base.jax.compiling import each

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1)], np.float32)


def threefry(key: UInt32[Array, "2"], x: Array, y: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator of `jax.random`.

    JAX compiles it to a loop on a CPU. Written out, it fuses into one vector kernel.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Callable[[Any], Array]:
    """Gives any row of `jax.random.uniform(...)` from −1 to 1, counted through its leading axes,
    by the faster `threefry` where that gives the same. Further bits fill in its steps of 2⁻²², so
    that a chance of 1e-12 is still right."""
    words, length = jax.random.key_data(key), shape[-1]
    if words.shape != (2,) or not jax.config.values["jax_threefry_partitionable"]:
        coarse = jax.random.uniform(key, shape, jnp.float32, -1, 1)
        fine = _fine(jax.random.bits(jax.random.fold_in(key, 1), shape, jnp.uint32))
        return (coarse + fine).reshape(-1, length).__getitem__

    def draw(row: Any) -> Array:
        x, y = threefry(words, jnp.uint32(0), row * length + jnp.arange(length, dtype=jnp.uint32))
        return _top_bits(x ^ y) * np.float32(2**-22) - 1 + _fine(x)

    return draw


def draw_signs(
    key: PRNGKeyArray, shape: tuple[int, int, int], chances: dict[int, Float[Array, "..."]]
) -> list[Int8[Array, "rows length"]]:
    """For each of these places on axis 0: ±1 where a `uniform` draw is within its row's chance of
    zero, and else zero. Packed into one number, up to four are drawn in one pass."""
    rows, draw_row = shape[1], uniform(key, shape)

    def draw(row: Array) -> Array:
        packed = jnp.zeros(shape[2], jnp.int32)
        for k, (part, chance) in enumerate(chances.items()):
            found = draw_row(part * rows + row)
            within = jnp.abs(found) <= _round_down(jnp.broadcast_to(chance, rows)[row])
            packed += jnp.where(within, jnp.sign(found).astype(jnp.int32) & 3, 0) << 2 * k
        return packed.astype(jnp.int8)

    packed = each(draw, jnp.arange(rows, dtype=jnp.uint32))
    return [(packed << 6 - 2 * k) >> 6 for k in range(len(chances))]


def _round_down(x: Array) -> Float32[Array, "..."]:
    """A float32 is at most this if, and only if, it is at most `x`."""
    x = jax.lax.stop_gradient(x)
    near = x.astype(jnp.float32)
    return jnp.where(near > x, jnp.nextafter(near, np.float32(-1)), near)


def _top_bits(bits: Array) -> Array:
    return (bits >> 9).astype(jnp.int32).astype(jnp.float32)


def _fine(bits: Array) -> Array:
    return (_top_bits(bits) + 0.5) * np.float32(2**-45)


def normal(key: PRNGKeyArray, rows: int, length: int) -> Float32[Array, "rows length"]:
    """Draws by Box and Muller's method, which reach 6.6σ.

    Each depends on its position alone, so a larger array extends a smaller one.
    """
    words, column = jax.random.bits(key, (2,), jnp.uint32), jnp.arange(length, dtype=jnp.uint32)

    def draw(row: Array) -> Array:
        x, y = threefry(words, row, column)
        unit = ((x >> 1) | 1).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-31)
        angle = y.astype(jnp.int32).astype(jnp.float32) * np.float32(math.pi / 2**32)
        # `jnp.sin` is not vectorised on a CPU. Within ±π/2, this series is as exact.
        sine = angle * functools.reduce(lambda total, term: total * angle**2 + term, _SINE)
        return jnp.sqrt(jnp.abs(2 * jnp.log(unit))) * sine

    # The loop also keeps XLA from drawing the numbers again for each of their uses.
    return each(draw, jnp.arange(rows, dtype=jnp.uint32))
