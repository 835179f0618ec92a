"""Which power law a series follows at each τ."""

import functools

import numpy as np
from jaxtyping import Float, Int

from tsjax._base.checks import Numbers, positive, static_duration
from tsjax.stability._taus import factors
from tsjax.stability._trend import without_polynomial

_ENOUGH_POINTS, _MOST_POINTS = 30, 300_000


def noise_type(phase: Numbers, dt: Numbers, taus: Numbers) -> Int[np.ndarray, "taus *series"]:
    """The exponent α of the noise at each τ, by lag-1 autocorrelation.

    Where fewer than 30 readings lie τ apart, the longest τ that has so many stands in. A series
    with fewer than 30 in all is taken as white frequency noise.

    Returns:
        α for each τ and series.
    """
    series = np.asarray(phase, dtype=float)
    step = static_duration("dt", dt)
    # The τ of Theo1 lie between the epochs.
    steps = factors(step * np.maximum(np.rint(np.asarray(positive("tau", taus)) / step), 1), step)
    columns = [x[np.argmax(np.isfinite(x)) :] for x in series.reshape(len(series), -1).T]
    identify = functools.cache(lambda i, m: _identify(columns[i], m))
    longest = [max(len(column) // _ENOUGH_POINTS, 1) for column in columns]
    found = [[identify(i, min(m, most)) for i, most in enumerate(longest)] for m in steps]
    return np.array(found, dtype=int).reshape(len(steps), *series.shape[1:])


def _identify(phase: Float[np.ndarray, " epochs"], m: int) -> int:
    while np.isfinite(np.diff(phase[::m][:_MOST_POINTS])).sum() < _ENOUGH_POINTS - 1:
        if m == 1:
            return 0
        m //= 2
    z = phase[::m][:_MOST_POINTS]
    z = without_polynomial(z, 2)
    for differences in range(4):
        z = z - np.nanmean(z)
        products = z[1:] * z[:-1]
        if not np.any(np.abs(products) > 0):
            return 0
        r = max(np.nanmean(products) / np.nanmean(z**2), -0.99)
        delta = r / (1 + r)
        if delta < 0.25 or differences == 3:
            break
        z = np.diff(z)
    alpha = int(np.clip(2 - round(2 * delta) - 2 * differences, -4, 2))
    return _white_or_flicker(phase, m) if alpha > 0 and m > 2 else alpha


def _white_or_flicker(phase: Float[np.ndarray, " epochs"], m: int) -> int:
    """Readings τ apart make flicker phase noise look white. Averaging over τ tells them apart:
    it divides the variance of white noise by m, and that of flicker by only a logarithm."""
    rows = min(len(phase) // m, max(_MOST_POINTS // m, _ENOUGH_POINTS))
    blocks = phase[: rows * m].reshape(-1, m)
    terms = np.diff(blocks, 2, axis=0)
    terms, number = np.nan_to_num(terms - np.nanmean(terms)), np.isfinite(terms).sum(axis=1)
    averaged = np.sum(terms.sum(axis=1) ** 2) / np.sum(terms**2)
    white, flicker = 1, number.mean() * 3.37 / (1.04 + 3 * np.log(np.pi * m))
    return 2 if averaged < np.sqrt(white * flicker) else 1
