"""Outliers, phase steps and frequency steps."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import cast, divide
from tsjax._base.checks import Numbers, duration, is_traced, positive
from tsjax._base.errors import InputError
from tsjax.clocks import EventKind
from tsjax.engine._epoch import inverse_weights
from tsjax.engine._result import Events

# After this many rejected readings that nothing explains, a clock's rate is learnt again.
_MOST_REJECTED = 2
# Of more clocks than this, all vote but only so many stand, which keeps the vote O(N).
_CANDIDATES = 64


class Guard(eqx.Module):
    """Keeps faults out of the scale.

    Args:
        threshold: a prediction error beyond this many standard deviations is a fault.
        max_weight: the most weight that a clock may have. Where too few clocks are left for
            that, they weigh the same.
        memory: the longest averaging time at which to look for faults, in seconds. With it, the
            guard also finds steps of frequency and of drift that no single epoch shows, gives back
            the frequency that the scale took from them, and follows each clock's noise. That needs
            three clocks. `None` tests one epoch at a time.
    """

    threshold: Float[Array, ""]
    max_weight: Float[Array, ""] | None
    memory: Float[Array, ""] | None

    def __init__(
        self,
        threshold: Numbers = 5.0,
        max_weight: Numbers | None = None,
        memory: Numbers | None = None,
    ) -> None:
        self.memory = None if memory is None else duration("memory", memory)
        self.threshold = positive("threshold", threshold)
        most: Any = None if max_weight is None else positive("max_weight", max_weight)
        if most is not None and not is_traced(most) and np.max(np.asarray(most)) > 1:
            raise InputError(f"`max_weight` is a share of one, such as 0.3, not {max_weight}.")
        self.max_weight = jnp.where(most <= 1, most, jnp.nan) if is_traced(most) else most

    def __check_init__(self) -> None:
        if any(leaf.ndim for leaf in jax.tree.leaves(self)):
            raise InputError("`threshold` and `max_weight` are each one number for all clocks.")


class CapAlone(Guard):
    """A guard on a record with no faults, where only its cap acts."""


def limits(guard: Guard, dtype: Any) -> tuple[Float[Array, ""], Float[Array, ""] | None]:
    """The threshold and the cap. `eqx.tree_at` can have put in a float, or a wrong value."""
    checked = Guard(guard.threshold, guard.max_weight)
    return cast((checked.threshold, checked.max_weight), dtype)


def reach(guard: Any, dt: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Of a guard with a memory: that memory in steps, and its limit on a squared error."""
    steps = duration("memory", guard.memory) / dt
    return steps.astype(dt.dtype), limits(guard, dt.dtype)[0] ** 2


def most_weight(guard: Guard | None, dtype: Any) -> Float[Array, ""] | None:
    return None if guard is None else limits(guard, dtype)[1]


def without_detection(guard: Guard | None) -> Guard | None:
    """The guard as it acts while there are no faults."""
    if guard is None or guard.max_weight is None:
        return None
    return CapAlone(guard.threshold, guard.max_weight, None)


def detects(guard: Guard | None) -> bool:
    return guard is not None and not isinstance(guard, CapAlone)


class Rejections(NamedTuple):
    """For each clock, the readings in a row that were dropped and are not yet explained."""

    number: Float[Array, "*clocks"]
    jump: Float[Array, "*clocks"]
    first_span: Float[Array, "*clocks"]
    last_span: Float[Array, "*clocks"]


class Decision(NamedTuple):
    dropped: Bool[Array, "*clocks"]
    relearn: Bool[Array, "*clocks"]
    events: Events


def detect(
    guard: Guard,
    rejections: Rejections,
    errors: Float[Array, " clocks"],
    variance: Float[Array, " clocks"],
    span: Float[Array, " clocks"],
    tested: Bool[Array, " clocks"],
) -> Decision:
    """Drop what jumps, and explain what was dropped before. Sizes are in the units of `errors`."""
    errors, variance = jax.lax.stop_gradient((errors, variance))
    limit = limits(guard, errors.dtype)[0] ** 2
    jump, inside = _against_the_others(errors, variance, tested & (rejections.number == 0), limit)
    return decide(rejections, jump, inside, variance, span, tested, limit)


def decide(
    rejections: Rejections,
    jump: Float[Array, "*clocks"],
    inside: Bool[Array, "*clocks"],
    variance: Float[Array, "*clocks"],
    span: Float[Array, "*clocks"],
    tested: Bool[Array, "*clocks"],
    limit: Float[Array, ""],
) -> Decision:
    """What a `jump` means, after the readings that were dropped before it."""
    pending = tested & (rejections.number > 0)
    # Where the clock would be now after an outlier, a phase step and a frequency step.
    growth = divide(span, rejections.last_span)
    hypotheses = rejections.jump * jnp.stack([0 * growth, growth**0, growth])
    misfit = (jump - hypotheses) ** 2 / variance
    likeliest, explained = misfit.argmin(axis=0), misfit.min(axis=0) <= limit
    relearn = pending & jnp.where(explained, likeliest == 2, rejections.number >= _MOST_REJECTED)
    stepped = pending & explained & (likeliest == 1)
    dropped = tested & jnp.where(pending, ~explained & ~relearn, ~inside)

    cases = [dropped, stepped, relearn]
    kinds = [EventKind.OUTLIER, EventKind.PHASE_STEP, EventKind.FREQUENCY_STEP]
    sizes = [jump, rejections.jump, divide(jump - rejections.jump, span - rejections.last_span)]
    delays = [0 * span, span - rejections.last_span, span - rejections.first_span]
    events = Events(
        jnp.select(cases, [jnp.int8(kind) for kind in kinds], jnp.int8(0)),
        jnp.select(cases, sizes, 0),
        jnp.select(cases, delays, 0).astype(jnp.int32),
    )
    return Decision(dropped, relearn, events)


def accept_all(errors: Float[Array, " clocks"]) -> Decision:
    no = jnp.zeros(errors.shape, bool)
    events = Events(no.astype(jnp.int8), no.astype(errors.dtype), no.astype(jnp.int32))
    return Decision(no, no, events)


def with_decision(
    rejections: Rejections,
    decision: Decision,
    span: Float[Array, "*clocks"],
    read: Bool[Array, "*clocks"],
) -> Rejections:
    longer = Rejections(
        number=rejections.number + 1,
        jump=decision.events.size,
        first_span=jnp.where(rejections.number > 0, rejections.first_span, span),
        last_span=span,
    )
    return jax.tree.map(
        lambda new, old: jnp.where(decision.dropped, new, jnp.where(read, 0, old)),
        longer,
        rejections,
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
    weights = inverse_weights(variance, members)
    jump, spread = errors - weights @ errors, weights**2 @ variance
    allowed = limit * ((1 - 2 * weights) * variance + spread)
    return jump, (jump**2 <= allowed) | seed


def _candidates(variance: Float[Array, " clocks"], among: Bool[Array, " clocks"]) -> Any:
    """From each of several groups, the steadiest clock and one that is chosen by its place."""
    if len(variance) <= _CANDIDATES:
        return slice(None)
    groups = _CANDIDATES // 2
    cost = jnp.where(among, variance, jnp.inf)
    cost = jnp.pad(cost, (0, -len(cost) % groups), constant_values=jnp.inf).reshape(-1, groups)
    rows = jnp.stack([cost.argmin(axis=0), jnp.isfinite(cost).argmax(axis=0)])
    return jnp.ravel(rows * groups + jnp.arange(groups))
