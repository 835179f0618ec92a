"""Slow faults as hypotheses: the generalised likelihood ratio of Willsky and Jones (IEEE Trans.
Autom. Control 21, 108, 1976), with odds.

A hypothesis is a step of rate or of drift, in one series, at one onset. μ is the error that such
a step of size one has left in the filter's mean, so g = H μ is its part of an innovation ν of
variance S. With d = Σ g ν / S and C = Σ g² / S, the size is d / C, its variance is 1 / C, and
z² = d² / C. The odds against no fault are prior × exp(z² / 2) / max(|z|, 1).

A few slots cover all onsets. Each epoch opens one, and frees one by joining two neighbours: the
likelier onset stays, and takes over the odds of both. So a real step keeps its own onset.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import divide, once
from tsjax._base.units import YEAR
from tsjax.clocks import EventKind
from tsjax.filters._kalman import System, Track, Update

# The two settings: how often a clock is expected to have a fault of each kind, in 1/s, and the odds
# against all else at which a fault is certain.
FAULT_RATE, CERTAIN = 10 / YEAR, 1000.0
# The density of a size that is equally likely in each of three decades, and of either sign.
_SIZE_DENSITY = math.sqrt(2 * math.pi) / (2 * math.log(1e3))
# Over two thousand steps, the onsets of a slot then span a factor of under two in age.
_SLOTS = 16
# A few tempered readings after a step can look like a drift, so a doubt gets so many steps.
_PATIENCE = 16
# Real clocks have heavy tails, so no single reading counts for more than three standard deviations.
CLIP = 3.0**2
# Far larger steps than ten standard deviations are for the test of one epoch. Were they expected
# here, one outlier would raise a faint suspicion of a vast step.
_BROADEST = 10.0**2
# A series shares the blame if it is at least this likely, beside the likeliest.
SHARES_BLAME = 0.1
# Likelihoods are kept within e³⁰ of the largest, so that float32 holds their squares.
_RANGE = 30.0


class Search(NamedTuple):
    """The age of the oldest onset, and the chance of a fault in one step."""

    reach: Float[Array, ""]
    chance: Float[Array, ""]


class Hypotheses(NamedTuple):
    # μ, d, C and the prior odds.
    errors: Float[Array, "2 slots states series"]
    score: Float[Array, "2 slots series"]
    information: Float[Array, "2 slots series"]
    prior: Float[Array, "2 slots series"]
    # The age of each slot's onset, and the range of ages that it stands for.
    age: Float[Array, "2 slots"]
    youngest: Float[Array, "2 slots"]
    oldest: Float[Array, "2 slots"]
    # What they are expected to add to the next reading, by their probabilities.
    suspected: Float[Array, " series"]
    # For how many steps some fault has been certain.
    waited: Float[Array, ""]


class Posterior(NamedTuple):
    size: Float[Array, "2 slots series"]
    variance: Float[Array, "2 slots series"]
    # The likelihood ratios, in a common unit, and the probabilities of the faults and of none.
    likelihood: Float[Array, "2 slots series"]
    probability: Float[Array, "2 slots series"]
    sound: Float[Array, ""]

    def expected(self, effects: Float[Array, "2 slots series"]) -> Float[Array, " series"]:
        """From the `effects` of faults of size one."""
        return once(self.probability * self.size * effects).sum(axis=(0, 1))


class Fault(NamedTuple):
    """What becomes part of each series' filter. All is zero where nothing does."""

    # The probability that it is this series' fault, and whether it is a step of drift.
    blame: Float[Array, " series"]
    of_drift: Bool[Array, " series"]
    # If it is: its size and the variance of that, and the steps since its onset.
    size: Float[Array, " series"]
    variance: Float[Array, " series"]
    age: Float[Array, " series"]
    # What it adds to the filter's mean and covariance.
    shift: Float[Array, "states series"]
    spread: Float[Array, "states states series"]

    @property
    def found(self) -> Bool[Array, " series"]:
        return self.blame > 0

    @property
    def kind(self) -> Int[Array, " series"]:
        kinds = jnp.int8(EventKind.DRIFT_STEP), jnp.int8(EventKind.FREQUENCY_STEP)
        return self.found * jnp.where(self.of_drift, *kinds)


class Verdict(NamedTuple):
    """After an epoch of the test. The filter has taken in the `fault`."""

    track: Track
    hypotheses: Hypotheses
    posterior: Posterior
    fault: Fault


# What makes a fault part of the filter, if that is due. It gives the hypotheses that remain.
Commit = Callable[[Hypotheses, Posterior, Bool[Array, ""]], tuple[Track, Hypotheses, Fault]]


def no_hypotheses(zero: Float[Array, "states series"]) -> Hypotheses:
    errors = jnp.broadcast_to(zero, (2, _SLOTS, *zero.shape))
    nothing, ages = errors[:, :, 0], errors[:, :, 0, 0]
    never = ages + jnp.finfo(ages.dtype).max / 4
    return Hypotheses(errors, nothing, nothing, nothing, ages, never, never, zero[0], zero[0, 0])


def no_fault(zero: Float[Array, "states series"]) -> Fault:
    return Fault(zero[0], zero[0] > 0, zero[0], zero[0], zero[0], zero, zero[:, None] + zero)


def remove_explained(jump: Array, expected: Array) -> Array:
    """How far a `jump` lies outside the range from zero to the `expected` one."""
    return jump - jnp.clip(jump, jnp.minimum(expected, 0), jnp.maximum(expected, 0))


def temper(track: Track, system: System, variance: Array, suspected: Array) -> Track:
    """With room for a jump of phase, where the reading is too far from what any hypothesis says."""
    missed = remove_explained(-system.reading(track.mean), suspected)
    room = jnp.where(track.known, jnp.maximum(missed**2 / CLIP - variance, 0), 0)
    jump = system.counted[:, None] * system.counted
    return track._replace(covariance=track.covariance + jump * once(room))


def search_faults(
    hypotheses: Hypotheses,
    system: System,
    update: Update,
    variance: Float[Array, " series"],
    search: Search,
    chance: Float[Array, " series"],
    commit: Commit,
    stale: Bool[Array, " series"] | None = None,
) -> Verdict:
    """One epoch of the test, after the filter's `update`, whose innovation had this `variance`.

    A fault that begins now has this `chance`. The evidence of `stale` series starts again.
    """
    hypotheses = _add_evidence(hypotheses, system, update)
    if stale is not None:
        hypotheses = clear(hypotheses, stale)
    posterior = _weigh(hypotheses, variance)
    hypotheses, due = _review(hypotheses, posterior, system, search)
    track, hypotheses, fault = commit(hypotheses, posterior, due)
    hypotheses = _renew(clear(hypotheses, fault.found), posterior, search, chance)
    return Verdict(track, hypotheses, posterior, fault)


def _add_evidence(hypotheses: Hypotheses, system: System, update: Update) -> Hypotheses:
    """One step on, after the filter's `update`."""
    new = (hypotheses.age == 0)[..., None, None]
    errors = system.move(jnp.where(new, system.steps[:, None], hypotheses.errors))
    g = system.reading(errors)
    return hypotheses._replace(
        errors=errors - update.gain * g[:, :, None],
        score=hypotheses.score + g * (update.innovation * update.precision),
        information=hypotheses.information + g**2 * update.precision,
        age=hypotheses.age + 1,
        youngest=hypotheses.youngest + 1,
        oldest=hypotheses.oldest + 1,
    )


def _weigh(hypotheses: Hypotheses, noise: Float[Array, " series"]) -> Posterior:
    """At most one of them all is taken to be true. `noise` is the variance of an innovation."""
    variance = 1 / (hypotheses.information + 1 / (_BROADEST * noise))
    size = hypotheses.score * variance
    square = hypotheses.score * size
    top = jax.lax.stop_gradient(square.max()) / 2
    likelihood = jnp.exp(jnp.maximum(square / 2 - top, -_RANGE))
    likelihood *= jax.lax.rsqrt(jnp.maximum(square, 1))
    odds, sound = hypotheses.prior * likelihood, jnp.exp(jnp.maximum(-top, -_RANGE))
    total = sound + odds.sum()
    return Posterior(size, variance, likelihood, odds * (1 / total), sound / total)


def _review(
    hypotheses: Hypotheses, posterior: Posterior, system: System, search: Search
) -> tuple[Hypotheses, Bool[Array, ""]]:
    """With the suspected error; and whether it is time to commit a fault.

    That is when one series and kind is certain, and a drift has stayed so for a while. Where only
    a fault is, the readings get half of its age to say whose it is and of what kind, if the reach
    allows.
    """
    by_fault, by_slot = posterior.probability.sum(axis=1), posterior.probability.sum(axis=2)
    best = by_fault.max()
    # Faults too small to be seen are the usual alternative to a large one.
    unseen = jnp.sum(hypotheses.prior.any(axis=1)) * _SIZE_DENSITY * search.chance * search.reach
    certain = best >= CERTAIN * posterior.sound * (1 + unseen)
    waited = jnp.where(certain, hypotheses.waited + 1, 0)
    expiring = jnp.sum(by_slot * (hypotheses.youngest >= search.reach)) > 1 / 2
    overdue = waited >= jnp.maximum(jnp.sum(by_slot * hypotheses.age) / 2, _PATIENCE)
    hasty = (by_fault[1].max() > by_fault[0].max()) & (waited < _PATIENCE)
    due = ((best >= CERTAIN * (1 - best)) & ~hasty) | (certain & (expiring | overdue))

    suspected = posterior.expected(system.next_reading(hypotheses.errors))
    return hypotheses._replace(suspected=suspected, waited=waited), due


def likeliest(posterior: Posterior) -> Float[Array, "2 slots series"]:
    """The probabilities, given a fault of the likeliest kind in one of the likeliest series.

    The kinds are not mixed: a step that may have been a drift would leave the drift open for good.
    """
    by_fault = posterior.probability.sum(axis=1, keepdims=True)
    of_drift = by_fault[1].max() > by_fault[0].max()
    kind = jnp.stack([~of_drift, of_drift])[:, None, None]
    kept = posterior.probability * (kind & (by_fault >= SHARES_BLAME * by_fault.max()))
    return divide(kept, kept.sum())


def onsets_of_step(
    hypotheses: Hypotheses, size: Float[Array, " series"], oldest: Float[Array, " series"]
) -> Float[Array, "2 slots series"]:
    """The probabilities of the onsets, given a step of rate of this `size` in each series, which is
    at most `oldest` steps old."""
    possible = (hypotheses.prior[0] > 0) & (hypotheses.age[0, :, None] <= oldest)
    evidence = size * hypotheses.score[0] - size**2 * hypotheses.information[0] / 2
    evidence = jnp.where(possible, evidence, evidence.min(axis=0))
    odds = possible * hypotheses.prior[0] * jnp.exp(evidence - evidence.max(axis=0))
    return jnp.stack([divide(odds, odds.sum(axis=0)), 0 * odds])


def estimate_fault(
    hypotheses: Hypotheses,
    probability: Float[Array, "2 slots series"],
    size: Float[Array, "2 slots series"],
    variance: Float[Array, "2 slots series"],
) -> Fault:
    """The mean and the covariance of θ μ, over the onsets of each series."""
    blame = probability.sum(axis=(0, 1))
    given = divide(probability, blame)

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.expand_dims(given, range(2, values.ndim - 1)) * values, axis=(0, 1))

    errors = hypotheses.errors
    shift, mean_size = mean(size[:, :, None] * errors), mean(size)
    apart = size[:, :, None] * errors - shift
    spread = mean(
        apart[:, :, None] * apart[:, :, :, None]
        + variance[:, :, None, None] * errors[:, :, None] * errors[:, :, :, None]
    )
    return Fault(
        blame=blame,
        of_drift=probability[1].sum(axis=0) > 0,
        size=mean_size,
        variance=mean((size - mean_size) ** 2 + variance),
        age=mean(hypotheses.age[..., None]),
        shift=blame * shift,
        spread=blame * spread,
    )


def add_fault(track: Track, fault: Fault) -> Track:
    return track._replace(mean=track.mean + fault.shift, covariance=track.covariance + fault.spread)


def clear(hypotheses: Hypotheses, series: Bool[Array, " series"]) -> Hypotheses:
    """Without those of some `series`."""
    names = "score", "information", "prior", "suspected"
    return hypotheses._replace(**{n: jnp.where(series, 0, getattr(hypotheses, n)) for n in names})


def _renew(
    hypotheses: Hypotheses,
    posterior: Posterior,
    search: Search,
    chance: Float[Array, " series"],
) -> Hypotheses:
    """With a slot for a fault that begins now, which has this `chance`."""
    youngest, oldest = hypotheses.youngest, hypotheses.oldest
    pair = _narrowest_pair(youngest, oldest)
    expired = _least(-youngest) & (youngest >= search.reach)
    pair &= ~expired.any(axis=1, keepdims=True)
    lesser = pair & _least(jnp.where(pair, posterior.probability.sum(axis=2), jnp.inf))
    greater, free = pair & ~lesser, expired | lesser

    def of_lesser(values: Array) -> Array:
        return jnp.sum(jnp.where(lesser[..., None], values, 0), axis=1, keepdims=True)

    # The odds of the two together stay as they are, so choosing the likelier raises no alarm.
    taken = of_lesser(hypotheses.prior * posterior.likelihood) / posterior.likelihood
    prior = hypotheses.prior + jnp.where(
        greater[..., None] & (hypotheses.information > 0), taken, 0
    )
    youngest = jnp.where(
        greater, jnp.where(pair, youngest, jnp.inf).min(1, keepdims=True), youngest
    )
    oldest = jnp.where(greater, jnp.where(pair, oldest, 0).max(1, keepdims=True), oldest)
    return hypotheses._replace(
        score=jnp.where(free[..., None], 0, hypotheses.score),
        information=jnp.where(free[..., None], 0, hypotheses.information),
        prior=jnp.where(free[..., None], _SIZE_DENSITY * chance, prior),
        age=jnp.where(free, 0, hypotheses.age),
        youngest=jnp.where(free, -1, youngest),
        oldest=jnp.where(free, 0, oldest),
    )


def _narrowest_pair(
    youngest: Float[Array, "2 slots"], oldest: Float[Array, "2 slots"]
) -> Bool[Array, "2 slots"]:
    """The slot whose ages span the least ratio, and the narrower of its neighbours."""
    narrowness = -youngest / oldest
    first = _least(narrowness)
    lower, upper = (jnp.where(first, x, 0).sum(axis=1, keepdims=True) for x in (youngest, oldest))
    beside = (oldest == lower) | (youngest == upper)
    return first | _least(jnp.where(beside, narrowness, jnp.inf))


def _least(values: Float[Array, "2 slots"]) -> Bool[Array, "2 slots"]:
    return jnp.arange(_SLOTS) == jnp.argmin(values, axis=1)[:, None]
