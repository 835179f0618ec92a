"""The scan of a batch of records, with the batch on the last axis."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.jax import meshes
from tsjax._base.jax.kernels import as_one_kernel
from tsjax._base.jax.lanes import in_lanes
from tsjax.clocks import Clocks
from tsjax.engine._driver import Row
from tsjax.engine._equations import AbstractEquations
from tsjax.engine._scan import epoch_function, initial_carry


def advances_in_lanes(
    algorithm: AbstractEquations, model: Clocks, dt: float, batch: Row
) -> Float[Array, "runs epochs"]:
    def epoch(carry: Any, row: Row) -> tuple[Any, Array]:
        carry, (step, _) = epoch_function(algorithm, model, dt)(carry, row)
        return carry, step.advance

    def for_each_run(x: Array) -> Array:
        return jnp.broadcast_to(x[..., None], (*x.shape, len(batch.change)))

    start = jax.tree.map(for_each_run, initial_carry(algorithm, model, dt))
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), batch)
    loop = partial(meshes.scan, partial(in_lanes, epoch), start, rows)
    return as_one_kernel(lambda: loop()[1], len(model)).T
