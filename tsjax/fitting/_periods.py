"""Periodic terms: lines in the spectrum that stand above a clock's noise. Time is in steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import scipy.fft
import scipy.optimize
from jaxtyping import Complex, Float

from tsjax.clocks import NOISE
from tsjax.fitting._levels import FITTED
from tsjax.fitting._segments import Segments

_HARMONICS = 4
# A search needs this many cycles, and finds at most this many periods, as of several orbits.
_FEWEST_CYCLES, _MOST_PERIODS = 4, 4
_OVERSAMPLING = 4
# The chance that a search finds a period in noise.
_FALSE_ALARM = 1e-3
# At a known period, noise passes this power, over its mean, once in a thousand times.
_SHOWN = 7.0


class Lines(NamedTuple):
    period: Float[np.ndarray, " clocks"]
    period_error: Float[np.ndarray, " clocks"]
    amplitudes: Complex[np.ndarray, "clocks harmonics"]
    errors: Float[np.ndarray, "clocks harmonics"]
    # What the provisional scale itself has of each period, at each epoch.
    common: Float[np.ndarray, "epochs 1"]

    def own(self) -> Float[np.ndarray, "epochs clocks"]:
        phase = np.zeros((len(self.common), len(self.period)))
        for period in np.unique(self.period):
            phase += (_waves(len(phase), period) @ self.amplitudes.T).real * (self.period == period)
        return phase


def find_periods(series: Segments, levels: np.ndarray) -> list[float]:
    """Periods that one clock shows clearly, or many together."""
    rates = _residual_rates(series)
    if len(rates) < 8 * _FEWEST_CYCLES:
        return []
    size = _OVERSAMPLING * scipy.fft.next_fast_len(len(rates), real=True)
    frequency = np.arange(1, size // 2 + 1) / size
    surprise = _surprise(scipy.fft.rfft(rates, size, axis=0)[1:], _noise(levels, frequency))
    searched = (frequency * len(rates) >= _FEWEST_CYCLES) & (frequency < 0.5 - 2 / len(rates))
    chance, periods = _FALSE_ALARM / len(rates), list[float]()
    while len(periods) < _MOST_PERIODS:
        evidence = searched * _evidence(surprise)
        if evidence[peak := int(evidence.argmax())] < -math.log(chance):
            break
        # The line that stands out most may be a harmonic.
        below = [round((peak + 1) / n) - 1 for n in (2, 3)]
        peak = min([peak, *(i for i in below if evidence[i] > max(evidence[peak] / 3, _SHOWN))])
        periods.append(_refined(rates, levels, frequency[peak]))
        cycles = frequency * periods[-1]
        harmonic = np.abs(cycles - np.rint(cycles)) * len(rates) / periods[-1] < 2
        # A clock has one period. Those that show this one have no say in the next.
        shown = (
            surprise[harmonic & (cycles < _HARMONICS + 0.5) & (cycles > 0.5)].max(axis=0) > _SHOWN
        )
        surprise, searched = surprise[:, ~shown], searched & ~harmonic
        if not surprise.shape[1]:
            break
    return periods


def fit_lines(
    series: Segments, levels: np.ndarray, periods: Sequence[float], shown: float = _SHOWN
) -> Lines:
    """Each clock at the one of `periods` that it shows best, with the harmonics that it shows."""
    rates, size = series.rates(), len(levels)
    lines = Lines(
        np.full(size, periods[0]),
        np.full(size, np.inf),
        np.zeros((size, _HARMONICS), complex),
        np.full((size, _HARMONICS), np.inf),
        np.zeros((len(series.phase), 1)),
    )
    best = np.full(size, -1.0)
    for period in periods:
        amplitudes, errors = _amplitudes(rates, levels, period)
        zero = _centre(amplitudes, errors)
        power = np.abs(amplitudes - zero) ** 2 / errors**2
        power *= power > shown
        better = power.sum(axis=1) > 2 * best
        best = np.where(better, power.sum(axis=1), best)
        lines.period[better], lines.errors[better] = period, errors[better] / math.sqrt(2)
        lines.amplitudes[better] = ((amplitudes - zero) * (power > 0))[better]
        lines.common[:, 0] += (_waves(len(series.phase), period) @ zero).real
        # The bound of Cramér and Rao on the frequency of a sinusoid.
        if sharpness := np.sum(power * np.arange(1, _HARMONICS + 1) ** 2):
            lines.period_error[better] = (
                period**2 * math.sqrt(1.5 / sharpness) / (np.pi * len(rates))
            )
    return lines


def _noise(levels: np.ndarray, frequency: np.ndarray) -> Float[np.ndarray, "frequencies clocks"]:
    """The spectrum of the rates."""
    s = 2 * np.abs(np.sin(np.pi * frequency))
    return np.transpose([NOISE[name].spectrum(s) / s**2 for name in FITTED]) @ levels.T


def _residual_rates(series: Segments) -> Float[np.ndarray, "steps clocks"]:
    """Less the mean of each segment and the drift, with zero where there is none."""
    columns = []
    for rate, segment in zip(series.rates().T, series.segment[1:].T, strict=True):
        known = np.isfinite(rate)
        number = np.maximum(np.bincount(segment, known), 1)
        both = known * np.array([np.nan_to_num(rate), np.arange(len(rate))])
        rate, time = known * (both - [(np.bincount(segment, x) / number)[segment] for x in both])
        columns.append(rate - time * (rate @ time) / max(time @ time, 1))
    return np.transpose(columns)


def _whitened(transform: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each clock's power against the best mean at that frequency, over its noise."""
    weights = 1 / noise / np.sum(1 / noise, axis=1, keepdims=True)
    return np.abs(transform - np.sum(weights * transform, axis=1, keepdims=True)) ** 2 / noise


def _surprise(transform: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, "frequencies clocks"]:
    """−ln of the chance of each power, given the median of its neighbours."""
    power = _whitened(transform, noise)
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


def _refined(rates: np.ndarray, levels: np.ndarray, frequency: float) -> float:
    """The period near 1/`frequency` whose harmonics have the most power."""
    harmonics = np.arange(1, min(_HARMONICS, int(0.5 / frequency)) + 1)
    noise, time = _noise(levels, frequency * harmonics), np.arange(len(rates))

    def loss(bins: float) -> float:
        angles = 2 * np.pi * np.outer((frequency + bins / len(rates)) * harmonics, time)
        return -_whitened(np.cos(angles) @ rates - 1j * (np.sin(angles) @ rates), noise).sum()

    grid = np.linspace(-0.4, 0.4, 9)
    near = grid[np.argmin([loss(bins) for bins in grid])]
    best = scipy.optimize.minimize_scalar(
        loss, bounds=(near - 0.1, near + 0.1), options={"xatol": 1e-4}
    )
    return float(1 / (frequency + best.x / len(rates)))


def _waves(epochs: int, period: float) -> Complex[np.ndarray, "epochs harmonics"]:
    return np.exp(2j * np.pi * np.outer(np.arange(epochs), np.arange(1, _HARMONICS + 1) / period))


def _amplitudes(
    rates: np.ndarray, levels: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """By least squares on the rates, beside a line; and the r.m.s. of their errors."""
    frequency = np.arange(1, _HARMONICS + 1) / period
    seen = int(np.sum(frequency < 0.5 - 0.5 / len(rates)))
    waves, time = (
        np.diff(_waves(len(rates) + 1, period), axis=0)[:, :seen],
        np.linspace(-1, 1, len(rates)),
    )
    design = np.column_stack([waves.real, -waves.imag, time**0, time])
    amplitudes, errors = (
        np.zeros((len(levels), _HARMONICS), complex),
        np.full((len(levels), _HARMONICS), np.inf),
    )
    for i, (rate, noise) in enumerate(
        zip(rates.T, _noise(levels, frequency[:seen]).T, strict=True)
    ):
        if (known := np.isfinite(rate)).sum() >= max(1.5 * period, 4 * design.shape[1]):
            inverse = np.linalg.pinv(design[known].T @ design[known], hermitian=True)
            found, spread = inverse @ (rate[known] @ design[known]), np.diag(inverse)
            amplitudes[i, :seen] = found[:seen] + 1j * found[seen:-2]
            errors[i, :seen] = np.sqrt(noise * (spread[:seen] + spread[seen:-2]))
    return amplitudes, errors


def _centre(amplitudes: np.ndarray, errors: np.ndarray) -> Complex[np.ndarray, " harmonics"]:
    """The geometric median over the clocks: exact where most have no term, else near their mean."""
    centre = np.zeros(_HARMONICS, complex)
    for _ in range(50):
        weights = 1 / np.hypot(np.abs(amplitudes - centre), errors)
        total = weights.sum(axis=0)
        centre = np.sum(weights * amplitudes, axis=0) / np.where(total > 0, total, 1)
    return centre
