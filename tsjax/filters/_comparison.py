"""A clock against a frequency standard, as a linear system. Time is in steps.

The states are those of the clock, those of the standard, and the last step between the two, which
is what the standard reads.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, power_of_two
from tsjax._base.jax import meshes
from tsjax.clocks import (
    DRIFT,
    PHASE,
    RATE,
    Clocks,
    as_independent,
    or_zero,
    per_step,
    reading_noise,
    state_space,
    step_variance,
)
from tsjax.filters._kalman import System, Track, Update, first_track, move_track, update_track
from tsjax.filters._screening import MOST_DROPPED, ROOM, Decision
from tsjax.filters._series import Criteria, Outcome, Readings, follow

_STEP = -1


class Comparison(NamedTuple):
    system: System
    transition: Float[Array, "states states"]
    first: Track
    # What turns the states into the clock's phase, and into its next step.
    asked: Float[Array, "2 states"]
    readings: Readings
    unit: Float[Array, ""]


class Estimates(NamedTuple):
    """The clock's phase, the variance of that, and its next step. NaN with no known rate."""

    phase: Float[Array, "*epochs"]
    variance: Float[Array, "*epochs"]
    step: Float[Array, "*epochs"]


class _Steps(NamedTuple):
    """The apparent sizes of a step of rate and of drift, the steps since they came, and the
    variance of that time."""

    rate: Float[Array, "*steps"]
    drift: Float[Array, "*steps"]
    age: Float[Array, "*steps"]
    vagueness: Float[Array, "*steps"]


class Findings(NamedTuple):
    """What the filter made of each reading."""

    used: Bool[Array, "*steps"]
    innovation: Float[Array, "*steps"]
    precision: Float[Array, "*steps"]
    # Steps that the readings jumped at, and slow faults.
    sudden: _Steps
    slow: _Steps | None


def build_comparison(
    frequency: Array, uptime: Array, dt: Array, clocks: Clocks, standard: Clocks | None
) -> Comparison:
    unit = power_of_two(jnp.sqrt(step_variance(clocks, dt)[0]))
    models = [
        per_step(as_independent(one), dt, unit) for one in (clocks, standard) if one is not None
    ]
    transition, noise, prior, phase = comparison_matrices(models)
    system = comparison_system(transition, noise)
    first = start_comparison(system, prior, or_zero(models[0].drift))

    # A reading of part of a step is off the mean of the whole step.
    read = (~jnp.isnan(frequency) & (uptime > 0))[:, None]
    share, white = jnp.where(read, uptime[:, None], 1), sum(model.wfm[0] for model in models)
    slow = sum(step_variance(model, readings=0)[0] for model in models) - white
    readings = Readings(
        change=jnp.where(read, frequency[:, None], 0) * dt / unit,
        present=read,
        noise=(1 - share) / share * white + (1 - share) ** 2 * slow,
        running=jnp.ones_like(read),
        breaks=jnp.zeros_like(read),
    )
    asked = jnp.stack([phase, phase @ transition - phase])
    return Comparison(system, transition, first, asked, readings, unit)


def comparison_system(transition: Array, noise: Array) -> System:
    states = np.eye(len(transition))[..., None]
    move = partial(jnp.einsum, "ij,...jk->...ik", transition)
    return System(move, noise[..., None], states[_STEP], states[_STEP], states[[RATE, DRIFT]])


def start_comparison(system: System, prior: Float[Array, "states states"], drift: Any) -> Track:
    """No time has been gained yet, and the rate is unknown."""
    first = first_track(jnp.asarray(system.steps[1] * drift), prior[..., None], system)
    return first._replace(has_phase=jnp.array([True]))


def room_for_step(system: System, decision: Decision, span: Array) -> Array:
    """What the covariance gains, if the `decision` is that the rate has stepped."""
    return _room(system, _sudden(decision, span))


def filter_comparison(
    comparison: Comparison, criteria: Criteria | None
) -> tuple[Estimates, Findings]:
    """In real time. The estimates begin one epoch before the first step."""
    system, _, first, asked, readings, _ = comparison

    def estimate(track: Track) -> Estimates:
        phase, step = asked @ track.mean[:, 0]
        found = phase, asked[0] @ track.covariance[..., 0] @ asked[0], step
        return Estimates(*(jnp.where(track.known[0], x, jnp.nan) for x in found))

    def look(track: Track, outcome: Outcome) -> tuple[Estimates, Findings]:
        used, update, decision, span, fault = outcome
        slow = None
        if fault is not None:
            size, of_drift, age = fault.size[0], fault.of_drift[0], fault.age[0]
            slow = _Steps(~of_drift * size, of_drift * size, age, 0 * age)
        found = used[0], update.innovation[0], update.precision[0], _sudden(decision, span), slow
        return estimate(track), Findings(*found)

    widen = partial(room_for_step, system)
    _, (estimates, findings) = follow(system, first, readings, criteria, look, widen)
    return _prepend(estimate(first), estimates), findings


def smooth_comparison(comparison: Comparison, findings: Findings) -> Estimates:
    """From all the readings that were used, with room for each step where it began.

    The first rate is unknown. So the filter runs on the readings and on a rate of one side by
    side, and least squares on their innovations gives that rate (de Jong, Ann. Statist. 19, 1073,
    1991).
    """
    system, transition, first, asked, readings, _ = comparison

    def look(track: Track) -> tuple[Array, Array]:
        return asked @ track.mean[..., 0].T, asked @ track.covariance[..., 0]

    def epoch(track: Track, row: Any) -> tuple[Track, Any]:
        reading, used, steps = row
        track = move_track(track, system, jnp.stack([reading.change, 0 * reading.change])[:, None])
        track = track._replace(covariance=track.covariance + sum(_room(system, s) for s in steps))
        track, update = update_track(track, system, used[None], reading.noise)
        return track, (look(track), jax.tree.map(lambda x: x[..., 0], update))

    both = first._replace(mean=jnp.stack([first.mean, first.unknown]), unknown=0 * first.unknown)
    steps = [findings.sudden] + ([] if findings.slow is None else [_at_onsets(findings.slow)])
    later = meshes.scan(epoch, both, (readings, findings.used, steps))[1]
    nothing = jax.tree.map(lambda x: jnp.zeros_like(x[0]), later[1])
    (means, covariances), updates = _prepend((look(both), nothing), later)

    moves, gains = _from_later_readings(transition, updates, covariances)
    means += moves
    score, information = (updates.precision * updates.innovation[:, 1]) @ updates.innovation
    phase, step = (means[..., 0] - divide(score, information) * means[..., 1]).T
    variance = covariances[:, 0] @ asked[0] - gains + divide(means[:, 0, 1] ** 2, information)
    return Estimates(*(jnp.where(information > 0, x, jnp.nan) for x in (phase, variance, step)))


def comparison_matrices(models: list[Clocks]) -> tuple[Array, Array, Array, Array]:
    """The transition, the noise and the prior; and what turns the states into the clock's phase.

    Each model has one more state, for the noise of a reading.
    """
    spaces = [(state_space(model), jnp.sum(reading_noise(model) + 0.0)) for model in models]
    moves = (space.move(jnp.eye(len(space.noise))[..., None])[..., 0].T for space, _ in spaces)
    transition = block_diag(*(block_diag(move, 0.0) for move in moves))
    noise = block_diag(*(block_diag(space.noise[..., 0], wpm) for space, wpm in spaces))
    prior = block_diag(*(block_diag(space.prior[..., 0], wpm) for space, wpm in spaces))
    observed = [np.append(space.observed, 1) for space, _ in spaces]
    apart = np.concatenate([observed[0], *(-x for x in observed[1:])])
    eye = np.eye(len(apart))

    with_step = np.vstack([eye, apart])
    transition = jnp.pad(jnp.vstack([transition, apart @ (transition - eye)]), ((0, 0), (0, 1)))
    phase = np.pad(spaces[0][0].observed[:, 0], (0, len(transition) - len(observed[0]) + 1))
    # The phase is counted from the first epoch, whatever the periodic terms hold there.
    from_zero = np.pad(eye - np.outer(eye[PHASE], phase[:-1]), ((0, 1), (0, 0)))
    noise, prior = with_step @ noise @ with_step.T, from_zero @ prior @ from_zero.T
    return transition, noise, prior, jnp.asarray(phase)


def _sudden(decision: Decision, span: Float[Array, " 1"]) -> _Steps:
    """A step may have come at any time between the last reading used and the first that jumped."""
    size, jumped = (decision.new_rate * decision.size)[0], MOST_DROPPED + 1
    return _Steps(size, 0 * size, (span[0] + jumped) / 2, (span[0] - jumped) ** 2 / 12)


def _at_onsets(slow: _Steps) -> _Steps:
    """Each fault at the step where it began, in place of that where it became certain."""
    onsets = jnp.maximum(jnp.arange(len(slow.age)) - jnp.rint(slow.age).astype(int) + 1, 0)
    zero = jnp.zeros_like(slow.age)
    rate, drift = (zero.at[onsets].add(size, mode="drop") for size in (slow.rate, slow.drift))
    return _Steps(rate, drift, zero + 1, zero)


def _room(system: System, steps: _Steps) -> Float[Array, "states states 1"]:
    """What the covariance gains by these steps."""
    unit, age = np.eye(len(system.observed)), steps.age
    of_rate = age * unit[PHASE] + unit[RATE] + unit[_STEP]
    of_drift = age**2 / 2 * unit[PHASE] + age * unit[RATE] + unit[DRIFT] + (age - 0.5) * unit[_STEP]
    effect = ROOM * (steps.rate * of_rate + steps.drift * of_drift)
    of_onset = steps.vagueness * steps.rate**2 * np.diag(unit[PHASE])
    return (jnp.outer(effect, effect) + of_onset)[..., None]


def _prepend(first: Any, later: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def _from_later_readings(
    transition: Float[Array, "states states"],
    updates: Update,
    covariances: Float[Array, "epochs 2 states"],
) -> tuple[Array, Array]:
    """What they add to the means of what is asked, and take off the variance of the phase, by the
    adjoint filter of Bryson and Frazier. `covariances` are of what is asked, with the states."""
    f, eye = transition, jnp.eye(len(transition))
    observed = eye[_STEP]

    def back(adjoint: Any, row: Any) -> Any:
        (score, information), (update, covariance) = adjoint, row
        found = covariance @ score, covariance[0] @ information @ covariance[0]
        kept = eye - jnp.outer(update.gain, observed)
        score = kept.T @ score + jnp.outer(observed, update.precision * update.innovation)
        information = kept.T @ information @ kept + update.precision * jnp.diag(observed)
        return (f.T @ score, f.T @ information @ f), found

    return meshes.scan(back, (0 * f[:, :2], 0 * f), (updates, covariances), reverse=True)[1]
