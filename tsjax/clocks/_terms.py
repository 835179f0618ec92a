"""Each kind of power-law noise, described once, and periodic terms. All else draws on these."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._base.arrays import delay, integrate
from tsjax._base.checks import Numbers, floats, non_negative, numpy_for
from tsjax._base.errors import InputError

# What white frequency noise, random walk and random run add to (phase, rate, drift) in one step.
_WHITE = np.diag([1.0, 0, 0])
_WALK = np.array([[1 / 3, 1 / 2, 0], [1 / 2, 1, 0], [0, 0, 0]])
_RUN = np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])
_NOTHING = np.zeros((3, 3))
_KASDIN = math.pi / math.log(4)


class Term(NamedTuple):
    """A noise of level one. Where no τ appears, time is in steps."""

    title: str
    # The power of time in the level's unit, beside phase squared.
    power: int
    # The variances are these factors times τ^(power − 2).
    allan: float
    hadamard: float
    # In a time t the phase gathers this factor times t^power.
    gathered: float
    # The spectrum of the second differences, of s = 2 sin πf.
    spectrum: Callable[[Any], Any]
    # The covariance of one step on (phase, rate, drift).
    covariance: Float[np.ndarray, "3 3"] = _NOTHING
    # For a filter that has no state for the term: the white noise that stands in for it, and
    # the random walk that a rate must allow for.
    as_white: float = 0.0
    as_walk: float = 0.0
    # The variance of first-order Markov rates, for each factor e between their time constants.
    markov: float = 0.0
    # The changes of phase from `draws` series of white noise, which `stream` of the key gives.
    increments: Callable[[Array], Array] | None = None
    stream: int = 0
    draws: int = 1

    def autocovariance(self, lag: np.ndarray) -> np.ndarray:
        """Of the phase, generalised: it holds for sums of readings in which a line cancels."""
        if self.power == 2:
            return self.allan * lag**2 * np.log(np.maximum(lag, 1)) / math.log(16)
        return self.allan * (lag > 0) * lag**self.power / (2**self.power - 4)


def _from_rest(white: Float[Array, "*mixed epochs"]) -> Float[Array, "*mixed epochs"]:
    """Nothing has moved at the first epoch."""
    return white * (jnp.arange(white.shape[-1]) > 0)


def _measurement(white: Float[Array, "1 *mixed epochs"]) -> Float[Array, "*mixed epochs"]:
    return white[0] - delay(white[0])


def _flicker(white: Float[Array, "1 *mixed epochs"]) -> Float[Array, "*mixed epochs"]:
    """Kasdin's filter (Proc. IEEE 83, 802, 1995)."""
    epochs = white.shape[-1]
    response = np.cumprod(np.r_[math.sqrt(_KASDIN), 1 - 0.5 / np.arange(1, epochs)])
    size = 1 << (2 * epochs - 1).bit_length()
    spectrum = jnp.fft.rfft(_from_rest(white[0]), size) * jnp.fft.rfft(
        response.astype(white.dtype), size
    )
    return _from_rest(jnp.fft.irfft(spectrum, size)[..., :epochs])


def _random_run(white: Float[Array, "3 *mixed epochs"]) -> Float[Array, "*mixed epochs"]:
    factor = np.linalg.cholesky(_RUN).astype(white.dtype)
    phase, rate, drift = jnp.tensordot(factor, _from_rest(white), 1, precision="highest")
    drift = delay(integrate(drift))
    return phase + drift / 2 + delay(integrate(rate + drift))


# The first two have no `increments`: `simulate` draws them together, from one series.
NOISE = {
    "wfm": Term(
        "white frequency",
        1,
        allan=1,
        hadamard=1,
        gathered=1,
        spectrum=lambda s: s**2,
        covariance=_WHITE,
    ),
    "rwfm": Term(
        "random walk",
        3,
        allan=1 / 3,
        hadamard=1 / 6,
        gathered=1 / 3,
        spectrum=lambda s: 1 - s**2 / 6,
        covariance=_WALK,
    ),
    "wpm": Term(
        "measurement",
        0,
        allan=3,
        hadamard=10 / 3,
        gathered=0,
        spectrum=lambda s: s**4,
        increments=_measurement,
        stream=3,
    ),
    "ffm": Term(
        "flicker",
        2,
        allan=1,
        hadamard=math.log(256 / 27) / math.log(16),
        gathered=1,
        spectrum=lambda s: _KASDIN * s,
        as_white=1,
        as_walk=1 / 4,
        markov=1 / math.log(4),
        increments=_flicker,
        stream=1,
    ),
    # It has no stationary Allan variance, so Hadamard's stands in.
    "rrfm": Term(
        "random run",
        5,
        allan=11 / 120,
        hadamard=11 / 120,
        gathered=1 / 20,
        spectrum=lambda s: 1 / s**2 - 1 / 4 + s**2 / 120,
        covariance=_RUN,
        increments=_random_run,
        stream=2,
        draws=3,
    ),
}


def power_series(coefficients: Mapping[int, Any], time: Any) -> Any:
    """`Σ c time^power`, a factor at a time, since a power can leave the range of float32."""
    total = 0.0
    for power in range(max(coefficients), -1, -1):
        total = total * time + coefficients.get(power, 0.0)
    return total


def check_amplitudes(amplitudes: Numbers) -> Float[Array, "..."]:
    """With an axis of harmonics. One row, like one number, is for all clocks."""
    given = non_negative("amplitudes", amplitudes)
    if given.ndim > 2 or not given.size:
        raise InputError(
            f"`amplitudes` must have shape (clocks, harmonics), not {given.shape}. "
            "Use jax.vmap for a batch of ensembles."
        )
    return (
        given if given.ndim == 2 else floats("amplitudes", numpy_for(given).reshape(given, (-1, 1)))
    )


def line_frequencies(period: Any, amplitudes: Any) -> Any:
    """Of each harmonic of each clock, in cycles for each unit of `period`."""
    return np.arange(1, amplitudes.shape[-1] + 1, dtype=amplitudes.dtype) / period[..., None]


def line_power(period: Any, amplitudes: Any, time: Any, order: int, unit: Any = 1.0) -> Any:
    """The mean square of the `order`-th differences over `time`, in `unit`, of all harmonics."""
    xp = np if isinstance(period, np.ndarray) else jnp
    time, unit = (xp.asarray(x)[..., None] for x in (time, unit))
    gain = (2 * xp.sin(np.pi * line_frequencies(period, amplitudes) * time)) ** order
    return xp.sum((amplitudes / unit * gain) ** 2, axis=-1) / 2


def draw_lines(
    key: PRNGKeyArray, period: Array, amplitudes: Array, epochs: int
) -> Float[Array, "clocks epochs"]:
    """The phase at each epoch, for a `period` in steps. Each harmonic starts at a random angle."""
    start = jax.random.uniform(key, amplitudes.shape, jnp.float32).astype(amplitudes.dtype)
    cycles = line_frequencies(period, amplitudes)[..., None] * jnp.arange(epochs, dtype=start.dtype)
    return jnp.sum(
        amplitudes[..., None] * jnp.sin(2 * jnp.pi * (cycles + start[..., None])), axis=1
    )
