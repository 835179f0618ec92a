"""Periodic terms: lines in the spectrum that stand above a clock's noise. Time is in steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from tsjax.fitting._levels import spectrum
from tsjax.fitting._likelihood import fill_rates

_HARMONICS = 4
_ORDERS = np.arange(1, _HARMONICS + 1)
# A search needs this many cycles, and finds at most this many periods, as of several orbits.
_FEWEST_CYCLES, _MOST_PERIODS = 4, 4
_OVERSAMPLING = 4
# The chance that a search finds a period in noise.
_FALSE_ALARM = 1e-3
# At a known period, noise passes this power, over its mean, once in a thousand times.
_SHOWN = 7.0
# Gives a harmonic that the readings do not show a huge error.
_RIDGE = 1e-12


class Lines(NamedTuple):
    period: Float[np.ndarray, " clocks"]
    period_error: Float[np.ndarray, " clocks"]
    amplitudes: Float[np.ndarray, "clocks harmonics"]
    errors: Float[np.ndarray, "clocks harmonics"]
    phase: Float[np.ndarray, "epochs clocks"]


def find_periods(phase: Float[np.ndarray, "epochs clocks"], levels: np.ndarray) -> list[float]:
    """Periods that one clock shows clearly, or many together."""
    rates = fill_rates(phase)[0]
    if len(rates) < 8 * _FEWEST_CYCLES:
        return []
    size = _OVERSAMPLING * scipy.fft.next_fast_len(len(rates), real=True)
    frequency = np.arange(1, size // 2 + 1) / size
    surprise = _surprise(scipy.fft.rfft(rates, size, axis=0)[1:], _rate_spectrum(levels, frequency))
    searched = (frequency * len(rates) >= _FEWEST_CYCLES) & (frequency < 0.5 - 2 / len(rates))
    chance, periods = _FALSE_ALARM / len(rates), list[float]()
    while len(periods) < _MOST_PERIODS and surprise.size:
        evidence = searched * _evidence(surprise)
        if evidence[peak := int(evidence.argmax())] < -math.log(chance):
            break
        # The line that stands out most may be a harmonic.
        below = [round((peak + 1) / n) - 1 for n in (2, 3)]
        peak = min([peak, *(i for i in below if evidence[i] > max(evidence[peak] / 3, _SHOWN))])
        periods.append(_refine(rates, levels, frequency[peak]))
        cycles = frequency * periods[-1]
        harmonic = np.abs(cycles - np.rint(cycles).clip(1)) * len(rates) / periods[-1] < 2
        # A clock has one period. Those that show this one are left out of the next search.
        shown = surprise[harmonic & (cycles < _HARMONICS + 0.5)].max(axis=0) > _SHOWN
        surprise, searched = surprise[:, ~shown], searched & ~harmonic
    return periods


def fit_lines(
    phase: np.ndarray, levels: np.ndarray, periods: Sequence[float], shown: float = _SHOWN
) -> Lines:
    """Each clock at the one of `periods` that it shows best, with the harmonics that it shows."""
    waves = [_waves(len(phase), period) for period in periods]
    found = np.array([[_amplitudes(clock, wave) for clock in phase.T] for wave in waves])
    frequency = np.outer(1 / np.array(periods), _ORDERS)
    noise = np.array([_rate_spectrum(levels, lines).T for lines in frequency])
    amplitudes, errors = found[:, :, 0], np.sqrt(noise * found[:, :, 1].real)
    amplitudes -= _centre(amplitudes, errors)
    power = np.abs(amplitudes) ** 2 / errors**2
    power *= power > shown
    # A later period must show twice the power of an earlier one.
    which = np.argmax(power.sum(axis=2) / 2 ** np.arange(len(periods))[:, None], axis=0)
    best, period = (which, np.arange(len(levels))), np.array(periods)[which]
    amplitudes, errors = (amplitudes * (power > 0))[best], errors[best]
    own = np.choose(which, [(wave @ amplitudes.T).real for wave in waves])
    # The bound of Cramér and Rao on the frequency of a sinusoid.
    with np.errstate(divide="ignore"):
        bins = np.sqrt(1.5 / np.sum(power @ _ORDERS**2, axis=1))[which] / np.pi
    # Noise adds its own power to that of a line.
    sizes = np.sqrt(np.maximum(np.abs(amplitudes) ** 2 - errors**2, 0))
    return Lines(period, period**2 * bins / len(phase), sizes, errors / math.sqrt(2), own)


def _rate_spectrum(levels: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    folded = np.minimum(frequency, 0.5)
    return spectrum(levels, folded) / (2 * np.sin(np.pi * folded[:, None])) ** 2


def _whiten(transform: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each clock's power against the best mean at that frequency, over its noise."""
    weights = 1 / noise / np.sum(1 / noise, axis=1, keepdims=True)
    return np.abs(transform - np.sum(weights * transform, axis=1, keepdims=True)) ** 2 / noise


def _surprise(transform: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, "frequencies clocks"]:
    """−ln of the chance of each power, given the median of its neighbours."""
    power = _whiten(transform, noise)
    index = np.arange(len(power))
    centres = np.unique(np.geomspace(1, len(power), 60).astype(int))
    reach = np.maximum(centres // 4, 12 * _OVERSAMPLING)
    around = [power[max(at - far, 0) : at + far] for at, far in zip(centres, reach, strict=True)]
    medians = np.array([np.median(part, axis=0) for part in around]) / math.log(2)
    background = np.transpose([np.interp(index, centres, column) for column in medians.T])
    # A median of n powers is as good as the mean of about n/2.
    freedom = np.interp(index, centres, [len(part) / _OVERSAMPLING / 2 for part in around])[:, None]
    ratio = np.divide(power, background, where=background > 0, out=np.zeros_like(power))
    return freedom * np.log1p(ratio / freedom)


def _evidence(
    surprise: Float[np.ndarray, "frequencies clocks"],
) -> Float[np.ndarray, " frequencies"]:
    """−ln of the chance of the highest clock, or of all N − 1 differences together."""
    size = surprise.shape[1]
    freedom = max(size - 1, 1)
    total = np.maximum(surprise.mean(axis=1), 1) * freedom
    # Chernoff's bound on the tail of a sum of exponentials.
    together = total - freedom - freedom * np.log(total / freedom)
    return np.maximum(surprise.max(axis=1) - math.log(size), together)


def _refine(rates: np.ndarray, levels: np.ndarray, frequency: float) -> float:
    """The period near 1/`frequency` whose harmonics have the most power."""
    orders = _ORDERS[_ORDERS * frequency <= 0.5]
    noise, time = _rate_spectrum(levels, frequency * orders), np.arange(len(rates))

    def loss(bins: np.ndarray) -> float:
        angles = 2 * np.pi * np.outer((frequency + bins / len(rates)) * orders, time)
        return -_whiten(np.cos(angles) @ rates - 1j * (np.sin(angles) @ rates), noise).sum()

    (bins,) = scipy.optimize.brute(loss, [(-0.4, 0.4)], Ns=10)
    return float(1 / (frequency + bins / len(rates)))


def _waves(epochs: int, period: float) -> Complex[np.ndarray, "epochs harmonics"]:
    """Zero for the harmonics that the sampling does not resolve."""
    seen = _ORDERS / period < 0.5 - 0.5 / (epochs - 1)
    return seen * np.exp(2j * np.pi * np.outer(np.arange(epochs), _ORDERS / period))


def _amplitudes(phase: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By least squares beside a parabola; and their variances, in white frequency noise of one."""
    read = np.flatnonzero(np.isfinite(phase))
    columns = np.c_[waves.real[read], -waves.imag[read], read, read**2 / len(phase), phase[read]]
    changes = np.diff(columns, axis=0) / np.sqrt(np.diff(read))[:, None]
    design, target = changes[:, :-1], changes[:, -1]
    if len(design) < 4 * design.shape[1]:
        return np.zeros(_HARMONICS), np.full(_HARMONICS, np.inf)
    inverse = np.linalg.inv(design.T @ design + _RIDGE * np.eye(design.shape[1]))
    cosine, sine = np.split((inverse @ (target @ design))[:-2], 2)
    return cosine + 1j * sine, np.diag(inverse)[:-2].reshape(2, -1).sum(axis=0)


def _centre(amplitudes: np.ndarray, errors: np.ndarray) -> Complex[np.ndarray, "periods 1 _"]:
    """The geometric median over the clocks: exact where most have no term, else near their mean."""
    centre = 0 * amplitudes[:, :1]
    for _ in range(50):
        weights = 1 / np.hypot(np.abs(amplitudes - centre), errors) + np.finfo(float).tiny
        centre = np.average(amplitudes, 1, weights, keepdims=True)
    return centre
