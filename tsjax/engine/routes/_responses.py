"""The impulse responses of a linear scale, from one reverse pass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.jax import meshes
from tsjax.clocks import Clocks, draw_increments, for_a_step, or_zero, zeros_for
from tsjax.engine._driver import Row
from tsjax.engine._equations import AbstractEquations
from tsjax.engine._scan import epoch_function, hold, initial_carry
from tsjax.engine.guard._settings import without_detection
from tsjax.engine.routes._structure import find_fixed_weights, is_linear

# With more clocks than this, the pass is run again in chunks instead of being stored.
_STORED_CLOCKS, _CHUNK = 8, 128


class Responses(NamedTuple):
    """A second difference of the scale, as a sum of those of the clocks."""

    # Its derivative with respect to each, in the order of time.
    weights: Float[Array, "epochs clocks"]
    # Its value for clocks that have their drifts and no noise.
    drift: Float[Array, ""]
    # What they miss of the scan's second differences, on half a simulated record. That shows a
    # step which varies in time. `None` for a step that is known not to.
    missed: Float[Array, " half"] | None = None


def responses(
    algorithm: AbstractEquations, model: Clocks, truth: Clocks, dt: float, epochs: int
) -> Responses | None:
    """After `epochs` steps, a multiple of 128; or half-way, for a scale that looks ahead.

    `None` if the scale is not linear. First differences would not serve where rates are unknown.
    """
    if algorithm.guard is not None:
        algorithm = eqx.tree_at(lambda a: a.guard, algorithm, without_detection(algorithm.guard))
    drift = or_zero(truth.drift) + zeros_for(truth)
    if (fixed := find_fixed_weights(algorithm, model, dt)) is not None:
        return Responses(fixed[None], fixed @ (drift - or_zero(model.drift)))

    bends = jax.jit(lambda changes: _bends(algorithm, model, dt, changes))
    time = jnp.maximum(jnp.arange(epochs, dtype=drift.dtype) - 0.5, 0)[:, None]
    changes = drift * time + (time > 0) * or_zero(model.frequency)
    if not is_linear(bends, changes):
        return None
    at = epochs - 1 if algorithm.causal else epochs // 2
    value, slopes = jax.value_and_grad(lambda changes: bends(changes)[at])(changes)
    # The first two changes hold the offset and the rate, which are no noise.
    found = Responses(jax.lax.cumsum(slopes[2:], axis=0, reverse=True), value)
    # The tests show that our own steps do not vary, which spares a run the compilation.
    if type(algorithm).__module__.startswith("tsjax."):
        return found
    return found._replace(
        missed=jax.lax.stop_gradient(_measure_miss(bends, changes, found, truth, at))
    )


def _bends(
    algorithm: AbstractEquations, model: Clocks, dt: float, changes: Float[Array, "epochs clocks"]
) -> Float[Array, " epochs"]:
    """The second difference of the scale that ends at each epoch."""

    def chunk(carry: Any, changes: Array) -> Any:
        return meshes.scan(epoch_function(algorithm, model, dt), carry, Row(changes))

    carry = initial_carry(algorithm, model, dt)
    if len(model) <= _STORED_CLOCKS:
        steps, events = chunk(carry, changes)[1]
    else:
        chunks = changes.reshape(-1, _CHUNK, len(model))
        _, results = meshes.scan(jax.checkpoint(chunk), carry, chunks)
        steps, events = jax.tree.map(lambda x: x.reshape(len(changes), *x.shape[2:]), results)
    steps = algorithm.finish(steps, for_a_step(model), dt)
    advances = steps.advance
    if model.standard is not None:
        advances -= hold(algorithm, model, dt, (Row(changes), steps, events))[1]
    return jnp.diff(advances, prepend=advances[:1])


def _measure_miss(
    bends: Callable[[Array], Array], trend: Array, found: Responses, truth: Clocks, at: int
) -> Float[Array, " half"]:
    epochs = len(trend)
    still = eqx.tree_at(lambda c: (c.frequency, c.drift), truth, (None, None), is_leaf=_is_none)
    noise = draw_increments(jax.random.key(0), still, epochs).T
    noise = noise.at[0].set(0) - noise[1] * (jnp.arange(epochs) > 0)[:, None]
    inputs, weights = (
        jnp.fft.rfft(x, 2 * epochs, axis=0) for x in (jnp.diff(noise, axis=0)[1:], found.weights)
    )
    # Entry k is the bend that ends at the epoch `at + k`, and a negative k wraps round.
    foretold = jnp.roll(jnp.fft.irfft(jnp.sum(inputs * weights.conj(), axis=1)), at)[:epochs]
    start = min(at - epochs // 4, epochs // 2)
    return (bends(trend + noise) - foretold - found.drift)[start : start + epochs // 2]


def _is_none(leaf: Any) -> bool:
    return leaf is None
