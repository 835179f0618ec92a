"""Gradient descent, and a search where there is no gradient, each as one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.jax import meshes

# The descent has converged after this many steps at which it is at a minimum. For sign steps,
# which shrink only where the gradient turns, that means a small step. Any other optimiser may
# only be slow, so there it means a small gradient.
_STILL, _SMALL_STEP, _SMALL_GRADIENT = 2, 1e-2, 2e-3
# A search tries so many points on a line. That first reaches so far to each side, in the units of
# its leaf, and then shrinks by a factor until it is this short.
_POINTS, _REACH, _SHRINK, _SHORTEST = 17, 3.0, 4.0, 0.1


Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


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
    # For each leaf, whether it has had a gradient at any step.
    sloped: Any


def begin(params: Any, steps: int) -> Descent:
    no = jnp.array(False)
    least, losses = jnp.array(jnp.inf, float), jnp.full(steps, jnp.nan, float)
    return Descent(params, least, losses, jnp.array(0, int), no, jax.tree.map(lambda _: no, params))


def descend(
    loss: Callable[[Any], Float[Array, ""]],
    start: Any,
    record: Descent,
    project: Callable[[Any], Any],
    wanted: Bool[Array, ""],
    *,
    optimizer: Optimizer | None,
    units: Any,
    tolerance: float,
    by_kernel: bool,
) -> Descent:
    """Go on with `record` from `start`, if `wanted`, to a minimum or until the steps are used up.

    `units` has the size of a large change, for each leaf. A `tolerance` below one asks for a
    closer minimum than a loss with sampling error is worth. `by_kernel` says that the loss has a
    kernel, which serves reverse mode alone.
    """
    rule = optax.with_extra_args_support(sign_steps() if optimizer is None else optimizer)

    def in_units(tree: Any) -> Any:
        return jax.tree.map(jnp.multiply, tree, units)

    def distance(params: Any, updates: Any) -> Array:
        moved = optax.tree.sub(project(optax.apply_updates(params, updates)), params)
        return optax.tree.norm(jax.tree.map(jnp.divide, moved, units), ord="inf")

    def going(carry: Any) -> Array:
        _, _, still, record = carry
        return wanted & (still < _STILL) & (record.taken < len(record.losses))

    def step(carry: Any) -> Any:
        params, before, still, record = carry
        value, gradient = _value_and_grad(loss, params, by_kernel)
        updates, state = rule.update(
            gradient, before, params, value=value, grad=gradient, value_fn=loss
        )
        if optimizer is None:
            updates = in_units(updates)
            at_minimum = distance(params, updates) < tolerance * _SMALL_STEP
        else:
            downhill = optax.tree.scale(-1, in_units(in_units(gradient)))
            at_minimum = distance(params, downhill) < tolerance * _SMALL_GRADIENT
        best = optax.tree.where(value < record.least, params, record.params)
        # A step can overshoot to a level that is negative. Then go half way back.
        valid, back = jnp.isfinite(value), optax.tree.scale(0.5, optax.tree.add(params, best))
        moved = optax.tree.where(valid, project(optax.apply_updates(params, updates)), back)
        still = jnp.where(at_minimum & valid, still + 1, 0)
        losses = record.losses.at[record.taken].set(value)
        least, converged = jnp.fmin(value, record.least), still >= _STILL
        sloped = jax.tree.map(lambda had, now: had | jnp.any(now != 0), record.sloped, gradient)
        record = Descent(best, least, losses, record.taken + 1, converged, sloped)
        return moved, optax.tree.where(valid, state, before), still, record

    return meshes.while_loop(going, step, (start, rule.init(start), 0, record))[-1]


def search_without_gradient(
    loss: Callable[[Any], Float[Array, ""]], record: Descent, units: Any
) -> Descent:
    """Go on with `record` along each number of the leaves that have had no gradient.

    Such a leaf acts through decisions, as a threshold does, and the loss is a staircase in it. A
    step tries a line of points for one number. After a round of all, the lines get shorter, unless
    a best point lay at an end.
    """

    def flat(tree: Any) -> Array:
        whole = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), tree, record.params)
        return ravel_pytree(whole)[0]

    sizes, blind, unravel = flat(units), ~flat(record.sloped), ravel_pytree(record.params)[1]
    order, number = jnp.argsort(~blind), blind.sum()
    line, middle = jnp.linspace(-1, 1, _POINTS, dtype=sizes.dtype), _POINTS // 2

    def going(carry: Any) -> Array:
        _, reach, _, record = carry
        return (number > 0) & (reach > _SHORTEST) & (record.taken < len(record.losses))

    def step(carry: Any) -> Any:
        turn, reach, at_an_end, record = carry
        here, direction = flat(record.params), sizes * (jnp.arange(len(sizes)) == order[turn])
        values = jax.lax.map(lambda x: loss(unravel(here + x * reach * direction)), line)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        best = jnp.where(values.min() < values[middle], values.argmin(), middle)
        record = record._replace(
            params=unravel(here + line[best] * reach * direction),
            least=values[best].astype(record.least.dtype),
            losses=record.losses.at[record.taken].set(values[best]),
            taken=record.taken + 1,
        )
        at_an_end, last = at_an_end | (jnp.abs(line[best]) == 1), turn + 1 == number
        reach = jnp.where(last & ~at_an_end, reach / _SHRINK, reach)
        return jnp.where(last, 0, turn + 1), reach, at_an_end & ~last, record

    start = jnp.array(0), jnp.array(_REACH, sizes.dtype), jnp.array(False), record
    _, reach, _, record = meshes.while_loop(going, step, start)
    return record._replace(converged=record.converged & ((number == 0) | (reach <= _SHORTEST)))


def _value_and_grad(
    loss: Callable[[Any], Float[Array, ""]], params: Any, by_kernel: bool
) -> tuple[Array, Any]:
    if by_kernel or not isinstance(params, jax.Array) or params.ndim:
        return jax.value_and_grad(loss)(params)
    # For one number, a scan's forward mode is faster, stores nothing, and compiles sooner.
    value, slope = jax.jvp(loss, (params,), (jnp.ones_like(params),))
    return value, slope.astype(params.dtype)
