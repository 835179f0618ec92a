"""A scan that becomes one kernel for a whole `vmap` batch, and whose gradient becomes another.

It is an operation of its own, so the choice falls when it is compiled. By then the device and the
batch are known, and the results that nobody uses are gone.

Its derivative is a second operation. As it stands, that is the scan's own forward mode. A gradient
transposes it, and that gives the pass back, which is compiled in the same way as the scan.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree import leaves

from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import promoting
from tsjax._base.jax.contexts import kernel_limit, on_cpu
from tsjax._kernel import warp
from tsjax._kernel.arithmetic import Unknown
from tsjax._kernel.batches import Batch, attempt, make_kernel, run_kernel
from tsjax._kernel.passes import Backward, Forward
from tsjax._kernel.steps import trace_pullback, trace_step

# An epoch of a gradient costs the scan so many times as much, and is seldom wanted just once.
_GRADIENT = 10


def kernel_scan(scan: Callable[..., Any], step: Callable[..., Any], start: Any, rows: Any) -> Any:
    """`scan(step, start, rows)`, which is `lax.scan` or equals it."""
    return _scan(scan, step, start, rows, deferred=True)


def plain_scan(scan: Callable[..., Any], step: Callable[..., Any], start: Any, rows: Any) -> Any:
    """The same, and never a kernel."""
    return _scan(scan, step, start, rows, deferred=False)


def _scan(
    scan: Callable[..., Any], step: Callable[..., Any], start: Any, rows: Any, deferred: bool
) -> Any:
    if meshes.in_the_types(leaves((start, rows))):
        return scan(step, start, rows)
    row = jax.eval_shape(lambda: jax.tree.map(lambda x: x[0], rows))
    flat, settings, layout = trace_step(step, start, row)
    if meshes.in_the_types(settings):
        return scan(step, start, rows)
    forward, operands = Forward(scan, flat), settings + leaves((start, rows))
    if flat.program.effects or not deferred:
        return jax.tree.unflatten(layout, forward(*operands))
    epochs, used = len(operands[-1]), tuple(range(layout.num_leaves))
    loop = Batch(forward, epochs, on_cpu.value, kernel_limit.value, (), used)
    return jax.tree.unflatten(layout, _loop_p.bind(*operands, loop=loop))


def count_operations(step: Callable[..., Any], start: Any, row: Any, most: int, cpu: bool) -> int:
    """The size of the step's kernel, for runs that differ in their rows. Raises `Unknown` if they
    get none, of at `most` that size."""
    flat, settings, layout = trace_step(step, start, row)
    if flat.program.effects:
        raise Unknown("a side effect")
    axes = (None,) * len(leaves((settings, start))) + (0,) * len(leaves(row))
    loop = Batch(Forward(jax.lax.scan, flat), 1, cpu, most, (axes,), (*range(layout.num_leaves),))
    return loop.write(most, cpu).size


def _shapes(*operands: Any, loop: Batch) -> list[Any]:
    batch, shapes = loop.shape(operands), loop.one.shapes(loop.epochs)
    return [jax.core.ShapedArray(batch + shapes[i].shape, shapes[i].dtype) for i in loop.used]


def _batch(operands: Any, in_axes: Any, *, loop: Batch) -> Any:
    wider = dataclasses.replace(loop, axes=(*loop.axes, tuple(in_axes)))
    return _loop_p.bind(*operands, loop=wider), [0] * len(loop.used)


def _drop_unused(used: list[bool], *rest: Any) -> Any:
    """The releases differ in what stands before the equation."""
    equation = rest[-1]
    loop, kept = equation.params["loop"], [i for i, wanted in enumerate(used) if wanted]
    fewer = dataclasses.replace(loop, used=tuple(loop.used[i] for i in kept))
    shorter = equation.replace(outvars=[equation.outvars[i] for i in kept], params={"loop": fewer})
    return [any(used)] * len(equation.invars), shorter if any(used) else None


def _lower(context: Any, *operands: Any, loop: Batch) -> Any:
    kernel = make_kernel(loop, context.avals_in, context.module_context)

    def run(*operands: Any) -> list[Any]:
        return loop(*operands) if kernel is None else run_kernel(loop, kernel, *operands)

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _differentiate_scan(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(some: dict[int, Any]) -> list[Any]:
        return function(*(some.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _differentiate(primals: Any, tangents: Any, *, loop: Batch) -> Any:
    most = loop.most(primals, loop.likely_on_cpu, _GRADIENT)
    first_order = isinstance(loop.one, Forward)
    fits = first_order and most and attempt(partial(loop.write, most, loop.likely_on_cpu))
    if not fits or warp.find_obstacle():
        return _differentiate_scan(loop, primals, tangents)
    loop = dataclasses.replace(loop, limit=most)
    results = _loop_p.bind(*primals, loop=loop)
    moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    floats = [k for k, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.floating)]
    of_floats = dataclasses.replace(loop, used=tuple(loop.used[k] for k in floats))
    changes = (tangents[i] for i in moving)
    found = _tangent_p.bind(*primals, *changes, loop=of_floats, moving=moving)
    zeros = {k: ad.Zero(jax.typeof(x).to_tangent_aval()) for k, x in enumerate(results)}
    return results, list((zeros | dict(zip(floats, found, strict=True))).values())


def _tangents(*operands: Any, loop: Batch, moving: tuple[int, ...]) -> list[Any]:
    """From the loop's operands and the tangents of the `moving` ones, to those of its results."""
    primals, changes = operands[: -len(moving)], operands[-len(moving) :]
    zeros = {i: ad.Zero(jax.typeof(x).to_tangent_aval()) for i, x in enumerate(primals)}
    tangents = zeros | dict(zip(moving, changes, strict=True))
    return _differentiate_scan(loop, primals, tangents.values())[1]


def _transpose(cotangents: Any, *operands: Any, loop: Batch, moving: tuple[int, ...]) -> list[Any]:
    assert isinstance(loop.one, Forward)
    primals, changes = operands[: -len(moving)], operands[-len(moving) :]
    pairs = zip(loop.used, cotangents, strict=True)
    if not (given := {i: x for i, x in pairs if not isinstance(x, ad.Zero)}):
        return [None] * len(operands)
    linear = [i for i, x in zip(moving, changes, strict=True) if ad.is_undefined_primal(x)]
    pullback = attempt(partial(promoting(trace_pullback), loop.one.step, list(given), linear))
    if pullback is None:
        plain = partial(_tangents, loop=dataclasses.replace(loop, used=tuple(given)), moving=moving)
        return _transpose_scan(list(given.values()), *operands, loop=plain)
    wanted = tuple(i for i in linear if i in pullback.inputs)
    back = dataclasses.replace(
        loop,
        one=Backward(loop.one, pullback, tuple(given), wanted),
        axes=tuple(in_axes + (0,) * len(given) for in_axes in loop.axes),
        used=tuple(range(len(wanted))),
    )
    found = _loop_p.bind(*primals, *given.values(), loop=back) if wanted else []
    gathered = {
        i: _gather(x, [in_axes[i] for in_axes in loop.axes])
        for i, x in zip(wanted, found, strict=True)
    }
    return [None] * len(primals) + [gathered.get(i) for i in moving]


def _transpose_scan(cotangents: Any, *operands: Any, loop: Callable[..., Any]) -> list[Any]:
    """For a `loop` that is linear, as the pass back is in its cotangents."""
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}

    def of_linear(some: dict[int, Any]) -> list[Any]:
        return loop(*(some.get(i, x) for i, x in enumerate(operands)))

    _, pull = jax.vjp(of_linear, {i: jnp.zeros(x.shape, x.dtype) for i, x in linear.items()})
    (found,) = pull(list(map(ad.instantiate_zeros, cotangents)))
    return [found.get(i) for i in range(len(operands))]


def _gather(cotangents: Any, axes: list[int | None]) -> Any:
    """From those of each run, to that of an operand with these `in_axes`."""
    if not axes:
        return cotangents
    inner = jax.vmap(partial(_gather, axes=axes[:-1]))(cotangents)
    return inner.sum(axis=0) if axes[-1] is None else jnp.moveaxis(inner, 0, axes[-1])


def _tangent_shapes(*operands: Any, loop: Batch, moving: tuple[int, ...]) -> list[Any]:
    return _shapes(*operands[: -len(moving)], loop=loop)


def _batch_tangents(operands: Any, in_axes: Any, **params: Any) -> Any:
    found = jax.vmap(partial(_tangents, **params), tuple(in_axes))(*operands)
    return found, [0] * len(found)


def _differentiate_tangents(primals: Any, tangents: Any, **params: Any) -> Any:
    return _differentiate_scan(partial(_tangents, **params), primals, tangents)


_loop_p = Primitive("tsjax_loop")
_loop_p.multiple_results = True
_loop_p.def_impl(lambda *operands, loop: loop(*operands))
_loop_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_loop_p] = _batch
ad.primitive_jvps[_loop_p] = _differentiate
ad.primitive_transposes[_loop_p] = _transpose_scan
partial_eval.dce_rules[_loop_p] = _drop_unused
mlir.register_lowering(_loop_p, _lower)

_tangent_p = Primitive("tsjax_tangent")
_tangent_p.multiple_results = True
_tangent_p.def_impl(_tangents)
_tangent_p.def_abstract_eval(_tangent_shapes)
batching.primitive_batchers[_tangent_p] = _batch_tangents
ad.primitive_jvps[_tangent_p] = _differentiate_tangents
ad.primitive_transposes[_tangent_p] = _transpose
mlir.register_lowering(_tangent_p, mlir.lower_fun(_tangents, multiple_results=True))
