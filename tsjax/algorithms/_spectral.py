"""A smoother for any spectrum: weights ∝ 1/S at each Fourier frequency. Time is in steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._arrays import delay, integrate
from tsjax.algorithms._bank import Movement
from tsjax.clocks import Clocks, line_frequencies, spectra
from tsjax.engine import cap, inverse_weights


def correction(moved: Movement, clocks: Clocks, most: Array | None) -> Float[Array, " epochs"]:
    """What to add to each step of the causal scale that the clocks `moved` against."""
    # Where a clock is away, its rate against that scale is held, so the scale stands in for it.
    change = moved.learnt + (moved.shared - moved.ahead + delay(moved.ahead))[:, None]
    rates = moved.errors.T + integrate((moved.members * change).T)
    epochs = rates.shape[1]
    frequency = (jnp.arange(epochs + 1, dtype=rates.dtype) / (2 * epochs)).at[0].set(0.1 / epochs)
    noise, used = (
        spectra(clocks, frequency) + _lines(clocks, frequency, epochs),
        moved.members.any(axis=0),
    )
    weights = jax.vmap(inverse_weights, (0, None))(noise, used)
    if most is not None:
        weights = jax.vmap(cap, (0, None, None))(weights, most, used)
    # A mirrored record has no step where it wraps round.
    transform = jnp.fft.rfft(jnp.hstack([rates, rates[:, ::-1]]))
    return jnp.fft.irfft(jnp.sum(weights.T * transform, axis=0))[:epochs].at[0].set(0)


def _lines(clocks: Clocks, frequency: Array, epochs: int) -> Any:
    """Periodic terms as peaks of the same power, as narrow as the record can tell."""
    if clocks.period is None or clocks.amplitudes is None:
        return 0.0
    lines, width = line_frequencies(clocks.period, clocks.amplitudes), 1 / epochs
    apart = frequency[:, None, None] - jnp.abs(lines - jnp.rint(lines))
    power = (clocks.amplitudes * (2 * jnp.sin(jnp.pi * lines)) ** 2) ** 2 / 2
    return jnp.sum(power / (jnp.pi * width) / (1 + (apart / width) ** 2) ** 2, axis=2)
