"""The frequency standards of a run: which clocks they are, and their model."""

import dataclasses
import fnmatch
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from tsjax.clocks import Clocks, is_standard, or_zero
from tsjax.io import Record
from tsjax.stability import bridged, typical_square

# What the summary gives as the reason why such a clock has no weight.
HOLDS_THE_RATE = "a standard, which holds the rate"


def match_standards(
    names: Sequence[str], globs: Sequence[str] | None
) -> Bool[np.ndarray, " clocks"]:
    matches = (any(n == g or fnmatch.fnmatchcase(n, g) for g in globs or ()) for n in names)
    return np.fromiter(matches, bool)


def mark_standards(model: Clocks, chosen: Bool[np.ndarray, " clocks"]) -> Clocks:
    """With these clocks as standards too. A fit gives them a rate and a drift against the other
    clocks, and those are now zero by definition."""
    if not (new := chosen & ~is_standard(model)).any():
        return model
    known = {term: getattr(model, term) for term in ("frequency", "drift")}
    terms = {term: np.where(new, 0, x) for term, x in known.items() if x is not None}
    if model.drift_error is not None:
        terms["drift_error"] = np.where(new, _widest_drift(model), model.drift_error)
    return model.replace(**terms, standard=is_standard(model) | new)


def bridge_restarts(record: Record, standard: Bool[np.ndarray, " clocks"]) -> Record:
    """With the phase of each standard going on through its gaps."""
    readings = bridged(record.readings, np.isnan(record.readings) & standard)
    return dataclasses.replace(record, readings=readings)


def fit_standard(
    name: str,
    changes: Float[np.ndarray, " steps"],
    others: Float[np.ndarray, "steps clocks"],
    model: Clocks,
    dt: float,
) -> Clocks:
    """From the changes of its phase and of the `others`, whose `model` has been fitted.

    Its white noise is what the others do not explain, or the least that could have been seen. Its
    `drift_error` says how far the others' zero of drift may be from its own.
    """
    time = dt * np.arange(len(changes))
    others = others - dt * np.outer(time, or_zero(model.drift))
    others -= np.ma.median(np.ma.masked_invalid(others - changes[:, None]), axis=0).filled(np.nan)
    steady = model.replace(drift=None)
    precision = np.isfinite(others) / (dt**2 * np.asarray(steady.allan_variance(dt)))
    variance = 1 / np.where(precision.any(axis=1), precision.sum(axis=1), np.nan)
    apart = variance * np.nansum(precision * others, axis=1) - changes

    white, doubt = np.min(np.asarray(model.wfm)), _widest_drift(model)
    bends, read = np.diff(apart), np.isfinite(apart)
    if np.isfinite(total := typical_square(bends[:, None])[0] / 2):
        unseen = total * np.sqrt(3 / np.isfinite(bends).sum())
        white = max(total - np.median(variance[read]), unseen) / dt
    if read.sum() > 3:
        (slope, _), spread = np.polyfit(time[read], apart[read] / dt, 1, cov=True)
        doubt = np.sqrt(slope**2 + spread[0, 0])
    return Clocks(white, 0, frequency=0, drift=0, drift_error=doubt, standard=True, names=[name])


def _widest_drift(model: Clocks) -> float:
    return float(np.max(np.hypot(or_zero(model.drift), or_zero(model.drift_error))))
