"""The test of one epoch: which readings have jumped away from the others."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import inverse_weights
from tsjax.clocks import against_mean
from tsjax.engine._rates import Forecast
from tsjax.filters import Criteria, Decision, Jump, Rejections, decide

# Of more clocks than this, all vote but only so many stand, which keeps the vote O(N).
_CANDIDATES = 64


def detect(
    criteria: Criteria,
    rejections: Rejections,
    forecast: Forecast,
    span: Float[Array, " clocks"],
    tested: Bool[Array, " clocks"],
    trusted: Any = None,
) -> Decision:
    """Drop what jumps, and explain what was dropped before. The `trusted` only vote."""
    errors, _, variance = jax.lax.stop_gradient(forecast)
    voting = tested & (rejections.number == 0)
    weights, seed = find_centre(errors, variance, voting, criteria.limit)
    size = errors - weights @ errors
    inside = (size**2 <= criteria.limit * against_mean(variance, weights)) | seed
    jump = Jump(size, variance, span, tested if trusted is None else tested & ~trusted, inside)
    return decide(rejections, jump, criteria.limit, patient=criteria.search is not None)


def find_centre(
    errors: Float[Array, " clocks"],
    variance: Float[Array, " clocks"],
    among: Bool[Array, " clocks"],
    limit: Float[Array, ""] | float,
) -> tuple[Float[Array, " clocks"], Bool[Array, " clocks"]]:
    """The weights of a robust centre of the errors, and the clock that it gathers round.

    That is the clock that most others agree with. No clock's vote counts for
    more than the limit, so a heavy clock cannot carry the centre off with it.
    """
    candidates = _candidates(variance, among)
    apart = (errors[:, None] - errors[candidates]) ** 2
    votes = jnp.where(among[:, None], jnp.minimum(apart / variance[:, None], limit), 0)
    # A CPU vectorises the logarithm of float32 alone.
    cost = votes.sum(axis=0) + jnp.log(variance[candidates].astype(jnp.float32))
    index = jnp.arange(len(errors))
    winner = jnp.arange(len(cost)) == jnp.argmin(jnp.where(among[candidates], cost, jnp.inf))
    seed = index == jnp.sum(jnp.where(winner, index[candidates], 0))
    centre, noise = (jnp.sum(jnp.where(seed, x, 0)) for x in (errors, variance))
    members = among & ((errors - centre) ** 2 <= limit * (variance + noise))
    return inverse_weights(variance, members), seed


def _candidates(variance: Float[Array, " clocks"], among: Bool[Array, " clocks"]) -> Any:
    """From each of several groups, the steadiest clock and one that is chosen by its place."""
    if len(variance) <= _CANDIDATES:
        return slice(None)
    groups = _CANDIDATES // 2
    cost = jnp.where(among, variance, jnp.inf)
    cost = jnp.pad(cost, (0, -len(cost) % groups), constant_values=jnp.inf).reshape(-1, groups)
    rows = jnp.stack([cost.argmin(axis=0), jnp.isfinite(cost).argmax(axis=0)])
    return jnp.ravel(rows * groups + jnp.arange(groups))
