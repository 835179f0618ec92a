"""The impulse responses of a linear scale, from one reverse pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.clocks import Clocks, or_zero
from tsjax.engine._equations import AbstractEquations, epoch_function, initial_carry
from tsjax.engine._structure import fixed_weights, is_linear, without_detection

# With more clocks than this, the pass is run again in chunks instead of being stored.
_STORED_CLOCKS, _CHUNK = 8, 128


class Responses(NamedTuple):
    """A second difference of the scale, as a sum of those of the clocks."""

    # Its derivative with respect to each, in the order of time.
    weights: Float[Array, "epochs clocks"]
    # Its value for clocks that have their drifts and no noise.
    drift: Float[Array, ""]


def responses(
    algorithm: AbstractEquations, model: Clocks, truth: Clocks, dt: float, epochs: int
) -> Responses | None:
    """After `epochs` steps, a multiple of 128; or half-way, for a scale that looks ahead.

    `None` if the scale is not linear. First differences would not serve where rates are unknown.
    """
    algorithm, drift = without_detection(algorithm), or_zero(truth.drift) + 0 * truth.wfm
    if (fixed := fixed_weights(algorithm, model, dt)) is not None:
        return Responses(fixed[None], fixed @ drift)
    at, epoch = (
        epochs - 1 if algorithm.causal else epochs // 2,
        epoch_function(algorithm, model, dt),
    )

    def chunk(carry: Any, changes: Array) -> Any:
        carry, (steps, _) = jax.lax.scan(epoch, carry, (changes, None))
        return carry, steps

    def bend(changes: Float[Array, "epochs clocks"]) -> Float[Array, ""]:
        carry = initial_carry(algorithm, model, dt)
        if len(model) <= _STORED_CLOCKS:
            steps = chunk(carry, changes)[1]
        else:
            steps = jax.lax.scan(
                jax.checkpoint(chunk), carry, changes.reshape(-1, _CHUNK, len(model))
            )[1]
            steps = jax.tree.map(lambda x: x.reshape(epochs, *x.shape[2:]), steps)
        advances = algorithm.finish(steps, model, dt).advance
        return advances[at] - advances[at - 1]

    time = jnp.maximum(jnp.arange(epochs, dtype=drift.dtype) - 0.5, 0)[:, None]
    changes, bend = drift * time + (time > 0) * or_zero(model.frequency), jax.jit(bend)
    if not is_linear(bend, changes):
        return None
    value, slopes = jax.value_and_grad(bend)(changes)
    # The first two changes hold the offset and the rate, which are no noise.
    return Responses(jax.lax.cumsum(slopes[2:], axis=0, reverse=True), value)
