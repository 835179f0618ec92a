"""Clocks from columns of differences, such as A−B, B−C and C−A."""

import dataclasses
import itertools
import re

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError, warn
from tsjax._base.words import recite
from tsjax.io._record import Record
from tsjax.io._samples import Samples

# From the surest sign of a difference to the least sure.
_MINUS = (r"\s+[-−–]\s+", "[−–]", "-")
# A change of sign explains the readings if it leaves under this share of the loops' variance.
_LEFT = 0.1
# That is judged on the changes over one step, and over a lag that leaves so many independent ones.
_CHANGES = 32


def as_pairs(samples: Samples) -> Samples:
    """Clocks against a named reference are pairs too."""
    if samples.reference is None or "," in samples.reference:
        return samples
    names = tuple(f"{name} − {samples.reference}" for name in samples.names)
    return dataclasses.replace(samples, names=names, reference=None, declared=())


def from_pairs(record: Record) -> Record:
    """Each clock against the one that most readings touch. Loops are closed by least squares."""
    ends = [_ends(name) for name in record.names]
    names = tuple(dict.fromkeys(name for pair in ends for name in pair))
    design = np.zeros((len(ends), len(names)))
    for row, (first, second) in zip(design, ends, strict=True):
        row[[names.index(first), names.index(second)]] = 1, -1
    read = np.isfinite(record.readings)
    reference = int(np.argmax(read.sum(axis=0) @ np.abs(design)))
    if not (linked := _find_reachable(design, reference)).all():
        apart = recite(itertools.compress(names, ~linked))
        raise InputError(f"No chain of pairs leads from {names[reference]} to {apart}.")
    values, clocks = _close_loops(record, design), np.full((len(read), len(names)), np.nan)
    patterns, which = np.unique(read, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        others = _find_reachable(design[pattern], reference) & (np.arange(len(names)) != reference)
        if others.any():
            rows = np.flatnonzero(which.ravel() == i)
            solution = np.linalg.pinv(design[pattern][:, others])
            clocks[np.ix_(rows, others)] = values[np.ix_(rows, pattern)] @ solution.T
            clocks[rows, reference] = 0
    if lost := np.sum(read & np.isnan(clocks[:, design.argmax(axis=1)])):
        warn(f"{lost} readings are left out: no pair links them to {names[reference]} then.")
    return dataclasses.replace(record, names=names, readings=clocks, reference=names[reference])


def _ends(heading: str) -> tuple[str, str]:
    for minus in _MINUS:
        parts = [part.strip() for part in re.split(minus, heading)]
        if len(parts) == 2 and all(parts) and parts[0] != parts[1]:
            return parts[0], parts[1]
    raise InputError(
        f"`pairs=True` needs differences, such as A-B or H-1 - H-2, and {heading!r} is none."
    )


def _find_reachable(design: np.ndarray, start: int) -> Bool[np.ndarray, " clocks"]:
    reached, touches = np.arange(design.shape[1]) == start, design != 0
    while (
        wider := reached | touches[(touches & reached).any(axis=1)].any(axis=0)
    ).sum() > reached.sum():
        reached = wider
    return reached


def _close_loops(record: Record, design: np.ndarray) -> np.ndarray:
    """Less the delay around each loop, which would become a step when one pair is missing."""
    whole = record.readings[np.isfinite(record.readings).all(axis=1)]
    if len(design) < design.shape[1] or len(whole) < 3:
        return record.readings
    around = np.eye(len(design)) - design @ np.linalg.pinv(design)
    for lag in {1, max(len(whole) // _CHANGES, 1)}:
        if (wrong := _find_wrong_signs(whole[lag:] - whole[:-lag], around)).any():
            warn(
                "The pairs do not add up to zero around their loop, and would with the sign of "
                f"{recite(itertools.compress(record.names, wrong))} changed. Check their signs."
            )
            break
    return record.readings - np.median(whole @ around, axis=0)


def _find_wrong_signs(
    changes: Float[np.ndarray, "rows pairs"], around: Float[np.ndarray, "pairs pairs"]
) -> Bool[np.ndarray, " pairs"]:
    """`around` turns the pairs into what their loops fail to close by. Noise on the links is the
    same under any signs."""
    form = around * (changes.T @ changes)
    signs, rounding = np.ones(len(form)), 1e-12 * np.trace(form)
    while (gains := signs * (form @ signs) - np.diag(form)).max() > rounding:
        signs[gains.argmax()] *= -1
    # Of few changes, some signs do well by chance.
    left = _LEFT ** max(_CHANGES / 2 / len(changes), 1)
    return (signs < 0) & (signs @ form @ signs < left * form.sum())
