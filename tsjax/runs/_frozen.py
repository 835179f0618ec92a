"""Readings that stand still, as those of a dead comparator do. Those of a coarse one may repeat."""

import numpy as np
from jaxtyping import Bool, Float

from tsjax.io import LedgerEntry, Record
from tsjax.runs._declarations import dismissed
from tsjax.runs._ledger import Ledger, entered
from tsjax.runs._summary import Setup

# A clock's resolution and its pace are those of its last so many changes.
_CHANGES = 64
# It is frozen when it should have moved by this many of its last digits.
_HIDDEN = 100


def with_frozen(ledger: Ledger, record: Record, since: int, setup: Setup) -> Ledger:
    """With the freezes of `record` from the epoch `since` on. No later reading changes them."""
    if setup.measurement.integrated:
        return ledger
    stuck, entries = _frozen(record.readings) & ~dismissed(ledger, record), []
    for i in np.flatnonzero(stuck[since:].any(axis=0)):
        read = np.flatnonzero(np.isfinite(record.readings[:, i]))
        edges = np.flatnonzero(np.diff(stuck[read, i], prepend=False, append=False))
        for first, last in zip(read[edges[::2]], read[edges[1::2] - 1], strict=True):
            onset, until = record.mjd[[first, last]].tolist()
            if last >= since:
                entries.append(LedgerEntry(record.names[i], "frozen", onset, onset, until=until))
    return entered(ledger, entries)


def _frozen(readings: Float[np.ndarray, "epochs clocks"]) -> Bool[np.ndarray, "epochs clocks"]:
    """One repeat is chance, and a clock that reads zero has become the reference; unless most
    clocks stand still together."""
    repeats = np.transpose([_unlikely_repeats(column) for column in readings.T])
    most = np.sum(repeats > 0, axis=1, keepdims=True) > max(readings.shape[1] / 2 - 1, 1)
    return np.where(most, repeats > 0, (repeats > 1) & (readings != 0))


def _unlikely_repeats(column: Float[np.ndarray, " epochs"]) -> np.ndarray:
    """How often a reading has been repeated, where the predicted change would have shown."""
    read, counts = np.flatnonzero(np.isfinite(column)), np.zeros(len(column), int)
    changes = np.diff(column[read])
    moves, repeats = np.flatnonzero(changes), np.flatnonzero(changes == 0)
    if not len(moves) or not len(repeats := repeats[repeats > moves[0]]):
        return counts
    last, which = np.unique(np.searchsorted(moves, repeats) - 1, return_inverse=True)
    earlier = last[:, None] - np.arange(_CHANGES)
    recent, counted = changes[moves[np.maximum(earlier, 0)]], earlier >= 0
    span = moves[last] - moves[np.maximum(earlier[:, -1], 0)] + 1

    rounding = 8 * np.spacing(np.abs(column[read[moves[last]]]) + np.abs(recent).sum(axis=1))
    gaps = np.diff(np.sort(np.abs(recent), axis=1), axis=1, prepend=0)
    resolution = np.where(gaps > rounding[:, None], gaps, np.inf).min(axis=1)
    # A step of phase says nothing of the pace.
    usual = 3 * np.median(np.abs(recent), axis=1, keepdims=True)
    recent = counted * np.clip(recent, -usual, usual)
    rate, variance = recent.sum(axis=1) / span, np.sum(recent**2, axis=1) / span

    number = repeats - moves[last][which]
    predicted = np.sqrt((number * rate[which]) ** 2 + number * variance[which])
    counts[read[repeats + 1]] = number * (predicted > _HIDDEN * resolution[which])
    return counts
