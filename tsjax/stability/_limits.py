"""How steady a time scale of given clocks can be."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import power_of_two
from tsjax._base.checks import Numbers, constant, duration, instance, static_duration
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import Clocks, kernel, per_step, phase_unit, spectra
from tsjax.stability._taus import factors


def envelope(clocks: Clocks, taus: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation that fixed weights give at each τ: `(Σ 1/AVAR)^(-1/2)`.

    Returns:
        A deviation for each of `taus`.

    Raises:
        InputError: a τ is not positive.
    """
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
    frequency. Drift, periodic terms and random-run noise are left out, so with them it is a lower
    bound.

    Returns:
        A deviation for each of `taus`.

    Raises:
        InputError: a τ is shorter than `dt`.
    """
    instance("clocks", clocks, Clocks)
    steps = np.reshape(factors(taus, static_duration("dt", dt)), np.shape(np.asarray(taus)))
    return _limit(clocks, duration("dt", dt), constant(steps), max(4096, 8 * int(steps.max())))


@compiled
def _limit(clocks: Clocks, dt: Float[Array, ""], steps: Array, points: int) -> Array:
    unit = phase_unit(clocks, dt)
    model = per_step(clocks.replace(rrfm=None), dt, unit)
    frequency = (jnp.arange(points) + 0.5) / (2 * points)
    best = 1 / jnp.sum(1 / spectra(model, frequency), axis=1)

    def variance(m: Array) -> Array:
        return jnp.mean(best * kernel(frequency, m))

    variances = jax.lax.map(variance, steps.ravel().astype(float))
    return jnp.sqrt(variances).reshape(steps.shape) * unit / dt
