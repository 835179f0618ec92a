"""Rates and drifts. Only their differences can be seen, so each needs a zero."""

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax.clocks import against_mean
from tsjax.fitting._levels import stationary_covariance
from tsjax.fitting._segments import Segments

# Clocks agree within this many standard errors.
_AGREE = 2.5
# So many readings, evenly spread, tell nearly all that a record knows of a drift.
_NODES = 64


def drifts(series: Segments, levels: Float[np.ndarray, "clocks terms"]) -> np.ndarray:
    """Each clock's drift against the provisional scale, and its error."""
    return np.transpose(list(map(_drift, series.phase.T, series.segment.T, levels)))


def _drift(phase: np.ndarray, segment: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    """By generalised least squares on the changes of rate within segments."""
    read = np.flatnonzero(np.isfinite(phase))
    spread = read[:: len(read) // _NODES + 1]
    first, after = np.searchsorted(segment[read], [segment[spread], segment[spread] + 1])
    nodes = np.unique([spread, read[first], read[after - 1]])
    rates = np.diff(np.eye(len(nodes)), axis=0) / np.diff(nodes)[:, None]
    bends = np.diff(rates, axis=0)[segment[nodes[2:]] == segment[nodes[:-2]]]
    if len(bends) < 3:
        return 0, np.inf
    covariance = stationary_covariance(nodes, levels)
    parabola = bends @ nodes**2 / 2
    weights = np.linalg.solve(bends @ covariance @ bends.T, parabola)
    information = weights @ parabola
    return weights @ bends @ phase[nodes] / information, information**-0.5


def against_zero(
    drift: np.ndarray, own: np.ndarray, drift_free: Bool[np.ndarray, " clocks"] | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Drifts against the `drift_free` clocks, or those that agree; their errors; that zero."""
    members = (_agreeing(drift, own) if drift_free is None else drift_free) & np.isfinite(own)
    if not members.any():
        raise InputError("The drift-free clocks have too few readings to give the zero of drift.")
    # A maser's drift is known far better than a caesium's, and may agree with theirs by chance. So
    # no clock gets more weight in the zero than the median one.
    least = np.median(own[members]) if drift_free is None else 0
    weights = members / np.maximum(own, least) ** 2
    weights /= weights.sum()
    zero, known = weights @ drift, np.where(np.isfinite(own), own, 0)
    error = np.sqrt(np.maximum(against_mean(known**2, weights), 0))
    error = np.where(np.isfinite(own), error, np.inf)
    # An estimate of t standard errors is shrunk by 1 − 1/t⁴, and to zero below one, where it is
    # mostly noise. It keeps its error.
    named = members & (drift_free is not None)
    kept = ~named * (1 - 1 / np.maximum(np.abs(drift - zero) / own, 1) ** 4)
    return kept * (drift - zero), np.where(named, 0, error), float(zero)


def _agreeing(drift: np.ndarray, error: np.ndarray) -> Bool[np.ndarray, " clocks"]:
    """The largest group that agrees on a drift; of equal groups, the one nearest the median."""
    known = np.isfinite(error)
    candidates = np.quantile(drift[known], np.linspace(0, 1, min(2 * known.sum() - 1, 401)))
    misfit = ((drift - candidates[:, None]) / error) ** 2
    from_the_median = np.abs(np.linspace(-0.1, 0.1, len(candidates)))
    cost = np.minimum(misfit, _AGREE**2).sum(axis=1) + from_the_median
    return misfit[cost.argmin()] <= _AGREE**2


def first_rates(series: Segments, levels: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Each clock's rate at the first epoch, and its error."""
    return np.transpose(list(map(_first_rate, series.phase.T, series.segment.T, levels, drift)))


def _first_rate(
    phase: np.ndarray, segment: np.ndarray, levels: np.ndarray, drift: float
) -> tuple[float, float]:
    """From the first segment that the guard has confirmed, as a Kalman filter running backward."""
    (wfm, rwfm, wpm, ffm, _), read = levels, np.isfinite(phase)
    lengths = np.bincount(segment, read)
    time = np.flatnonzero(read & (segment == np.argmax(lengths >= min(4, lengths.max()))))
    white, spans = wfm + 2 * wpm + ffm, np.diff(time)
    memory = np.sqrt(white / (rwfm + ffm**2 / (4 * white)) + 1 / 3)
    weights = np.exp(-(time[:-1] - time[:1]) / memory)
    total = max(weights @ spans, 1)
    rate = weights @ np.diff(phase[time] - drift * time**2 / 2) / total
    return rate, np.sqrt(weights**2 @ spans * wfm / total**2 + ffm + rwfm * total / 2)
