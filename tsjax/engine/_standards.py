"""A scale that is held to frequency standards. Its units are those of `Epoch`.

The other clocks form a free scale. That is the flywheel of a comparison with the standards, and the
time that it has gained on them is taken out. The standards' own slow noise counts with the
flywheel's, so the scale follows it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import choose, inverse_weights
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import (
    DRIFT,
    NOISE,
    PHASE,
    RATE,
    Clocks,
    build_covariance,
    get_level,
    has_term,
    is_standard,
    or_zero,
    periodic_power,
    step_variance,
    with_terms,
    zeros_for,
)
from tsjax.engine._driver import Row
from tsjax.engine._epoch import Step
from tsjax.engine._result import Events
from tsjax.filters import (
    Criteria,
    Decision,
    Filtering,
    Readings,
    comparison_matrices,
    comparison_system,
    room_for_step,
    start_comparison,
    start_filtering,
    take_reading,
)


class Holding(NamedTuple):
    """The comparison so far. Its time gained is zero, since the scale has lost that already."""

    filtering: Filtering
    # The standards that were read at the last epoch, along with the free scale.
    read: Bool[Array, " clocks"]
    # The epochs since the free scale began.
    age: Float[Array, ""]


class _Matrices(NamedTuple):
    """Of the comparison, for a flywheel that has a level of one in each noise by itself."""

    transition: Float[Array, "states states"]
    noise: Float[Array, "terms states states"]
    prior: Float[Array, "terms states states"]


def is_formed(present: Bool[Array, "*epochs clocks"], clocks: Clocks) -> Bool[Array, "*epochs"]:
    """Standards alone give no time."""
    free = present if clocks.standard is None else present & ~is_standard(clocks)
    return free.any(axis=-1)


@compiled
def start_holding(clocks: int, flicker: bool) -> Holding:
    """Its prior comes from the model at its first epoch."""
    transition, noise, prior = _unit_matrices(flicker)
    track = start_comparison(comparison_system(transition, noise[0]), 0 * prior[0], 0.0)
    return Holding(start_filtering(track, None), jnp.zeros(clocks, bool), jnp.zeros(()))


def holding_function(model: Clocks, tests: Criteria | None) -> Callable[..., Any]:
    """The body of the scan: from the `Holding`, and the row, the step and the events of the free
    scale, to the next `Holding`, the time that is gained in that step, and the events."""
    standard, matrices = is_standard(model), _unit_matrices(has_term(model, "ffm"))
    steadiest, nominal = _share_out(model, ~standard), _share_out(model, standard)
    # A standard's white noise is that of a reading, and is not there while it is down.
    slow = with_terms(model, wfm=jnp.where(standard, 0, model.wfm))
    levels = build_covariance(slow, _list_levels)
    prior = jnp.tensordot(levels.of_mean(steadiest - nominal), matrices.prior, 1)
    prior = prior.at[DRIFT, DRIFT].set(_doubt_of_drift(model))

    def epoch(holding: Holding, free: tuple[Row, Step, Events]) -> tuple[Holding, Any]:
        (filtering, _, age), (row, step, events) = holding, free
        formed, read, linked = _find_linked(holding, row, model)
        weights = jnp.where(formed, step.weights, steadiest)
        noise = jnp.tensordot(levels.of_mean(weights - nominal), matrices.noise, 1)
        system = comparison_system(matrices.transition, noise)
        track = choose(age > 0, filtering.track, start_comparison(system, prior, 0.0))

        shares = _share_out(model, linked)
        known = or_zero(model.frequency) + or_zero(model.drift) * (age - 0.5)
        ahead = jnp.where(linked.any(), step.advance - shares @ (row.change - known), 0)
        reading = Readings(ahead, linked.any(), shares**2 @ model.wfm, age > 0, jnp.array(False))
        filtering, outcome = take_reading(
            system,
            _unless_trusted(tests, row, linked),
            partial(room_for_step, system),
            filtering._replace(track=track),
            jax.tree.map(lambda x: x[None], reading),
        )

        track = filtering.track
        gained = jnp.where(track.known[0], track.mean[PHASE, 0], 0)
        filtering = filtering._replace(track=track._replace(mean=track.mean.at[PHASE].add(-gained)))
        after = Holding(filtering, read, age + (formed | (age > 0)))
        return after, (gained, _blame(events, outcome.decision, linked))

    return epoch


def get_rate(holding: Holding) -> Float[Array, ""]:
    """What the free scale gains in a step."""
    return holding.filtering.track.mean[RATE, 0]


def match_states(holding: Holding, empty: Holding) -> Holding:
    """A new model may bring the states of flicker, which then start at zero. Or it may take them
    away, and the rate gets what they held. They stand between the drift and the last two."""
    track = holding.filtering.track
    old, new = len(track.mean), len(empty.filtering.track.mean)
    if old == new:
        return holding
    kept, change = [PHASE, RATE, DRIFT, -2, -1], np.zeros((new, old))
    change[kept, kept] = change[RATE, DRIFT + 1 : -2] = 1
    mean, unknown = (jnp.matmul(change, x) for x in (track.mean, track.unknown))
    covariance = jnp.einsum("ia,abk,jb->ijk", change, track.covariance, change)
    track = track._replace(mean=mean, covariance=covariance, unknown=unknown)
    return holding._replace(filtering=holding.filtering._replace(track=track))


def with_new_drifts(
    holding: Holding, drift: Float[Array, " clocks"], old: Clocks, new: Clocks
) -> Holding:
    """For a `new` model, under which so much more `drift` is taken out of each clock. What that
    does to the free scale is known as far as the clocks agree in it."""
    weights, track = _share_out(new, ~is_standard(new)), holding.filtering.track
    mean = weights @ drift
    doubt = weights @ (drift - mean) ** 2 + jnp.maximum(
        _doubt_of_drift(new) - _doubt_of_drift(old), 0
    )
    track = track._replace(
        mean=track.mean.at[DRIFT].add(-mean),
        covariance=track.covariance.at[DRIFT, DRIFT].add(doubt),
    )
    return holding._replace(filtering=holding.filtering._replace(track=track))


def _unit_matrices(flicker: bool) -> _Matrices:
    def of_one(levels: Float[Array, " terms"]) -> tuple[Array, ...]:
        level = dict(zip(NOISE, levels, strict=True))
        ffm = level["ffm"] if flicker else None
        model = Clocks(level["wfm"], level["rwfm"], wpm=level["wpm"], ffm=ffm, rrfm=level["rrfm"])
        return comparison_matrices([model])

    transition, noise, prior, _ = jax.vmap(of_one)(jnp.eye(len(NOISE)))
    return _Matrices(transition[0], noise, prior)


def _list_levels(model: Clocks) -> Float[Array, "terms clocks"]:
    """White noise stands in for periodic terms."""
    levels = {term: get_level(term, model) + zeros_for(model) for term in NOISE}
    levels["wfm"] += periodic_power(model, 1.0, 1)
    return jnp.stack(list(levels.values()))


def _share_out(
    model: Clocks, among: Bool[Array | np.ndarray, " clocks"]
) -> Float[Array, " clocks"]:
    return inverse_weights(step_variance(model, readings=2), jnp.asarray(among))


def _doubt_of_drift(model: Clocks) -> Float[Array, ""]:
    """The variance of the free scale's drift against the standards."""
    apart = _share_out(model, ~is_standard(model)) - _share_out(model, is_standard(model))
    return build_covariance(model, lambda part: or_zero(part.drift_error) ** 2).of_mean(apart)


def _find_linked(holding: Holding, row: Row, model: Clocks) -> tuple[Array, Array, Array]:
    """Whether the free scale is formed; the standards that are read along with it; and those that
    give a frequency, since they were at the epoch before too."""
    present = jnp.ones(len(model), bool) if row.present is None else row.present
    formed = is_formed(present, model)
    read = formed & present & is_standard(model)
    linked = read & holding.read
    for unfit in (row.marks.breaks, row.marks.standby):
        linked = linked if unfit is None else linked & ~unfit
    return formed, read, linked


def _unless_trusted(
    tests: Criteria | None, row: Row, linked: Bool[Array, " clocks"]
) -> Criteria | None:
    if tests is None or row.marks.trusted is None:
        return tests
    return tests._replace(limit=jnp.where((linked & row.marks.trusted).any(), jnp.inf, tests.limit))


def _blame(events: Events, decision: Decision, linked: Bool[Array, " clocks"]) -> Events:
    """A jump of the free scale against the standards is named as theirs: the other clocks agree."""
    found = decision._replace(size=-decision.size)
    others = Decision(events.kind, events.size, or_zero(events.error), events.delay)
    kind, size, error, delay = choose(linked, found, others)
    return dataclasses.replace(events, kind=kind, size=size, error=error, delay=delay)
