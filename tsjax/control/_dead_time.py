"""What a standard's dead time costs the mean frequency of a period."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import root
from tsjax._base.checks import Numbers, duration, instance, is_traced, non_negative
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import (
    Clocks,
    as_independent,
    line_frequencies,
    noise_levels,
    or_zero,
    per_step,
    phase_unit,
)

# The spectrum is summed at this many frequencies for each epoch, of which half are distinct.
_PADDING = 4


@promoting
def dead_time_uncertainty(up: Numbers, dt: Numbers, clocks: Clocks) -> Float[Array, "*clocks"]:
    """How far a clock's mean frequency while the standard runs may be from its mean over all.

    The method is that of Grebing et al. (Optica 3, 563, 2016). A known drift is no part of it,
    since it can be corrected; its `drift_error` is.

    Args:
        up: for each step of the period, whether the standard runs. Fractions weigh the steps, and
            the result is differentiable in them.
        dt: the length of a step, in seconds.
        clocks: the noise of the flywheel.

    Returns:
        One standard deviation, in fractional frequency. Several clocks give one each.

    Raises:
        InputError: the standard never runs.

    Examples:
        >>> dead_time_uncertainty([True, False], 1, Clocks(wfm=2.0, rwfm=0)).round(6)
        Array(1., dtype=float64)
    """
    instance("clocks", clocks, Clocks)
    weights = non_negative("up", up)
    if weights.ndim != 1 or not (is_traced(weights) or np.asarray(weights).any()):
        raise InputError("`up` must be one series, in which the standard runs at least once.")
    return _uncertainty(weights, duration("dt", dt), clocks)


@compiled
def _uncertainty(up: Array, dt: Array, clocks: Clocks) -> Array:
    unit, size = phase_unit(clocks, dt), _PADDING << (len(up) - 1).bit_length()
    model, weights = per_step(as_independent(clocks), dt, unit), up / up.sum() - 1 / len(up)
    # The running sum acts on the second differences as the weights do on the frequencies.
    running = jnp.cumsum(weights)
    transform = jnp.fft.rfft(running, size)
    power = (transform.real**2 + transform.imag**2).at[jnp.array([0, -1])].multiply(0.5) * 2 / size
    # Random run has no such variance unless its slowest part is left out.
    s = 2 * jnp.sin(jnp.pi * jnp.arange(len(power), dtype=up.dtype) / size)
    variance = (or_zero(model.drift_error) * running.sum()) ** 2
    for term, level in noise_levels(model):
        variance += level * (power @ term.spectrum(jnp.maximum(s, (term.power > 3) / len(up))))
    if model.period is not None and model.amplitudes is not None:
        cycles = line_frequencies(model.period, model.amplitudes)
        gain = jnp.exp(2j * jnp.pi * cycles[..., None] * jnp.arange(len(up))) @ weights
        steps = 2 * model.amplitudes * jnp.sin(jnp.pi * cycles)
        variance += jnp.sum(steps**2 * (gain.real**2 + gain.imag**2), axis=1) / 2
    found = root(variance) * unit / dt
    return found[0] if len(clocks) == 1 else found
