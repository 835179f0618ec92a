"""A plain causal scale with no model and no drift, for others to be measured by."""

import numpy as np
from jaxtyping import Bool, Float

# A clock's rate and its variance are running means over so many increments.
_RATE_MEMORY, _VARIANCE_MEMORY = 20, 60
# It counts once it has so many.
_SETTLED = 8
# An error of so many standard deviations is left out, and so many in a row start the clock again.
_WILD, _STRIKES = 6, 3
# A weight is cut at this many times an equal one, so many times over.
_CAP, _ROUNDS = 2.5, 5


def yardstick(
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
        errors, known = change - span * rate, read & (count >= _SETTLED)
        among = known if known.any() else read & (count == count[read].max())
        median, usual = np.median(errors[among]), np.median(variance[among])
        wild = known & ((errors - median) ** 2 > _WILD**2 * span * (variance + usual))
        tame = known & ~wild
        advances[k] = _weights(variance[tame]) @ errors[tame] if tame.any() else median

        used = read & ~wild
        surprise = np.where(used, errors - advances[k], 0) / span
        excess = (used & (count > 0)) * (span * surprise**2 - variance)
        variance += excess / np.clip(count, 1, _VARIANCE_MEMORY)
        count += used
        rate += surprise / np.clip(count, 1, _RATE_MEMORY)
        strikes = np.where(used, 0, strikes + wild)
        count, strikes = (np.where(strikes < _STRIKES, x, 0) for x in (count, strikes))
    phase = np.full(len(readings), np.nan)
    phase[rows] = np.cumsum(advances)
    return phase


def _weights(variance: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    weights = 1 / variance if variance.all() else np.ones(len(variance))
    most = _CAP / len(weights)
    for _ in range(_ROUNDS):
        weights = np.minimum(weights / weights.sum(), most)
    return weights / weights.sum()
