"""How steady a time scale of given clocks can be."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._checks import Numbers, static_duration
from tsjax.clocks._model import Clocks, or_zero, per_step
from tsjax.clocks._simulate import phase_unit
from tsjax.stability._taus import factors


def envelope(clocks: Clocks, taus: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation that fixed weights give at each τ: `(Σ 1/AVAR)^(-1/2)`."""
    variance = clocks.allan_variance(taus)
    least = variance.min(axis=-1, keepdims=True)
    shares = jnp.where(variance == 0, 1, least / jnp.where(variance == 0, 1, variance))
    return jnp.sqrt(least[..., 0] / shares.sum(axis=-1))


def physical_limit(clocks: Clocks, taus: Numbers, dt: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation of any scale formed from readings every `dt` seconds.

    This is the scale whose spectrum is `1 / Σ (1/S)`, the best weights at every Fourier
    frequency. Drift and random-run noise are left out, so with them it is a lower bound.
    """
    seconds = static_duration("dt", dt)
    steps = factors(taus, seconds)
    unit = phase_unit(clocks, jnp.asarray(seconds))
    model = per_step(clocks, jnp.asarray(seconds), unit)
    points = max(4096, 8 * max(steps))
    angle = np.pi * (np.arange(points) + 0.5) / (2 * points)
    sine = 2 * np.sin(angle)[:, None]
    # The spectrum of each clock's second differences.
    spectra = (
        or_zero(model.wpm) * sine**4
        + model.wfm * sine**2
        + or_zero(model.ffm) * sine * math.pi / math.log(4)
        + model.rwfm * (1 - sine**2 / 6)
    )
    best = 1 / jnp.sum(1 / spectra, axis=1)
    means = [jnp.mean(best * (np.sin(m * angle) / np.sin(angle)) ** 4 / (2 * m**2)) for m in steps]
    return (jnp.sqrt(jnp.stack(means)) * unit / seconds).reshape(np.shape(np.asarray(taus)))
