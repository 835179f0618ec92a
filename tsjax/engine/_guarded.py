"""A record as the guard leaves it, for what estimates from readings."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import root
from tsjax._compiling import compiled
from tsjax._loops import as_one_kernel
from tsjax.clocks import Clocks, or_zero
from tsjax.engine._driver import changes_of, start, take_epoch
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._guard import Guard


class Guarded(NamedTuple):
    """The fields of each `Epoch`, stacked, against a provisional scale."""

    increments: Float[Array, "*epochs clocks"]
    expected: Float[Array, "*epochs clocks"]
    span: Float[Array, "*epochs clocks"]
    age: Float[Array, "*epochs clocks"]
    read: Bool[Array, "*epochs clocks"]
    linked: Bool[Array, "*epochs clocks"]
    # What the model allows of the squared prediction error.
    variance: Float[Array, "*epochs clocks"]


@compiled
def guarded_increments(
    model: Clocks, guard: Guard, readings: Float[Array, "epochs clocks"], breaks: Any = None
) -> Guarded:
    """Each clock's increments against the steadiest mean, for a `model` in steps."""

    def mean(state: None, epoch: Epoch) -> tuple[None, Step]:
        weights = epoch.weights(model.phase_variance() + 2 * or_zero(model.wpm))
        advance = weights @ epoch.errors
        moved = jnp.where(epoch.read, epoch.increments - advance, 0)
        # The error of the rate is about that of the walk over the rate's own memory.
        rate = root(model.wfm * model.rwfm) + model.wfm / jnp.maximum(epoch.age, 1)
        variance = model.phase_variance(epoch.span) + 3 * or_zero(model.wpm) + rate * epoch.span**2
        row = Guarded(
            moved, epoch.expected, epoch.span, epoch.age, epoch.read, epoch.linked, variance
        )
        return None, Step(advance, weights, info=row)

    changes, _ = changes_of(readings, jnp.zeros_like(readings[0]))
    epoch: Any = functools.partial(take_epoch, mean, guard, model, jnp.ones(()))
    carry, rows = (start(model), None), (changes, ~jnp.isnan(readings), breaks)
    _, (steps, _) = as_one_kernel(lambda: jax.lax.scan(epoch, carry, rows), len(model))
    return steps.info
