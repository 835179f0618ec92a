"""The filter over a whole series, with what a guard asks of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import choose, only_if
from tsjax._base.jax import meshes
from tsjax.clocks import EventKind
from tsjax.filters import _hypotheses as slow
from tsjax.filters._hypotheses import Fault, Hypotheses, Posterior, Search
from tsjax.filters._kalman import (
    System,
    Track,
    Update,
    innovation_variance,
    move_track,
    update_track,
)
from tsjax.filters._screening import (
    Decision,
    Jump,
    Rejections,
    as_sum,
    decide,
    no_decision,
    with_decision,
)


class Readings(NamedTuple):
    """Of one series, at one epoch or at each of many."""

    # A phase less the last one, or a frequency. Zero where there is none.
    change: Float[Array, "*epochs 1"]
    present: Bool[Array, "*epochs 1"]
    # The variance of the reading's own noise.
    noise: Float[Array, "*epochs 1"]
    # The filter has started by this epoch, and the phase does not continue.
    running: Bool[Array, "*epochs 1"]
    breaks: Bool[Array, "*epochs 1"]


class Criteria(NamedTuple):
    """A guard, in steps: the square of its threshold, and its search if it has a memory."""

    limit: Float[Array, ""]
    search: Search | None


class Filtering(NamedTuple):
    track: Track
    rejections: Rejections
    hypotheses: Hypotheses | None
    # The steps since the last accepted reading, and the readings since the last step was found.
    span: Float[Array, " 1"]
    since_step: Float[Array, " 1"]


class Outcome(NamedTuple):
    """What an epoch brought."""

    used: Bool[Array, "*epochs 1"]
    update: Update
    decision: Decision
    # The steps that the decision was made over, and a slow fault that has become certain.
    span: Float[Array, "*epochs 1"]
    fault: Fault | None


# From a decision and its span to what the covariance gains.
Widening = Callable[[Decision, Array], Array]


def follow(
    system: System,
    track: Track,
    readings: Readings,
    criteria: Criteria | None,
    look: Callable[[Track, Outcome], Any],
    widen: Widening | None = None,
) -> tuple[Filtering, Any]:
    """The last state, and what `look` makes of each epoch."""

    def epoch(state: Filtering, row: Readings) -> tuple[Filtering, Any]:
        state, outcome = take_reading(system, criteria, widen, state, row)
        return state, look(state.track, outcome)

    return meshes.scan(epoch, start_filtering(track, criteria), readings)


def start_filtering(track: Track, criteria: Criteria | None) -> Filtering:
    zero = jnp.zeros_like(track.mean[0])
    searches = criteria is not None and criteria.search is not None
    hypotheses = slow.no_hypotheses(jnp.zeros_like(track.mean)) if searches else None
    return Filtering(track, Rejections(*[zero] * 4), hypotheses, zero, zero + jnp.inf)


def take_reading(
    system: System,
    criteria: Criteria | None,
    widen: Widening | None,
    state: Filtering,
    row: Readings,
) -> tuple[Filtering, Outcome]:
    """One epoch. After a step, readings of phase set the phase or the rate again. Readings of
    frequency cannot, and bring `widen`."""
    track = choose(row.running, move_track(state.track, system, row.change), state.track)
    state = state._replace(track=track.without_phase(row.breaks), span=state.span + 1)
    variance = innovation_variance(track, system, row.noise)
    decision, span, fault = no_decision(jnp.zeros_like(state.span)), state.span, None
    if criteria is not None:
        state, decision = _screen(state, system, row.present, variance, criteria, widen)
    used = row.present & ~decision.dropped
    track, update = update_track(state.track, system, used, row.noise)
    state = state._replace(
        track=track, span=jnp.where(used, 0, span), since_step=state.since_step + used
    )
    if criteria is not None and criteria.search is not None:
        searched, fault = _search(state, system, update, variance, criteria.search)
        # Empty epochs before the first reading must change nothing.
        state = choose(row.running[0] | used[0], searched, state)
    return state, Outcome(used, update, decision, span, fault)


def _screen(
    state: Filtering,
    system: System,
    present: Bool[Array, " 1"],
    variance: Float[Array, " 1"],
    criteria: Criteria,
    widen: Widening | None,
) -> tuple[Filtering, Decision]:
    track, rejections, hypotheses, span, since_step = state
    size = -system.reading(track.mean)
    if hypotheses is not None:
        size = slow.remove_explained(size, hypotheses.suspected)
    inside = size**2 <= criteria.limit * variance
    jump = jax.lax.stop_gradient(Jump(size, variance, span, present & track.known, inside))
    if widen is not None:
        rejections, jump = as_sum(rejections, jump, criteria.limit)
    patient = widen is not None or hypotheses is not None
    decision = decide(rejections, jump, criteria.limit, patient)
    stepped, used = decision.kind >= EventKind.PHASE_STEP, present & ~decision.dropped

    if widen is None:
        track = track.without_phase(stepped).without_rate(decision.new_rate, system)
    else:
        latest = jax.lax.stop_gradient(size)
        decision = decision._replace(size=jnp.where(stepped, latest, decision.size))
        track = track._replace(covariance=track.covariance + widen(decision, span))
    if hypotheses is not None:
        roomier = slow.temper(track, system, variance, hypotheses.suspected)
        track = choose(used & ~stepped, roomier, track)
        hypotheses = slow.clear(hypotheses, decision.new_rate)
    since_step = jnp.where(stepped, rejections.number, since_step)
    rejections = with_decision(rejections, decision, jump.span, used)
    return Filtering(track, rejections, hypotheses, span, since_step), decision


def _search(
    state: Filtering, system: System, update: Update, variance: Float[Array, " 1"], search: Search
) -> tuple[Filtering, Fault]:
    """A fault enters the estimate once it is certain. A mere suspicion of drift, carried to a far
    horizon, would do more harm than good."""

    def commit(
        hypotheses: Hypotheses, posterior: Posterior, due: Bool[Array, ""]
    ) -> tuple[Track, Hypotheses, Fault]:
        def estimate() -> Fault:
            probability = slow.likeliest(posterior)
            return slow.estimate_fault(hypotheses, probability, posterior.size, posterior.variance)

        nothing = slow.no_fault(jnp.zeros_like(state.track.mean))
        fault = only_if(due & (update.precision[0] > 0), estimate, nothing)
        return slow.add_fault(state.track, fault), hypotheses, fault

    assert state.hypotheses is not None
    track, hypotheses, _, fault = slow.search_faults(
        state.hypotheses, system, update, variance, search, search.chance[None], commit
    )
    since_step = jnp.where(fault.found, jnp.rint(fault.age), state.since_step)
    return state._replace(track=track, hypotheses=hypotheses, since_step=since_step), fault
