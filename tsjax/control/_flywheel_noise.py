"""A flywheel's noise, from the readings of a standard with dead time."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.optimize
from jaxtyping import Array, Float

from tsjax._base.checks import constant
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import compiled
from tsjax._base.units import format_duration
from tsjax.clocks import Clocks
from tsjax.control._flywheel import flywheel_likelihood
from tsjax.stability import typical_square

_FEWEST, _ENOUGH = 10, 50
# A change between readings that is this many times the usual one is an outlier's.
_FAR = 7


def fit_flywheel(
    frequency: Float[np.ndarray, " steps"],
    uptime: Float[np.ndarray, " steps"],
    dt: float,
    name: str,
) -> Clocks:
    """The most probable levels, under a prior that is flat in each one's deviation. So a noise
    that the record cannot see is not zero, but about as large as it could hide."""
    read = np.flatnonzero(np.isfinite(frequency))
    if len(read) < _FEWEST or not np.ptp(frequency[read]):
        raise InputError(
            f"{len(read)} readings of {name} are too few to fit its noise, or show none. Give its "
            "model with `clocks`."
        )
    longest = np.diff(np.r_[-1, read, len(frequency)]).max() - 1
    if len(read) < _ENOUGH or 4 * longest > np.ptp(read):
        warn(
            f"The record is too short to fit the noise of {name} well: {len(read)} readings, with "
            f"a gap of {format_duration(max(longest, 1) * dt)}. Give its model with `clocks`."
        )
    values = frequency - np.median(frequency[read])
    changes = np.diff(values[read])
    usual = float(typical_square(changes[:, None])[0]) or float(np.mean(changes**2))
    spike = np.minimum(np.append(changes[0], changes) ** 2, np.append(changes, changes[-1]) ** 2)
    values[read[spike > _FAR**2 * usual * uptime[read].mean() / uptime[read]]] = np.nan
    kept = np.isfinite(values)
    (slope, _), spread = np.polyfit(dt * np.flatnonzero(kept), values[kept], 1, cov=True)
    # The drift is learnt with the time, and may be as large as the line through the readings.
    drift_error, span = np.sqrt(slope**2 + spread[0, 0]), np.ptp(read) * dt
    start = Clocks(
        usual * dt / 4,
        usual / span / 100,
        wpm=usual * dt**2 / 100,
        ffm=usual / 100,
        drift_error=drift_error,
        names=[name],
    )
    data = tuple(constant(np.asarray(x, float)) for x in (values, uptime, dt))

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _cost(constant(logs), start, *data)
        return float(value), np.asarray(gradient)

    best = scipy.optimize.minimize(cost, np.zeros(4), jac=True, bounds=[(-20, 12)] * 4, tol=1e-6)
    return _scale(start, np.exp(best.x))


def _scale(clocks: Clocks, factors: np.ndarray | Array) -> Clocks:
    names = ("wfm", "rwfm", "ffm", "wpm")
    return clocks.replace(
        **{name: getattr(clocks, name) * factors[i] for i, name in enumerate(names)}
    )


@compiled
@jax.value_and_grad
def _cost(logs: Array, start: Clocks, frequency: Array, uptime: Array, dt: Array) -> Array:
    prior = logs[:3].sum() / 2
    return -flywheel_likelihood(frequency, uptime, dt, _scale(start, jnp.exp(logs))) - prior
