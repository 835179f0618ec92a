"""A reading that jumps is dropped, and the next ones tell an outlier from a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import divide
from tsjax.clocks import EventKind

# Two dropped readings and a third make the fewest that can show a rate and then confirm it.
MOST_DROPPED = 2
# A step is given this many times its apparent size, so that the readings alone then measure it.
ROOM = 10.0


class Rejections(NamedTuple):
    """For each series, the readings in a row that were dropped and are not yet explained."""

    number: Float[Array, " series"]
    jump: Float[Array, " series"]
    first_span: Float[Array, " series"]
    last_span: Float[Array, " series"]


class Jump(NamedTuple):
    """How far each reading is from its forecast."""

    size: Float[Array, " series"]
    variance: Float[Array, " series"]
    # The steps since the last accepted reading.
    span: Float[Array, " series"]
    # Whether it can be judged, and whether it is then within the threshold.
    tested: Bool[Array, " series"]
    inside: Bool[Array, " series"]


class Decision(NamedTuple):
    """An `EventKind` for each series, its size and error, and how many steps ago it began."""

    kind: Int[Array, " series"]
    size: Float[Array, " series"]
    error: Float[Array, " series"]
    delay: Int[Array, " series"]

    @property
    def dropped(self) -> Bool[Array, " series"]:
        return self.kind == EventKind.OUTLIER

    @property
    def new_rate(self) -> Bool[Array, " series"]:
        return self.kind == EventKind.FREQUENCY_STEP


def no_decision(zero: Float[Array, " series"]) -> Decision:
    return Decision(zero.astype(jnp.int8), zero, zero, zero.astype(jnp.int32))


def decide(rejections: Rejections, jump: Jump, limit: Float[Array, ""], patient: bool) -> Decision:
    """What a `jump` of phase means, after the readings that were dropped before it.

    `limit` is the square of the threshold. If `patient`, a new rate needs a third reading.
    """
    pending, span = jump.tested & (rejections.number > 0), jump.span
    # Where the phase would be now after an outlier, a phase step and a frequency step.
    growth = divide(span, rejections.last_span)
    hypotheses = rejections.jump * jnp.stack([0 * growth, growth**0, growth])
    misfit = (jump.size - hypotheses) ** 2 / jump.variance
    likeliest, explained = misfit.argmin(axis=0), misfit.min(axis=0) <= limit
    third = rejections.number >= MOST_DROPPED
    if patient:
        explained &= (likeliest < 2) | third
    new_rate = pending & jnp.where(explained, likeliest == 2, third)
    new_phase = pending & explained & (likeliest == 1)
    dropped = jump.tested & jnp.where(pending, ~explained & ~new_rate, ~jump.inside)

    cases, last = [dropped, new_phase, new_rate], span - rejections.last_span
    kinds = [EventKind.OUTLIER, EventKind.PHASE_STEP, EventKind.FREQUENCY_STEP]
    sizes = [jump.size, rejections.jump, divide(jump.size - rejections.jump, last)]
    # The variance grows about as the time that a size was measured over.
    shares = [span**0, divide(rejections.last_span, span), divide(1, last * span)]
    delays = [0 * span, last, span - rejections.first_span]
    return Decision(
        jnp.select(cases, [jnp.int8(kind) for kind in kinds], jnp.int8(0)),
        jnp.select(cases, sizes, 0),
        jnp.sqrt(jnp.select(cases, shares, 0) * jump.variance),
        jnp.select(cases, delays, 0).astype(jnp.int32),
    )


def with_decision(
    rejections: Rejections,
    decision: Decision,
    span: Float[Array, " series"],
    read: Bool[Array, " series"],
) -> Rejections:
    longer = Rejections(
        number=rejections.number + 1,
        jump=decision.size,
        first_span=jnp.where(rejections.number > 0, rejections.first_span, span),
        last_span=span,
    )
    pairs = zip(longer, rejections, strict=True)
    return Rejections(
        *(jnp.where(decision.dropped, new, jnp.where(read, 0, old)) for new, old in pairs)
    )


def as_sum(rejections: Rejections, jump: Jump, limit: Float[Array, ""]) -> tuple[Rejections, Jump]:
    """For readings of frequency: the phase that those which jump alike add up to, with time counted
    in readings. Any other reading starts afresh, since an outlier of frequency leaves no trace."""
    earlier = divide(rejections.jump, rejections.number)
    alike = ~jump.inside & ((jump.size - earlier) ** 2 <= 2 * limit * jump.variance)
    run = Rejections(*(jnp.where(jump.tested & ~alike, 0, x) for x in rejections))
    count = run.number + 1
    return run, jump._replace(
        size=count * jnp.where(run.number > 0, earlier, jump.size), span=count
    )
