"""A run's model, from its parts: clocks that were given, fitted or new, and frequency standards."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.words import matches_any
from tsjax.clocks import Clocks, is_standard, or_zero
from tsjax.io import Record, read_clocks
from tsjax.runs._run import Model
from tsjax.stability import bridge, typical_square


def read_model(clocks: Model, names: Sequence[str]) -> Clocks:
    return (clocks if isinstance(clocks, Clocks) else read_clocks(clocks)).select(*names)


def add_newcomers(
    known: Clocks, names: Sequence[str], given: Clocks | None, standards: Sequence[str] | None
) -> Clocks:
    """`known`, and then these `names`. Those that are not `given` count as the worst, and those
    that match a glob of `standards` are such."""

    def describe(name: str) -> Clocks:
        if given is None or name not in given.names:
            return _assume_worst(known, name).replace(frequency=0.0)
        clock = given.select(name)
        # A clock that joins has its rate learnt, whatever its model says. A standard does not.
        return clock.replace(frequency=or_zero(clock.frequency) if clock.standard else 0.0)

    whole = Clocks.concatenate(known, *map(describe, names))
    return mark_standards(whole, np.r_[is_standard(known), match_standards(names, standards)])


def _assume_worst(known: Clocks, name: str) -> Clocks:
    levels = {term: getattr(known, term) for term in ("wfm", "rwfm", "ffm", "rrfm")}
    worst = {term: np.max(np.asarray(level)) for term, level in levels.items() if level is not None}
    drifts = np.hypot(or_zero(known.drift), or_zero(known.drift_error))
    return Clocks(**worst, drift_error=np.max(drifts) or None, names=[name])


def replace_fitted(model: Clocks, fitted: Clocks, given: Sequence[str]) -> Clocks:
    """`model`, with those of the `fitted` clocks in place that are not `given`."""
    if anchors := [name for name in fitted.names if name in given]:
        fitted = _shift_to_zero_of(model.select(*anchors), fitted)
    new = [name for name in fitted.names if name not in given]
    kept = [name for name in model.names if name not in new]
    # Rates count at the first epoch, so they stay.
    sources = (model.replace(frequency=None), kept), (fitted, new)
    parts = (source.select(*names) for source, names in sources if names)
    return Clocks.concatenate(*parts).select(*model.names).replace(frequency=model.frequency)


def _shift_to_zero_of(known: Clocks, fitted: Clocks) -> Clocks:
    """`fitted`, which holds the `known` clocks too, with its drifts against the same zero."""
    again = fitted.select(*known.names)
    variance = np.asarray(again.drift_error) ** 2 + np.asarray(or_zero(known.drift_error)) ** 2
    weights = 1 / variance if variance.all() else 1.0 * (variance == 0)
    zero = np.average(np.asarray(again.drift) - np.asarray(or_zero(known.drift)), weights=weights)
    return fitted.replace(drift=np.asarray(fitted.drift) - zero * ~is_standard(fitted))


def match_standards(
    names: Sequence[str], globs: Sequence[str] | None
) -> Bool[np.ndarray, " clocks"]:
    return np.array([matches_any(name, globs) for name in names], bool)


def mark_standards(model: Clocks, chosen: Bool[np.ndarray, " clocks"]) -> Clocks:
    """With these clocks as standards too. A fit gives them a rate and a drift against the other
    clocks, and those are now zero by definition."""
    if not (new := chosen & ~is_standard(model)).any():
        return model
    known = {term: getattr(model, term) for term in ("frequency", "drift")}
    terms = {term: np.where(new, 0, x) for term, x in known.items() if x is not None}
    if model.drift_error is not None:
        terms["drift_error"] = np.where(new, _find_widest_drift(model), model.drift_error)
    return model.replace(**terms, standard=is_standard(model) | new)


def bridge_restarts(record: Record, standard: Bool[np.ndarray, " clocks"]) -> Record:
    """With the phase of each standard going on through its gaps."""
    readings = bridge(record.readings, np.isnan(record.readings) & standard)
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

    white, doubt = np.min(np.asarray(model.wfm)), _find_widest_drift(model)
    bends, read = np.diff(apart), np.isfinite(apart)
    if np.isfinite(total := typical_square(bends[:, None])[0] / 2):
        unseen = total * np.sqrt(3 / np.isfinite(bends).sum())
        white = max(total - np.median(variance[read]), unseen) / dt
    if read.sum() > 3:
        (slope, _), spread = np.polyfit(time[read], apart[read] / dt, 1, cov=True)
        doubt = np.sqrt(slope**2 + spread[0, 0])
    return Clocks(white, 0, frequency=0, drift=0, drift_error=doubt, standard=True, names=[name])


def _find_widest_drift(model: Clocks) -> float:
    return float(np.max(np.hypot(or_zero(model.drift), or_zero(model.drift_error))))
