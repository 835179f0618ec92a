"""One epoch of the scan, and the one place that handles gaps and faults.

It works on increments rather than readings, which keeps the detail of a large phase. A clock
without an accepted reading holds its offset from the scale until it has one again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax.clocks import (
    Clocks,
    periodic_power,
    step_variance,
    with_noise_scaled,
    without_drift,
    zeros_for,
)
from tsjax.engine._availability import Availability, usable
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._guard import (
    Guard,
    Rejections,
    accept_all,
    detect,
    detects,
    most_weight,
    reach,
    with_decision,
)
from tsjax.engine._memory import Memory, Observation, empty_memory, remember, stand_in
from tsjax.engine._rates import Forecast, learn_rates
from tsjax.engine._result import Events


class Row(NamedTuple):
    """What the readings say at one epoch, or at each of many."""

    # Each reading less the clock's previous one, and zero in a gap.
    change: Float[Array, "*epochs clocks"]
    # `None` for a run in which every reading is there.
    present: Bool[Array, "*epochs clocks"] | None = None
    breaks: Bool[Array, "*epochs clocks"] | None = None
    # Whatever else the caller has measured, for the algorithm.
    inputs: Any = None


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
    # The rate that drift and slow faults have given each clock. It is taken out of each change.
    ramp: Float[Array, " clocks"]
    memory: Memory | None


class _Screening(NamedTuple):
    """Which readings count. `Epoch` explains the masks."""

    read: Bool[Array, " clocks"]
    linked: Bool[Array, " clocks"]
    usable: Bool[Array, " clocks"]
    regular: Bool[Array, " clocks"]
    events: Events


def start(clocks: Clocks, guard: Guard | None) -> Tracking:
    zero, never = zeros_for(clocks), jnp.zeros(len(clocks), jnp.int32)
    age = zero if clocks.frequency is None else zero + jnp.inf
    availability = Availability(never.astype(bool), never, never)
    memory = None if guard is None or guard.memory is None else empty_memory(zero)
    return Tracking(
        availability, Rejections(*[zero] * 4), zero, age, zero, zero, zero, zero, zero, zero, memory
    )


def take_epoch(
    step: Callable[[Any, Epoch], tuple[Any, Step]],
    guard: Guard | None,
    model: Clocks,
    dt: Float[Array, ""],
    carry: tuple[Tracking, Any],
    row: Row,
) -> tuple[tuple[Tracking, Any], tuple[Step, Events]]:
    """Add the row, forecast it, screen it, ask the algorithm, and learn from its answer."""
    tracking, state = carry
    complete = row.present is None and not detects(guard)
    here = jnp.ones(len(model), bool) if row.present is None else row.present
    first, memory = ~tracking.availability.seen.any(), tracking.memory
    clocks, most = without_drift(model), most_weight(guard, dt.dtype)
    clocks = clocks if memory is None else with_noise_scaled(clocks, memory.noise.level)

    tracking = _add(tracking, row, complete)
    forecast = own = _forecast(tracking, clocks)
    tracking, screening = _screen(tracking, forecast, here, guard, complete)
    if memory is not None:
        others = stand_in(memory, forecast, tracking.span, screening.usable, most)
        tracking = tracking._replace(increments=tracking.increments + others.shift)
        forecast = forecast._replace(errors=forecast.errors + others.shift)
    epoch = Epoch(
        clocks=clocks,
        dt=dt,
        increments=jnp.where(screening.read, tracking.increments, 0),
        expected=tracking.expected,
        rates=tracking.rates,
        span=tracking.span,
        age=tracking.age,
        read=screening.read,
        linked=screening.linked,
        usable=screening.usable,
        first=first,
        max_weight=most,
        complete=complete,
        stand_in=None if memory is None else memory.suspects,
        inputs=row.inputs,
    )
    state, answer = step(state, epoch)
    tracking, events = _learn(tracking, forecast, epoch, answer), screening.events
    if memory is not None:
        seen = Observation(
            epoch, own, screening.regular, others, answer.weights, tracking.rates, events
        )
        memory, stepped, events = remember(memory, seen, model, *reach(guard, dt))
        tracking = tracking._replace(ramp=tracking.ramp + stepped + memory.drift, memory=memory)
        answer = dataclasses.replace(answer, weights=others.shared_out(answer.weights))
    if model.drift is not None:
        # The drift counts from the first reading, and the first step has half of it.
        share = jnp.where(first, here.any() / 2, 1).astype(dt.dtype)
        tracking = tracking._replace(ramp=tracking.ramp + share * model.drift)
    return (tracking, state), (answer, events)


def _add(tracking: Tracking, row: Row, complete: bool) -> Tracking:
    """The sums, one step on."""
    if row.breaks is not None:
        tracking = tracking._replace(availability=tracking.availability.broken(row.breaks))
    if complete:
        # Constants, so that the compiler and the linear routes see that nothing is carried.
        zero = jnp.zeros_like(row.change)
        tracking = tracking._replace(span=zero, increments=zero, expected=zero, lag=zero)
    return tracking._replace(
        span=tracking.span + 1,
        increments=tracking.increments + (row.change - tracking.ramp),
        expected=tracking.expected + tracking.rates,
    )


def _forecast(tracking: Tracking, clocks: Clocks) -> Forecast:
    span = tracking.span
    noise = step_variance(clocks, span, readings=3)
    # A rate that is learnt slowly does not follow a periodic term.
    variance = noise + span**2 * tracking.rate_variance + periodic_power(clocks, span, 1)
    return Forecast(tracking.increments - tracking.expected - tracking.lag, noise, variance)


def _screen(
    tracking: Tracking,
    forecast: Forecast,
    here: Bool[Array, " clocks"],
    guard: Guard | None,
    complete: bool,
) -> tuple[Tracking, _Screening]:
    """Note who joins and leaves, and let the guard drop what jumps."""
    availability, rejections, age = tracking.availability, tracking.rejections, tracking.age
    tracking = tracking._replace(availability=availability.after(here))
    decision = accept_all(forecast.errors)
    if complete:
        return tracking, _Screening(
            here, availability.seen, here, availability.seen, decision.events
        )

    read = here
    linked = regular = availability.regular(here)
    if guard is not None and detects(guard):
        errors, _, variance = forecast
        tested = regular & (age > 0)
        tested = tested if tracking.memory is None else tested & ~tracking.memory.suspects
        decision = detect(guard, rejections, errors, variance, tracking.span, tested)
        read = here & ~decision.dropped
        linked &= read & (rejections.number == 0)
        rejections = with_decision(rejections, decision, tracking.span, read)
    age = jnp.where(availability.stale(here) | decision.relearn, 0, age)
    faults = decision.events
    events = Events(faults.kind + availability.events(here), faults.size, faults.delay)
    screening = _Screening(
        read, linked, usable(read, linked, availability.seen, age), regular, events
    )
    return tracking._replace(rejections=rejections, age=age), screening


def _learn(tracking: Tracking, forecast: Forecast, epoch: Epoch, answer: Step) -> Tracking:
    """Update the rates, and start the sums of the clocks that were read again."""
    rates, variance, centre = learn_rates(tracking.rate_variance, forecast, epoch, answer.weights)
    return tracking._replace(
        span=jnp.where(epoch.read, 0, tracking.span),
        age=tracking.age + epoch.linked,
        rates=rates,
        rate_variance=variance,
        increments=jnp.where(epoch.read, 0, tracking.increments - answer.advance),
        expected=jnp.where(epoch.read, 0, tracking.expected),
        lag=jnp.where(epoch.read, 0, tracking.lag + centre - answer.advance),
    )
