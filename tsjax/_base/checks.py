"""Checks on arguments: an error for a concrete value, NaN for a traced one."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tsjax._base.errors import InputError

Numbers: TypeAlias = ArrayLike | Sequence[Any]

FLOAT64 = 'jax.config.update("jax_enable_x64", True)'


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def floats(name: str, value: Any) -> Float[Array, "..."]:
    """`value` as an array of floats, of its own precision if it has one."""
    try:
        if isinstance(value, jax.Array) or is_traced(value):
            array = jnp.asarray(value)
        else:
            array = constant(_host(value, None if hasattr(value, "dtype") else float))
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be an array of numbers, not {value!r:.80}.") from None
    if np.ma.is_masked(value):
        array = jnp.where(np.ma.getmaskarray(value), jnp.nan, array)
    if jnp.iscomplexobj(array):
        raise InputError(f"`{name}` must be real, not {array.dtype}.")
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


def _host(value: Any, dtype: Any = float) -> np.ndarray:
    # NumPy would drop the unit of a timedelta or of a Quantity, and keep the bare number.
    has_unit = type(value).__name__ == "Quantity" or np.asarray(value).dtype.kind in "mM"
    if value is None or isinstance(value, str) or has_unit:
        raise TypeError
    return np.asarray(value, dtype=dtype)


def _check(name: str, value: Any, holds: Callable[[Any], Any], rule: str) -> Array:
    if is_traced(value):
        array = floats(name, value).astype(float)
        return jnp.where(jnp.isfinite(array) & holds(array), array, jnp.nan)
    try:
        host = _host(value)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be {rule}, not {value!r:.80}.") from None
    wrong = ~(np.isfinite(host) & holds(host))
    if wrong.any():
        raise InputError(f"`{name}` must be {rule}, but holds {host[wrong].flat[0]}.")
    lost = (host != 0) & (np.abs(host) < jnp.finfo(jnp.result_type(float)).tiny)
    if lost.any():
        raise InputError(
            f"`{name}` holds {host[lost].flat[0]}, which is too small for "
            f"{jnp.result_type(float)}. Turn on float64 with {FLOAT64}."
        )
    return constant(host)


def constant(host: np.ndarray) -> Array:
    """A concrete array, even inside `jit`, with nothing compiled to make it."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(host)


def finite(name: str, value: Any) -> Float[Array, "..."]:
    return _check(name, value, lambda x: x == x, "a finite number")


def non_negative(name: str, value: Any) -> Float[Array, "..."]:
    return _check(name, value, lambda x: x >= 0, "finite, and zero or positive")


def positive(name: str, value: Any) -> Float[Array, "..."]:
    return _check(name, value, lambda x: x > 0, "finite and positive")


def duration(name: str, value: Any) -> Float[Array, ""]:
    seconds = _check(name, value, lambda x: x > 0, "a positive number of seconds")
    if seconds.ndim:
        raise InputError(
            f"`{name}` must be one number, but has shape {seconds.shape}. "
            "Use jax.vmap for a batch of them."
        )
    return seconds


def static_duration(name: str, value: Any) -> float:
    """A duration that decides the shape of an array, and so cannot be traced."""
    if is_traced(value):
        raise InputError(
            f"`{name}` decides array shapes here, so it cannot be traced. "
            "Pass a plain float: close over it, or use eqx.filter_jit."
        )
    duration(name, value)
    return float(value)


def count(name: str, value: Any, least: int) -> int:
    try:
        whole = operator.index(value)
    except TypeError:
        raise InputError(f"`{name}` must be a whole number, not {value!r}.") from None
    if whole < least:
        raise InputError(f"`{name}` must be at least {least}, not {whole}.")
    return whole


def instance(name: str, value: object, kind: type, *, optional: bool = False) -> None:
    if not (isinstance(value, kind) or (optional and value is None)):
        raise InputError(f"`{name}` must be a tsjax.{kind.__name__}, not {value!r:.60}.")


def no_infinity(name: str, value: Float[Array, "..."]) -> None:
    if not is_traced(value) and (infinite := np.isinf(np.asarray(value))).any():
        raise InputError(
            f"`{name}` is infinite at index {np.argwhere(infinite)[0].tolist()}. "
            "Mark a missing value with NaN."
        )


def check_digits(name: str, value: Array, enough: Bool[Array, "..."]) -> Array:
    """`value`, unless float32 has not `enough` digits for it."""
    if is_traced(enough):
        return jnp.where(enough, value, jnp.nan)
    if not np.all(np.asarray(enough)):
        raise InputError(
            f"float32 cannot hold both the size and the detail of {name}. "
            f"Use float64 arrays, after {FLOAT64}."
        )
    return value


def numpy_for(tree: Any) -> Any:
    """NumPy for concrete values, which it handles without compiling anything, else `jax.numpy`."""
    return jnp if is_traced(tree) else np


def check_breaks(breaks: Any, shape: tuple[int, ...]) -> Any:
    """At the shape of the series, or `None` if there are none."""
    if breaks is None:
        return None
    xp = numpy_for(breaks)
    given = xp.asarray(breaks)
    if given.dtype != bool or not given.ndim or given.shape != shape[: given.ndim]:
        raise InputError(
            f"`breaks` must be booleans of shape {shape} or ({shape[0]},), true where the phase "
            f"does not continue from the epoch before, not {given.dtype} of shape {given.shape}."
        )
    whole = xp.broadcast_to(given.reshape(given.shape + (1,) * (len(shape) - given.ndim)), shape)
    return whole if is_traced(given) or given.any() else None
