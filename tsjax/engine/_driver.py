"""The scan over epochs, and the one place that handles gaps and faults.

It works on increments rather than readings, which keeps the detail of a large phase. A clock
without an accepted reading holds its offset from the scale until it has one again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._arrays import divide
from tsjax.clocks import Clocks, or_zero, periodic_power
from tsjax.engine._availability import Availability, usable
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._events import Events
from tsjax.engine._guard import (
    Guard,
    Rejections,
    accept_all,
    detect,
    detects,
    limits,
    with_decision,
)
from tsjax.engine._weights import inverse_weights


class Tracking(NamedTuple):
    """What the driver knows of each clock. The sums run from its last accepted reading."""

    availability: Availability
    rejections: Rejections
    span: Float[Array, " clocks"]
    age: Float[Array, " clocks"]
    rates: Float[Array, " clocks"]
    rate_variance: Float[Array, " clocks"]
    increments: Float[Array, " clocks"]
    expected: Float[Array, " clocks"]
    # How far the scale lags behind the steadiest mean of the clocks.
    lag: Float[Array, " clocks"]


def start(clocks: Clocks) -> Tracking:
    zero, never = jnp.zeros_like(clocks.wfm), jnp.zeros(len(clocks), jnp.int32)
    age = zero if clocks.frequency is None else zero + jnp.inf
    availability = Availability(never.astype(bool), never, never)
    return Tracking(
        availability, Rejections(zero, zero, zero, zero), zero, age, zero, zero, zero, zero, zero
    )


def changes_of(
    readings: Float[Array, "epochs clocks"], last: Float[Array, " clocks"]
) -> tuple[Float[Array, "epochs clocks"], Float[Array, " clocks"]]:
    """Each reading less the clock's previous one, or zero in a gap; and the last readings."""

    def hold(last: Array, row: Array) -> tuple[Array, Array]:
        now = jnp.where(jnp.isnan(row), last, row)
        return now, now - last

    return jax.lax.scan(hold, last, readings)[::-1]


def take_epoch(
    step: Callable[[Any, Epoch], tuple[Any, Step]],
    guard: Guard | None,
    clocks: Clocks,
    dt: Float[Array, ""],
    carry: tuple[Tracking, Any],
    row: tuple[Any, ...],
) -> tuple[tuple[Tracking, Any], tuple[Step, Events]]:
    """Run `step` on the change of each reading, and whether it is present: `None` for a run in
    which all always are. A third part of `row` may say whose phase is broken here."""
    (tracking, state), (change, present, *breaks) = carry, row
    if breaks and breaks[0] is not None:
        tracking = tracking._replace(availability=tracking.availability.broken(breaks[0]))
    complete = present is None and not detects(guard)
    here = jnp.ones(len(clocks), bool) if present is None else present
    if complete:
        # Constants, so that the compiler and the linear route see that nothing is carried.
        zero = jnp.zeros_like(change)
        tracking = tracking._replace(span=zero, increments=zero, expected=zero, lag=zero)
    availability, rejections, span = tracking.availability, tracking.rejections, tracking.span + 1
    increments, expected = tracking.increments + change, tracking.expected + tracking.rates
    errors = increments - expected - tracking.lag
    noise = clocks.phase_variance(span) + 3 * or_zero(clocks.wpm)
    # A rate that is learnt slowly does not follow a periodic term.
    variance = noise + span**2 * tracking.rate_variance + periodic_power(clocks, span, 1)

    regular = availability.seen if complete else availability.regular(here)
    decision, read, linked = accept_all(errors), here, regular
    if guard is not None and detects(guard):
        decision = detect(guard, rejections, errors, variance, span, regular & (tracking.age > 0))
        read = here & ~decision.dropped
        linked = regular & read & (rejections.number == 0)
        rejections = with_decision(rejections, decision, span, read)
    age = tracking.age
    if not complete:
        age = jnp.where(availability.stale(here) | decision.relearn, 0, age)

    epoch = Epoch(
        clocks=clocks,
        dt=dt,
        increments=jnp.where(read, increments, 0),
        expected=expected,
        rates=tracking.rates,
        span=span,
        age=age,
        read=read,
        linked=linked,
        usable=here if complete else usable(read, linked, availability.seen, age),
        first=~availability.seen.any(),
        max_weight=None if guard is None else limits(guard, change.dtype)[1],
        complete=complete,
    )
    state, answer = step(state, epoch)
    rates, rate_variance, centre = _learn(tracking, epoch, answer.weights, errors, noise)
    tracking = Tracking(
        availability=availability.after(here),
        rejections=rejections,
        span=jnp.where(read, 0, span),
        age=age + linked,
        rates=rates,
        rate_variance=rate_variance,
        increments=jnp.where(read, 0, increments - answer.advance),
        expected=jnp.where(read, 0, expected),
        lag=jnp.where(read, 0, tracking.lag + centre - answer.advance),
    )
    faults = decision.events
    kind = faults.kind if complete else faults.kind + availability.events(here)
    return (tracking, state), (answer, Events(kind, faults.size, faults.delay))


def _learn(
    tracking: Tracking,
    epoch: Epoch,
    weights: Float[Array, " clocks"],
    errors: Float[Array, " clocks"],
    noise: Float[Array, " clocks"],
) -> tuple[Float[Array, " clocks"], Float[Array, " clocks"], Float[Array, ""]]:
    """A scalar Kalman filter on each rate, against the steadiest mean of the clocks.

    Their common part is then chosen so that the weighted rates keep their sum, which starts at
    zero. So the rates leave a weighted mean of a complete record as it is, and keep its
    frequency when the set of clocks changes.
    """
    clocks, span, variance = epoch.clocks, epoch.span, tracking.rate_variance
    steadiest = inverse_weights(noise + span**2 * variance, epoch.usable)
    centre = steadiest @ errors
    scatter = (noise + steadiest**2 @ noise) / span**2
    gain = jnp.where(epoch.measured, divide(variance, variance + scatter), epoch.fresh)
    drift = or_zero(clocks.drift)
    given = epoch.read.any() * (or_zero(clocks.frequency) + drift / 2)
    change = jnp.where(epoch.first, given, gain * (errors - centre) / span + drift)
    wander = clocks.rwfm + span * or_zero(clocks.rrfm) + or_zero(clocks.ffm) / 4
    variance = jnp.where(epoch.fresh, scatter, (1 - gain) * variance)
    started = ~epoch.first | epoch.read.any()
    variance += started * (wander + steadiest**2 @ wander)
    return tracking.rates + change - weights @ change, variance, centre
