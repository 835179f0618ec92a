"""Routes that suit the device that the code is lowered for."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.extend.core

_T = TypeVar("_T")

# Whether what is being traced will run on a CPU; `None` while that is open.
on_cpu = jax.make_user_context(None)


def by_platform(cpu: Callable[..., _T], elsewhere: Callable[..., _T], *arguments: Any) -> _T:
    """Both routes are traced only where the device is not yet known, and only at the outermost
    choice."""
    if on_cpu.value is not None:
        return (cpu if on_cpu.value else elsewhere)(*arguments)

    def knowing(answer: bool, route: Callable[..., _T]) -> _T:
        with on_cpu(answer):
            return route(*arguments)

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
