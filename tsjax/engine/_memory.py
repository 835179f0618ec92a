"""What a guard with a memory does about slow faults. Time is in steps.

A clock whose rate has left the others' is replaced by a stand-in: their mean, at the rate that the
clock had against it before the onset. Any algorithm then gives back the frequency that it took
from the fault, and its phase never steps. Meanwhile the clock is measured against its stand-in.
It returns with the difference taken out of its increments, as its drift is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, only_if
from tsjax.clocks import Clocks, EventKind, step_variance
from tsjax.engine._availability import SETTLE
from tsjax.engine._epoch import Epoch, cap, inverse_weights
from tsjax.engine._history import (
    Criteria,
    Finding,
    History,
    empty_history,
    find_step,
    forget,
    record_rates,
    strides_for,
)
from tsjax.engine._noise import CLIP, Noise, follow_noise, modelled_noise
from tsjax.engine._rates import Forecast
from tsjax.engine._result import Events

# A suspect's recent departure is a mean over this many readings.
_RECENT = 8


class Probation(NamedTuple):
    """Of each clock under suspicion. Its departure is its rate less that of its stand-in."""

    # The steps that it lasts, which is zero for a sound clock, and those that have passed.
    length: Float[Array, " clocks"]
    passed: Float[Array, " clocks"]
    # What the stand-in's rate has beyond the driver's estimate of it.
    pull: Float[Array, " clocks"]
    # The departure that was found, and the steps that it stands for; none, if it was a drift.
    found: Float[Array, " clocks"]
    found_over: Float[Array, " clocks"]
    recent: Float[Array, " clocks"]
    # The sums of 1, t, t², d and t d, for a line through the departures d.
    sums: Float[Array, "5 clocks"]


class Memory(NamedTuple):
    history: History
    noise: Noise
    probation: Probation
    # The drift that each clock has shown beyond its model's.
    drift: Float[Array, " clocks"]
    # The algorithm's weights at the last epoch.
    weights: Float[Array, " clocks"]

    @property
    def suspects(self) -> Bool[Array, " clocks"]:
        return self.probation.length > 0


class StandIn(NamedTuple):
    """At one epoch: the weights of the sound clocks in it, and what it adds to each increment."""

    weights: Float[Array, " clocks"]
    shift: Float[Array, " clocks"]
    active: Bool[Array, " clocks"]

    def shared_out(self, weights: Float[Array, " clocks"]) -> Float[Array, " clocks"]:
        """An algorithm's weights, with those of the stand-ins given to the clocks in them."""
        taken = jnp.where(self.active, weights, 0)
        return weights - taken + taken.sum() * self.weights


class Observation(NamedTuple):
    """An epoch as the driver saw it, once it has learnt the rates."""

    epoch: Epoch
    # Of the clocks themselves, and not of stand-ins.
    forecast: Forecast
    # The reading continues the last one, whether or not it was dropped.
    regular: Bool[Array, " clocks"]
    stand_in: StandIn
    weights: Float[Array, " clocks"]
    rates: Float[Array, " clocks"]
    events: Events


class _Verdict(NamedTuple):
    """The clocks whose probation is over, with the rate and the drift that each has gained."""

    over: Bool[Array, " clocks"]
    rate: Float[Array, " clocks"]
    drift: Float[Array, " clocks"]


class _Outcome(NamedTuple):
    """Zero for most clocks at most epochs."""

    # What is to be taken out of a clock that returns.
    rate: Float[Array, " clocks"]
    drift: Float[Array, " clocks"]
    # The drift of a fault that had been taken for a step of frequency.
    renamed: Float[Array, " clocks"]


def empty_memory(zero: Float[Array, " clocks"]) -> Memory:
    probation = Probation(zero, zero, zero, zero, zero, zero, jnp.stack([zero] * 5))
    return Memory(empty_history(zero), modelled_noise(zero), probation, zero, zero)


def stand_in(
    memory: Memory,
    forecast: Forecast,
    span: Float[Array, " clocks"],
    usable: Bool[Array, " clocks"],
    most: Float[Array, ""] | None,
) -> StandIn:
    sound, probation = usable & ~memory.suspects, memory.probation
    weights = inverse_weights(forecast.variance, sound)
    if most is not None:
        # In proportion to what each may take over without passing the cap.
        kept = jnp.where(sound, jnp.maximum(memory.weights, 0), 0)
        room = jnp.maximum(cap(divide(kept, kept.sum()), most, sound) - kept, 0)
        weights = jnp.where(room.sum() > 0, divide(room, room.sum()), weights)
    # With no sound clock left, a suspect stands for itself, less its departure.
    errors = weights @ forecast.errors + span * probation.pull
    shift = jnp.where(sound.any(), errors - forecast.errors, -span * probation.recent)
    return StandIn(weights, jnp.where(memory.suspects, shift, 0), memory.suspects & sound.any())


def remember(
    memory: Memory,
    seen: Observation,
    model: Clocks,
    length: Float[Array, ""],
    limit: Float[Array, ""],
) -> tuple[Memory, Float[Array, " clocks"], Events]:
    """The memory after this epoch, a rate to take out of each clock from now on, and the events."""
    seen, model, length, limit = jax.lax.stop_gradient((seen, model, length, limit))
    epoch, (errors, _, variance), suspects = seen.epoch, seen.forecast, memory.suspects
    sound = epoch.usable & ~suspects
    steadiest = inverse_weights(variance, sound)
    against_others = (1 - 2 * steadiest) * variance + steadiest**2 @ variance
    departure = -seen.stand_in.shift / epoch.span
    apart = errors - steadiest @ errors
    surprise = jnp.where(suspects, epoch.span * (departure - memory.probation.recent), apart)
    square = divide(surprise**2, against_others)

    trust = jnp.where(seen.regular & (epoch.age > 0) & sound.any(), 1 - steadiest, 0)
    noise = follow_noise(memory.noise, apart, against_others, trust, length, seen.events.kind == 0)

    def review() -> tuple[Probation, _Outcome]:
        allowed = limit * against_others
        probation = _measure(memory.probation, seen, surprise, square <= limit, allowed)
        verdict = _verdict(probation, epoch.clocks, length, against_others / variance)
        return _conclude(probation, verdict, length)

    unchanged = memory.probation, _Outcome(*[jnp.zeros_like(errors)] * 3)
    probation, outcome = only_if(suspects.any(), review, unchanged)

    # Less noise over one step is no reason to expect less over many.
    criteria = Criteria(strides_for(length), model, jnp.maximum(noise.level, 1), limit)
    followed = (epoch.age > 0) & ~epoch.first
    counts = epoch.read & sound.any() & (epoch.linked | (square <= CLIP))
    counted = jnp.where(
        suspects, epoch.span * memory.probation.pull, jnp.where(counts, surprise, 0)
    )
    history = record_rates(
        memory.history, criteria, epoch.rates, counted, epoch.span, followed, steadiest
    )
    finding = find_step(history, criteria, sound & epoch.linked)
    history = forget(history, criteria.strides, finding)
    probation = _begin(probation, finding, seen, length)

    turned_noisy, delay = noise.noisy & ~memory.noise.noisy, finding.age - 1
    events = _noted(seen.events, turned_noisy, EventKind.NOISE_CHANGE, jnp.sqrt(noise.level), 0)
    since_onset = memory.probation.passed + memory.probation.found_over
    events = _noted(
        events, outcome.renamed != 0, EventKind.DRIFT_STEP, outcome.renamed, since_onset
    )
    events = _noted(events, finding.blamed, EventKind.FREQUENCY_STEP, finding.departure, delay)
    events = _noted(
        events, finding.blamed & finding.of_drift, EventKind.DRIFT_STEP, finding.drift, delay
    )
    after = Memory(history, noise, probation, memory.drift + outcome.drift, seen.weights)
    return after, outcome.rate, events


def _measure(
    probation: Probation,
    seen: Observation,
    surprise: Float[Array, " clocks"],
    plausible: Bool[Array, " clocks"],
    allowed: Float[Array, " clocks"],
) -> Probation:
    """Add this epoch's departures, but for those that jump."""
    epoch, suspect = seen.epoch, probation.length > 0
    measured = suspect & epoch.linked & seen.stand_in.active
    time, departure = probation.passed, probation.recent + surprise / epoch.span
    terms = jnp.stack([time**0, time, time**2, departure, time * departure])
    bounded = jnp.clip(surprise, -jnp.sqrt(allowed), jnp.sqrt(allowed))
    learnt = seen.rates - epoch.rates
    return probation._replace(
        passed=time + suspect,
        pull=probation.pull + suspect * (seen.stand_in.weights @ learnt - learnt),
        recent=probation.recent + jnp.where(measured, bounded / epoch.span / _RECENT, 0),
        sums=probation.sums + jnp.where(measured & plausible, epoch.span * terms, 0),
    )


def _verdict(
    probation: Probation,
    clocks: Clocks,
    most: Float[Array, ""],
    with_others: Float[Array, " clocks"],
) -> _Verdict:
    count, time, squares, total, moment = probation.sums
    over = (probation.length > 0) & (count >= probation.length)
    mean, middle = divide(total, count), divide(time, count)
    slope = divide(moment - middle * total, squares - middle * time)
    half = jnp.maximum(count, 2) / 2
    error = jnp.sqrt(2 * with_others * step_variance(clocks, half, readings=3)) / half**2
    # A drift that was suspected needs less evidence than one that was not.
    suspected = ((probation.found_over == 0) | (3 * count > most)) & (slope * probation.found > 0)
    drifts = jnp.abs(slope) > jnp.where(suspected, 1.5, 3.5) * error
    level = divide(total + probation.found * probation.found_over, count + probation.found_over)
    # A false alarm must leave no step in the clock, or that would raise the next.
    level = jnp.where(mean * probation.found > probation.found**2 / 2, level, 0)
    rate = jnp.where(drifts, mean + slope * (probation.passed - 1 - middle), level)
    return _Verdict(over, jnp.where(over, rate, 0), jnp.where(over & drifts, slope, 0))


def _conclude(
    probation: Probation, verdict: _Verdict, most: Float[Array, ""]
) -> tuple[Probation, _Outcome]:
    """Let clocks return. But a step that turns out to be one of drift takes longer to measure."""
    renamed = (verdict.drift != 0) & (probation.found_over > 0)
    longer = renamed & (2 * probation.length < most)
    probation = probation._replace(
        length=jnp.where(longer, most / 2, probation.length),
        found_over=jnp.where(longer, 0, probation.found_over),
    )
    returns = verdict.over & ~longer
    cleared = jax.tree.map(lambda x: jnp.where(returns, 0, x), probation)
    rate, drift = returns * verdict.rate, returns * verdict.drift
    return cleared, _Outcome(rate, drift, renamed * verdict.drift)


def _begin(
    probation: Probation, finding: Finding, seen: Observation, most: Float[Array, ""]
) -> Probation:
    """A probation lasts as long as the fault took to show, since its rate is then as well known."""
    others = seen.stand_in.weights * ~finding.blamed
    ahead = finding.after - seen.rates
    zero = jnp.zeros_like(ahead)
    new = Probation(
        length=jnp.maximum(jnp.minimum(2 * finding.age, most), SETTLE * seen.epoch.span),
        passed=zero,
        pull=ahead - divide(others, others.sum()) @ ahead - finding.departure,
        found=zero + finding.departure,
        found_over=zero + jnp.where(finding.of_drift, 0, finding.age),
        recent=zero + finding.departure,
        sums=0 * probation.sums,
    )
    return jax.tree.map(lambda new, old: jnp.where(finding.blamed, new, old), new, probation)


def _noted(
    events: Events,
    happened: Bool[Array, " clocks"],
    kind: EventKind,
    size: Array,
    delay: Array | int,
) -> Events:
    return Events(
        jnp.where(happened, jnp.int8(kind), events.kind),
        jnp.where(happened, size, events.size),
        jnp.where(happened, delay, events.delay).astype(jnp.int32),
    )
