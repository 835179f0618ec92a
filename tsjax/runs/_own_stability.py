"""The stability of the scale itself, which that against the reference hides."""

import dataclasses
import itertools
import warnings

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import Polynomial

from tsjax._base.units import format_duration
from tsjax.algorithms import Minimax
from tsjax.clocks import Clocks, without_drift
from tsjax.engine import SETTLE
from tsjax.io import Record
from tsjax.runs._operation import Scale
from tsjax.runs._options import ScaleOptions
from tsjax.runs._summary import Curve, Modelled, OwnStability
from tsjax.runs._tables import RATE_STEPS, Tables, readings_of
from tsjax.stability import envelope, second_differences
from tsjax.study import difference, halves, modelled, share_of_whole

_FEWEST_CLOCKS = 4
# Beyond this many clocks, some are left out that change the variance by at most this share in all.
_ALWAYS, _NEGLIGIBLE = 12, 0.02
# Minimax is worth a word if it gains this much at some τ, and more than it loses at any.
_CLEARLY = 1.3
# The model's figures at these τ cost no more than one, and spare a growing run their compilation.
_OCTAVES = 2.0 ** np.arange(11)


def own_stability(scale: Scale, taus: Curve, earlier: OwnStability | None) -> OwnStability:
    """`earlier` is the result for a shorter run with this model. What still holds of it is kept."""
    tables, model, _, setup, _ = scale
    options, dt = dataclasses.replace(setup.options, memory=None), tables.dt
    readings, model = _as_used(scale), without_drift(model)
    single = np.sqrt(np.asarray(model.allan_variance(taus)))
    envelope = np.sum(single**-2, axis=1) ** -0.5
    kept = _that_matter(tables, single / envelope[:, None], options)
    model = model.select(*itertools.compress(model.names, kept))
    readings, members = readings[:, kept], None
    if np.isfinite(readings).any(axis=0).sum() >= _FEWEST_CLOCKS:
        members = halves(model, readings, dt)
    names, sides = list(model.names), None if members is None else members[1].astype(int).tolist()

    known = (
        earlier.model if earlier and (earlier.clocks, earlier.halves) == (names, sides) else None
    )
    if known is None or not set(taus) <= set(known.tau):
        known = _modelled(options, model, members, dt, np.union1d(taus, dt * _OCTAVES))
    shown, measured = np.isin(known.tau, taus), None
    if members is not None and known.share is not None:
        scales = [_of_half(options, model, half).build(model) for half in members]
        breaks = setup.measurement.own_breaks(Record(tables.mjd, model.names, readings, dt))
        with warnings.catch_warnings(action="ignore"):
            apart = difference(scales, members, readings, tables.weights[:, kept], dt, breaks)
            steps = np.rint(taus / dt).astype(int).tolist()
            squares = [np.nanmean(second_differences(apart[:, None], m) ** 2) for m in steps]
        measured = known.share[shown] * np.sqrt(np.divide(squares, 2)) / taus
    expected = None if known.expected is None else known.expected[shown]
    return OwnStability(taus, names, sides, expected, measured, known, single.min(axis=1), envelope)


def _as_used(scale: Scale) -> Float[np.ndarray, "epochs clocks"]:
    """The readings as the scale had them: less the drifts that were believed at the time, and
    without what the guard kept out."""
    tables, model, _, _, past = scale
    readings = readings_of(tables) - past.drifted(model, len(tables.mjd), tables.dt)
    absent = (tables.weights == 0) & (np.cumsum(tables.weights != 0, axis=0) > 0)
    for entry, decided in zip(tables.events, past.decided(tables.events, tables.mjd), strict=True):
        if entry.event in RATE_STEPS:
            # After a gap this long, a half learns the rate again.
            onset = np.searchsorted(tables.mjd, entry.mjd)
            absent[onset : decided + SETTLE + 1, tables.names.index(entry.clock)] = True
    readings[absent] = np.nan

    # A new drift was the guard's to measure. The parabola against the scale stands for that.
    for i, name in enumerate(tables.names):
        steps = [e.mjd for e in tables.events if (e.clock, e.event) == (name, "drift_step")]
        for stretch in np.split(np.arange(len(readings)), np.searchsorted(tables.mjd, steps))[1:]:
            used = stretch[np.isfinite(readings[stretch, i])]
            offsets = tables.offsets[used, i]
            drifted = Polynomial.fit(used, offsets, 2)(used) if len(used) > SETTLE else np.nan
            readings[used, i] = tables.phase[used] + offsets - drifted
    return readings


def _modelled(
    options: ScaleOptions, model: Clocks, members: np.ndarray | None, dt: float, taus: np.ndarray
) -> Modelled:
    unguarded = dataclasses.replace(options, guard=False, max_weight=None)
    whole = modelled(unguarded.build(model), dt, taus)
    if members is None:
        return Modelled(taus, whole, None)
    scales = [_of_half(unguarded, model, half).build(model) for half in members]
    return Modelled(taus, whole, share_of_whole(whole, scales, members, dt, taus))


def _that_matter(
    tables: Tables, noise: Float[np.ndarray, "taus clocks"], options: ScaleOptions
) -> Bool[np.ndarray, " clocks"]:
    """Of many clocks, those that could help the scale or do harm it. A filter may cost N³."""
    weights = np.abs(tables.weights).mean(axis=0)
    parts = np.maximum(noise**-2, (weights * noise) ** 2).max(axis=0)
    parts[np.array(tables.names, object) == options.reference] = np.inf
    order, kept = np.argsort(parts), np.ones(len(parts), bool)
    spare = order[: max(len(parts) - _ALWAYS, 0)]
    kept[spare[np.cumsum(parts[spare]) < _NEGLIGIBLE]] = False
    # A user's own algorithm may hold numbers for each clock.
    kept |= options.module is not None
    return kept | (options.max_weight is not None and options.max_weight * kept.sum() < 2)


def minimax_advice(own: OwnStability | None, model: Clocks, dt: float) -> list[str]:
    if own is None or own.expected is None:
        return []
    model = model.select(*own.clocks)
    taus, expected = own.tau, own.expected
    # Minimax takes the drift out, and is then about as good as the envelope at best.
    best = np.asarray(envelope(model.replace(drift=None), taus))
    if (
        not np.any(expected > _CLEARLY * best)
        or (other := modelled(Minimax(model), dt, taus)) is None
    ):
        return []
    gain = expected / other
    if not gain.max() > max(_CLEARLY, 1 / gain.min()):
        return []
    return [
        f"By the model, --algorithm minimax would be {gain.max():.1f} times as steady at "
        f"{format_duration(taus[gain.argmax()])}."
    ]


def _of_half(options: ScaleOptions, model: Clocks, half: np.ndarray) -> ScaleOptions:
    """A half has twice the cap, and the ensemble as its reference if it lacks that clock."""
    if options.max_weight is not None:
        options = dataclasses.replace(options, max_weight=min(2 * options.max_weight, 1))
    if options.reference in np.array(model.names, object)[~half]:
        options = dataclasses.replace(options, reference="ensemble")
    return options
