"""The error of time at a horizon of `m` steps, with the rate taken from the `c` steps before.

x(t + m) − x(t) − (m/c) (x(t) − x(t − c))
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import namespace


def holdover_variance(phase: Any, m: Any, c: int, segment: Any = None) -> tuple[Any, Any]:
    """Its mean square and its count of terms, on NumPy or JAX arrays. Only the three readings of a
    term must be there, with one value of `segment`."""
    xp = namespace(phase)
    present, epoch = xp.isfinite(phase), xp.arange(len(phase))
    now = xp.where(present, phase, 0)
    share = xp.asarray(m / c, phase.dtype)
    errors = xp.roll(now, -m) - now - share * (now - xp.roll(now, c))
    valid = present & xp.roll(present, -m) & xp.roll(present, c)
    valid &= (m > 0) & (epoch >= c) & (epoch + m < len(phase))
    if segment is not None:
        valid &= xp.roll(segment, -m) == xp.roll(segment, c)
    number = valid.sum()
    mean = xp.sum(xp.where(valid, errors, 0) ** 2) / xp.maximum(number, 1)
    return xp.where(number > 0, mean, np.nan).astype(phase.dtype), number


def holdover_gain(frequency: Array, m: Array, c: int) -> Float[Array, "..."]:
    """The squared response to a phase that swings at `frequency`, in cycles a step."""
    ahead, back = jnp.pi * frequency * m, jnp.pi * frequency * c
    real = 2 * jnp.sin(ahead) ** 2 + 2 * m / c * jnp.sin(back) ** 2
    return real**2 + (jnp.sin(2 * ahead) - m / c * jnp.sin(2 * back)) ** 2


def holdover_freedom(c: int, m: int, alpha: int, terms: int) -> float:
    """The degrees of freedom of the mean square, under noise whose spectrum goes as f^α."""
    if terms == 0:
        return np.nan
    taps = {-c: m / c, 0: -1 - m / c, m: 1}
    # Terms that do not overlap are as good as independent.
    lags = np.arange(min(terms, m + c + 1), dtype=float)
    covariance = np.zeros_like(lags)
    for (time, tap), (other_time, other_tap) in itertools.product(taps.items(), repeat=2):
        covariance += tap * other_tap * _autocovariance(np.abs(lags + time - other_time), alpha)
    shared = 2 * np.sum((1 - lags / terms) * (covariance / covariance[0]) ** 2) - 1
    return max(float(terms / shared), 1.0)


def _autocovariance(lag: Float[np.ndarray, " lags"], alpha: int) -> Float[np.ndarray, " lags"]:
    """Of the phase, generalised, and but for a factor."""
    power = (lag > 0) * lag ** max(1 - alpha, 0)
    return power * (np.log(4 * np.maximum(lag, 1)) + np.euler_gamma) if alpha % 2 else power
