"""A test that the clocks are independent. Time is in steps.

For four different clocks, `a = x_i − x_j` and `b = x_k − x_l` are independent if the clocks are,
whatever their noise. The test whitens the Fourier transforms of a and b, and takes their
correlation r over each run of octaves. For n independent numbers, `r √((n − 1)/(1 − r²))` has
Student's distribution. A noise that `i` and `k` share, or `j` and `l`, makes r positive.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from tsjax.fitting._levels import spectrum
from tsjax.fitting._likelihood import bend_transform
from tsjax.fitting._periods import Lines

# Bonferroni's bound on the chance of a false alarm, over all the sets of four and all the runs of
# octaves; and the same for the test of periodic terms.
_FALSE_ALARM, _FALSE_LINES = 0.03, 0.02
# A correlation below this does no harm, however long the record that shows it.
_HARMLESS = 0.05
# The work grows as the fourth power of the clocks, so only the heaviest are tested.
_MOST_CLOCKS = 16
# An octave gives at most so many frequencies. The lowest ones hold what is left of the drifts.
_PER_OCTAVE, _LOWEST = 256, 2
# The power of a series is followed over time in blocks of about so many terms.
_BLOCK = 16
# No frequency counts for more than this many times its octave's r.m.s., as a line would.
_LOUDEST = 2.0
# Two periodic terms agree within so many standard errors.
_AGREE = 3.0


class Dependence(NamedTuple):
    """Two clocks that move together, against two others."""

    together: tuple[int, int]
    against: tuple[int, int]
    # The averaging time at which that is clearest.
    tau: float


def find_dependence(
    phase: Float[np.ndarray, "epochs clocks"], levels: np.ndarray, lines: Lines | None
) -> Dependence | None:
    """`phase` is without its faults, its drifts and its `lines`. It takes four clocks."""
    if phase.shape[1] < 4:
        return None
    return _find_shared_noise(phase, levels) or (
        None if lines is None else _find_shared_line(lines)
    )


def _find_shared_noise(phase: np.ndarray, levels: np.ndarray) -> Dependence | None:
    pairs = np.array(list(itertools.combinations(_heaviest(levels, len(phase)), 2)))
    apart = ~(pairs[:, None, :, None] == pairs[None, :, None, :]).any(axis=(2, 3))
    first, second = np.nonzero(np.triu(apart))
    if len(octaves := _octaves((len(phase) - 2) // 2)) == 0:
        return None
    noise = spectrum(levels, np.arange(1, len(phase) // 2) / (len(phase) - 2))
    white = np.transpose(
        [_whiten(phase[:, i] - phase[:, j], noise[:, i] + noise[:, j], octaves) for i, j in pairs]
    )

    parts = np.split(white, np.cumsum([len(octave) for octave in octaves])[:-1])
    low, high = np.triu_indices(len(octaves) + 1, 1)
    products = _in_runs(np.array([(part.T @ part.conj()).real for part in parts]), low, high)
    power = np.maximum(np.diagonal(products, axis1=1, axis2=2), np.finfo(float).tiny) ** 0.5
    r = products[:, first, second] / power[:, first] / power[:, second]
    # A frequency gives two numbers.
    numbers = 2 * _in_runs(np.array([len(octave) for octave in octaves]), low, high)
    freedom = np.maximum(numbers[:, None] / _bunching(white)[first, second] - 1, 1)
    excess = np.maximum(np.abs(r) - _HARMLESS, 0)
    chance = 2 * scipy.special.stdtr(freedom, -excess * np.sqrt(freedom / (1 - excess**2)))
    if chance.min() * chance.size > _FALSE_ALARM:
        return None

    run, worst = np.unravel_index(chance.argmin(), chance.shape)
    (i, j), (k, m) = pairs[first[worst]], pairs[second[worst]][:: int(np.sign(r[run, worst]))]
    centres = np.array([np.log(octave.mean() + 1) for octave in octaves])
    frequency = np.exp(centres[low[run] : high[run]].mean()) / len(phase)
    return Dependence(_pair(i, k), _pair(j, m), max(0.5 / frequency, 1))


def _pair(one: np.integer, other: np.integer) -> tuple[int, int]:
    return int(min(one, other)), int(max(one, other))


def _heaviest(levels: np.ndarray, epochs: int) -> Int[np.ndarray, " some"]:
    """By their largest weight at any frequency."""
    precision = 1 / spectrum(levels, np.geomspace(1 / epochs, 0.5, 16))
    weights = precision / precision.sum(axis=1, keepdims=True)
    return np.sort(np.argsort(-weights.max(axis=0))[:_MOST_CLOCKS])


def _octaves(frequencies: int) -> list[Int[np.ndarray, " bins"]]:
    starts = [2**n for n in range(1, frequencies.bit_length()) if _LOWEST <= 2**n < frequencies]
    return [np.arange(start, min(2 * start, start + _PER_OCTAVE, frequencies)) for start in starts]


def _whiten(
    series: Float[np.ndarray, " epochs"], noise: np.ndarray, octaves: list[np.ndarray]
) -> Complex[np.ndarray, " bins"]:
    """Its Fourier transform, by the model's `noise` within an octave and by its own between."""
    values, parts = bend_transform(series[:, None])[:, 0], []
    for octave in octaves:
        part = values[octave] / np.sqrt(noise[octave])
        part /= np.sqrt(np.mean(np.abs(part) ** 2)) or 1
        parts.append(part / np.maximum(np.abs(part) / _LOUDEST, 1))
    return np.concatenate(parts)


def _in_runs(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    sums = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
    return sums[high] - sums[low]


def _bunching(white: Complex[np.ndarray, "bins pairs"]) -> Float[np.ndarray, "pairs pairs"]:
    """The factor on the variance of a correlation. Where two series have their power at the same
    times, as under the taper or between long gaps, neighbouring frequencies are not independent."""
    power = np.abs(np.fft.ifft(white, axis=0)) ** 2
    blocks = np.array_split(power, max(len(power) // _BLOCK, min(len(power), 8)))
    envelope = np.array([block.mean(axis=0) for block in blocks])
    envelope /= np.where(envelope.any(axis=0), envelope.mean(axis=0), 1)
    return np.maximum(envelope.T @ envelope / len(envelope), 1)


def _find_shared_line(lines: Lines) -> Dependence | None:
    """Independent clocks may have one period, as in one orbit, but at angles that are random.

    Only differences show. So the clocks whose terms agree serve as the zero, if there are two.
    """
    products = np.cov(lines.phase.T)
    apart = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    agree = apart <= _AGREE**2 * np.add.outer(lines.errors[:, 0] ** 2, lines.errors[:, 0] ** 2)
    zero = agree[agree.sum(axis=1).argmax()]
    if zero.sum() < 2 or len(others := np.flatnonzero(~zero)) < 2:
        return None
    waves = lines.phase[:, others] - lines.phase[:, zero].mean(axis=1, keepdims=True)
    first, second = np.triu_indices(len(others), 1)
    alike = np.abs(np.corrcoef(waves.T)[first, second])
    chance = np.arccos(np.minimum(alike.max(), 1)) / (np.pi / 2)
    if chance * len(alike) > _FALSE_LINES:
        return None
    i, k = others[first[alike.argmax()]], others[second[alike.argmax()]]
    return Dependence(_pair(i, k), _pair(*np.flatnonzero(zero)[:2]), lines.period[i] / 2)
