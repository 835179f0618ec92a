"""The likelihood of a clock model, from the innovations of Kalman filters on the differences.

The parameters are four rows, with a column for each clock: white noise, random walk,
measurement noise and drift, in the units of one step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._compiling import compiled
from tsjax.algorithms import (
    Estimate,
    Pairs,
    common_covariance,
    greenhall,
    predict,
    process_noise,
    update,
    update_pairs,
    without_common,
)
from tsjax.clocks import Clocks
from tsjax.engine import Epoch, Guarded, inverse_weights, usable


class Scores(NamedTuple):
    """The log likelihood, its gradient and Fisher's information, for independent problems."""

    likelihood: Float[Array, " problems"]
    gradient: Float[Array, "problems parameters"]
    information: Float[Array, "problems parameters parameters"]


def _epoch(params: Float[Array, "4 clocks"], row: Guarded, index: Array) -> Epoch:
    wfm, rwfm, wpm, drift = params
    trend = drift * row.span * (index - row.span / 2)
    return Epoch(
        clocks=Clocks(wfm, rwfm, wpm=wpm),
        dt=jnp.ones(()),
        increments=jnp.where(row.linked, row.increments - trend, 0),
        expected=0 * wfm,
        rates=0 * wfm,
        span=row.span,
        age=row.age,
        read=row.read,
        linked=row.linked,
        usable=usable(row.read, row.linked, row.read, jnp.minimum(row.age, 1)),
        first=jnp.array(False),
        max_weight=None,
        # Here every clock that is measured is usable, which is all that `update` takes from this.
        complete=True,
    )


def _scores(terms: tuple[Array, Array], slopes: tuple[Array, Array]) -> Scores:
    """From independent innovations and their log variances, `(terms, problems)`, and the
    derivatives of both along a last axis."""
    (innovations, log_variance), (d_innovations, d_log) = terms, slopes
    spread = jnp.exp(log_variance / 2)
    z, dz = innovations / spread, d_innovations / spread[..., None]
    return Scores(
        -jnp.sum(log_variance + z**2, axis=0) / 2,
        jnp.sum((z**2 - 1)[..., None] * d_log / 2 - z[..., None] * dz, axis=0),
        jnp.einsum("kbi,kbj->bij", dz, dz) + jnp.einsum("kbi,kbj->bij", d_log, d_log) / 2,
    )


@compiled
def joint_scores(params: Float[Array, "4 clocks"], record: Guarded) -> Scores:
    """The exact likelihood of a few clocks, as one problem."""
    size = params.shape[1]
    steadiness = params[0] + params[1] / 3 + params[2]

    def innovations(flat: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        def step(estimate: Estimate, row: tuple[Guarded, Array]) -> tuple:
            epoch = _epoch(flat.reshape(params.shape), *row)
            weights = inverse_weights(steadiness, epoch.usable)
            estimate = predict(estimate, process_noise(epoch.clocks, 2), epoch)
            common = common_covariance(estimate.covariance, weights)
            estimate, mean, found = update(without_common(estimate, common), epoch, weights)
            # Clocks that were not read have moved with the provisional scale, not with this one.
            means = estimate.mean.at[0].add(jnp.where(epoch.read, 0, mean.advance))
            estimate = greenhall(estimate._replace(mean=means), weights)
            return estimate, (found.whitened * found.spread, 2 * jnp.log(found.spread))

        start = Estimate(jnp.zeros((2, size)), jnp.zeros((2, size, 2, size)))
        terms: Any
        _, terms = jax.lax.scan(step, start, (record, jnp.arange(len(record.read))))
        return (jax.tree.map(lambda x: x.reshape(-1, 1), terms),) * 2

    slopes, terms = jax.jacfwd(innovations, has_aux=True)(params.ravel())
    return _scores(terms, slopes)


@compiled
def separate_scores(params: Float[Array, "4 clocks"], record: Guarded) -> Scores:
    """Each clock against the provisional scale, as a problem of its own, in O(N).

    The noise of the others in that scale is taken as known, which holds if none dominates it.
    """

    def innovations(change: Float[Array, "4"]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        own = params + change[:, None]

        def step(pairs: Pairs, row: tuple[Guarded, Array]) -> tuple:
            w = row[0].weights
            others = jnp.sum(w**2 * params[:3], axis=1, keepdims=True) - w**2 * params[:3]
            epoch = _epoch(own.at[:3].set((1 - w) ** 2 * own[:3] + jnp.maximum(others, 0)), *row)
            noise, wpm = process_noise(epoch.clocks, 2), jnp.asarray(epoch.clocks.wpm)
            pairs, errors, variance = update_pairs(pairs, epoch.increments, noise, wpm, epoch)
            counts = epoch.measured & (w < 1)
            return pairs, (jnp.where(counts, errors, 0), jnp.log(jnp.where(counts, variance, 1)))

        start = Pairs(*[jnp.zeros_like(params[0])] * 5)
        return (jax.lax.scan(step, start, (record, jnp.arange(len(record.read))))[1],) * 2

    slopes, terms = jax.jacfwd(innovations, has_aux=True)(jnp.zeros(4))
    return _scores(terms, slopes)
