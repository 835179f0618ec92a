"""Periodic terms of phase: for each clock, the harmonics of one period."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._checks import Numbers, floats, non_negative, numpy_for


def checked_amplitudes(amplitudes: Numbers) -> Float[Array, "..."]:
    """With an axis of harmonics. One row, like one number, is for all clocks."""
    given = non_negative("amplitudes", amplitudes)
    if given.ndim > 2 or not given.size:
        raise ValueError(
            f"`amplitudes` must have shape (clocks, harmonics), not {given.shape}. "
            "Use jax.vmap for a batch of ensembles."
        )
    return (
        given if given.ndim == 2 else floats("amplitudes", numpy_for(given).reshape(given, (-1, 1)))
    )


def line_frequencies(period: Any, amplitudes: Any) -> Any:
    """Of each harmonic of each clock, in cycles for each unit of `period`."""
    return np.arange(1, amplitudes.shape[-1] + 1, dtype=amplitudes.dtype) / period[..., None]


def line_power(period: Any, amplitudes: Any, time: Any, order: int, unit: Any = 1.0) -> Any:
    """The mean square of the `order`-th differences over `time`, in `unit`, of all harmonics."""
    xp = np if isinstance(period, np.ndarray) else jnp
    time, unit = (xp.asarray(x)[..., None] for x in (time, unit))
    gain = (2 * xp.sin(np.pi * line_frequencies(period, amplitudes) * time)) ** order
    return xp.sum((amplitudes / unit * gain) ** 2, axis=-1) / 2


def draw_lines(
    key: PRNGKeyArray, period: Array, amplitudes: Array, epochs: int
) -> Float[Array, "clocks epochs"]:
    """The phase at each epoch, for a `period` in steps. Each harmonic starts at a random angle."""
    start = jax.random.uniform(key, amplitudes.shape, jnp.float32).astype(amplitudes.dtype)
    cycles = line_frequencies(period, amplitudes)[..., None] * jnp.arange(epochs, dtype=start.dtype)
    return jnp.sum(
        amplitudes[..., None] * jnp.sin(2 * jnp.pi * (cycles + start[..., None])), axis=1
    )
