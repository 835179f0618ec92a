"""One epoch of the scan, and the one place that handles gaps and faults.

It works on increments rather than readings, which keeps the detail of a large phase. A clock
without an accepted reading holds its offset from the scale until it has one again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import inverse_weights
from tsjax.clocks import (
    Clocks,
    bound_noise,
    choose_unit,
    for_a_step,
    is_standard,
    periodic_power,
    step_variance,
    with_noise_scaled,
    zeros_for,
)
from tsjax.engine._availability import SETTLE, Availability, usable
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._rates import Forecast, learn_rates
from tsjax.engine._result import Events
from tsjax.engine.guard._jumps import detect
from tsjax.engine.guard._memory import (
    Memory,
    Observation,
    empty_memory,
    foresee,
    remember,
    with_rates,
    without_suspicion,
)
from tsjax.engine.guard._settings import Guard, criteria, detects, most_weight
from tsjax.filters import Criteria, Decision, Rejections, no_decision, with_decision

# Booleans for each clock, at one epoch or at each of many; of NumPy or of JAX.
Mask: TypeAlias = Any


class Marks(NamedTuple):
    """What the caller knows of the readings. `None` marks none."""

    # The phase does not continue from the epoch before.
    breaks: Mask = None
    # The clock is read, but has no weight, and nothing is learnt from it that lasts.
    standby: Mask = None
    # The guard takes the reading as it is, and its rate for the clock's own.
    trusted: Mask = None


class Row(NamedTuple):
    """What the readings say at one epoch, or at each of many."""

    # Each reading less the clock's previous one, and zero in a gap.
    change: Float[Array, "*epochs clocks"]
    # `None` for a run in which every reading is there.
    present: Bool[Array, "*epochs clocks"] | None = None
    marks: Marks = Marks()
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
    events: Events
    decision: Decision
    # The steps since the reading before, dropped or not. Zero unless this one continues that.
    steps: Float[Array, " clocks"]
    stand_in: Bool[Array, " clocks"] | None = None


def start(clocks: Clocks, guard: Guard | None) -> Tracking:
    zero, never = zeros_for(clocks), jnp.zeros(len(clocks), jnp.int32)
    age = zero if clocks.frequency is None else zero + jnp.inf
    availability = Availability(never.astype(bool), never, never)
    memory = None if guard is None or guard.memory is None else empty_memory(bound_noise(clocks))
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
    if model.standard is not None:
        read = jnp.ones(len(model), bool) if row.present is None else row.present
        row = row._replace(present=read & ~is_standard(model))
    complete = row.present is None and not detects(guard)
    here = jnp.ones(len(model), bool) if row.present is None else row.present
    first, memory = ~tracking.availability.seen.any(), tracking.memory
    tests = criteria(guard, dt) if guard is not None and detects(guard) else None
    clocks = for_a_step(model)
    # The guard and the rates judge one clock at a time.
    singly = bound_noise(clocks)

    tracking = _add(tracking, row, complete)
    if memory is None:
        forecast = _forecast(tracking, singly)
        tracking, screening = _screen(tracking, forecast, here, row.marks, tests, complete)
    else:
        tracking, screening, forecast = _screen_by_memory(tracking, singly, here, row.marks, tests)
        clocks, singly = (with_noise_scaled(one, memory.noise.level) for one in (clocks, singly))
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
        max_weight=most_weight(guard, dt.dtype),
        complete=complete,
        stand_in=screening.stand_in,
        trusted=row.marks.trusted,
        inputs=row.inputs,
        unit=choose_unit(model),
    )
    state, answer = step(state, epoch)
    if row.marks.trusted is not None and tests is not None:
        tracking = _following(tracking, forecast, epoch, row.marks.trusted, tests)
    tracking = _learn(tracking, forecast, dataclasses.replace(epoch, clocks=singly), answer)
    if tracking.memory is not None:
        learnt = jnp.where(first, 0, tracking.rates - epoch.rates)
        tracking = tracking._replace(memory=with_rates(tracking.memory, learnt))
    if model.drift is not None:
        # The drift counts from the first reading, and the first step has half of it.
        share = jnp.where(first, here.any() / 2, 1).astype(dt.dtype)
        tracking = tracking._replace(ramp=tracking.ramp + share * model.drift)
    return (tracking, state), (answer, screening.events)


def watch_epoch(
    unguarded: Callable[[Any, Row], Any],
    guard: Guard | None,
    model: Clocks,
    dt: Float[Array, ""],
    carry: tuple[Tracking, Any],
    row: Row,
) -> tuple[tuple[Tracking, Any], tuple[Step, Events]]:
    """An `unguarded` epoch, and beside it the guard, which only names the faults."""
    watcher, own = carry
    own, (answer, _) = unguarded(own, row)
    (watcher, _), (_, events) = take_epoch(_steadiest_mean, guard, model, dt, (watcher, None), row)
    return (watcher, own), (answer, events)


def _steadiest_mean(state: None, epoch: Epoch) -> tuple[None, Step]:
    weights = epoch.weights(step_variance(epoch.clocks, readings=3))
    return state, Step(weights @ epoch.errors, weights)


def _add(tracking: Tracking, row: Row, complete: bool) -> Tracking:
    """The sums, one step on."""
    breaks, standby, _ = row.marks
    if breaks is not None:
        tracking = tracking._replace(availability=tracking.availability.broken(breaks))
    if standby is not None:
        tracking = tracking._replace(age=jnp.where(standby, 0, tracking.age))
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
    marks: Marks,
    tests: Criteria | None,
    complete: bool,
) -> tuple[Tracking, _Screening]:
    """Note who joins and leaves, and let the guard drop what jumps."""
    availability, rejections, age = tracking.availability, tracking.rejections, tracking.age
    tracking = tracking._replace(availability=availability.after(here))
    decision, seen, span = no_decision(jnp.zeros_like(age)), availability.seen, tracking.span
    if complete:
        return tracking, _Screening(here, seen, here, _events(decision, 0), decision, seen * span)

    read, linked = here, availability.regular(here)
    steps, memory = linked * (span - rejections.last_span), tracking.memory
    # The increments that a rate rests on, of which a large step leaves only the later ones.
    settled = jnp.inf if memory is None else SETTLE - memory.probation
    if tests is not None:
        tested = linked & (age > 0) & (settled >= SETTLE)
        decision = detect(tests, rejections, forecast, span, tested, marks.trusted)
        read = here & ~decision.dropped
        linked &= read & (rejections.number == 0)
        rejections = with_decision(rejections, decision, span, read)
    # A memory measures a step itself, if the rate before it was known.
    forgotten = decision.new_rate if memory is None else decision.new_rate & (age < SETTLE)
    age = jnp.where(availability.stale(here) | forgotten, 0, age)
    known_for = age if memory is None else jnp.minimum(age, settled)
    counts = usable(read, linked, seen, known_for, marks.standby)
    events = _events(decision, availability.events(here))
    screening = _Screening(read, linked, counts, events, decision, steps)
    return tracking._replace(rejections=rejections, age=age), screening


def _events(decision: Decision, joins_and_leaves: Int[Array, " clocks"] | int) -> Events:
    return Events(decision.kind + joins_and_leaves, decision.size, decision.delay, decision.error)


def _screen_by_memory(
    tracking: Tracking,
    model: Clocks,
    here: Bool[Array, " clocks"],
    marks: Marks,
    tests: Criteria | None,
) -> tuple[Tracking, _Screening, Forecast]:
    """`_screen`, and then the slow faults are taken out of the increments and of the forecast."""
    memory, span = tracking.memory, tracking.span
    assert memory is not None and tests is not None and tests.search is not None
    # A jump is judged by the noise of one step, and a weight by that of all bands.
    judged = _forecast(tracking, with_noise_scaled(model, memory.noise.levels[0]))
    judged = foresee(memory, model, judged, span, tracking.rejections.last_span)
    tracking, screening = _screen(tracking, judged, here, marks, tests, complete=False)
    forecast = _forecast(tracking, with_noise_scaled(model, memory.noise.level))

    _, linked, counts, events, decision, steps, _ = screening
    age = tracking.age
    if marks.trusted is not None:
        # To the memory such a rate is new at every epoch, so it gathers no evidence.
        age, counts = jnp.where(marks.trusted, 0, age), counts & ~marks.trusted
        memory = without_suspicion(memory, marks.trusted)
    seen = Observation(forecast, span, age, here, steps, linked, counts, decision, events)
    memory, correction, events = remember(memory, seen, model, tests.search, tests.limit)
    tracking = tracking._replace(
        increments=tracking.increments - correction.increment,
        ramp=tracking.ramp + correction.rate,
        memory=memory,
    )
    screening = screening._replace(events=events, stand_in=correction.stand_in)
    return tracking, screening, forecast._replace(errors=forecast.errors - correction.increment)


def _following(
    tracking: Tracking,
    forecast: Forecast,
    epoch: Epoch,
    trusted: Bool[Array, " clocks"],
    tests: Criteria,
) -> Tracking:
    """Where a `trusted` reading jumps, the clock's rate is less sure than it seemed."""
    jump = forecast.errors - inverse_weights(forecast.variance, epoch.usable) @ forecast.errors
    jumped = trusted & epoch.measured & (jump**2 > tests.limit * forecast.variance)
    variance = tracking.rate_variance + jnp.where(jumped, (jump / tracking.span) ** 2, 0)
    return tracking._replace(rate_variance=variance)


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
