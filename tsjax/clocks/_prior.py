"""Ensembles of every sort, with the habits of real clocks. Time is in steps."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsjax._base.arrays import integrate
from tsjax._base.checks import FLOAT64, Numbers, count, duration
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled
from tsjax.clocks._model import Clocks, per_step
from tsjax.clocks._random import normal
from tsjax.clocks._simulate import check_key, draw_increments

# The fractional frequency that a level of one stands for.
_QUIETEST = 1e-15
_KINDS = 3


class Ensemble(NamedTuple):
    """Simulated clocks.

    Attributes:
        clocks: their noise as it was at first, without their habits. Random run stands for a drift
            that relaxes.
        readings: against ideal time, in seconds, with NaN in a gap.
    """

    clocks: Clocks
    readings: Float[Array, "*runs epochs clocks"]


class Prior(eqx.Module):
    """A broad family of ensembles, to train or to test an algorithm on.

    An ensemble has up to three kinds of clock. Each noise term of a kind is drawn evenly in the
    logarithm, over two or three decades. The arguments are the chances that an ensemble has each
    habit. How much it has of one, and in which clocks, is drawn too.

    Args:
        drift: some clocks drift, and the drift relaxes over 500 to 5000 steps.
        heavy_tails: the white noise has another size at each step.
        noise_changes: it changes for good now and then.
        bursts: it is several times as large for some 20 steps.
        steering: some clocks are steered to ideal time, or only retuned, every 1 to 300 steps.
        outliers, phase_steps, frequency_steps: of up to some thousand standard deviations.
        gaps: single readings are missing, or stretches of some 80.

    Examples:
        >>> clocks, readings = Prior(gaps=0).draw(jax.random.key(0), 4, epochs=100, dt=HOUR)
        >>> len(clocks), readings.shape
        (4, (100, 4))
    """

    drift: float = 0.6
    heavy_tails: float = 0.4
    noise_changes: float = 0.5
    bursts: float = 0.4
    steering: float = 0.4
    outliers: float = 0.6
    phase_steps: float = 0.5
    frequency_steps: float = 0.6
    gaps: float = 0.5

    def __check_init__(self) -> None:
        for name, chance in vars(self).items():
            if not 0 <= chance <= 1:
                raise InputError(f"`{name}` is a chance, from 0 to 1, not {chance}.")

    def draw(self, key: PRNGKeyArray, clocks: int, epochs: int, dt: Numbers) -> Ensemble:
        """One ensemble of so many `clocks`, read every `dt` seconds. It needs float64."""
        check_key(key)
        if jnp.result_type(float) != jnp.float64:
            raise InputError(f"Such clocks drift too far for float32. Call {FLOAT64}.")
        shape = count("clocks", clocks, 1), count("epochs", epochs, 1)
        # As arrays, so that another prior compiles nothing.
        chances = jax.tree.map(lambda chance: jnp.asarray(chance, float), self)
        return _draw(chances, key, shape, duration("dt", dt))


class _Dice:
    """Random numbers for one ensemble, with the clocks on axis 0 and the epochs on axis 1."""

    def __init__(self, key: PRNGKeyArray, shape: tuple[int, int]) -> None:
        self.keys: Iterator[Array] = (jax.random.fold_in(key, k) for k in itertools.count())
        self.shape, self.each = shape, (shape[0], 1)
        kinds = jnp.ceil(self.uniform(0.5, _KINDS))
        self.kind: Int[Array, "clocks 1"] = (kinds * self.uniform(0, 1, self.each)).astype(int)
        # Of the clocks of one kind, in decades.
        self.scatter = self.uniform(0.05, 0.5)

    def uniform(self, low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.uniform(next(self.keys), shape, jnp.float32, low, high).astype(float)

    def decades(self, low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(np.log(10) * self.uniform(low, high, shape))

    def normal(self, shape: tuple[int, int]) -> Array:
        return normal(next(self.keys), *shape).astype(float)

    def happens(self, chance: float | Array, shape: tuple[int, ...] = ()) -> Bool[Array, "..."]:
        return self.uniform(0, 1, shape) < chance

    def level(self, low: float, high: float, chance: float = 1.0) -> Float[Array, "clocks 1"]:
        """Within these decades, or else zero; and alike for the clocks of one kind."""
        of_kinds = self.decades(low, high, (_KINDS,)) * self.happens(chance, (_KINDS,))
        return of_kinds[self.kind] * 10 ** (self.scatter * self.normal(self.each))

    def rare(self, low: float, high: float, habit: float | Array) -> Bool[Array, "clocks epochs"]:
        """Events, at a chance for each clock and step that lies within these decades."""
        return self.happens(self.decades(low, high, self.each) * self.happens(habit), self.shape)

    def jumps(self, where: Array, low: float, high: float) -> Float[Array, "clocks epochs"]:
        """Of either sign, and of a size within these decades."""
        draws = self.uniform(-1, 1, self.shape)
        return where * jnp.sign(draws) * jnp.exp(np.log(10) * (low + (high - low) * abs(draws)))


@compiled
def _draw(prior: Prior, key: PRNGKeyArray, shape: tuple[int, int], dt: Array) -> Ensemble:
    dice, unit = _Dice(key, shape), _QUIETEST * dt
    white, loudness = dice.level(0, 2), _draw_loudness(prior, dice)
    link = white * dice.level(-1, 1, 0.5)
    steady = Clocks(
        wfm=0.0,
        rwfm=dice.level(-3, 0.3)[:, 0] ** 2,
        ffm=dice.level(-1.3, 1)[:, 0] ** 2,
        period=dice.decades(0.7, 2.6),
        amplitudes=white * dice.level(-0.5, 1, 0.15),
    )
    drift, first_drift, run = _draw_drift(prior, dice)
    steps = white * dice.jumps(dice.rare(-4, -2.3, prior.frequency_steps), -0.3, 2)
    glitches = white * dice.jumps(dice.rare(-4, -2.5, prior.frequency_steps), 0.5, 3)
    steps += glitches - _later(glitches, 2) / 2 - _later(glitches, 5) / 2
    frequency = draw_increments(next(dice.keys), steady, shape[1]) + integrate(drift + steps)
    frequency += white * loudness * dice.normal(shape)
    frequency, steered = _steer(prior, dice, frequency)
    frequency += ~steered * 30 * dice.normal(dice.each)
    frequency += white * dice.jumps(dice.rare(-4, -2.5, prior.phase_steps), 0.5, 3.5)
    outliers = white * dice.jumps(dice.rare(-3.5, -2, prior.outliers), 0.5, 3.5)
    phase = integrate(frequency) + link * loudness * dice.normal(shape) + outliers

    away = _lasting(dice.rare(-4, -2.7, prior.gaps), 80) | dice.rare(-3, -1.3, prior.gaps)
    terms = {"wfm": white**2, "wpm": link**2, "drift": ~steered * first_drift, "rrfm": run}
    model = steady.replace(**{name: term[:, 0] for name, term in terms.items()})
    # Back from steps to seconds.
    clocks = per_step(model, 1 / dt, 1 / unit).replace()
    return Ensemble(clocks, jnp.where(away, jnp.nan, unit * phase).T)


def _lasting(begins: Bool[Array, "clocks epochs"], steps: int) -> Bool[Array, "clocks epochs"]:
    begun = integrate(begins.astype(float))
    return begun > _later(begun, steps) + 0.5


def _later(series: Float[Array, "clocks epochs"], steps: int) -> Float[Array, "clocks epochs"]:
    return jnp.pad(series, ((0, 0), (steps, 0)))[:, :-steps]


def _draw_loudness(prior: Prior, dice: _Dice) -> Float[Array, "clocks epochs"]:
    """The white noise of each step, over that of the model."""
    changes = dice.rare(-3.5, -2.5, prior.noise_changes) * dice.normal(dice.shape)
    tails = dice.happens(prior.heavy_tails) * dice.uniform(0, 0.7) * dice.normal(dice.shape)
    bursts = _lasting(dice.rare(-3.5, -2.3, prior.bursts), 20) * dice.uniform(0, 6, dice.each)
    return jnp.exp(0.6 * integrate(changes) + tails) * (1 + bursts)


def _draw_drift(prior: Prior, dice: _Dice) -> tuple[Array, Array, Array]:
    """At each step and at the first; and the random run that would change it as much."""
    size = dice.happens(prior.drift) * dice.level(-3, -0.3, 0.6)
    life, time = dice.decades(2.7, 3.7, dice.each), jnp.arange(dice.shape[1], dtype=float)
    lasting, passing = 0.3 * size * dice.normal(dice.each), size * dice.normal(dice.each)
    return lasting + passing * jnp.exp(-time / life), lasting + passing, size**2 / life / 4


def _steer(
    prior: Prior, dice: _Dice, frequency: Float[Array, "clocks epochs"]
) -> tuple[Float[Array, "clocks epochs"], Bool[Array, "clocks 1"]]:
    """The frequencies under critically damped steering, and which clocks have it."""
    steered = dice.happens(dice.happens(prior.steering) * dice.uniform(0.2, 1.5), dice.each)
    interval = dice.decades(0, 2.5, dice.each)
    due = steered & dice.happens(1 / interval, dice.shape)
    # The phase is brought back in this time; the frequency is measured over the interval.
    time = (3 * interval + 5) * dice.decades(0, 1, dice.each)
    on_phase = dice.happens(0.7, dice.each) * interval / time**2
    on_rate = jnp.minimum(dice.uniform(2, 6, dice.each) * interval / time, 1)
    memory = 1 + interval / 3

    def step(state: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (phase, rate, correction), (free, now) = state, row
        steered = free + correction
        phase, rate = phase + steered, rate + (steered - rate) / memory
        change = now * -(on_phase * phase + on_rate * rate)
        return (phase, rate + change, correction + change), steered

    zero = jnp.zeros(dice.each)
    _, result = meshes.scan(step, (zero, zero, zero), (frequency.T[..., None], due.T[..., None]))
    return result[..., 0].T, steered
