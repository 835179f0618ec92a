"""Which route forms a scale."""

from typing import Any, Literal, NamedTuple

import jax
from jaxtyping import Array

from tsjax._kernel.arithmetic import Unknown
from tsjax._kernel.loops import count_operations
from tsjax._kernel.warp import find_obstacle
from tsjax.clocks import Clocks, zeros_for
from tsjax.engine._driver import Row
from tsjax.engine._equations import AbstractEquations, revises
from tsjax.engine._scan import epoch_function, initial_carry
from tsjax.engine.guard._settings import detects
from tsjax.engine.routes._structure import find_fixed_weights, structure

# The matrices of the blocks grow as N², and cost as much as some tens of ensembles.
_BLOCKS_CLOCKS, _BLOCKS_ENSEMBLES = 16, 200


class Route(NamedTuple):
    name: Literal["mean", "blocks", "kernel", "scan"]
    why: str


def choose_route(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    *,
    complete: bool,
    ensembles: int = 1,
    has_inputs: bool = False,
) -> Route:
    """The fastest route that is known to give what the scan gives.

    Args:
        algorithm, model, dt: as for `scan`.
        complete: no reading is missing.
        ensembles: how many records share the model.
        has_inputs: the step is given more than the readings.
    """
    if has_inputs:
        return Route("scan", "no faster route carries inputs")
    if revises(algorithm):
        return Route("scan", "the algorithm revises its steps afterwards")
    if model.standard is not None:
        return Route("scan", "a standard holds the scale afterwards")
    if complete and not detects(algorithm.guard):
        if find_fixed_weights(algorithm, model, dt) is not None:
            return Route("mean", "the step is a mean of the readings with fixed weights")
        many = len(model) <= _BLOCKS_CLOCKS and ensembles >= _BLOCKS_ENSEMBLES
        if many and structure(algorithm, model) is not None:
            return Route("blocks", "the step is linear, and many records share its gains")
    return Route("scan", "each record needs its own gains, or the step is not linear")


def choose_loop(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: float,
    *,
    complete: bool,
    most: int,
    cpu: bool,
    inputs: Any = None,
) -> Route:
    """How a batch runs the scan: as one kernel of at `most` so many operations, or as it is.

    `inputs` are those of one record.
    """
    if complete and revises(algorithm) and not detects(algorithm.guard):
        return Route("scan", "the records share the gains that the algorithm keeps")
    if not algorithm.suits_a_kernel:
        return Route("scan", "the algorithm asks for it")
    if not most:
        return Route("scan", "a kernel would not pay for so few epochs")
    zero, first = zeros_for(model), jax.tree.map(lambda x: x[0], inputs)
    carry = jax.eval_shape(lambda: initial_carry(algorithm, model, dt, inputs))
    row = Row(zero, None if complete else zero == 0, inputs=first)
    try:
        size = count_operations(epoch_function(algorithm, model, dt), carry, row, most, cpu)
    except Unknown as what:
        return Route("scan", f"the step holds {what}")
    if obstacle := find_obstacle():
        return Route("scan", obstacle)
    return Route("kernel", f"the step is {size:,} scalar operations")
