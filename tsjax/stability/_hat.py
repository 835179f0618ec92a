"""The N-cornered hat: each clock's own variance, from differences alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import own_breaks
from tsjax._base.checks import Numbers, floats, numpy_for
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.stability._deviations import deviation
from tsjax.stability._trend import second_differences

_FEWEST_TERMS = 6


class Hat(eqx.Module):
    """Variances by clock. One that is poorly determined can be negative, and is left so."""

    tau: Float[Array, " taus"]
    variance: Float[Array, "taus clocks"]

    @property
    def negative(self) -> Bool[Array, "taus clocks"]:
        return self.variance < 0

    @property
    def value(self) -> Float[Array, "taus clocks"]:
        """The deviations, with NaN where the variance is negative."""
        return jnp.sqrt(self.variance)


@promoting
def cornered_hat(
    readings: Numbers,
    dt: Numbers,
    taus: Numbers | None = None,
    *,
    kind: str = "oadev",
    calibration: Numbers | None = None,
    breaks: Numbers | None = None,
) -> Hat:
    """Separate the variances of three or more independent clocks, given as `(epochs, clocks)`.

    No term spans one of a clock's `breaks`, but for a change of reference, which cancels.

    Returns:
        Each clock's variance and deviation at each τ.

    Raises:
        InputError: there are fewer than three clocks.
    """
    readings = floats("readings", readings)
    cuts = own_breaks(breaks, readings) if readings.ndim == 2 else None
    return solve_hat(readings, dt, taus, kind, cuts, calibration)


def solve_hat(
    readings: Any,
    dt: Numbers,
    taus: Numbers | None,
    kind: str,
    breaks: Any,
    calibration: Numbers | None = None,
) -> Hat:
    if kind == "mtie":
        raise InputError("A cornered hat separates variances, and mtie is none.")
    if readings.ndim != 2 or readings.shape[1] < 3:
        raise InputError(
            f"A cornered hat needs readings of shape (epochs, clocks) with three clocks or more, "
            f"not {readings.shape}."
        )
    readings, size = numpy_for(readings).asarray(readings), readings.shape[1]
    first, second = np.triu_indices(size, 1)
    either = None if breaks is None else breaks[:, first] | breaks[:, second]
    apart = readings[:, first] - readings[:, second]
    pairs = deviation(kind, apart, dt, taus, breaks=either, calibration=calibration)
    return Hat(pairs.tau, _separate_pairs(pairs.value, size))


@compiled
def _separate_pairs(pairs: Float[Array, "taus pairs"], size: int) -> Float[Array, "taus clocks"]:
    first, second = np.triu_indices(size, 1)
    table = jnp.zeros((len(pairs), size, size)).at[:, first, second].set(pairs**2)
    return jax.vmap(separate)(table + table.mT)


@compiled
def separate(pairs: Float[Array, "clocks clocks"]) -> Float[Array, " clocks"]:
    """Solve `pairs[i, j] = v[i] + v[j]` by least squares, each pair to its relative error.

    Unweighted, one very noisy clock would drown all the others. Pairs that are NaN are left out.
    """
    known = pairs > 0
    unit = jax.lax.stop_gradient(jnp.min(jnp.where(known, pairs, jnp.inf)))
    weights = jnp.where(known, unit / jnp.where(known, pairs, unit), 0)
    normal = weights**2 + jnp.diag(jnp.sum(weights**2, axis=1))
    alone = jnp.diag(normal) == 0
    scale = jnp.where(alone, 1, jnp.diag(normal)) ** -0.5
    balanced = normal * jnp.outer(scale, scale) + jnp.diag(alone)
    with jax.default_matmul_precision("highest"):
        variance = unit * scale * (jnp.linalg.pinv(balanced) @ (scale * weights.sum(axis=1)))
    return jnp.where(alone, jnp.nan, variance)


def typical_square(terms: Float[np.ndarray, "terms series"]) -> Float[np.ndarray, " series"]:
    """The mean square about the median, without what lies far out. NaN for too few terms."""
    if len(terms) < _FEWEST_TERMS:
        return np.full(terms.shape[1], np.nan)
    number = np.isfinite(terms).sum(axis=0)

    def quantile(x: np.ndarray, q: float) -> np.ndarray:
        return np.take_along_axis(np.sort(x, axis=0), (q * number).astype(int)[None], axis=0)

    squares = (terms - quantile(terms, 0.5)) ** 2
    # Coarse readings can be mostly equal, and then nothing counts as far out.
    limit = 16 * quantile(squares, 0.75)
    kept = squares <= np.where(limit > 0, limit, np.inf)
    mean = np.where(kept, squares, 0).sum(axis=0) / np.maximum(kept.sum(axis=0), 1)
    return np.where(number >= _FEWEST_TERMS, mean, np.nan)


def member_reference(readings: Float[np.ndarray, "epochs clocks"]) -> list[int]:
    """The clocks that look steadier against the reference than an outside one would allow.

    With an outside reference, the errors of two clocks share its noise and so cannot be
    anticorrelated; and no clock is silent for a good part of the record.
    """
    terms = second_differences(readings, 1)
    known, loud = np.isfinite(terms), typical_square(terms)
    if not (loud > 0).any():
        return []
    others = np.quantile(loud[loud > 0], 0.25)
    silent = np.sum(terms**2 < 1e-6 * others, axis=0) > 0.2 * known.sum(axis=0)
    if silent.any():
        return np.flatnonzero(silent).tolist()
    best = np.argsort(loud)[:2]
    both = terms[known[:, best].all(axis=1)][:, best]
    shared = np.mean(np.sign(both[:, 0]) * np.sign(both[:, 1])) if len(both) else 0
    return sorted(best.tolist()) if shared < -4 / np.sqrt(max(len(both), 1)) - 0.05 else []
