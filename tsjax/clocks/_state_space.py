"""One clock as a linear system, with states for every term. Time is in steps.

The states are phase, rate and drift; first-order Markov rates, which together make flicker; and a
rotating pair for each harmonic.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from tsjax.clocks._model import Clocks, noise_levels, or_zero
from tsjax.clocks._terms import line_frequencies
from tsjax.clocks._variances import reading_noise

# The Markov time constants lie this far apart. From this shortest one, their sum has the spectrum
# of sampled flicker up to the highest frequency.
_APART = 8.0
_TIME_CONSTANTS = 0.65 * _APART ** np.arange(8)
# A periodic term keeps its size and its angle for about this many of its periods.
_COHERENCE = 100.0
_MOTION = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])


class StateSpace(NamedTuple):
    transition: Float[Array, "states states"]
    noise: Float[Array, "states states"]
    # The covariance that the drift and the stationary states have before any reading.
    prior: Float[Array, "states states"]
    # What a reading sees of the states.
    observed: Float[Array, " states"]


def state_space(clock: Clocks) -> StateSpace:
    """Of a `clock` whose terms have no axis of clocks."""
    walk = sum(term.covariance * level for term, level in noise_levels(clock))
    poles, rates = _markov(clock)
    turns, lines = _harmonics(clock)
    rotations = (jnp.array([[z.real, -z.imag], [z.imag, z.real]]) for z in jnp.exp(turns))
    transition = block_diag(_MOTION, jnp.diag(jnp.exp(poles)), *rotations)
    stationary = jnp.append(rates, jnp.repeat(lines, 2))
    renewed = -jnp.expm1(2 * jnp.append(poles, jnp.repeat(turns.real, 2)))
    return StateSpace(
        transition.at[0, 3 : 3 + len(poles)].set(1),
        block_diag(walk, jnp.diag(stationary * renewed)),
        jnp.diag(jnp.r_[0, 0, or_zero(clock.drift_error) ** 2, stationary]),
        ahead(clock, 0.0)[0],
    )


def ahead(clock: Clocks, h: Any) -> tuple[Float[Array, " states"], Float[Array, ""]]:
    """What a reading `h` steps on sees of today's states, and the variance that comes on top."""
    (poles, rates), (turns, lines) = _markov(clock), _harmonics(clock)
    once, twice = (jnp.expm1(k * poles * h) / jnp.expm1(k * poles) for k in (1, 2))
    waves = jnp.exp(turns * h)
    seen = [jnp.array([1, h, h**2 / 2]), once, jnp.stack([waves.real, -waves.imag], 1).ravel()]
    levels = [(term, level) for term, level in noise_levels(clock) if term.covariance.any()]
    walked = sum(term.gathered * level * h**term.power for term, level in levels)
    flickered = rates * jnp.maximum(h - 2 * once + twice, 0) / jnp.tanh(-poles / 2)
    faded = -lines * jnp.expm1(2 * turns.real * h)
    return jnp.concatenate(seen), walked + flickered.sum() + faded.sum() + reading_noise(clock)


def _markov(clock: Clocks) -> tuple[Array, Array]:
    """The logarithms of the poles, and the variances."""
    levels = [term.markov * level for term, level in noise_levels(clock) if term.markov]
    poles = jnp.asarray(-1 / _TIME_CONSTANTS if levels else np.zeros(0))
    return poles, jnp.full_like(poles, sum(levels) * math.log(_APART))


def _harmonics(clock: Clocks) -> tuple[Array, Array]:
    if clock.period is None or clock.amplitudes is None:
        return jnp.zeros(0, complex), jnp.zeros(0)
    angles = 2 * jnp.pi * line_frequencies(clock.period, clock.amplitudes)
    return 1j * angles - 1 / (_COHERENCE * clock.period), clock.amplitudes**2 / 2
