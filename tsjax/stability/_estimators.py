"""The variances of the Allan family, for one series, in units of one step."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tsjax._arrays import integrate

_FOLD, _WIDTH = 8, 1024


class Estimator(NamedTuple):
    """One member of the family, by the definitions of NIST SP 1065."""

    title: str
    order: int = 2
    overlapping: bool = True
    modified: bool = False
    total: bool = False

    def longest(self, epochs: int, terms: int = 1) -> int:
        """The largest averaging factor that leaves `terms` terms."""
        if self.modified:
            return (epochs + 1 - terms) // 3
        if self.overlapping:
            return (epochs - terms) // self.order
        return (epochs - 1) // (self.order + terms - 1)


ESTIMATORS = {
    "adev": Estimator("Allan deviation", overlapping=False),
    "oadev": Estimator("Overlapping Allan deviation"),
    "mdev": Estimator("Modified Allan deviation", modified=True),
    "tdev": Estimator("Time deviation", modified=True),
    "hdev": Estimator("Hadamard deviation", order=3, overlapping=False),
    "ohdev": Estimator("Overlapping Hadamard deviation", order=3),
    "totdev": Estimator("Total deviation", total=True),
}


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
        phase = jnp.where(jnp.isnan(phase).any(), jnp.nan, jnp.concatenate([before, phase, after]))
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

    squares, numbers = jax.lax.map(at, jnp.array(factors))
    return squares / _norm(estimator.order, factors).astype(squares.dtype), numbers


def complete_variances(
    phase: Float[Array, " epochs"], factors: tuple[int, ...], order: int = 2
) -> Float[Array, " taus"]:
    """Overlapping Allan (`order=2`) or Hadamard variances of a series with no gap, fast."""

    # A loss has few τ, and its gradient would pay for every fold.
    on_cpu = jax.default_backend() == "cpu"
    fold = _FOLD if len(factors) > 3 else 1

    def mean_square(m: int) -> Array:
        def squares(start: Array | int, size: int) -> Array:
            piece = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
            terms = [piece(phase, start + k * m, size) for k in range(order + 1)]
            for _ in range(order):
                terms = [later - earlier for earlier, later in itertools.pairwise(terms)]
            return terms[0] ** 2

        # XLA sums slowly on a CPU but adds vectors fast, so fold the series before summing.
        def folded(start: Array | int, size: int) -> Array:
            return functools.reduce(jnp.add, (squares(start + k * size, size) for k in range(fold)))

        number, chunk = len(phase) - order * m, fold * _WIDTH
        loops = number // chunk if fold > 1 and len(phase) > 2 * chunk and on_cpu else 0
        size = (number - loops * chunk) // fold
        done = loops * chunk + fold * size
        total = jnp.sum(folded(loops * chunk, size)) + jnp.sum(squares(done, number - done))
        if loops:
            start = jnp.zeros(_WIDTH, phase.dtype)
            sums = jax.lax.fori_loop(0, loops, lambda i, s: s + folded(i * chunk, _WIDTH), start)
            total += jnp.sum(sums)
        return total / number

    return jnp.stack([mean_square(m) for m in factors]) / _norm(order, factors).astype(phase.dtype)


def _window(x: Float[Array, " epochs"], m: Array) -> Float[Array, " epochs"]:
    """The sum of `m` values from each epoch on."""
    before = integrate(x) - x
    return jnp.roll(before, -m) - before


def _norm(order: int, factors: tuple[int, ...] | Array) -> Float[Array, " taus"]:
    return math.factorial(order) * jnp.array(factors, dtype=float) ** 2
