"""Outliers, phase steps and frequency steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import divide
from tsjax._checks import Numbers, is_traced, positive
from tsjax.scales._epoch import inverse_weights
from tsjax.scales._events import EventKind, Events

_STRIKES = 2


class Guard(eqx.Module):
    """Keeps faults out of the scale.

    Args:
        threshold: a prediction error beyond this many standard deviations is a fault.
        max_weight: the most weight that a clock may have. Where too few clocks are left for
            that, they weigh the same.
    """

    threshold: Float[Array, ""]
    max_weight: Float[Array, ""] | None

    def __init__(self, threshold: Numbers = 5.0, max_weight: Numbers | None = None) -> None:
        self.threshold = positive("threshold", threshold)
        most = None if max_weight is None else positive("max_weight", max_weight)
        if most is not None and not is_traced(most) and most.max() > 1:
            raise ValueError(f"`max_weight` is a share of one, such as 0.3, not {max_weight}.")
        self.max_weight = None if most is None else jnp.where(most <= 1, most, jnp.nan)

    def __check_init__(self) -> None:
        if any(leaf.ndim for leaf in jax.tree.leaves(self)):
            raise ValueError("`threshold` and `max_weight` are each one number for all clocks.")


class Suspects(NamedTuple):
    """For each clock, the readings in a row that were dropped and are not yet explained."""

    strikes: Float[Array, " clocks"]
    jump: Float[Array, " clocks"]
    first_span: Float[Array, " clocks"]
    last_span: Float[Array, " clocks"]


class Verdict(NamedTuple):
    dropped: Bool[Array, " clocks"]
    relearn: Bool[Array, " clocks"]
    events: Events


def judge(
    guard: Guard,
    suspects: Suspects,
    errors: Float[Array, " clocks"],
    variance: Float[Array, " clocks"],
    span: Float[Array, " clocks"],
    tested: Bool[Array, " clocks"],
) -> Verdict:
    """Drop what jumps, and explain what was dropped before. Sizes are in the units of `errors`."""
    errors, variance = jax.lax.stop_gradient((errors, variance))
    limit = guard.threshold.astype(errors.dtype) ** 2
    pending = tested & (suspects.strikes > 0)
    jump, inside = _against_the_others(errors, variance, tested & ~pending, limit)

    # Where the clock would be now after an outlier, a phase step and a frequency step.
    growth = divide(span, suspects.last_span)
    stories = suspects.jump * jnp.stack([0 * growth, growth**0, growth])
    misfit = (jump - stories) ** 2 / variance
    story, explained = misfit.argmin(axis=0), misfit.min(axis=0) <= limit
    relearn = pending & jnp.where(explained, story == 2, suspects.strikes >= _STRIKES)
    stepped = pending & explained & (story == 1)
    dropped = tested & jnp.where(pending, ~explained & ~relearn, ~inside)

    cases = [dropped, stepped, relearn]
    kinds = [EventKind.OUTLIER, EventKind.PHASE_STEP, EventKind.FREQUENCY_STEP]
    sizes = [jump, suspects.jump, divide(jump - suspects.jump, span - suspects.last_span)]
    delays = [0 * span, span - suspects.last_span, span - suspects.first_span]
    events = Events(
        jnp.select(cases, [jnp.int8(kind) for kind in kinds], jnp.int8(0)),
        jnp.select(cases, sizes, 0),
        jnp.select(cases, delays, 0).astype(jnp.int32),
    )
    return Verdict(dropped, relearn, events)


def remember(
    suspects: Suspects,
    verdict: Verdict,
    span: Float[Array, " clocks"],
    read: Bool[Array, " clocks"],
) -> Suspects:
    struck = Suspects(
        strikes=suspects.strikes + 1,
        jump=verdict.events.size,
        first_span=jnp.where(suspects.strikes > 0, suspects.first_span, span),
        last_span=span,
    )
    return jax.tree.map(
        lambda new, old: jnp.where(verdict.dropped, new, jnp.where(read, 0, old)), struck, suspects
    )


def _against_the_others(
    errors: Float[Array, " clocks"],
    variance: Float[Array, " clocks"],
    among: Bool[Array, " clocks"],
    limit: Float[Array, ""],
) -> tuple[Float[Array, " clocks"], Bool[Array, " clocks"]]:
    """Each error against a robust centre, and whether the clock's noise allows it.

    The centre gathers round the clock that most others agree with. No clock's vote counts for
    more than the limit, so a heavy clock cannot carry the centre off with it.
    """
    apart = (errors[:, None] - errors) ** 2
    votes = jnp.where(among[:, None], jnp.minimum(apart / variance[:, None], limit), 0)
    seed = jnp.argmin(jnp.where(among, votes.sum(axis=0) + jnp.log(variance), jnp.inf))
    members = among & (apart[seed] <= limit * (variance + variance[seed]))
    weights = inverse_weights(variance, members)
    jump, spread = errors - weights @ errors, weights**2 @ variance
    allowed = limit * ((1 - 2 * weights) * variance + spread)
    return jump, (jump**2 <= allowed) | (jnp.arange(len(errors)) == seed)
