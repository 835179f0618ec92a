"""Rates and drifts. Only their differences can be seen, so each needs a zero."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax.clocks import NOISE, quadrature
from tsjax.fitting._levels import FITTED
from tsjax.fitting._moments import Octave
from tsjax.fitting._segments import Segments

# Clocks agree within this many standard errors.
_AGREE = 2.5


def drifts(
    found: Sequence[Octave], levels: Float[np.ndarray, "clocks terms"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each clock's drift against the best mean, and its error, from the octave that tells most."""
    m, each = (
        np.array([[octave.m] for octave in found]),
        np.array([octave.drift for octave in found]),
    )
    seen = np.array([octave.freedom > 0 for octave in found])
    variance = np.where(seen, 2 * np.sum(_in_the_mean(found) * levels, axis=2) / m**2, np.inf)
    best, least = variance.argmin(axis=0), variance.min(axis=0)
    drift = each[best, np.arange(len(best))]
    # Each octave sees its own part of the provisional scale's noise. All clocks together show it.
    for _ in range(3):
        shared = np.average(each - drift, axis=1, weights=1 / variance)
        drift = (each - shared[:, None])[best, np.arange(len(best))]
    return np.where(np.isfinite(least), drift, 0), np.sqrt(least)


def _in_the_mean(found: Sequence[Octave]) -> Float[np.ndarray, "octaves clocks terms"]:
    """For a level of one, the part of each octave's Allan variance that is in its terms' mean."""
    grid = quadrature(max(octave.extent.max() for octave in found))
    s = 2 * np.sin(np.pi * grid.frequency)
    shapes, parts = np.transpose([NOISE[name].spectrum(s) for name in FITTED]), []
    for octave in found:
        extents, which = np.unique(octave.extent, return_inverse=True)
        averaging = grid.lobes(extents, 2) / (extents[:, None] * s / 2) ** 2
        parts.append((grid.allan(np.array(float(octave.m))) * averaging @ shapes)[which])
    return np.array(parts)


def against_zero(
    drift: np.ndarray, own: np.ndarray, drift_free: Bool[np.ndarray, " clocks"] | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Drifts against the `drift_free` clocks, or those that agree; their errors; that zero."""
    members = (_agreeing(drift, own) if drift_free is None else drift_free) & np.isfinite(own)
    if not members.any():
        raise InputError("The drift-free clocks have too few readings to give the zero of drift.")
    # A maser may agree only because the zero is vague. So none counts for more than a typical one.
    least = np.median(own[members]) if drift_free is None else 0
    weights = members / np.maximum(own, least) ** 2
    weights /= weights.sum()
    zero, known = weights @ drift, np.where(np.isfinite(own), own, 0)
    error = np.sqrt(np.maximum((1 - 2 * weights) * known**2 + weights**2 @ known**2, 0))
    error = np.where(np.isfinite(own), error, np.inf)
    # An estimate within its own error is mostly noise, and is drawn to zero. It keeps its error.
    named = members & (drift_free is not None)
    kept = ~named * (1 - 1 / np.maximum(np.abs(drift - zero) / own, 1) ** 4)
    return kept * (drift - zero), np.where(named, 0, error), float(zero)


def _agreeing(drift: np.ndarray, error: np.ndarray) -> Bool[np.ndarray, " clocks"]:
    """The largest group that agrees on a drift; of equal groups, the one nearest the median."""
    known = np.isfinite(error)
    candidates = np.quantile(drift[known], np.linspace(0, 1, min(2 * known.sum() - 1, 401)))
    misfit = ((drift - candidates[:, None]) / error) ** 2
    cost = np.minimum(misfit, _AGREE**2).sum(axis=1) + np.abs(
        np.linspace(-0.1, 0.1, len(candidates))
    )
    return misfit[cost.argmin()] <= _AGREE**2


def first_rates(
    series: Segments, levels: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each rate at the first epoch, and its error: the first rates, weighted as a Kalman filter
    running backward would weigh them."""
    wfm, rwfm, wpm, ffm = levels.T
    rates, segment = series.rates(), series.segment[1:]
    # The first segment that the guard has confirmed, up to the next frequency step.
    confirmed = np.isfinite(rates[2:] + rates[1:-1] + rates[:-2])
    first = np.where(confirmed, segment[2:], segment[-1]).min(axis=0)
    used = np.isfinite(rates) & (segment == first)
    white = wfm + 2 * wpm + ffm
    memory = np.sqrt(white / (rwfm + ffm**2 / (4 * white)) + 1 / 3)
    weights = used * np.exp(-(np.cumsum(used, axis=0) - used) / memory)
    total, time = np.maximum(weights.sum(axis=0), 1), np.arange(len(rates))[:, None] + 0.5
    rate = np.sum(weights * (rates - drift * time), axis=0, where=used) / total
    return rate, np.sqrt(np.sum(weights**2, axis=0) * wfm / total**2 + ffm + rwfm * total / 2)
