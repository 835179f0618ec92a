"""Each clock as a linear system, with states for every term. Time is in steps.

The states are phase, rate and drift; first-order Markov rates, which together make flicker; and a
rotating pair for each harmonic. They stand on the last axis but one, and the clocks on the last.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax.clocks._model import Clocks, noise_levels
from tsjax.clocks._terms import NOISE, line_frequencies
from tsjax.clocks._variances import reading_noise, zeros_for

PHASE, RATE, DRIFT = range(3)
# The Markov time constants lie this far apart. From this shortest one, their sum has the spectrum
# of sampled flicker up to the highest frequency.
_APART = 8.0
_TIME_CONSTANTS = 0.65 * _APART ** np.arange(8)
# A periodic term keeps its size and its angle for about this many of its periods.
_COHERENCE = 100.0


class StateSpace(NamedTuple):
    # The transition of one step. Its matrix is nearly empty, so it is a function.
    move: Callable[[Array], Array]
    noise: Float[Array, "states states clocks"]
    # The covariance that the drift and the stationary states have before any reading.
    prior: Float[Array, "states states clocks"]
    # What a reading sees of the states.
    observed: Float[np.ndarray, "states 1"]


def state_space(clocks: Clocks, markov: int = len(_TIME_CONSTANTS), spare: int = 0) -> StateSpace:
    """With so many `markov` states at most, and last some `spare` ones that stand still.

    A random walk stands for the slower flicker, and overstates it beyond the next time constant.
    """
    zero, flicker = zeros_for(clocks), _flicker(clocks)
    constants = _TIME_CONSTANTS[: 0 if flicker is None else markov]
    turns, lines = _harmonics(clocks)
    first_line = 3 + len(constants)
    size = first_line + 2 * len(lines) + spare

    def at(first: int, values: Any) -> Any:
        """`values`, on the states from the `first`."""
        xp = jnp if isinstance(values, Array) else np
        column = xp.asarray(values, zero.dtype).reshape(len(values), -1)
        return xp.pad(column, ((first, size - first - len(column)), (0, 0)))

    def diagonal(values: Any) -> Any:
        return np.eye(size, dtype=zero.dtype)[..., None] * values

    def polynomial(covariance: np.ndarray) -> np.ndarray:
        return np.pad(covariance, (0, size - 3)).astype(zero.dtype)[..., None]

    powers = ((t.covariance, level) for t, level in noise_levels(clocks) if t.covariance.any())
    noise = jnp.asarray(sum(polynomial(covariance) * level for covariance, level in powers))
    prior = diagonal(at(DRIFT, [1])) * (
        zero if clocks.drift_error is None else clocks.drift_error**2
    )
    decay = at(PHASE, [1, 1, 1, *np.exp(-1 / constants), *[0] * 2 * len(lines), *[1] * spare])
    gathered, observed = at(RATE, [1, 0.5, *np.ones(len(constants))]), at(PHASE, [1])
    if flicker is not None:
        slower = float(np.sum(2 / _TIME_CONSTANTS[markov:])) * NOISE["rwfm"].covariance
        noise += (diagonal(at(3, -np.expm1(-2 / constants))) + polynomial(slower)) * flicker
        prior += diagonal(at(3, np.ones(len(constants)))) * flicker
    if len(lines):
        stationary, turn = (at(first_line, jnp.repeat(x, 2, axis=0)) for x in (lines, turns.imag))
        fading = at(first_line, jnp.repeat(turns.real, 2, axis=0))
        in_phase = at(first_line, [1, 0] * len(lines))
        noise -= diagonal(stationary * jnp.expm1(2 * fading))
        prior += diagonal(stationary)
        decay = decay + at(first_line, [1, 1] * len(lines)) * jnp.exp(fading) * jnp.cos(turn)
        across, observed = jnp.exp(fading) * jnp.sin(turn), observed + in_phase

    def move(x: Float[Array, "*any states _"]) -> Float[Array, "*any states _"]:
        moved = decay * x + at(PHASE, [1]) * jnp.sum(gathered * x, axis=-2, keepdims=True)
        moved += at(RATE, [1]) * x[..., DRIFT : DRIFT + 1, :]
        if len(lines):
            moved += across * jnp.where(in_phase, -jnp.roll(x, -1, -2), jnp.roll(x, 1, -2))
        return moved

    return StateSpace(move, noise, prior, observed)


def ahead(clocks: Clocks, h: Any) -> tuple[Float[Array, "states clocks"], Float[Array, " clocks"]]:
    """What a reading `h` steps on sees of today's states, and the variance that comes on top."""
    zero, flicker, (turns, lines) = zeros_for(clocks), _flicker(clocks), _harmonics(clocks)
    seen = [jnp.array([1, h, h**2 / 2])[:, None] + zero]
    levels = [(term, level) for term, level in noise_levels(clocks) if term.covariance.any()]
    variance = sum(term.gathered * level * h**term.power for term, level in levels)
    if flicker is not None:
        poles = -1 / _TIME_CONSTANTS
        once, twice = (jnp.expm1(k * poles * h) / np.expm1(k * poles) for k in (1, 2))
        seen.append(once[:, None] + zero)
        variance += flicker * jnp.sum(jnp.maximum(h - 2 * once + twice, 0) / np.tanh(-poles / 2))
    waves = jnp.exp(turns * h)
    seen.append(jnp.stack([waves.real, -waves.imag], 1).reshape(-1, len(zero)))
    faded = -jnp.sum(lines * jnp.expm1(2 * turns.real * h), axis=0)
    return jnp.concatenate(seen), variance + faded + reading_noise(clocks)


def _flicker(clocks: Clocks) -> Float[Array, " clocks"] | None:
    """The variance of each Markov rate."""
    levels = [term.markov * level for term, level in noise_levels(clocks) if term.markov]
    return jnp.stack(levels).sum(axis=0) * math.log(_APART) if levels else None


def _harmonics(clocks: Clocks) -> tuple[Array, Array]:
    """The logarithms of the poles, and the variances, as `(harmonics, clocks)`."""
    if clocks.period is None or clocks.amplitudes is None:
        nothing = jnp.zeros((0, *clocks.wfm.shape), clocks.wfm.dtype)
        return nothing, nothing
    angles = 2 * jnp.pi * line_frequencies(clocks.period, clocks.amplitudes).T
    return 1j * angles - 1 / (_COHERENCE * clocks.period), clocks.amplitudes.T**2 / 2
