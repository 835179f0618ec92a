"""How the library's functions are traced and compiled, and for which device."""

import functools
import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core

from tsjax._base.jax.contexts import on_cpu, read_contexts
from tsjax._base.jax.meshes import on_any_mesh, varying

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])


def by_platform(cpu: Callable[..., _T], elsewhere: Callable[..., _T], *arguments: Any) -> _T:
    """Both routes are traced only where the device is not yet known, and only at the outermost
    choice."""
    if on_cpu.value is not None:
        return (cpu if on_cpu.value else elsewhere)(*arguments)

    def knowing(answer: bool, route: Callable[..., _T]) -> _T:
        with on_cpu(answer):
            return varying(route)(*arguments)

    return jax.lax.platform_dependent(
        cpu=partial(knowing, True, cpu), default=partial(knowing, False, elsewhere)
    )


def each(function: Callable[[Any], _T], batch: Any) -> _T:
    """Map over axis 0: one item at a time on a CPU, to stay in its cache, else all at once."""
    return by_platform(partial(jax.lax.map, function), jax.vmap(function), batch)


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` surrounds the caller."""
    return type(jax.extend.core.find_top_trace(())).__name__ == "EvalTrace"


def runs_on_cpu(tree: Any) -> bool:
    """Where an eager call on these arguments runs."""
    placed = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    if (array := next(placed, None)) is not None:
        return next(iter(array.devices())).platform == "cpu"
    default = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return getattr(default, "platform", default) == "cpu"


class _Options(dict[str, Any]):
    """Equinox needs the options of `jit` to be hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def _for_cpu() -> dict[str, Any]:
    """In JAX 0.10, the older code generator compiles in half the time, and its code is about as
    fast. A library that takes small sums hinders it, and `as_one_kernel` cannot call one. An option
    that a release lacks is an error."""
    options = _Options(
        xla_cpu_use_fusion_emitters=False,
        xla_cpu_experimental_ynn_fusion_type="",
        # Each part has a cost of its own, which only a free core hides.
        xla_cpu_parallel_codegen_split_count=min(2 * (os.cpu_count() or 1), 32),
    )
    return {"compiler_options": options} if jax.__version_info__[:2] == (0, 10) else {}


def promoting(function: _F) -> _F:
    """Let `function` broadcast and mix masks with floats as NumPy does, like the equations,
    even in a program that has turned on JAX's strict promotion for its own code."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return call  # type: ignore[return-value]


def compiled(function: _F) -> _F:
    """`eqx.filter_jit`, with NumPy's promotion. An eager call knows its device."""

    def call_in(_contexts: Any, *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    call_in.__name__ = call_in.__qualname__ = function.__name__
    plain, for_cpu = eqx.filter_jit(call_in), eqx.filter_jit(call_in, **_for_cpu())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not is_eager():
            return plain(read_contexts(), *args, **kwargs)
        with on_cpu(cpu := runs_on_cpu((args, kwargs))):
            return (for_cpu if cpu else plain)(read_contexts(), *args, **kwargs)

    return promoting(on_any_mesh(call))  # type: ignore[return-value]
