"""Where a clock will be, and how surely."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import root
from tsjax._base.checks import Numbers, constant, duration, floats, is_traced, numpy_for, positive
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import Clocks
from tsjax.control._tracker import Doubts, Series, check_phase, extrapolate, in_steps, track_series
from tsjax.engine import Guard, criteria


class Prediction(eqx.Module):
    """Horizons are on axis 0, and count from the last epoch.

    Attributes:
        horizon: in seconds.
        phase: the reading to expect then, in seconds. NaN for a series whose rate is unknown.
        error: one standard deviation of it, with the noise of that reading.
    """

    horizon: Float[Array, " horizons"]
    phase: Float[Array, "horizons *clocks"]
    error: Float[Array, "horizons *clocks"]


def predict(
    phase: Numbers,
    dt: Numbers,
    horizons: Numbers,
    clocks: Clocks | None = None,
    *,
    guard: Guard | None = None,
    breaks: Numbers | None = None,
) -> Prediction:
    """Predict each series by a Kalman filter with states for every term of its model.

    Offsets, rates and the angles of periodic terms are learnt from the readings. The error allows
    for the model's `drift_error`, and takes its noise levels as known.

    Args:
        phase: `(epochs,)` or `(epochs, clocks)`, in seconds, with NaN for a missing reading.
        dt: the sampling interval, in seconds.
        horizons: how far to look past the last epoch, in seconds.
        clocks: the noise of each series. By default `fit_series` finds it.
        guard: keeps outliers and steps out of the estimate. With a `memory`, it also finds steps of
            frequency and of drift that no single reading shows.
        breaks: true where the phase does not continue from the epoch before.

    Returns:
        The phase and its error at each horizon.

    Raises:
        InputError: `phase` is not float64, has under two readings, or does not suit `clocks`.

    Examples:
        >>> predict([0.0, 1.0, 2.0], 1, [10], Clocks(wfm=1e-2, rwfm=0)).phase
        Array([12.], dtype=float64)
    """
    return predict_with_doubts(phase, dt, horizons, clocks, guard, breaks)[0]


def predict_with_doubts(
    phase: Numbers,
    dt: Numbers,
    horizons: Numbers,
    clocks: Clocks | None,
    guard: Guard | None,
    breaks: Numbers | None,
) -> tuple[Prediction, Doubts]:
    seconds, times = duration("dt", dt), positive("horizons", horizons)
    if times.ndim > 1 or not times.size:
        raise InputError(f"`horizons` must be a list of seconds, but has shape {times.shape}.")
    times = floats("horizons", numpy_for(times).ravel(times))
    columns, model, cuts = check_phase(phase, dt, clocks, guard, breaks)
    empty = 0
    if not is_traced((columns, cuts)):
        # Empty epochs before the first change nothing, and let a growing record keep its code.
        empty = max(1 << (len(columns) - 1).bit_length(), 256) - len(columns)
        columns, cuts = (constant(np.pad(x, ((empty, 0), (0, 0)))) for x in (columns, cuts))
    start = constant(np.array(empty))
    *found, doubts = _predict(columns, start, seconds, times, model, guard, cuts)
    if np.ndim(phase) == 1:
        return Prediction(times, *(floats("phase", numpy_for(x).ravel(x)) for x in found)), doubts
    return Prediction(times, *found), doubts


@compiled
def _predict(
    phase: Array, start: Array, dt: Array, horizons: Array, clocks: Clocks, guard: Any, breaks: Any
) -> Any:
    phase = jnp.where(jnp.arange(len(phase))[:, None] < start, jnp.nan, phase)

    def one(series: Series) -> Any:
        track, doubts, _ = track_series(series, None if guard is None else criteria(guard, dt))
        mean, variance = jax.vmap(partial(extrapolate, track, series.clock))(horizons / dt)
        error = root(jnp.maximum(variance, 0))
        return series.unit * (series.latest[-1] + mean), series.unit * error, doubts

    mean, error, doubts = jax.vmap(one, out_axes=(1, 1, 0))(in_steps(phase, dt, clocks, breaks))
    return jnp.where(jnp.isnan(error), jnp.nan, mean), error, doubts
