"""Which route forms a scale."""

from importlib.util import find_spec
from typing import Any, Literal, NamedTuple

import jax
from jaxtyping import Array

from tsjax._base.jax.loops import operations_in
from tsjax._base.kernel.arithmetic import Unknown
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
# A kernel of so many scalar operations compiles as soon as the scan. A larger one pays only over
# many epochs, and the largest would take a minute.
_SMALL_KERNEL, _LARGEST_KERNEL, _MANY_EPOCHS = 5000, 30_000, 1_000_000


class Route(NamedTuple):
    name: Literal["mean", "blocks", "kernel", "scan"]
    why: str


def choose_route(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    *,
    complete: bool,
    ensembles: int | None = 1,
    has_inputs: bool = False,
) -> Route:
    """The fastest route that is known to give what the scan gives.

    Args:
        algorithm, model, dt: as for `scan`.
        complete: no reading is missing.
        ensembles: how many records share the model; `None` if a `vmap` may hide their number.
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
    return Route("scan", "each record needs its own gains, or the step is not linear")


def choose_loop(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: float,
    *,
    complete: bool,
    epochs: int,
    inputs: Any = None,
) -> Route:
    """How a study runs the scan, for so many `epochs` in all: as one kernel, or as it is.

    `inputs` are those of one record. A derivative of the study takes the scan either way.
    """
    if complete and revises(algorithm) and not detects(algorithm.guard):
        return Route("scan", "the records share the gains that the algorithm keeps")
    if find_spec("warp") is None:
        return Route("scan", "Warp is not installed")
    zero, first = zeros_for(model), jax.tree.map(lambda x: x[0], inputs)
    carry = jax.eval_shape(lambda: initial_carry(algorithm, model, dt, inputs))
    row = Row(zero, None if complete else zero == 0, inputs=first)
    most = _LARGEST_KERNEL if epochs >= _MANY_EPOCHS else _SMALL_KERNEL
    try:
        size = operations_in(epoch_function(algorithm, model, dt), carry, row, most)
    except Unknown as what:
        return Route("scan", f"the step holds {what}")
    return Route("kernel", f"the step is {size:,} scalar operations")


def _blocks_pay(algorithm: AbstractEquations, model: Clocks, ensembles: int | None) -> bool:
    size = len(model)
    if ensembles is not None:
        many = size <= _BLOCKS_CLOCKS and ensembles >= _BLOCKS_ENSEMBLES
        return many and structure(algorithm, model) is not None
    # The gains of a filter with one state for each clock soon settle, so even one record gains.
    found = structure(algorithm, model) if size <= _TRACED_BLOCKS_CLOCKS else None
    return found is not None and found.size <= size
