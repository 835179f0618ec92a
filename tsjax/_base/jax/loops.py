"""A scan that becomes one kernel for a whole `vmap` batch, and whose gradient becomes another.

It is an operation of its own, so the choice falls when it is compiled. By then the device and the
batch are known, and the results that nobody uses are gone.

Its derivative is a second operation. As it stands, that is the scan's own forward mode. A gradient
transposes it, and that gives the pass back, which is compiled in the same way as the scan.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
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
from tsjax._base.jax.passes import Backward, Forward
from tsjax._base.jax.rewriting import calls_lapack, unbatch_lapack
from tsjax._base.jax.steps import trace_pullback, trace_step
from tsjax._base.kernel import warp
from tsjax._base.kernel.arithmetic import Unknown
from tsjax._base.kernel.launch import InThreads, InVectors, Kernel, count_cores
from tsjax._base.kernel.program import Program

# A kernel of so many scalar operations compiles about as soon as the scan, once Warp has started.
# A larger one pays only over many epochs, and beyond the largest it would take a minute.
SMALL_KERNEL, LARGEST_KERNEL = 5000, 30_000
_SOME_EPOCHS, _MANY_EPOCHS = 100_000, 1_000_000
# An epoch of a gradient costs the scan so many times as much, and is seldom wanted just once.
_GRADIENT = 10
# A kernel repeats for each run what the runs share. On a CPU, so many operations outweigh its gain.
_SHARED = 2000
# Runs that leave a kernel take the scan in groups, each this share of the batch.
_GROUPS = 8
# The cause of each kernel that has failed in this process.
failures: list[str] = []


def limit_for(epochs: int, cpu: bool) -> int:
    """The most operations that a kernel may have, if it is to pay over so many epochs of all runs.
    A GPU would launch a kernel for nearly each operation of the scan, so any work is enough."""
    if kernel_limit.value is not None:
        return kernel_limit.value
    if epochs >= _MANY_EPOCHS:
        return LARGEST_KERNEL
    return SMALL_KERNEL if epochs >= _SOME_EPOCHS or not cpu else 0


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
    loop = _Loop(forward, epochs, on_cpu.value, kernel_limit.value, (), used)
    return jax.tree.unflatten(layout, _loop_p.bind(*operands, loop=loop))


def count_operations(step: Callable[..., Any], start: Any, row: Any, most: int, cpu: bool) -> int:
    """The size of the step's kernel, for runs that differ in their rows. Raises `Unknown` if they
    get none, of at `most` that size."""
    flat, settings, layout = trace_step(step, start, row)
    if flat.program.effects:
        raise Unknown("a side effect")
    axes = (None,) * len(leaves((settings, start))) + (0,) * len(leaves(row))
    loop = _Loop(Forward(jax.lax.scan, flat), 1, cpu, most, (axes,), (*range(layout.num_leaves),))
    return loop.write(most, cpu).size


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """A pass over the epochs, for a batch of runs. A call of it is the plain scan."""

    one: Forward | Backward
    epochs: int
    # The contexts in which it was traced.
    on_cpu: bool | None
    limit: int | None
    # The `in_axes` of each `vmap` around it, from the innermost; and the results that are used.
    axes: tuple[tuple[int | None, ...], ...]
    used: tuple[int, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        def run(*operands: Any) -> list[Any]:
            results = self.one(*operands)
            return [results[i] for i in self.used]

        with on_cpu(self.on_cpu):
            program = jax.make_jaxpr(promoting(self.batched(run)))(*operands)
        if self.likely_on_cpu and calls_lapack(self.one.step.program):
            program = unbatch_lapack(program)
        needed, _ = partial_eval.dce_jaxpr(program.jaxpr, [True] * len(self.used), instantiate=True)
        return jax.core.eval_jaxpr(needed, program.consts, *operands)

    @property
    def likely_on_cpu(self) -> bool:
        return jax.default_backend() == "cpu" if self.on_cpu is None else self.on_cpu

    def batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for in_axes in self.axes:
            function = jax.vmap(function, in_axes)
        return function

    def batch(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return jax.eval_shape(self.batched(lambda *_: jnp.zeros(())), *operands).shape

    def write(self, most: int, cpu: bool) -> Program:
        program = self.one.write(self.used, most)
        own = {i for in_axes in self.axes for i, axis in enumerate(in_axes) if axis is not None}
        if cpu and own and program.backward is None and program.count_shared(own) > _SHARED:
            raise Unknown("gains that the scan works out once for all records")
        return program

    def most(self, operands: Sequence[Any], cpu: bool, cost: int = 1) -> int:
        runs = math.prod(self.batch(operands))
        if jax.export.is_symbolic_dim(runs) or not runs * self.epochs:
            return 0
        return limit_for(cost * runs * self.epochs, cpu) if self.limit is None else self.limit


def _shapes(*operands: Any, loop: _Loop) -> list[Any]:
    batch, shapes = loop.batch(operands), loop.one.shapes(loop.epochs)
    return [jax.core.ShapedArray(batch + shapes[i].shape, shapes[i].dtype) for i in loop.used]


def _batched(operands: Any, in_axes: Any, *, loop: _Loop) -> Any:
    wider = dataclasses.replace(loop, axes=(*loop.axes, tuple(in_axes)))
    return _loop_p.bind(*operands, loop=wider), [0] * len(loop.used)


def _without_unused(used: list[bool], *rest: Any) -> Any:
    """The releases differ in what stands before the equation."""
    equation = rest[-1]
    loop, kept = equation.params["loop"], [i for i, wanted in enumerate(used) if wanted]
    fewer = dataclasses.replace(loop, used=tuple(loop.used[i] for i in kept))
    shorter = equation.replace(outvars=[equation.outvars[i] for i in kept], params={"loop": fewer})
    return [any(used)] * len(equation.invars), shorter if any(used) else None


def _attempt(make: Callable[[], Any]) -> Any:
    """`None` for a step that no kernel knows; and, with a warning, for any other failure."""
    try:
        return make()
    except Unknown:
        return None
    except Exception as error:
        failures.append(warp.explain(error))
        warp.warn_once("A kernel failed, so its loop takes the slower scan", error)
        return None


def _lowered(context: Any, *operands: Any, loop: _Loop) -> Any:
    module = context.module_context
    # An exported program runs where no kernel is, and XLA cannot divide one among devices.
    alone = getattr(module.axis_context, "num_devices", 1) == 1
    ours = tuple(module.platforms) in (("cpu",), ("cuda",))
    threads = "cuda" in module.platforms or loop.on_cpu is False
    most = loop.most(context.avals_in, not threads)

    def make() -> Kernel | None:
        program = loop.write(most, not threads)
        if warp.find_obstacle():
            return None
        if threads:
            here = [d for d in jax.local_devices() if d.platform == "gpu"]
            return InThreads(program, here if "cuda" in module.platforms else _cpus())
        # Under a `shard_map`, the other devices have the other cores.
        sharing = getattr(getattr(module.axis_context, "mesh", None), "local_devices", [None])
        return InVectors(program, max(count_cores() // len(sharing), 1))

    possible = most and ours and alone and not module.lowering_parameters.for_export
    kernel = _attempt(make) if possible else None
    run = loop if kernel is None else partial(_by_kernel, loop, kernel)
    return mlir.lower_fun(lambda *given: run(*given), multiple_results=True)(context, *operands)


def _cpus() -> list[Any]:
    return jax.local_devices(backend="cpu")


def _by_kernel(loop: _Loop, kernel: Kernel, *operands: Any) -> list[Any]:
    batch, program = loop.batch(operands), kernel.program
    runs, aligned = math.prod(batch), loop.batched(lambda *each: each)(*operands)
    flat = [x.reshape(runs, *x.shape[len(batch) :]) for x in aligned]
    zeros = [jnp.zeros((runs, *x.nodes.shape), x.dtype) for x in program.operands[len(flat) :]]
    *results, escaped = kernel(flat + zeros, loop.epochs)
    if program.may_change(program.results[-1]):
        results = _redo(loop, flat, results, escaped)
    return [x.reshape((*batch, *x.shape[1:])) for x in results]


def _redo(loop: _Loop, operands: list[Any], results: list[Any], escaped: Any) -> list[Any]:
    """The runs that took a branch which the kernel lacks, by the scan. The others stay."""
    runs, group = len(escaped), dataclasses.replace(loop, axes=((0,) * len(operands),))

    def redo_some(carry: Any) -> Any:
        results, left = carry
        (some,) = jnp.nonzero(left, size=-(-runs // _GROUPS), fill_value=runs)
        # Spare places repeat the first of them, and are dropped.
        found = group(*(x[jnp.where(some < runs, some, some[0])] for x in operands))
        pairs = zip(results, found, strict=True)
        return [x.at[some].set(new, mode="drop") for x, new in pairs], left.at[some].set(False)

    return jax.lax.while_loop(lambda carry: carry[1].any(), redo_some, (results, escaped))[0]


def _by_the_scan(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def of_moving(some: dict[int, Any]) -> list[Any]:
        return function(*(some.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _differentiated(primals: Any, tangents: Any, *, loop: _Loop) -> Any:
    most = loop.most(primals, loop.likely_on_cpu, _GRADIENT)
    first_order = isinstance(loop.one, Forward)
    if not (first_order and most and _attempt(partial(loop.write, most, loop.likely_on_cpu))):
        return _by_the_scan(loop, primals, tangents)
    if warp.find_obstacle():
        return _by_the_scan(loop, primals, tangents)
    loop = dataclasses.replace(loop, limit=most)
    results = _loop_p.bind(*primals, loop=loop)
    moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero))
    floats = [k for k, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.floating)]
    of_floats = dataclasses.replace(loop, used=tuple(loop.used[k] for k in floats))
    changes = (tangents[i] for i in moving)
    found = _tangent_p.bind(*primals, *changes, loop=of_floats, moving=moving)
    zeros = {k: ad.Zero(jax.typeof(x).to_tangent_aval()) for k, x in enumerate(results)}
    return results, list((zeros | dict(zip(floats, found, strict=True))).values())


def _tangents(*operands: Any, loop: _Loop, moving: tuple[int, ...]) -> list[Any]:
    """From the loop's operands and the tangents of the `moving` ones, to those of its results."""
    primals, changes = operands[: -len(moving)], operands[-len(moving) :]
    zeros = {i: ad.Zero(jax.typeof(x).to_tangent_aval()) for i, x in enumerate(primals)}
    return _by_the_scan(loop, primals, (zeros | dict(zip(moving, changes, strict=True))).values())[
        1
    ]


def _transposed(cotangents: Any, *operands: Any, loop: _Loop, moving: tuple[int, ...]) -> list[Any]:
    assert isinstance(loop.one, Forward)
    primals, changes = operands[: -len(moving)], operands[-len(moving) :]
    pairs = zip(loop.used, cotangents, strict=True)
    if not (given := {i: x for i, x in pairs if not isinstance(x, ad.Zero)}):
        return [None] * len(operands)
    pullback = promoting(trace_pullback)(loop.one.step, list(given))
    linear = (i for i, x in zip(moving, changes, strict=True) if ad.is_undefined_primal(x))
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


def _transposed_back(cotangents: Any, *operands: Any, loop: _Loop) -> list[Any]:
    """The pass back is linear in its cotangents, and the scan gives its transpose."""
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


def _tangent_shapes(*operands: Any, loop: _Loop, moving: tuple[int, ...]) -> list[Any]:
    return _shapes(*operands[: -len(moving)], loop=loop)


def _batched_tangents(operands: Any, in_axes: Any, **params: Any) -> Any:
    found = jax.vmap(partial(_tangents, **params), tuple(in_axes))(*operands)
    return found, [0] * len(found)


_loop_p = Primitive("tsjax_loop")
_loop_p.multiple_results = True
_loop_p.def_impl(lambda *operands, loop: loop(*operands))
_loop_p.def_abstract_eval(_shapes)
batching.primitive_batchers[_loop_p] = _batched
ad.primitive_jvps[_loop_p] = _differentiated
ad.primitive_transposes[_loop_p] = _transposed_back
partial_eval.dce_rules[_loop_p] = _without_unused
mlir.register_lowering(_loop_p, _lowered)

_tangent_p = Primitive("tsjax_tangent")
_tangent_p.multiple_results = True
_tangent_p.def_impl(_tangents)
_tangent_p.def_abstract_eval(_tangent_shapes)
batching.primitive_batchers[_tangent_p] = _batched_tangents
ad.primitive_jvps[_tangent_p] = lambda *both, **p: _by_the_scan(partial(_tangents, **p), *both)
ad.primitive_transposes[_tangent_p] = _transposed
mlir.register_lowering(_tangent_p, mlir.lower_fun(_tangents, multiple_results=True))
