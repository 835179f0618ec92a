"""How the library's functions are traced and compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from tsjax._platform import is_eager, on_cpu, runs_on_cpu

_F = TypeVar("_F", bound=Callable[..., Any])


class _Options(dict[str, Any]):
    """Equinox needs the options of `jit` to be hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def _for_cpu(hot: bool) -> dict[str, Any]:
    """In JAX 0.10, the older code generator compiles in half the time, and the newer vectorises
    better. A library that takes small sums hinders both, and `as_one_kernel` cannot call one. An
    option that a release lacks is an error."""
    library = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT" if hot else ""
    options = _Options(
        xla_cpu_use_fusion_emitters=hot,
        xla_cpu_experimental_ynn_fusion_type=library,
        # Each part has a cost of its own, which only a free core hides.
        xla_cpu_parallel_codegen_split_count=min(2 * (os.cpu_count() or 1), 32),
    )
    return {"compiler_options": options} if jax.__version_info__[:2] == (0, 10) else {}


def promoting(function: _F) -> _F:
    """Let `function` broadcast and mix masks with floats as NumPy does, like the equations,
    even in a program that has turned on JAX's strict promotion for its own code."""

    @functools.wraps(function)
    def promoted(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return promoted  # type: ignore[return-value]


def compiled(function: _F, *, hot: bool = False) -> _F:
    """`eqx.filter_jit`, with NumPy's promotion. An eager call knows its device.

    `hot` code runs long enough to be worth a slower compilation.
    """
    plain, for_cpu = eqx.filter_jit(function), eqx.filter_jit(function, **_for_cpu(hot))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not is_eager():
            return plain(*args, **kwargs)
        with on_cpu(cpu := runs_on_cpu((args, kwargs))):
            return (for_cpu if cpu else plain)(*args, **kwargs)

    return promoting(call)  # type: ignore[return-value]
