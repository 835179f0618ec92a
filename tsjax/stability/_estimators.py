"""The variances of the Allan family, for one series, in units of one step.

`variances` defines them all. The other two are faster routes to the same values: for overlapping
terms in a compiled batch, and on the host, where nothing is compiled.
"""

import functools
import itertools
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import integrate
from tsjax._base.jax.compiling import by_platform, each
from tsjax.stability._kinds import Estimator

_FOLD, _FEW_TAUS = 8, 2


def variances(
    estimator: Estimator,
    phase: Float[Array, " epochs"],
    factors: tuple[int, ...] | Int[Array, " taus"],
    segment: Int[Array, " epochs"] | None = None,
) -> tuple[Float[Array, " taus"], Int[Array, " taus"]]:
    """Variances and counts of terms, in O(epochs) each.

    A term is skipped if it touches NaN, or if it spans two values of `segment`.
    """
    epochs = len(phase)
    if estimator.total:
        before, after = 2 * phase[0] - phase[:0:-1], 2 * phase[-1] - phase[-2::-1]
        # The estimator leans on both ends and has no form for gaps.
        broken = jnp.isnan(phase).any() | (segment is not None and segment[0] != segment[-1])
        phase = jnp.where(broken, jnp.nan, jnp.concatenate([before, phase, after]))
    index, present = jnp.arange(len(phase)), jnp.isfinite(phase)

    def at(m: Array) -> tuple[Array, Array]:
        terms, valid = jnp.where(present, phase, 0), present
        for _ in range(estimator.order):
            terms = jnp.roll(terms, -m) - terms
            valid &= jnp.roll(valid, -m) & (index + m < len(phase))
            if segment is not None and not estimator.total:
                valid &= jnp.roll(segment, -m) == segment
        if estimator.modified:
            terms = _window(jnp.where(valid, terms, 0), m) / m
            valid = (_window(valid.astype(terms.dtype), m) == m) & (index + m < epochs)
        if estimator.total:
            valid &= (index + m >= epochs) & (index + m < 2 * epochs - 2)
        if not estimator.overlapping:
            valid &= index % m == 0
        number = jnp.sum(valid, dtype=int)
        mean = jnp.sum(jnp.where(valid, terms, 0) ** 2) / jnp.maximum(number, 1).astype(terms.dtype)
        return jnp.where(number > 0, mean, jnp.nan), number

    squares, numbers = each(at, jnp.array(factors))
    return squares / _norm(estimator.order, factors).astype(squares.dtype), numbers


def overlapping_variances(
    phase: Float[Array, " epochs"],
    factors: tuple[int, ...] | Int[Array, " taus"],
    order: int = 2,
    gaps: bool = True,
) -> tuple[Float[Array, " taus"], Int[Array, " taus"]]:
    """`variances`, fast, for Allan's (`order=2`) or Hadamard's. Without `gaps`, NaN spreads."""
    epochs, steps = len(phase), jnp.array(factors, jnp.int32)
    if isinstance(factors, tuple) and len(factors) <= _FEW_TAUS:
        sums = (_sum_of_squares(phase, m, order, gaps) for m in factors)
        total, counted = map(jnp.stack, zip(*sums, strict=True))
    else:
        total, counted = _fold_sums(phase, factors, order, gaps)
    number = (counted if gaps else epochs - order * steps).astype(int)
    divisor = (jnp.maximum(number, 1) * _norm(order, factors)).astype(phase.dtype)
    return jnp.where(number > 0, total / divisor, jnp.nan), number


def _sum_of_squares(
    phase: Float[Array, " epochs"], m: int, order: int, gaps: bool
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """And the number of terms. It and its gradient compile far sooner than the folded sums."""
    terms = _difference(phase, m, order)
    valid = ~jnp.isnan(terms)
    return jnp.sum((jnp.where(valid, terms, 0) if gaps else terms) ** 2), valid.sum()


def _difference(phase: Any, m: int, order: int) -> Any:
    for _ in range(order):
        phase = phase[m:] - phase[:-m]
    return phase


def _fold_sums(
    phase: Float[Array, " epochs"], factors: tuple[int, ...] | Array, order: int, gaps: bool
) -> list[Array]:
    epochs, steps = len(phase), jnp.array(factors, jnp.int32)
    width = -(-epochs // _FOLD)
    reach = order * max(factors) if isinstance(factors, tuple) else epochs
    padded = jnp.pad(phase, (0, _FOLD * width - epochs + reach), constant_values=jnp.nan)

    def squares(m: Array, start: int, size: int) -> tuple[Array, Array]:
        piece = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        terms = [piece(padded, start + k * m, size) for k in range(order + 1)]
        for _ in range(order):
            terms = [later - earlier for earlier, later in itertools.pairwise(terms)]
        inside = jnp.arange(size, dtype=m.dtype) < epochs - order * m - start
        valid = ~jnp.isnan(terms[0]) if gaps else inside
        return jnp.where(valid, terms[0], 0) ** 2, valid.astype(jnp.int32)

    def sums(m: Array, fold: int) -> list[Array]:
        size = _FOLD * width // fold
        parts = zip(*(squares(m, k * size, size) for k in range(fold)), strict=True)
        return [jnp.sum(functools.reduce(jnp.add, part)) for part in parts]

    # XLA sums slowly on a CPU but adds vectors fast, so fold the series before summing.
    return by_platform(
        partial(jax.lax.map, partial(sums, fold=_FOLD)), jax.vmap(partial(sums, fold=1)), steps
    )


def _window(x: Float[Array, " epochs"], m: Array) -> Float[Array, " epochs"]:
    """The sum of `m` values from each epoch on."""
    before = integrate(x) - x
    return jnp.roll(before, -m) - before


def _norm(order: int, factors: tuple[int, ...] | Array) -> Float[Array, " taus"]:
    return math.factorial(order) * jnp.array(factors, dtype=float) ** 2


def host_variance(
    estimator: Estimator, phase: np.ndarray, m: int, segment: np.ndarray | None
) -> tuple[float, int]:
    """One of `variances`, in NumPy, which has nothing to compile."""
    if estimator.total:
        before, after = (
            2 * phase[0] - phase[m - 1 : 0 : -1],
            2 * phase[-1] - phase[-2 : -m - 1 : -1],
        )
        phase = np.concatenate([before, phase, after])
    terms = _difference(phase, m, estimator.order)
    if segment is not None:
        terms[segment[estimator.order * m :] != segment[: len(terms)]] = np.nan
    if estimator.modified:
        missing = np.isnan(terms)
        sums, gaps = (np.cumsum(np.r_[0, x]) for x in (np.where(missing, 0, terms), missing))
        terms = np.where(gaps[m:] == gaps[:-m], (sums[m:] - sums[:-m]) / m, np.nan)
    terms = terms if estimator.overlapping else terms[::m]
    if np.isnan(total := np.einsum("i,i", terms, terms)):
        terms = terms[~np.isnan(terms)]
        total = np.einsum("i,i", terms, terms)
    norm = math.factorial(estimator.order) * m**2
    return float(total / (norm * len(terms))) if len(terms) else np.nan, len(terms)
