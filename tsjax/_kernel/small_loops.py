"""A loop of small steps as one CPU kernel, which is ten times as fast as a call for each operation.

JAX 0.10 does that only for the tiniest loops, unless a flag is set for the whole process. This
marks a loop as XLA's own pass would. Later releases need no help.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params

from tsjax._base.jax import meshes
from tsjax._base.jax.contexts import on_cpu

_T = TypeVar("_T")
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# With more clocks, the kernel takes longer to compile than it saves.
_CLOCKS = 8
# A kernel cannot call a library, as LAPACK's routines, a sort or an FFT do. These call none.
_PLAIN = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "rem", "round"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "sin", "cos", "tanh"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"),
    *("reshape", "squeeze", "transpose", "broadcast_in_dim", "concatenate", "stack", "split"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "pad"),
    *("dot_general", "iota", "convert_element_type", "complex", "conj", "real", "stop_gradient"),
    *("jit", "scan", "while", "cond", "remat2", "custom_jvp_call", "custom_vmap_call"),
    *("platform_index", "unvmap_any", "log1p", "logistic", "floor", "rev", "unstack", "reshard"),
}


def as_one_kernel(loop: Callable[[], _T], clocks: int) -> _T:
    """`loop()`, within a `compiled` function that was called eagerly."""
    meshed = meshes.in_the_types()
    if meshed or not on_cpu.value or clocks > _CLOCKS or jax.__version_info__[:2] != (0, 10):
        return loop()
    program, shapes = jax.make_jaxpr(loop, return_shape=True)()
    run, layout = jaxpr_as_fun(program), jax.tree.structure(shapes)
    if not _is_plain(program.jaxpr):
        return jax.tree.unflatten(layout, run())

    @jax.jit
    def kernel() -> Any:
        with set_xla_metadata(**dict.fromkeys(_MARK)):
            # XLA aborts on an operand that the kernel turns out not to use, so each is a result.
            return run(), [x for x in program.consts if isinstance(x, jax.core.Tracer)]

    with set_xla_metadata(**_MARK):
        results = kernel()
    return jax.tree.unflatten(layout, jax.lax.optimization_barrier(results)[0])


def _is_plain(jaxpr: Jaxpr) -> bool:
    """Whether it holds only operations that such a kernel is known to take."""
    return all(
        operation.primitive.name in _PLAIN
        and all(map(_is_plain, jaxprs_in_params(operation.params)))
        for operation in jaxpr.eqns
    )
