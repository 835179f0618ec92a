"""The one-state filter with measurement noise, on a complete record, without the driver.

Its gains do not depend on the readings, and soon settle. So they are found first, and the
readings then pass through one small matrix for each block of epochs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.scales._epoch import inverse_weights
from tsjax.scales._kalman import differences

# About this many readings make a block.
_BLOCK = 24


def filter_complete(
    q: Float[Array, " clocks"], wpm: Float[Array, " clocks"], changes: Float[Array, "epochs clocks"]
) -> tuple[Float[Array, "epochs clocks"], Float[Array, "epochs clocks"]]:
    """The weights and the corrections, from the changes of the readings less any known rates."""
    epochs, size = changes.shape
    length = max(_BLOCK // size, 1)
    blocks = -(-epochs // length)
    left, weights = _gains(q, wpm, blocks * length)

    def through(left: Array, inputs: Array) -> Array:
        """From the last corrections and a block of changes, to its corrections."""

        def correct(lag: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[0] @ (row[1] - lag),) * 2

        _, lags = jax.lax.scan(correct, inputs[:size], (left, inputs[size:].reshape(length, size)))
        return lags.ravel()

    inputs = jnp.zeros((length + 1) * size, q.dtype)
    matrices = jax.vmap(jax.jacfwd(through, 1), (0, None))(
        left.reshape(blocks, length, size, size), inputs
    )

    def block(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # In place, since a scan under `vmap` would transpose the whole batch twice.
        lag, series = carry
        some = jax.lax.dynamic_index_in_dim(series, k, 0, False, allow_negative_indices=False)
        lags = jnp.append(lag, some) @ matrices[k].T
        return lags[-size:], jax.lax.dynamic_update_index_in_dim(
            series, lags, k, 0, allow_negative_indices=False
        )

    series = jnp.pad(changes, ((0, -epochs % length), (0, 0))).reshape(blocks, -1)
    _, lags = jax.lax.fori_loop(0, blocks, block, (jnp.zeros_like(q), series))
    return weights[:epochs], lags.reshape(-1, size)[:epochs]


def _gains(
    q: Float[Array, " clocks"], wpm: Float[Array, " clocks"], epochs: int
) -> tuple[Float[Array, "epochs clocks clocks"], Float[Array, "epochs clocks"]]:
    """At each epoch, the corrections that prediction errors leave behind, and the weights."""
    w, r, eye = inverse_weights(q), jnp.diag(wpm), jnp.eye(len(q), dtype=q.dtype)

    def riccati(p: Array, before: Array, *_: Array) -> tuple[Array, ...]:
        p += jnp.diag(q)
        whiten, _sigma, weights = differences(p + r, jnp.ones(len(q), bool))
        gain = p @ whiten.T @ whiten
        p -= gain @ p
        settled = jnp.abs(gain - before).max() <= 2 * jnp.finfo(q.dtype).eps
        return (p + p.T) / 2 - w @ p @ w, gain, weights, settled

    def epoch(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Any]:
        carry = riccati(*carry)
        return carry, carry[1:3]

    def stride(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Any]:
        def work(carry: tuple[Array, ...]) -> Any:
            return jax.lax.scan(epoch, carry, length=_BLOCK)

        def rest(carry: tuple[Array, ...]) -> Any:
            return carry, tuple(jnp.broadcast_to(x, (_BLOCK, *x.shape)) for x in carry[1:3])

        return jax.lax.cond(carry[-1], rest, work, carry)

    start: tuple[Array, ...] = (eye - w) @ r @ (eye - w).T, eye, w, jnp.array(False)
    _, found = jax.lax.scan(stride, start, length=-(-epochs // _BLOCK))
    gain, weights = (x.reshape(-1, *x.shape[2:])[: epochs - 1] for x in found)
    # The first epoch sets every offset, and so leaves no correction.
    return jnp.concatenate([0 * eye[None], gain + weights[:, None] - eye]), jnp.vstack([w, weights])
