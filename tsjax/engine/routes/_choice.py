"""Which route forms a scale."""

from typing import Literal, NamedTuple

import jax
from jaxtyping import Array

from tsjax._base.jax.compiling import on_cpu
from tsjax._base.jax.kernels import is_plain
from tsjax.clocks import Clocks, zeros_for
from tsjax.engine._driver import Row
from tsjax.engine._equations import AbstractEquations, revises
from tsjax.engine._scan import epoch_function, initial_carry
from tsjax.engine.guard._settings import detects
from tsjax.engine.routes._structure import fixed_weights, structure

# The matrices of the blocks grow as N², and cost as much as some tens of ensembles.
_BLOCKS_CLOCKS, _BLOCKS_ENSEMBLES = 16, 200
# Under a user's `vmap` they are kept for every block, which is too much memory for more clocks.
_TRACED_BLOCKS_CLOCKS = 12
# With more clocks than this, they fill the vector lanes themselves.
_LANES_CLOCKS = 8


class Route(NamedTuple):
    name: Literal["mean", "blocks", "lanes", "scan"]
    why: str


def choose_route(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    *,
    complete: bool,
    ensembles: int | None = 1,
    differentiable: bool = True,
    has_inputs: bool = False,
) -> Route:
    """The fastest route that is known to give what the scan gives.

    Args:
        algorithm, model, dt: as for `scan`.
        complete: no reading is missing.
        ensembles: how many records share the model; `None` if a `vmap` may hide their number.
        differentiable: a gradient may be asked for.
        has_inputs: the step is given more than the readings.
    """
    if has_inputs:
        return Route("scan", "no faster route carries inputs")
    if revises(algorithm):
        return Route("scan", "the algorithm revises its steps afterwards")
    if complete and not detects(algorithm.guard):
        if fixed_weights(algorithm, model, dt) is not None:
            return Route("mean", "the step is a mean of the readings with fixed weights")
        if _blocks_pay(algorithm, model, ensembles):
            return Route("blocks", "the step is linear, and many records share its gains")
    if differentiable or not on_cpu.value or len(model) > _LANES_CLOCKS:
        return Route("scan", "lanes serve only a few clocks, on a CPU, with no gradient")
    carry, zero = jax.eval_shape(lambda: initial_carry(algorithm, model, dt)), zeros_for(model)
    row = Row(zero, None if complete else zero == 0)
    if not is_plain(jax.make_jaxpr(epoch_function(algorithm, model, dt))(carry, row).jaxpr):
        return Route("scan", "the step holds an operation that no faster route knows")
    return Route("lanes", "the records of a batch fill a CPU's vector lanes")


def _blocks_pay(algorithm: AbstractEquations, model: Clocks, ensembles: int | None) -> bool:
    size = len(model)
    if ensembles is not None:
        many = size <= _BLOCKS_CLOCKS and ensembles >= _BLOCKS_ENSEMBLES
        return many and structure(algorithm, model) is not None
    # The gains of a filter with one state for each clock soon settle, so even one record gains.
    found = structure(algorithm, model) if size <= _TRACED_BLOCKS_CLOCKS else None
    return found is not None and found.size <= size
