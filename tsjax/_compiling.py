"""How the library's functions are traced and compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

_F = TypeVar("_F", bound=Callable[..., Any])


def promoting(function: _F) -> _F:
    """Let `function` broadcast and mix masks with floats as NumPy does, like the equations,
    even in a program that has turned on JAX's strict promotion for its own code."""

    @functools.wraps(function)
    def promoted(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return promoted  # type: ignore[return-value]


def compiled(function: _F) -> _F:
    """`eqx.filter_jit`, with NumPy's promotion."""
    return promoting(eqx.filter_jit(function))  # type: ignore[return-value]
