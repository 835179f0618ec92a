"""`vmap` with the batch on the last axis, where a CPU's vector lanes can take it.

`jax.vmap` moves the batch to the front, so the innermost loops of a step run over three clocks or
so. This evaluates the traced step again, one operation at a time, and keeps the batch behind. It
drops custom derivatives, so it is for work that nobody differentiates, and that `is_plain`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "rem", "pow", "integer_pow"),
    *("square", "sqrt", "rsqrt", "exp", "log", "sin", "cos", "tanh", "is_finite", "stop_gradient"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "convert_element_type"),
}
# These name their axes from the front, so that a further one changes nothing.
_UNCHANGED = {"squeeze", "concatenate", "split", "stack", "unstack", "rev"}
_UNCHANGED |= {"reduce_sum", "reduce_max", "reduce_min", "reduce_or", "reduce_and"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def in_lanes(function: Callable[..., Any], *batch: Any) -> Any:
    """`function` of arguments that each have the batch as their last axis, as its results do."""
    leaves = jax.tree.leaves(batch)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
    program, results = jax.make_jaxpr(function, return_shape=True)(*one)
    values = _in_every_lane(program, leaves[0].shape[-1], *leaves)
    return jax.tree.unflatten(jax.tree.structure(results), values)


def _in_every_lane(program: Any, size: int, *arguments: Any) -> list[Array]:
    values, shapes = _evaluate(program, list(arguments), size), program.out_avals
    return [
        _spread(_with_lanes(x, one.shape), one.shape, size)
        for x, one in zip(values, shapes, strict=True)
    ]


def _evaluate(program: Any, arguments: list[Any], size: int) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for operation in jaxpr.eqns:
        results = _apply(operation, [read(variable) for variable in operation.invars], size)
        results = results if operation.primitive.multiple_results else [results]
        known.update(zip(operation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(operation: Any, operands: list[Any], size: int) -> Any:
    name, settings = operation.primitive.name, operation.params
    shapes = [variable.aval.shape for variable in operation.invars]
    batched = [np.ndim(x) > len(shape) for x, shape in zip(operands, shapes, strict=True)]
    bind = partial(operation.primitive.bind, **settings)
    if name in _CALLS:
        return _evaluate(settings[_CALLS[name]], operands, size)
    if not any(batched):
        return bind(*operands)
    if name == "cond" and not batched[0]:
        branches = [partial(_in_every_lane, branch, size) for branch in settings["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    result, first = operation.outvars[0].aval, operands[0]
    whole = [_with_lanes(x, shape) for x, shape in zip(operands, shapes, strict=True)]
    if name in _ELEMENTWISE:
        return bind(*(_spread(x, result.shape, size) for x in whole))
    if name in _UNCHANGED:
        return bind(*(_spread(x, shape, size) for x, shape in zip(whole, shapes, strict=True)))
    if name == "broadcast_in_dim":
        axes = (*settings["broadcast_dimensions"], result.ndim)
        return jax.lax.broadcast_in_dim(first, (*result.shape, size), axes)
    if name == "reshape" and settings["dimensions"] is None:
        return jax.lax.reshape(first, (*result.shape, size))
    if name == "transpose":
        return jax.lax.transpose(first, (*settings["permutation"], result.ndim))
    if name in ("scatter", "scatter-add") and not batched[1]:
        target, updates = (_spread(whole[i], shapes[i], size) for i in (0, 2))
        axes = settings["dimension_numbers"]
        axes = axes._replace(update_window_dims=(*axes.update_window_dims, len(shapes[2])))
        return bind(target, operands[1], updates, dimension_numbers=axes)
    if name == "argmin" and first.size:
        return _argmin(first, *settings["axes"]).astype(result.dtype)
    if name == "dot_general" and not settings["dimension_numbers"][1][0]:
        return _product(*(x.astype(result.dtype) for x in whole), *settings["dimension_numbers"][0])
    axes_in = tuple(-1 if has else None for has in batched)
    return jax.vmap(bind, axes_in, None if name.startswith("unvmap") else -1)(*operands)


def _with_lanes(x: Any, shape: tuple[int, ...]) -> Any:
    return x if np.ndim(x) > len(shape) else jax.lax.expand_dims(x, [len(shape)])


def _spread(x: Any, shape: tuple[int, ...], size: int) -> Array:
    return jnp.broadcast_to(x, (*shape, size))


def _argmin(x: Array, axis: int) -> Array:
    best = (x == x.min(axis, keepdims=True)) | (x != x)
    return jnp.where(best, jax.lax.broadcasted_iota(int, x.shape, axis), x.shape[axis]).min(axis)


def _product(a: Array, b: Array, of_a: Sequence[int], of_b: Sequence[int]) -> Array:
    """The sum of products over the axes `of_a` and `of_b`."""
    summed = range(len(of_a))
    a, b = jnp.moveaxis(a, of_a, summed), jnp.moveaxis(b, of_b, summed)
    free_a, free_b = a.ndim - 1 - len(summed), b.ndim - 1 - len(summed)
    a = jnp.expand_dims(a, range(a.ndim - 1, a.ndim - 1 + free_b))
    b = jnp.expand_dims(b, range(len(summed), len(summed) + free_a))
    return jnp.sum(a * b, tuple(summed), a.dtype)
