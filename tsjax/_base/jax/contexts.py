"""What the library knows while it traces, such as the device.

`jax.make_user_context` does not serve. A new one makes JAX forget all its traces, and tsjax is
often first loaded within a user's. `compiled` keys its traces by these values itself.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")


class Context:
    """A `value`, which a `with` block sets."""

    def __init__(self, name: str, default: Any) -> None:
        self._variable = contextvars.ContextVar(name, default=default)

    @property
    def value(self) -> Any:
        return self._variable.get()

    @contextlib.contextmanager
    def __call__(self, value: Any) -> Iterator[None]:
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)


# Whether what is being traced will run on a CPU; `None` while that is open.
on_cpu = Context("on_cpu", None)
# The axes of a `shard_map` over which the arguments of the present call vary.
varying_axes = Context("varying_axes", frozenset())
# The most operations that a loop may have to become a kernel; `None` leaves that to its batch.
kernel_limit = Context("kernel_limit", None)


def read_contexts() -> tuple[Any, ...]:
    return on_cpu.value, varying_axes.value, kernel_limit.value


def call_outside_traces(function: Callable[[], _T]) -> _T:
    """At once, whatever is being traced and under whichever mesh. Both belong to a thread."""
    float64 = jax.config.values["jax_enable_x64"]

    def call() -> _T:
        with jax.enable_x64(float64):
            return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()
