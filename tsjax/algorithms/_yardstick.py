"""A plain causal scale with no model and no drift, for others to be measured by."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class _Rules(NamedTuple):
    # A clock's rate is a running mean over so many increments, and its variance over so many.
    rate_memory: int = 20
    variance_memory: int = 60
    # It counts once it has so many.
    settled: int = 8
    # An error of so many standard deviations is left out.
    wild: float = 6
    # So many of those in a row start the clock again.
    strikes: int = 3
    # A weight is cut at this many times an equal one, so many times over.
    cap: float = 2.5
    rounds: int = 5


_RULES = _Rules()


def form_yardstick(
    readings: Float[np.ndarray, "epochs clocks"], breaks: Bool[np.ndarray, "epochs clocks"] | None
) -> Float[np.ndarray, " epochs"]:
    """Scale − reference. It advances by the mean of the clocks' errors against their running
    rates, with weights ∝ 1/variance."""
    rows = np.flatnonzero(np.isfinite(readings).any(axis=1))
    changes = np.diff(readings[rows], axis=0)
    if breaks is not None:
        changes[np.diff(np.cumsum(breaks, axis=0)[rows], axis=0) > 0] = np.nan
    rate, variance, count, strikes = np.zeros((4, readings.shape[1]))
    advances = np.zeros(len(rows))
    for k, (change, span) in enumerate(zip(changes, np.diff(rows), strict=True), 1):
        if not (read := np.isfinite(change)).any():
            continue
        errors, known = change - span * rate, read & (count >= _RULES.settled)
        among = known if known.any() else read & (count == count[read].max())
        median, usual = np.median(errors[among]), np.median(variance[among])
        wild = known & ((errors - median) ** 2 > _RULES.wild**2 * span * (variance + usual))
        tame = known & ~wild
        advances[k] = _weigh(variance[tame]) @ errors[tame] if tame.any() else median

        used = read & ~wild
        surprise = np.where(used, errors - advances[k], 0) / span
        excess = (used & (count > 0)) * (span * surprise**2 - variance)
        variance += excess / np.clip(count, 1, _RULES.variance_memory)
        count += used
        rate += surprise / np.clip(count, 1, _RULES.rate_memory)
        strikes = np.where(used, 0, strikes + wild)
        count, strikes = (np.where(strikes < _RULES.strikes, x, 0) for x in (count, strikes))
    phase = np.full(len(readings), np.nan)
    phase[rows] = np.cumsum(advances)
    return phase


def _weigh(variance: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    weights = 1 / variance if variance.all() else np.ones(len(variance))
    most = _RULES.cap / len(weights)
    for _ in range(_RULES.rounds):
        weights = np.minimum(weights / weights.sum(), most)
    return weights / weights.sum()
