"""Gradient descent inside one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

_STILL = 2


def sign_steps(first: float = 0.5, largest: float = 1.5) -> optax.GradientTransformation:
    """Steps that grow while the gradient keeps its sign, and halve when it turns (Rprop).

    The loss is flat towards both ends of Tv. There the size of the gradient says nothing, and
    momentum overshoots for good, but the sign still points the way. `optax.rprop` does not serve,
    as it applies each step one iteration late.
    """

    def init(params: Any) -> Any:
        return optax.tree.full_like(params, first), optax.tree.zeros_like(params)

    def update(gradient: Any, state: Any, params: Any = None) -> Any:
        def resize(size: Array, before: Array, now: Array) -> Array:
            agree = before * now
            return jnp.minimum(size * jnp.select([agree > 0, agree < 0], [1.3, 0.5], 1), largest)

        signs = jax.tree.map(jnp.sign, gradient)
        sizes = jax.tree.map(resize, *state, signs)
        # A step that has just been halved does not grow again at once.
        kept = jax.tree.map(
            lambda before, now: jnp.where(before * now < 0, 0, now), state[1], signs
        )
        return jax.tree.map(lambda size, sign: -size * sign, sizes, signs), (sizes, kept)

    return optax.GradientTransformation(init, update)


class Descent(NamedTuple):
    """The best point so far, and the loss at each step taken."""

    params: Any
    least: Float[Array, ""]
    losses: Float[Array, " steps"]
    taken: Int[Array, ""]
    converged: Bool[Array, ""]


def begin(params: Any, steps: int) -> Descent:
    return Descent(
        params, jnp.array(jnp.inf), jnp.full(steps, jnp.nan), jnp.array(0), jnp.array(False)
    )


def descend(
    loss: Callable[[Any], Float[Array, ""]],
    start: Any,
    record: Descent,
    optimizer: optax.GradientTransformation | None,
    project: Callable[[Any], Any],
    wanted: Bool[Array, ""],
) -> Descent:
    """Go on with `record` from `start`, if `wanted`, until the steps are small or used up."""
    tolerance = 1e-2 if optimizer is None else 1e-4
    rule = optax.with_extra_args_support(sign_steps() if optimizer is None else optimizer)

    def going(carry: Any) -> Array:
        _, _, still, record = carry
        return wanted & (still < _STILL) & (record.taken < len(record.losses))

    def step(carry: Any) -> Any:
        params, state, still, record = carry
        value, gradient = _value_and_grad(loss, params)
        updates, state = rule.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        moved = project(optax.apply_updates(params, updates))
        distance = optax.tree.norm(optax.tree.sub(moved, params), ord="inf")
        still = jnp.where(distance < tolerance, still + 1, 0)
        best = optax.tree.where(value < record.least, params, record.params)
        losses = record.losses.at[record.taken].set(value)
        converged = (still >= _STILL) & jnp.isfinite(value)
        return (
            moved,
            state,
            still,
            Descent(best, jnp.fmin(value, record.least), losses, record.taken + 1, converged),
        )

    return jax.lax.while_loop(going, step, (start, rule.init(start), 0, record))[-1]


def _value_and_grad(loss: Callable[[Any], Float[Array, ""]], params: Any) -> tuple[Array, Any]:
    if not isinstance(params, jax.Array) or params.ndim:
        return jax.value_and_grad(loss)(params)
    # For one number, forward mode is faster, stores nothing, and has half the code to compile.
    value, slope = jax.jvp(loss, (params,), (jnp.ones_like(params),))
    return value, slope.astype(params.dtype)
