"""How noisy each clock is now, beside its model.

Noise is watched in bands. The first is the change from one increment to the next, which no wrong
rate enters. The others are running means of the filter's innovations, up to the guard's memory.
In each band a running variance measures the noise, and Page's cumulative sums find a sudden change
of it. A clock counts as noisy as it is in its worst band, and never as quieter than its model.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide
from tsjax.clocks import Clocks, periodic_power, step_variance
from tsjax.engine.guard._others import Others
from tsjax.filters import CERTAIN, CLIP, SHARES_BLAME, Fault, Search

BANDS = 5
# The sums look for a deviation that has doubled, or halved.
_CHANGE = 2.0**2
# A running variance rests on at most so many independent values, and is then known to 7%. After a
# change it starts from so few, since the sums show a change long before they show its size.
_MOST, _FEWEST = 400.0, 4.0
# A level moves when the running variance is this many standard errors from it, which is seldom:
# each move of the weights leaves the errors of the rates in the scale.
_MOVED = 5.0
# Neighbouring changes share an increment, so three of them are worth two independent values.
_INDEPENDENT = 2 / 3
# A clock is reported as noisy when it has lost most of its weight, and until half of it is back.
_NOISY, _CALM = 2.5, 2.0


class Noise(NamedTuple):
    """Variances are over the model's."""

    # The last increment, and then the running means, which have a variance of one.
    recent: Float[Array, "bands clocks"]
    # The running variance, how many values it rests on, and the level that is applied.
    measured: Float[Array, "bands clocks"]
    support: Float[Array, "bands clocks"]
    levels: Float[Array, "bands clocks"]
    # The logarithms of the likelihood ratios of a rise and of a fall.
    evidence: Float[Array, "2 bands clocks"]
    noisy: Bool[Array, " clocks"]

    @property
    def level(self) -> Float[Array, " clocks"]:
        return self.levels.max(axis=0)

    @property
    def rising(self) -> Bool[Array, " clocks"]:
        """The first band has most likely risen, though that is not yet acted on."""
        return self.evidence[0, 0] > math.log(CERTAIN)

    @property
    def last_increment(self) -> Float[Array, " clocks"]:
        return self.recent[0]


class Surprise(NamedTuple):
    """What an epoch shows of each clock against the others."""

    increment: Float[Array, " clocks"]
    # The innovation, in its standard deviations.
    innovation: Float[Array, " clocks"]
    # The steps that the increment spans; zero where there is none.
    steps: Float[Array, " clocks"]


def start_noise(zero: Float[Array, " clocks"]) -> Noise:
    zero = jnp.stack([zero] * BANDS)
    return Noise(zero, zero + 1, zero + _MOST, zero + 1, jnp.stack([zero, zero]), zero[0] > 0)


def with_level(
    noise: Noise, level: Float[Array, " clocks"], readings: Float[Array, " clocks"]
) -> Noise:
    """With this `level` in the first band, as it was measured on so many `readings`."""
    return noise._replace(
        measured=noise.measured.at[0].set(jnp.maximum(level, 1)),
        support=noise.support.at[0].set(jnp.clip(_INDEPENDENT * readings, _FEWEST, _MOST)),
        levels=noise.levels.at[0].set(jnp.maximum(level, 1)),
    )


def follow_noise(
    noise: Noise, surprise: Surprise, model: Clocks, others: Others, search: Search
) -> Noise:
    surprise, model, others, search = jax.lax.stop_gradient((surprise, model, others, search))
    lengths = jnp.maximum(_lengths(search), surprise.steps)
    modelled = _model_bands(model, lengths)

    first = (np.arange(BANDS) == 0)[:, None]
    pace = surprise.steps / lengths
    bounded = jnp.clip(surprise.innovation, -math.sqrt(CLIP), math.sqrt(CLIP))
    means = (1 - pace) * noise.recent + jnp.sqrt(pace * (2 - pace)) * bounded
    recent = jnp.where(first & (pace > 0), surprise.increment, means)
    squares = jnp.where(
        first, (recent - noise.recent) ** 2 / 2, means**2 * others.variance(noise.level * modelled)
    )

    believed = jnp.maximum(noise.measured, 1)
    expected = others.variance(believed * modelled)
    ratio, own = jnp.minimum(squares / expected, CLIP), believed * modelled / expected
    weight = pace * jnp.where(first, _INDEPENDENT, 1).astype(pace.dtype)
    support = jnp.minimum(noise.support + weight, _MOST)
    # Of a surprise, a clock answers for its own share of the variance.
    seen = believed * (1 + own * (ratio - 1))
    measured = noise.measured + weight * (seen - noise.measured) / support

    factors = np.array([_CHANGE, 1 / _CHANGE], ratio.dtype)[:, None, None]
    gained = weight * (ratio * (1 - 1 / factors) - np.log(factors)) / 2
    evidence = jnp.maximum(noise.evidence + gained, 0).at[1].multiply(believed > 1)
    # A noisy clock shows in the others' differences too. Those that show it best take the blame.
    odds = evidence + jnp.log(own)
    strongest = odds.max(axis=2, keepdims=True)
    changed = strongest > jnp.log(CERTAIN / search.chance)
    rose, fell = changed & (odds > strongest + math.log(SHARES_BLAME))
    measured = jnp.where(rose, believed * (1 + (_CHANGE - 1) / own), measured)
    measured = jnp.where(fell, believed / _CHANGE, measured)
    support = jnp.where(rose | fell, _FEWEST, support)
    evidence = jnp.where(changed, 0, evidence)

    tolerance = 1 + _MOVED * jnp.sqrt(2 / support)
    wanted = jnp.maximum(measured, 1)
    moves = rose | fell | (wanted > tolerance * noise.levels) | (tolerance * wanted < noise.levels)
    levels = jnp.where(moves, wanted, noise.levels)
    levels = jnp.where(measured <= 1, 1, levels)
    after = Noise(recent, measured, support, levels, evidence, noise.noisy)
    return _without_past(after, after.level != noise.level, others)


def after_fault(
    noise: Noise, fault: Fault, again: Bool[Array, " clocks"], others: Others, search: Search
) -> Noise:
    """A step shows in the running means as noise does. So it explains what they have found since
    its onset, unless its clock is at fault `again`: that one keeps its noise, and loses weight."""
    first_time = fault.found & ~again
    explained = first_time.any() & (np.arange(BANDS) > 0)[:, None]
    since_change = (noise.support - _FEWEST) * _lengths(search)
    undone = explained & (since_change <= jnp.max(first_time * fault.age))
    noise = noise._replace(
        measured=jnp.where(undone, 1, noise.measured),
        support=jnp.where(undone, _MOST, noise.support),
        levels=jnp.where(undone, 1, noise.levels),
        evidence=noise.evidence.at[0].multiply(~explained),
    )
    return _without_past(noise, fault.found, others)


def against_model(noise: Noise, old: Clocks, new: Clocks, search: Search) -> Noise:
    """A band that was louder than the `old` model stays as loud. The others follow the `new`."""
    factor = _model_bands(old, _lengths(search)) / _model_bands(new, _lengths(search))
    factor = jnp.where(noise.levels > 1, factor, jnp.minimum(factor, 1))
    levels = jnp.maximum(factor * noise.levels, 1)
    return noise._replace(measured=factor * noise.measured, levels=levels)


def _model_bands(model: Clocks, lengths: Float[Array, "bands _"]) -> Float[Array, "bands clocks"]:
    return step_variance(model, lengths, readings=3) + periodic_power(model, lengths, 1)


def _lengths(search: Search) -> Float[Array, "bands 1"]:
    """Of the bands, from one step to the guard's memory."""
    powers = np.linspace(0, 1, BANDS, dtype=search.reach.dtype)[:, None]
    return jnp.maximum(search.reach / 2, 1) ** powers


def _without_past(noise: Noise, clocks: Bool[Array, " clocks"], others: Others) -> Noise:
    """The running means start again for these `clocks`, and lose their part in the others'."""
    kept = ~clocks * (1 - others.mean(clocks.astype(noise.recent.dtype)))
    return noise._replace(recent=noise.recent.at[1:].multiply(kept))


def report_noisy(
    noise: Noise, free: Bool[Array, " clocks"], suspected: Bool[Array, " clocks"]
) -> Noise:
    """An epoch has room for one event of a clock, so a noisy one waits until it is `free`. It also
    waits while a fault is `suspected` that may explain the running means."""
    turns = free & (jnp.where(suspected, noise.levels[0], noise.level) >= _NOISY)
    return noise._replace(noisy=jnp.where(noise.noisy, noise.level > _CALM, turns))


def measure_deviation(noise: Noise) -> tuple[Float[Array, " clocks"], Float[Array, " clocks"]]:
    """Each clock's deviation over its model's, and the standard error of that."""
    support = jnp.where(noise.levels == noise.level, noise.support, _MOST).min(axis=0)
    return jnp.sqrt(noise.level), jnp.sqrt(divide(noise.level, 2 * support))
