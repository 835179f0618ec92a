"""What a guard with a memory does about slow faults. Time is in steps.

Each clock has a filter on its prediction errors against the mean of the others, and hypotheses on
that filter's innovations. The rate of a suspected fault is taken out of the clock's increments in
proportion to its probability, so a false suspicion fades and leaves no frequency behind. A certain
fault becomes a state of the filter, which refines it for as long as the run lasts.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import tsjax.engine.guard._differences as differences
import tsjax.filters as filters
from tsjax._base.arrays import choose, divide, inverse_weights
from tsjax.clocks import Clocks, or_zero, reading_noise, step_variance, with_noise_scaled, zeros_for
from tsjax.engine._availability import SETTLE
from tsjax.engine._rates import Forecast
from tsjax.engine._result import Estimates, Events
from tsjax.engine.guard._blame import LargeStep, commit, without_common
from tsjax.engine.guard._noise import (
    Noise,
    Surprise,
    after_fault,
    against_model,
    follow_noise,
    report_noisy,
    start_noise,
)
from tsjax.engine.guard._others import Others
from tsjax.engine.guard._report import no_estimates, refine, with_findings
from tsjax.filters import Decision, Hypotheses, Search, System, Track, Update

# Of two clocks that disagree, nothing says which is at fault.
_FEWEST_CLOCKS = 3


class Memory(NamedTuple):
    track: Track
    hypotheses: Hypotheses
    noise: Noise
    # The drift that faults have added to each clock.
    drift: Float[Array, " clocks"]
    # The last epoch's weights in the mean of the others.
    weights: Float[Array, " clocks"]
    # The error against the others of a reading that was dropped.
    dropped: Float[Array, " clocks"]
    # What the hypotheses expect of one step. After a dropped reading, what they and the filter did
    # before it: both learn from that reading, and must not explain the next jump away.
    suspected: Float[Array, " clocks"]
    # The calm increments that a clock must still give after a large step, to have weight again.
    probation: Float[Array, " clocks"]
    latest: Estimates


class Observation(NamedTuple):
    """An epoch as the driver has screened it. `Epoch` explains what is not explained here."""

    forecast: Forecast
    span: Float[Array, " clocks"]
    age: Float[Array, " clocks"]
    present: Bool[Array, " clocks"]
    # The steps since the reading before, dropped or not. Zero unless this one continues that.
    steps: Float[Array, " clocks"]
    linked: Bool[Array, " clocks"]
    usable: Bool[Array, " clocks"]
    decision: Decision
    events: Events


class Correction(NamedTuple):
    """What is taken out of each clock: of this increment, and of each later step."""

    increment: Float[Array, " clocks"]
    rate: Float[Array, " clocks"]
    stand_in: Bool[Array, " clocks"]


class _Filtered(NamedTuple):
    track: Track
    update: Update
    # Of the innovation, by the model.
    variance: Float[Array, " clocks"]
    # A clock on probation has jumped; and no hypothesis explains that, so its rate is new again.
    restless: Bool[Array, " clocks"]
    remeasured: Bool[Array, " clocks"]


def empty_memory(model: Clocks) -> Memory:
    zero, track = zeros_for(model), differences.empty_track(model)
    hypotheses, latest = filters.no_hypotheses(0 * track.mean), no_estimates(zero)
    return Memory(track, hypotheses, start_noise(zero), zero, zero, zero, zero, zero, latest)


def match_states(memory: Memory, empty: Memory) -> Memory:
    """The hypotheses start again if the model has other terms now, as in the `empty` memory."""
    if len(memory.track.mean) == len(empty.track.mean):
        return memory
    track = differences.match_states(memory.track, empty.track)
    return memory._replace(track=track, hypotheses=filters.no_hypotheses(0 * track.mean))


def foresee(
    memory: Memory,
    model: Clocks,
    forecast: Forecast,
    span: Float[Array, " clocks"],
    dropped_span: Float[Array, " clocks"],
) -> Forecast:
    """The driver's `forecast`, with what the filter expects and suspects beyond it."""
    system = differences.build_system(model, Others(memory.weights))
    track, share, expected = memory.track, 1 - memory.weights, _expect(memory, system)
    # That is since the last reading, and the driver counts from the last accepted one.
    stretch = track.known * span / (span - dropped_span)
    uncertain = share * stretch**2 * system.next_reading(system.next_reading(track.covariance))
    variance = jnp.maximum(forecast.variance, forecast.noise + uncertain)
    return Forecast(forecast.errors - share * stretch * expected, forecast.noise, variance)


def _expect(memory: Memory, system: System) -> Float[Array, " clocks"]:
    """Of one step, by the filter and the hypotheses, as of the last accepted reading."""
    return (memory.dropped == 0) * system.next_reading(memory.track.mean) + memory.suspected


def remember(
    memory: Memory, seen: Observation, model: Clocks, search: Search, limit: Float[Array, ""]
) -> tuple[Memory, Correction, Events]:
    """Weigh this epoch's evidence, and say what is to be taken out of each clock."""
    others = _others(memory, seen, search)
    clocks = with_noise_scaled(model, memory.noise.level)
    system = differences.build_system(clocks, others)
    apart = others.apart(seen.forecast.errors)
    increment = jnp.where(seen.steps > 0, apart - memory.dropped, 0)
    track = _predict(memory, seen, increment, system, others)
    wpm = others.variance(reading_noise(clocks) + zeros_for(clocks))
    found = _filter(memory, track, seen, system, wpm, others, limit)
    track, update, variance, restless, remeasured = found

    large = _large_step(seen, update, variance, bend=increment - memory.noise.last_increment)
    ready = seen.linked & ~memory.noise.rising
    blame = partial(commit, track, large=large, ready=ready, others=others)
    # A clock answers for its own share of its difference from the others, once it is read.
    own = step_variance(clocks, readings=2)
    chance = search.chance * track.has_phase * divide(own, others.variance(own))
    track, hypotheses, posterior, fault = filters.search_faults(
        memory.hypotheses, system, update, variance, search, chance, blame, stale=remeasured
    )
    suspected = posterior.expected(differences.rate_of_faults(hypotheses.errors))
    correction = _correction(memory, seen, track, ~fault.found.any() * suspected, others)

    counted = jnp.where(update.precision > 0, seen.steps, 0)
    surprise = Surprise(increment, update.innovation * jax.lax.rsqrt(variance), counted)
    again = (memory.latest.error > 0) & (memory.latest.delay < search.reach)
    free, suspicion = (seen.events.kind == 0) & ~fault.found, ~again & (posterior.sound < 1 / 2)
    noise = follow_noise(memory.noise, surprise, model, others, search)
    noise = report_noisy(after_fault(noise, fault, again, others, search), free, suspicion)

    delay = jnp.where(large.found, seen.decision.delay, jnp.rint(fault.age - 1).astype(jnp.int32))
    dropped = jnp.where(seen.present, seen.decision.dropped * apart, memory.dropped)
    probation = jnp.maximum(memory.probation - seen.linked, 0)
    after = Memory(
        track=track._replace(mean=differences.without_faults(track.mean)),
        hypotheses=hypotheses,
        noise=jax.lax.stop_gradient(noise),
        drift=without_common(memory.drift + track.mean[differences.FAULT_DRIFT], track.has_phase),
        weights=jnp.where(others.weights.any(), others.weights, memory.weights),
        dropped=dropped,
        suspected=jnp.where(dropped == 0, hypotheses.suspected, _expect(memory, system)),
        probation=jnp.where(large.found | restless, SETTLE, probation),
        latest=jax.lax.stop_gradient(refine(memory.latest, fault, delay, track)),
    )
    turned = noise.noisy & ~memory.noise.noisy
    events = with_findings(seen.events, fault, after.latest, noise, turned)
    return after, correction, jax.lax.stop_gradient(events)


def with_rates(memory: Memory, change: Float[Array, " clocks"]) -> Memory:
    """After this `change` of the driver's rates."""
    track = differences.with_rates(memory.track, change, Others(memory.weights))
    return memory._replace(track=track)


def without_suspicion(memory: Memory, clocks: Any) -> Memory:
    return memory._replace(hypotheses=filters.clear(memory.hypotheses, clocks))


def with_model(
    memory: Memory, old: Clocks, new: Clocks, measured: Bool[Array, " clocks"], search: Search
) -> tuple[Memory, Float[Array, " clocks"]]:
    """Under a `new` model; and the drift of faults that this now holds for `measured` clocks."""
    absorbed = measured * memory.drift
    change = or_zero(new.drift) - or_zero(old.drift) + zeros_for(new)
    after = memory._replace(
        track=differences.with_drifts(memory.track, change, measured, Others(memory.weights)),
        noise=against_model(memory.noise, old, new, search),
        drift=memory.drift - absorbed,
    )
    return match_states(after, empty_memory(new)), absorbed


def _others(memory: Memory, seen: Observation, search: Search) -> Others:
    """A clock enters the mean slowly, so that the errors of its rate and drift do not.

    That holds for the drift of a fault too. Else two clocks at fault would measure theirs against
    each other, and could drift off together.
    """
    of_fault = memory.track.covariance[differences.FAULT_DRIFT, differences.FAULT_DRIFT]
    # The variance of the phase that this drift gathers over the memory, for each step of that.
    variance = seen.forecast.variance + of_fault * (search.reach / 2) ** 3 / 4
    maturity = jnp.minimum(seen.age + 1, search.reach)
    return Others(inverse_weights(variance / maturity, seen.usable & seen.linked))


def _predict(
    memory: Memory,
    seen: Observation,
    increment: Float[Array, " clocks"],
    system: System,
    others: Others,
) -> Track:
    continues = seen.steps > 0
    new_phase = seen.present & (~continues | others.alone)
    new_rate = (seen.present & (seen.age == 0)) | (continues & others.alone)
    of_rate = (seen.forecast.variance - seen.forecast.noise) / seen.span**2
    track = differences.against(memory.track, system, others, Others(memory.weights), of_rate)
    return differences.predict(track, system, increment, seen.steps, new_phase, new_rate)


def _filter(
    memory: Memory,
    track: Track,
    seen: Observation,
    system: System,
    noise: Float[Array, " clocks"],
    others: Others,
    limit: Float[Array, ""],
) -> _Filtered:
    """With this epoch's readings, which have this `noise` of their own."""
    jump, suspected = -system.reading(track.mean), memory.hypotheses.suspected
    variance = filters.innovation_variance(track, system, noise)
    # A jump on probation is part of the same trouble, such as the end of a glitch.
    watched, steps = (memory.probation > 0) & (seen.steps > 0), jnp.maximum(seen.steps, 1)
    restless = watched & (jump**2 > limit * variance)
    remeasured = watched & (filters.remove_explained(jump, suspected) ** 2 > limit * variance)
    roomy = differences.with_room_for_step(track, filters.ROOM * jump / steps, steps)
    track = choose(remeasured, roomy, filters.temper(track, system, variance, suspected))

    track, update = filters.update_track(track, system, seen.present, noise)
    enough = jnp.sum((seen.steps > 0) | (seen.usable & seen.linked)) >= _FEWEST_CLOCKS
    update = update._replace(precision=enough * update.precision)
    return _Filtered(track, update, variance, restless, remeasured)


def _large_step(
    seen: Observation,
    update: Update,
    variance: Float[Array, " clocks"],
    bend: Float[Array, " clocks"],
) -> LargeStep:
    """Its size is the less sure, the more that this increment `bend`s away from the last."""
    steps = jnp.maximum(seen.steps, 1)
    found = seen.decision.new_rate & (seen.age > 0)
    # A step near the threshold may have passed the test as often as it has now failed it.
    oldest = 2 * seen.span
    return LargeStep(found, update.innovation / steps, (variance + bend**2) / steps**2, oldest)


def _correction(
    memory: Memory,
    seen: Observation,
    track: Track,
    suspected: Float[Array, " clocks"],
    others: Others,
) -> Correction:
    """From what the filters have just learnt of faults, and the `suspected` rates."""
    taken = seen.span * (differences.rate_of_faults(track.mean) + suspected)
    # While a large step is measured, an algorithm sees the mean of the others in the clock's place.
    stand_in = (memory.probation > 0) & ~seen.usable & ~others.alone
    taken += stand_in * others.apart(seen.forecast.errors - taken)
    rate, drift = track.mean[differences.FAULT_RATE], track.mean[differences.FAULT_DRIFT]
    return Correction(jnp.where(seen.linked, taken, 0), memory.drift + rate + drift / 2, stand_in)
