"""Noise that clocks share: its covariance, the best weights under it, and models without it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, inverse_weights, root
from tsjax._base.whitening import whitening
from tsjax.clocks._model import Clocks, has_term, or_zero, share_out, with_terms
from tsjax.clocks._terms import NOISE
from tsjax.clocks._variances import against_mean, zeros_for


class Covariance(NamedTuple):
    """`diag(own) + G diag(shared) Gᵀ`, for the coupling G. Independent clocks have only `own`."""

    own: Float[Array, "*any clocks"]
    shared: Float[Array, "*any sources"] | None = None
    coupling: Float[Array, "clocks sources"] | None = None

    def matrix(self) -> Float[Array, "*any clocks clocks"]:
        own = self.own[..., None] * jnp.eye(self.own.shape[-1], dtype=self.own.dtype)
        if self.shared is None or self.coupling is None:
            return own
        return own + self.shared[..., None, :] * self.coupling @ self.coupling.T

    def times(self, rows: Float[Array, "rows clocks"]) -> Float[Array, "rows clocks"]:
        """`rows @ matrix()`"""
        if self.shared is None or self.coupling is None:
            return rows * self.own
        return rows * self.own + rows @ self.coupling * self.shared @ self.coupling.T

    def of_mean(self, weights: Float[Array, " clocks"]) -> Float[Array, "*any"]:
        """The variance of a weighted sum of the clocks."""
        own = jnp.sum(weights**2 * self.own, axis=-1)
        if self.shared is None or self.coupling is None:
            return own
        return own + jnp.sum((weights @ self.coupling) ** 2 * self.shared, axis=-1)

    def against_mean(self, weights: Float[Array, " clocks"]) -> Float[Array, "*any clocks"]:
        """The variance of each clock minus a weighted mean that may hold it."""
        own = against_mean(self.own, weights)
        if self.shared is None or self.coupling is None:
            return own
        return own + self.shared @ ((self.coupling - weights @ self.coupling) ** 2).T

    def best_weights(self, among: Bool[Array, " clocks"] | bool = True) -> Float[Array, " clocks"]:
        """`∝ Q⁻¹ 1`, by Woodbury's identity, so at a cost that is linear in the clocks.

        They start from the weights of independent clocks, and move away from each source as far as
        that pays. They may be negative.
        """
        if self.shared is None or self.coupling is None:
            return inverse_weights(self.own, among)
        # A clock that has only shared noise must not leave the others out of the start.
        least = float(jnp.finfo(self.own.dtype).eps) ** 0.5 * (self.coupling**2 @ self.shared)
        own = jnp.maximum(self.own, least)
        start = inverse_weights(own, among)
        coupling = self.coupling * root(divide(self.shared, start**2 @ own))
        in_mean = start @ coupling
        apart = coupling - in_mean
        whiten = whitening(jnp.eye(len(in_mean), dtype=own.dtype) + apart.T * start @ apart)
        weights = start * (1 - apart @ (whiten.T @ (whiten @ in_mean)))
        # They must sum to one to every digit, or the reference would leak in.
        return divide(weights, weights.sum())

    def least_variance(self, among: Bool[Array, " clocks"] | bool = True) -> Float[Array, ""]:
        """`1 / (1ᵀ Q⁻¹ 1)`"""
        return self.of_mean(self.best_weights(among))

    def map(self, function: Callable[["Covariance"], Array]) -> Array:
        """`function` of each covariance along the leading axis."""

        def of_one(own: Array, shared: Array | None) -> Array:
            return function(Covariance(own, shared, self.coupling))

        return jax.vmap(of_one)(self.own, self.shared)


def build_covariance(clocks: Clocks, variance: Callable[[Clocks], Any]) -> Covariance:
    """From the function that gives a `variance` for each of some independent clocks."""

    def for_each(model: Clocks) -> Array:
        found = variance(model)
        return found if jnp.ndim(found) else found + zeros_for(model)

    if clocks.shared is None:
        return Covariance(for_each(clocks))
    own = with_terms(clocks, shared=None, coupling=None)
    return Covariance(for_each(own), for_each(clocks.shared), clocks.coupling)


def as_independent(clocks: Clocks) -> Clocks:
    """Each clock with what it shares as noise of its own. Of its periodic terms, it keeps those of
    the strongest origin."""
    if (shared := clocks.shared) is None:
        return clocks

    def total(term: str, power: int = 1) -> Array:
        own, theirs = (or_zero(getattr(part, term)) ** power for part in (clocks, shared))
        return own + share_out(clocks, theirs)

    terms = {term: total(term) for term in NOISE if has_term(clocks, term)}
    if has_term(clocks, "drift_error"):
        terms["drift_error"] = root(total("drift_error", 2))
    if shared.period is not None:
        terms["period"], terms["amplitudes"] = _strongest_lines(clocks)
    return with_terms(clocks, **terms, shared=None, coupling=None)


def bound_noise(clocks: Clocks) -> Clocks:
    """Independent clocks whose differences are at least as noisy, so that a test raises no false
    alarm.

    What a source has in every clock is in no difference. The rest is bounded by Cauchy and Schwarz:
    `(Σ a g)² ≤ Σ|g| · Σ a² |g|`.
    """
    if (coupling := clocks.coupling) is None:
        return clocks
    apart = jnp.abs(coupling - jnp.clip(0, coupling.min(axis=0), coupling.max(axis=0)))
    return as_independent(with_terms(clocks, coupling=root(apart * apart.sum(axis=0))))


def without_term(clocks: Clocks, term: str) -> Clocks:
    """In the clocks, and in their sources."""
    shared = None if clocks.shared is None else without_term(clocks.shared, term)
    return with_terms(clocks, **{term: None}, shared=shared)


def _strongest_lines(clocks: Clocks) -> tuple[Float[Array, " clocks"], Float[Array, "clocks n"]]:
    shared = clocks.shared
    assert shared is not None and shared.period is not None and shared.amplitudes is not None
    through = jnp.abs(or_zero(clocks.coupling))[..., None] * shared.amplitudes
    own = jnp.zeros_like(through[:, 0]) if clocks.amplitudes is None else clocks.amplitudes
    harmonics = max(own.shape[1], through.shape[2])
    padded = (
        jnp.pad(x, ((0, 0), (0, 0), (0, harmonics - x.shape[2]))) for x in (through, own[:, None])
    )
    amplitudes = jnp.concatenate(list(padded), axis=1)
    strongest = jnp.sum(amplitudes**2, axis=2).argmax(axis=1)
    period = shared.period.at[strongest].get(mode="clip")
    if clocks.period is not None:
        period = jnp.where(strongest == len(shared), clocks.period, period)
    return period, amplitudes[jnp.arange(len(strongest)), strongest]
