"""How steady a time scale of given clocks can be."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._arrays import power_of_two
from tsjax._checks import Numbers, constant, duration, instance, static_duration
from tsjax._compiling import compiled
from tsjax.clocks import Clocks, or_zero, per_step, phase_unit
from tsjax.stability._taus import factors


def envelope(clocks: Clocks, taus: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation that fixed weights give at each τ: `(Σ 1/AVAR)^(-1/2)`."""
    instance("clocks", clocks, Clocks)
    return _envelope(clocks.allan_variance(taus))


@compiled
def _envelope(variance: Float[Array, "*taus clocks"]) -> Float[Array, "*taus"]:
    # The gradient of a quotient squares the variance, which float32 cannot hold.
    unit = power_of_two(variance.min(axis=-1))
    variance /= unit[..., None]
    least = variance.min(axis=-1, keepdims=True)
    shares = jnp.where(variance == 0, 1, least / jnp.where(variance == 0, 1, variance))
    return jnp.sqrt(least[..., 0] / shares.sum(axis=-1)) * jnp.sqrt(unit)


def physical_limit(clocks: Clocks, taus: Numbers, dt: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation of any scale formed from readings every `dt` seconds.

    This is the scale whose spectrum is `1 / Σ (1/S)`, the best weights at every Fourier
    frequency. Drift and random-run noise are left out, so with them it is a lower bound.
    """
    instance("clocks", clocks, Clocks)
    steps = np.reshape(factors(taus, static_duration("dt", dt)), np.shape(np.asarray(taus)))
    return _limit(clocks, duration("dt", dt), constant(steps), max(4096, 8 * int(steps.max())))


@compiled
def _limit(clocks: Clocks, dt: Float[Array, ""], steps: Array, points: int) -> Array:
    unit = phase_unit(clocks, dt)
    model = per_step(clocks, dt, unit)
    angle = jnp.pi * (jnp.arange(points) + 0.5) / (2 * points)
    sine = 2 * jnp.sin(angle)[:, None]
    # The spectrum of each clock's second differences.
    spectra = (
        or_zero(model.wpm) * sine**4
        + model.wfm * sine**2
        + or_zero(model.ffm) * sine * math.pi / math.log(4)
        + model.rwfm * (1 - sine**2 / 6)
    )
    best = 1 / jnp.sum(1 / spectra, axis=1)

    def variance(m: Array) -> Array:
        return jnp.mean(best * (jnp.sin(m * angle) / jnp.sin(angle)) ** 4) / (2 * m**2)

    variances = jax.lax.map(variance, steps.ravel().astype(float))
    return jnp.sqrt(variances).reshape(steps.shape) * unit / dt
