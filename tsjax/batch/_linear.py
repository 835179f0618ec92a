"""A linear filter as matrix products, for many ensembles that share their clocks.

Without gaps or a guard, a Kalman filter's gains do not depend on the readings. Differentiating
the algorithm's own `step` over a block of epochs then gives the matrix of that block, once for
all ensembles.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from tsjax.clocks._model import Clocks
from tsjax.scales._algorithm import AbstractAlgorithm, advance, initial_carry

_BLOCK = 8


class Blocks(NamedTuple):
    """From (means, changes) to (means, advances) for each block; and the advances of clocks that
    do not move."""

    matrices: Float[Array, "blocks inputs outputs"]
    unforced: Float[Array, "blocks block"]

    def advances(self, changes: Float[Array, "runs clocks epochs"]) -> Float[Array, "runs epochs"]:
        runs, _, epochs = changes.shape
        changes = jnp.pad(changes, ((0, 0), (0, 0), (0, -epochs % _BLOCK)))

        def block(means: Array, index: Array) -> tuple[Array, Array]:
            some = jax.lax.dynamic_slice_in_dim(
                changes, index * _BLOCK, _BLOCK, 2, allow_negative_indices=False
            )
            inputs = jnp.concatenate([means, some.reshape(runs, -1)], axis=1)
            outputs = jnp.matmul(inputs, self.matrices[index], precision="highest")
            return outputs[:, :-_BLOCK], outputs[:, -_BLOCK:] + self.unforced[index]

        means = jnp.zeros((runs, self.matrices.shape[2] - _BLOCK), changes.dtype)
        _, advances = jax.lax.scan(block, means, jnp.arange(len(self.matrices)))
        return advances.swapaxes(0, 1).reshape(runs, -1)[:, :epochs]


def is_linear(algorithm: AbstractAlgorithm) -> bool:
    return type(algorithm)._means is not AbstractAlgorithm._means and algorithm.guard is None


def linearise(algorithm: AbstractAlgorithm, model: Clocks, dt: float, epochs: int) -> Blocks:
    def where(carry: Any) -> Any:
        return algorithm._means(carry[1])

    def block(carry: Any, _: None) -> tuple[Any, Any]:
        means, unravel = ravel_pytree(where(carry))

        def run(inputs: Array) -> tuple[Array, Any]:
            before = eqx.tree_at(where, carry, unravel(inputs[: len(means)]))
            changes = inputs[len(means) :].reshape(len(model), _BLOCK).T
            after, steps, _ = advance(algorithm, model, dt, changes, None, before)
            return jnp.append(ravel_pytree(where(after))[0], steps.advance), (after, steps.advance)

        still = jnp.pad(means, (0, len(model) * _BLOCK))
        matrix, (carry, unforced) = jax.jacfwd(run, has_aux=True)(still)
        return carry, (matrix.T, unforced)

    _, parts = jax.lax.scan(block, initial_carry(algorithm, model), length=-(-epochs // _BLOCK))
    return Blocks(*parts)
