"""A scan that becomes one kernel for a whole `vmap` batch, and stays a scan for all else.

It is an operation of its own, so the choice falls when it is compiled. By then the device is known,
nobody can differentiate it any more, and the results that nobody uses are gone.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree import leaves

from tsjax._base.checks import is_traced
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import on_cpu, promoting
from tsjax._base.jax.scalars import TracedStep, write_out
from tsjax._base.kernel.arithmetic import Unknown
from tsjax._base.kernel.launch import run_loop
from tsjax._base.kernel.warp import is_available

# Whether the loops that are being traced may become kernels.
as_kernels = jax.make_user_context(False)


@dataclasses.dataclass(frozen=True, eq=False)
class _Scan:
    """Its operands are the arrays of the step's settings, of the state and of the rows."""

    scan: Callable[..., Any]
    step: TracedStep
    on_cpu: bool | None
    # The `in_axes` of each `vmap` around it, from the innermost; and the results that are used.
    axes: tuple[tuple[int | None, ...], ...]
    used: tuple[int, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        def run(*operands: Any) -> list[Any]:
            settings, start, rows = self.step.split(operands)
            return leaves(self.scan(partial(self.step.take, settings), start, rows))

        with on_cpu(self.on_cpu):
            results = promoting(self.batched(run))(*operands)
        return [results[i] for i in self.used]

    def batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for in_axes in self.axes:
            function = jax.vmap(function, in_axes)
        return function


def kernel_scan(scan: Callable[..., Any], step: Callable[..., Any], start: Any, rows: Any) -> Any:
    """`scan(step, start, rows)`, which is `lax.scan` or equals it."""
    if not as_kernels.value:
        return scan(step, start, rows)
    row = jax.eval_shape(lambda: jax.tree.map(lambda x: x[0], rows))
    flat, settings, layout = _traced(step, start, row)
    if flat.program.effects or meshes.in_the_types(operands := settings + leaves((start, rows))):
        return scan(step, start, rows)
    loop = _Scan(scan, flat, on_cpu.value, (), tuple(range(layout.num_leaves)))
    return jax.tree.unflatten(layout, _scan_p.bind(*operands, loop=loop))


def operations_in(step: Callable[..., Any], start: Any, row: Any, most: int) -> int:
    """The size of the step's kernel. Raises `Unknown` if it has none, of at `most` that size."""
    flat, _, layout = _traced(step, start, row)
    if flat.program.effects:
        raise Unknown("a side effect")
    size = len(write_out(flat, tuple(range(layout.num_leaves)), 2 * most).loop.operations())
    if size > most:
        raise Unknown("too many operations")
    return size


def _traced(step: Callable[..., Any], start: Any, row: Any) -> tuple[TracedStep, list[Any], Any]:
    """The step, the traced values that it closes over, and the tree of its results."""
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start, row)
    settings, fixed = eqx.partition(list(traced.consts), is_traced)

    def with_settings(settings: Any, *both: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(settings, fixed), *leaves(both))

    program = jax.make_jaxpr(with_settings)(settings, start, row)
    flat = TracedStep(program, len(leaves(settings)), len(leaves(start)))
    return flat, leaves(settings), jax.tree.structure(shapes)


def _shapes(*operands: Any, loop: _Scan) -> list[Any]:
    def blank(*operands: Any) -> list[Any]:
        given = loop.step.program.out_avals
        lead = [()] * loop.step.state + [operands[-1].shape[:1]] * len(given)
        return [jnp.empty(lead[i] + given[i].shape, given[i].dtype) for i in loop.used]

    found = jax.eval_shape(loop.batched(blank), *operands)
    return [jax.core.ShapedArray(one.shape, one.dtype) for one in found]


def _batched(operands: Any, in_axes: Any, *, loop: _Scan) -> Any:
    wider = dataclasses.replace(loop, axes=(*loop.axes, tuple(in_axes)))
    return _scan_p.bind(*operands, loop=wider), [0] * len(loop.used)


def _differentiated(primals: Any, tangents: Any, *, loop: _Scan) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(some: dict[int, Any]) -> list[Any]:
        return loop(*(some.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _without_unused(used: list[bool], *rest: Any) -> Any:
    """The releases differ in what stands before the equation."""
    equation = rest[-1]
    loop, kept = equation.params["loop"], np.flatnonzero(used)
    fewer = dataclasses.replace(loop, used=tuple(loop.used[i] for i in kept))
    shorter = equation.replace(outvars=[equation.outvars[i] for i in kept], params={"loop": fewer})
    return [any(used)] * len(equation.invars), shorter if any(used) else None


def _lowered(context: Any, *operands: Any, loop: _Scan) -> Any:
    module = context.module_context
    # An exported program runs where no kernel is, and XLA cannot divide one among devices.
    alone = getattr(module.axis_context, "num_devices", 1) == 1
    ours = tuple(module.platforms) in (("cpu",), ("cuda",))

    def run(*operands: Any) -> list[Any]:
        if ours and alone and not module.lowering_parameters.for_export:
            return _as_kernel(loop, "cuda" in module.platforms or loop.on_cpu is False, operands)
        return loop(*operands)

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _as_kernel(loop: _Scan, threads: bool, operands: Any) -> list[Any]:
    """With `threads` it has the form for a GPU, even where it runs on a CPU."""
    try:
        scalar = write_out(loop.step, loop.used)
    except Unknown:
        return loop(*operands)
    if not is_available():
        return loop(*operands)
    aligned = loop.batched(lambda *each: each)(*operands)
    batch = aligned[0].shape[: len(loop.axes)]
    runs = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in aligned]
    given, epochs = [*runs, jnp.zeros(math.prod(batch), bool)], runs[-1].shape[1]
    *flat, escaped = run_loop(scalar, given, epochs, None if threads else buffer_callback)
    results = [x.reshape((*batch, *x.shape[1:])) for x in flat]
    if scalar.loop.after[-1] == scalar.loop.state[-1]:
        return results
    return jax.lax.cond(escaped.any(), lambda: loop(*operands), lambda: results)


_scan_p = Primitive("tsjax_scan")
_scan_p.multiple_results = True
_scan_p.def_impl(lambda *operands, loop: loop(*operands))
_scan_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_scan_p] = _batched
ad.primitive_jvps[_scan_p] = _differentiated
partial_eval.dce_rules[_scan_p] = _without_unused
mlir.register_lowering(_scan_p, _lowered)
