"""Equivalent degrees of freedom of each statistic, under noise whose spectrum goes as f^α."""

import functools
import math

import numpy as np

from tsjax.stability._kinds import ESTIMATORS

# Beyond this averaging factor the correlations of the terms only stretch.
_RESOLVED = 512
# The fitted formulas of NIST SP 1065, by α: b T/τ − c, and for Hadamard's (T/τ)/(b + c τ/T).
_TOTAL = {0: (1.50, 0.0), -1: (1.17, 0.22), -2: (0.93, 0.36)}
_MODIFIED = {2: (1.90, 2.10), 1: (1.20, 1.40), 0: (1.10, 1.20), -1: (0.85, 0.50), -2: (0.75, 0.31)}
_HADAMARD = {0: (0.559, 1.004), -1: (0.868, 1.140), -2: (0.938, 1.696)}
_HADAMARD |= {-3: (0.974, 2.554), -4: (1.276, 3.149)}
# Those two are fits for long τ. Below this factor the plain estimator's freedom stands in.
_FITTED_FROM = 16


def degrees_of_freedom(kind: str, m: int, alpha: int, terms: int) -> float:
    if terms == 0:
        return np.nan
    epochs = terms + ESTIMATORS[kind].span(m)
    if kind == "totdev":
        return _total(m, alpha, terms + 2)
    if kind == "theo1":
        return max(_theo1(0.75 * m, alpha, epochs), 1.0)
    if kind == "mtotdev" and m >= _FITTED_FROM:
        return _MODIFIED[alpha][0] * epochs / m - _MODIFIED[alpha][1]
    if kind == "htotdev" and m >= _FITTED_FROM and alpha in _HADAMARD:
        return epochs / m / (_HADAMARD[alpha][0] + _HADAMARD[alpha][1] * m / epochs)
    return _from_correlation(kind, m, alpha, terms)


def _from_correlation(kind: str, m: int, alpha: int, terms: int) -> float:
    estimator, short = ESTIMATORS[kind], min(m, _RESOLVED)
    stride, stretch = (1, m / short) if estimator.overlapping else (short, 1.0)
    # Terms further apart than a few τ are as good as independent.
    lags = np.arange(1, min(math.ceil(terms / stretch), 16 * short // stride))
    correlation = _correlation(kind, short, alpha)[lags * stride]
    shared = 1 + 2 * np.sum((1 - lags * stretch / terms) * correlation**2)
    # Unless it is averaged, phase noise has peaks that stay one step wide.
    if alpha == 2 and not (estimator.modified or kind == "pdev"):
        stretch = 1.0
    if alpha == 1 and estimator.overlapping and not (estimator.modified or kind == "pdev"):
        stretch *= (_flicker(estimator.order, short) / _flicker(estimator.order, m)) ** 2
    return max(float(terms / (shared * stretch)), 1.0)


@functools.lru_cache(256)
def _correlation(kind: str, m: int, alpha: int) -> np.ndarray:
    estimator, size = ESTIMATORS[kind], 1 << (40 * m).bit_length()
    f = np.fft.rfftfreq(size)
    box = np.sinc(f * m) / np.sinc(f)
    if kind == "pdev" and m > 1:
        k = np.arange(1, m)
        gain = np.abs(box * np.fft.rfft(k * (m - k) / m**3, size)) ** 2
    else:
        gain = box ** (2 * (estimator.order + estimator.modified))
    covariance = np.fft.irfft(gain * np.sin(np.pi * f) ** (2 * estimator.order - 2 + alpha))
    return covariance / covariance[0]


def _flicker(order: int, m: int) -> float:
    """The variance of a difference of flicker phase noise, but for a factor."""
    lags = range(1, order + 1)
    apart = (math.log(4 * k * m) + np.euler_gamma for k in lags)
    return sum((-1) ** k * math.comb(2 * order, order + k) * d for k, d in enumerate(apart, 1))


def _total(m: int, alpha: int, epochs: int) -> float:
    """For phase noise, the formulas of the Allan variance, plus two."""
    if alpha == 2:
        return (epochs + 1) * (epochs - 2 * m) / (2 * (epochs - m)) + 2
    if alpha == 1:
        logs = np.log((epochs - 1) / (2 * m)) * np.log((2 * m + 1) * (epochs - 1) / 4)
        return float(np.exp(np.sqrt(logs))) + 2
    b, c = _TOTAL[alpha]
    return b * (epochs - 1) / m - c


def _theo1(r: float, alpha: int, n: int) -> float:
    """Of `n` phases, at τ = `r` steps."""
    if alpha == 2:
        return 0.86 * (n + 1) * (n - 4 * r / 3) / (n - r) * r / (r + 1.14)
    if alpha == 1:
        top = 4.798 * n**2 - 6.374 * n * r + 12.387 * r
        return top / (math.sqrt(r + 36.6) * (n - r)) * r / (r + 0.3)
    if alpha == 0:
        return ((4.1 * n + 0.8) / r - (3.1 * n + 6.5) / n) * r**1.5 / (r**1.5 + 5.2)
    if alpha == -1:
        return (2 * n**2 - 1.3 * n * r - 3.5 * r) / (n * r) * r**3 / (r**3 + 2.3)
    a = 4.4 * n - 1
    return (a - 1) / (2.9 * r) * (a**2 - 8.6 * r * a + 11.4 * r**2) / (a - 2) ** 2
