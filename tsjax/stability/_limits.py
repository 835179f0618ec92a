"""How steady a time scale of given clocks can be."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import power_of_two
from tsjax._base.checks import Numbers, constant, duration, instance, static_duration
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import (
    Clocks,
    Covariance,
    build_covariance,
    is_standard,
    kernel,
    per_step,
    phase_unit,
    spectra,
    without_term,
)
from tsjax.stability._taus import factors


def envelope(clocks: Clocks, taus: Numbers) -> Float[Array, "*taus"]:
    """The least Allan deviation that fixed weights give at each τ: `(Σ 1/AVAR)^(-1/2)`.

    With shared noise it is `(1ᵀ Q⁻¹ 1)^(-1/2)`, for the Allan covariance Q. Standards are left out.

    Returns:
        A deviation for each of `taus`.

    Raises:
        InputError: a τ is not positive.
    """
    instance("clocks", clocks, Clocks)
    covariance = build_covariance(_in_the_mean(clocks), lambda part: part.allan_variance(taus))
    return _envelope(covariance)


def _in_the_mean(clocks: Clocks) -> Clocks:
    if is_standard(clocks).all():
        raise InputError("`clocks` holds no clock that could be in a mean.")
    if clocks.standard is None:
        return clocks
    return clocks.select(*itertools.compress(clocks.names, ~is_standard(clocks)))


@compiled
def _envelope(covariance: Covariance) -> Float[Array, "*taus"]:
    variance, shared, coupling = covariance
    if shared is not None:
        unit = power_of_two(jnp.maximum(variance.max(axis=-1), shared.max(axis=-1)))
        flat = ((x / unit[..., None]).reshape(unit.size, -1) for x in (variance, shared))
        least = Covariance(next(flat), next(flat), coupling).map(Covariance.least_variance)
        return jnp.sqrt(least.reshape(unit.shape)) * jnp.sqrt(unit)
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
    bound. Standards are left out too.

    Returns:
        A deviation for each of `taus`.

    Raises:
        InputError: a τ is shorter than `dt`.
    """
    instance("clocks", clocks, Clocks)
    steps = np.reshape(factors(taus, static_duration("dt", dt)), np.shape(np.asarray(taus)))
    return _limit(
        _in_the_mean(clocks), duration("dt", dt), constant(steps), max(4096, 8 * int(steps.max()))
    )


@compiled
def _limit(clocks: Clocks, dt: Float[Array, ""], steps: Array, points: int) -> Array:
    unit = phase_unit(clocks, dt)
    model = per_step(without_term(clocks, "rrfm"), dt, unit)
    frequency = (jnp.arange(points) + 0.5) / (2 * points)
    best = build_covariance(model, partial(spectra, frequency=frequency)).map(
        Covariance.least_variance
    )

    def variance(m: Array) -> Array:
        return jnp.mean(best * kernel(frequency, m))

    variances = jax.lax.map(variance, steps.ravel().astype(float))
    return jnp.sqrt(variances).reshape(steps.shape) * unit / dt
