"""A linear filter on a complete record, as one matrix product for each block of epochs.

Its gains do not depend on the readings. So differentiating the algorithm's own `step` gives the
matrix of each epoch, once for a whole batch, and only until the gains have settled.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import delay
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import by_platform
from tsjax.clocks import Clocks, zeros_for
from tsjax.engine._driver import Row
from tsjax.engine._equations import AbstractEquations
from tsjax.engine._scan import epoch_function, initial_carry
from tsjax.engine.routes._structure import structure


class Blocks(NamedTuple):
    """From the means and a block of changes, to the next means and the block's advances."""

    matrices: Float[Array, "blocks inputs outputs"]
    # The advances for clocks that do not move.
    unforced: Float[Array, "blocks length"]

    def advances(self, changes: Float[Array, "epochs clocks"]) -> Float[Array, " epochs"]:
        (epochs, size), (blocks, length) = changes.shape, self.unforced.shape
        series = jnp.pad(changes, ((0, blocks * length - epochs), (0, 0))).reshape(blocks, -1)
        states = self.matrices.shape[1] - length * size

        one_by_one = partial(self._in_turn, states)
        return by_platform(one_by_one, partial(self._at_once, states), series).ravel()[:epochs]

    def _in_turn(self, states: int, series: Array) -> Array:
        def block(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # In place, since a scan under `vmap` would transpose the whole batch twice.
            means, results = carry
            some, matrix, unforced = (_row(x, k) for x in (series, self.matrices, self.unforced))
            outputs = jnp.matmul(jnp.append(means, some), matrix, precision="highest")
            return outputs[:states], jax.lax.dynamic_update_index_in_dim(
                results, outputs[states:] + unforced, k, 0, allow_negative_indices=False
            )

        blank = jnp.zeros(self.unforced.shape, series.dtype)
        return meshes.fori_loop(len(series), block, (jnp.zeros(states, series.dtype), blank))[1]

    def _at_once(self, states: int, series: Array) -> Array:
        """In a few large steps, for a GPU: an associative scan gives each block's first means."""
        times = partial(jnp.einsum, "bi,bio->bo", precision="highest")

        def then(first: Any, second: Any) -> Any:
            both = jnp.matmul(first[0], second[0], precision="highest")
            return both, times(first[1], second[0]) + second[1]

        of_means, forced = self.matrices[:, :states], times(series, self.matrices[:, states:])
        means = jax.lax.associative_scan(then, (of_means[..., :states], forced[:, :states]))[1]
        free = times(delay(means.T).T, of_means[..., states:])
        return free + forced[:, states:] + self.unforced


def _row(x: Array, k: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, k, 0, False, allow_negative_indices=False)


def linearise(
    algorithm: AbstractEquations, model: Clocks, dt: Array | float, epochs: int, length: int
) -> Blocks:
    """The blocks of `length` epochs, for an algorithm that has a `structure`."""
    means, gains = structure(algorithm, model) or ([], [])
    epoch, start = epoch_function(algorithm, model, dt), initial_carry(algorithm, model, dt)

    def pick(carry: Any, indices: list[int]) -> list[Any]:
        return [jax.tree.leaves(carry)[i] for i in indices]

    def differentiate(carry: Any, _: None) -> tuple[Any, Any]:
        flat, unravel = ravel_pytree([*pick(carry, means), zeros_for(model)])

        def run(inputs: Array) -> tuple[Array, Any]:
            *estimates, change = unravel(inputs)
            before = eqx.tree_at(lambda c: pick(c, means), carry, estimates)
            after, (step, _) = epoch(before, Row(change))
            return ravel_pytree([*pick(after, means), step.advance])[0], (after, step.advance)

        matrix, (after, unforced) = jax.jacfwd(run, has_aux=True)(flat)
        return after, (matrix, unforced)

    # Under `jit`, it is traced once for its shapes and for the loop.
    @jax.jit
    def work(carry: Any) -> tuple[Any, Any, Array]:
        after, (matrices, unforced) = meshes.scan(differentiate, carry, length=length)
        same = map(_is_same, pick(carry, means + gains), pick(after, means + gains))
        blocks = Blocks(_compose(matrices, len(model)), unforced)
        return after, blocks, jnp.array([True, *same]).all()

    def block(state: Any, _: None) -> tuple[Any, Blocks]:
        carry, last, settled = state
        state = meshes.cond(settled, lambda carry: (carry, last, settled), work, carry)
        return state, state[1]

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, start)[1])
    return meshes.scan(block, (start, blank, jnp.array(False)), length=-(-epochs // length))[1]


def _compose(
    matrices: Float[Array, "length after before"], size: int
) -> Float[Array, "inputs outputs"]:
    """The matrix of a block, from that of each of its epochs."""
    length, _, width = matrices.shape
    states = width - size
    eye = jnp.eye(states + length * size, dtype=matrices.dtype)

    def epoch(means: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, change = row
        outputs = jnp.matmul(matrix, jnp.vstack([means, change]), precision="highest")
        return outputs[:states], outputs[states:]

    rows = matrices, eye[states:].reshape(length, size, -1)
    means, results = meshes.scan(epoch, eye[:states], rows)
    return jnp.vstack([means, results.reshape(-1, len(eye))]).T


def _is_same(before: Array, after: Array) -> Bool[Array, ""]:
    """To rounding, and each number against its own size: no other can hide its change."""
    if not jnp.issubdtype(before.dtype, jnp.floating):
        return jnp.all(before == after)
    rounding = 4 * jnp.finfo(before.dtype).eps * jnp.minimum(jnp.abs(before), jnp.abs(after))
    return jnp.all((before == after) | (jnp.abs(after - before) <= rounding))
