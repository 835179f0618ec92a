"""Which power law a series follows at each τ."""

import functools

import numpy as np
import scipy
from jaxtyping import Float, Int

from tsjax._base.checks import Numbers, positive, static_duration
from tsjax.stability._freedom import degrees_of_freedom
from tsjax.stability._taus import factors
from tsjax.stability._trend import without_polynomial

_ENOUGH_POINTS, _MOST_POINTS = 30, 300_000
# A mixture is fitted to so many octaves of the modified variance, each with so many terms.
_OCTAVES, _FEWEST_TERMS = 6, 8
_MIXED = (2, 1, 0, -2)


def noise_type(phase: Numbers, dt: Numbers, taus: Numbers) -> Int[np.ndarray, "taus *series"]:
    """The exponent α of the noise at each τ, by lag-1 autocorrelation.

    Where fewer than 30 readings lie τ apart, the longest τ that has so many stands in. A series
    with fewer than 30 in all is taken as white frequency noise.

    Phase noise gives an estimate far more degrees of freedom than frequency noise. So where a
    frequency noise begins to show beneath it, α is lowered until it suits an interval.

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
    octaves = functools.cache(lambda i: _measure_octaves(columns[i]))

    def find(i: int, m: int) -> int:
        alpha = identify(i, min(m, longest[i]))
        return _allow_for_mixture(alpha, m, len(columns[i]), octaves(i)) if alpha > 0 else alpha

    found = [[find(i, m) for i in range(len(columns))] for m in steps]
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


def _measure_octaves(phase: Float[np.ndarray, " epochs"]) -> Float[np.ndarray, "octaves 3"]:
    """Each factor m, the variance of the second differences of means over m epochs, and their
    number. That is the modified variance, in which a frequency noise shows early."""
    means, m, octaves = phase, 1, []
    while len(terms := (bends := np.diff(means, 2))[np.isfinite(bends)]) >= _FEWEST_TERMS:
        octaves.append((m, terms.var(), len(terms)))
        means, m = (means[:-1:2] + means[1::2]) / 2, 2 * m
    return np.reshape(octaves, (-1, 3)).astype(float)


def _allow_for_mixture(
    alpha: int, m: int, epochs: int, octaves: Float[np.ndarray, "octaves 3"]
) -> int:
    """The noise that makes up most of the Allan variance, if that is one of frequency. Else the
    highest α that claims at most twice the degrees of freedom that the mixture has."""
    spans, variances, counts = octaves[octaves[:, 0] <= 2 * m][-_OCTAVES:].T
    if len(spans) < len(_MIXED) or not variances.all() or (terms := epochs - 2 * m) < 1:
        return alpha
    # Each noise's modified variance, where its Allan variance at m is one (NIST SP 1065).
    flicker = 3.37 / (1.04 + 3 * np.log(np.pi * m))
    modified = np.c_[1 / spans, flicker + 0 * spans, 0.5 * spans / m, 0.825 * (spans / m) ** 3]
    weights = np.sqrt(counts) / variances
    levels, _ = scipy.optimize.nnls(modified * weights[:, None] * variances[-1], np.sqrt(counts))
    shares = dict(zip(_MIXED, levels / levels.sum(), strict=True))
    if shares[0] + shares[-2] > 0.5:
        # A random walk is named only if it rules where it is measured.
        return -2 if shares[-2] * min(spans[-1] / m, 1) ** 2 > shares[0] else 0
    freedom = functools.partial(degrees_of_freedom, "oadev", m, terms=terms)
    spread = 1 / freedom(alpha) + sum(shares[slow] ** 2 / freedom(slow) for slow in (0, -2))
    return next((lower for lower in range(alpha, 0, -1) if freedom(lower) * spread <= 2), 0)
