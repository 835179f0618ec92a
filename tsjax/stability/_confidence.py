"""Confidence intervals, from the type of noise and the equivalent degrees of freedom."""

import equinox as eqx
import numpy as np
import scipy
import scipy.fft
import scipy.special
from jaxtyping import Float, Int

from tsjax._checks import Numbers, static_duration
from tsjax.stability._deviations import Deviation, deviation
from tsjax.stability._estimators import ESTIMATORS, Estimator
from tsjax.stability._taus import factors

_ENOUGH_POINTS = 30
# Degrees of freedom of the total variance are b T/τ − c, for these α.
_TOTAL = {0: (1.50, 0.0), -1: (1.17, 0.22), -2: (0.93, 0.36)}


class Interval(eqx.Module):
    """A confidence interval for each value of a `Deviation`.

    Attributes:
        lower, upper: the bounds.
        alpha: the exponent of the frequency spectrum that was taken: 2 for white phase noise,
            0 for white frequency noise, −2 for random walk.
        edf: the equivalent degrees of freedom.
    """

    lower: Float[np.ndarray, "taus *series"]
    upper: Float[np.ndarray, "taus *series"]
    alpha: Int[np.ndarray, "taus *series"]
    edf: Float[np.ndarray, "taus *series"]


def confidence_interval(
    deviation: Deviation, dt: Numbers, alpha: Numbers, *, level: float = 0.683
) -> Interval:
    """χ² bounds on a deviation, for the noise type `alpha` that `noise_type` finds or you know."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
    estimator, value = ESTIMATORS[deviation.kind], np.asarray(deviation.value, dtype=float)
    if not np.isin(np.asarray(alpha), range(-4, 3)).all():
        raise ValueError(f"`alpha` must hold whole numbers from -4 to 2, not {alpha}.")

    def by_tau(x: Numbers) -> np.ndarray:
        array = np.asarray(x, dtype=int)
        return np.broadcast_to(
            array.reshape(array.shape + (1,) * (value.ndim - array.ndim)), value.shape
        )

    # Below this exponent the variance does not converge, and has no degrees of freedom.
    alpha = np.maximum(by_tau(alpha), 2 - 2 * estimator.order)
    steps = by_tau(factors(deviation.tau, static_duration("dt", dt)))
    cases = np.stack([steps, alpha, np.asarray(deviation.terms)], axis=-1).reshape(-1, 3)
    distinct, where = np.unique(cases, axis=0, return_inverse=True)
    edf = np.array([_edf(estimator, *case) for case in distinct.tolist()])[where].reshape(
        value.shape
    )
    lower, upper = (
        value * np.sqrt(edf / scipy.special.chdtri(edf, tail))
        for tail in (0.5 - level / 2, 0.5 + level / 2)
    )
    return Interval(lower, upper, alpha, edf)


def _edf(estimator: Estimator, m: int, alpha: int, terms: int) -> float:
    """Degrees of freedom, from the autocorrelation of the terms under power-law noise."""
    if terms == 0:
        return np.nan
    if estimator.total:
        return _total_edf(m, alpha, terms + 2)
    stride = 1 if estimator.overlapping else m
    # Terms further apart than a few τ are as good as independent.
    lags = np.arange(1, min(terms, 16 * m // stride))
    f = scipy.fft.rfftfreq(scipy.fft.next_fast_len(20 * m, real=True) * 2)
    boxes = 2 * (estimator.order + estimator.modified)
    slope = 2 * estimator.order - 2 + alpha
    spectrum = (np.sinc(f * m) / np.sinc(f)) ** boxes * np.sin(np.pi * f) ** slope
    covariance = scipy.fft.irfft(spectrum)
    correlation = covariance[lags * stride] / covariance[0]
    return float(terms / (1 + 2 * np.sum((1 - lags / terms) * correlation**2)))


def _total_edf(m: int, alpha: int, epochs: int) -> float:
    """NIST SP 1065's fitted formulas. For phase noise, those of the Allan variance, plus two."""
    if alpha == 2:
        return (epochs + 1) * (epochs - 2 * m) / (2 * (epochs - m)) + 2
    if alpha == 1:
        logs = np.log((epochs - 1) / (2 * m)) * np.log((2 * m + 1) * (epochs - 1) / 4)
        return float(np.exp(np.sqrt(logs))) + 2
    b, c = _TOTAL[alpha]
    return b * (epochs - 1) / m - c


def noise_type(phase: Numbers, dt: Numbers, taus: Numbers) -> Int[np.ndarray, "taus *series"]:
    """The exponent α of the noise at each τ, by lag-1 autocorrelation.

    Where fewer than 30 readings lie τ apart, the longest τ that has so many stands in. A series
    with fewer than 30 in all is taken as white frequency noise.
    """
    series = np.asarray(phase, dtype=float)
    steps = factors(taus, static_duration("dt", dt))
    columns = series.reshape(len(series), -1).T
    found = [[_identify(column, m) for column in columns] for m in steps]
    return np.array(found, dtype=int).reshape(len(steps), *series.shape[1:])


def _identify(phase: Float[np.ndarray, " epochs"], m: int) -> int:
    phase = phase[np.argmax(np.isfinite(phase)) :]
    m = min(m, max(len(phase) // _ENOUGH_POINTS, 1))
    while np.isfinite(np.diff(phase[::m])).sum() < _ENOUGH_POINTS - 1:
        if m == 1:
            return 0
        m //= 2
    z = phase[::m]
    time, known = np.linspace(-1, 1, len(z)), np.isfinite(z)
    z = z - np.polyval(np.polyfit(time[known], z[known], 2), time)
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
    blocks = phase[: len(phase) // m * m].reshape(-1, m)
    terms = np.diff(blocks, 2, axis=0)
    terms, number = np.nan_to_num(terms - np.nanmean(terms)), np.isfinite(terms).sum(axis=1)
    averaged = np.sum(terms.sum(axis=1) ** 2) / np.sum(terms**2)
    white, flicker = 1, number.mean() * 3.37 / (1.04 + 3 * np.log(np.pi * m))
    return 2 if averaged < np.sqrt(white * flicker) else 1


def with_interval(
    kind: str,
    phase: np.ndarray,
    dt: float,
    taus: list[float] | None,
    level: float = 0.683,
    integrated: bool = False,
) -> tuple[Deviation, Interval]:
    """A deviation of measured phase, and its bounds for the noise that the phase shows."""
    if integrated and np.isnan(phase).any():
        # No term may span a missing frequency, across which this phase is only a guess.
        result = deviation(kind, np.diff(phase, axis=0) / dt, dt, taus, data="frequency")
    else:
        result = deviation(kind, phase, dt, taus)
    return result, confidence_interval(result, dt, noise_type(phase, dt, result.tau), level=level)
