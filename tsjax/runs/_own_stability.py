"""The stability of the scale itself, which that against the reference hides."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.units import format_duration
from tsjax.algorithms import Minimax
from tsjax.clocks import Clocks, is_standard, without_drift
from tsjax.runs._declarations import out_of_service
from tsjax.runs._inputs import rows_of
from tsjax.runs._options import ScaleOptions
from tsjax.runs._refit import recent
from tsjax.runs._scale import Scale
from tsjax.runs._sound import as_used
from tsjax.runs._summary import Curve, Modelled, OwnStability
from tsjax.runs._tables import Tables, record_of
from tsjax.stability import envelope
from tsjax.study import (
    difference,
    for_sound_readings,
    halves,
    measured,
    modelled,
    modelled_with_shares,
    share_of_whole,
)

_FEWEST_CLOCKS = 4
# Beyond this many clocks, some are left out that change the variance by at most this share in all.
_ALWAYS, _NEGLIGIBLE = 12, 0.02
# Minimax is worth a word if it gains this much at some τ, and more than it loses at any.
_CLEARLY = 1.3
# The model's figures at these τ cost no more than one, and spare a growing run their compilation.
_OCTAVES = 2.0 ** np.arange(11)


def own_stability(scale: Scale, taus: Curve, earlier: OwnStability | None) -> OwnStability:
    """`earlier` is the result for a shorter run with this model. What still holds of it is kept."""
    tables, dt, rows = scale.tables, scale.tables.dt, recent(scale.now, scale.tables.dt)
    options, model = (
        dataclasses.replace(scale.setup.options, memory=None),
        without_drift(scale.model),
    )
    # A clock that has been on standby all that time is no part of the scale.
    idle = out_of_service(scale.ledger, record_of(tables), "standby", "retired")[rows].all(axis=0)
    # These are the figures of the free scale, without its standards.
    idle = idle & ((~idle & ~is_standard(model)).sum() > 1) | is_standard(model)
    single = np.where(idle, np.inf, np.sqrt(np.asarray(model.allan_variance(taus))))
    best = np.asarray(envelope(model.select(*itertools.compress(model.names, ~idle)), taus))
    if (~idle).sum() < 2:
        return OwnStability(taus, [], None, None, None, None, single.min(axis=1), best)
    kept = _that_matter(tables, single / best[:, None], options)
    model = model.select(*itertools.compress(model.names, kept))
    readings, marks = jax.tree.map(lambda table: table[rows, kept], as_used(scale))
    members = None
    # Halves that share a noise, or a standard, are not independent.
    are_apart = model.shared is None and model.standard is None
    if are_apart and np.isfinite(readings).any(axis=0).sum() >= _FEWEST_CLOCKS:
        members = halves(model, readings, dt)
    names, sides = list(model.names), None if members is None else members[1].astype(int).tolist()

    known = (
        earlier.model if earlier and (earlier.clocks, earlier.halves) == (names, sides) else None
    )
    if known is None or not set(taus) <= set(known.tau):
        every = np.union1d(taus, dt * _OCTAVES)
        known = _modelled(options, model, members, dt, every, scale.setup.inputs is not None)
    shown = np.isin(known.tau, taus)
    expected = None if known.expected is None else known.expected[shown]
    found = OwnStability(taus, names, sides, expected, None, known, single.min(axis=1), best)
    if members is None or known.share is None:
        return found
    # The rates of the model are those of the run's first epoch.
    model = model.replace(frequency=None)
    scales = [for_sound_readings(_of_half(options, model, half).build(model)) for half in members]
    with warnings.catch_warnings(action="ignore"):
        weights, inputs = tables.weights[rows, kept], rows_of(scale.setup.inputs, rows)
        apart = difference(scales, members, readings, weights, dt, marks, inputs)
    value, lower, upper, freedom = measured(*apart, dt, taus)
    value, lower, upper = known.share[shown] * np.array([value, lower, upper])
    return found._replace(measured=value, lower=lower, upper=upper, freedom=freedom)


def _modelled(
    options: ScaleOptions,
    model: Clocks,
    members: np.ndarray | None,
    dt: float,
    taus: np.ndarray,
    has_inputs: bool,
) -> Modelled:
    unguarded = dataclasses.replace(options, guard=False, max_weight=None)
    is_learned = options.algorithm == "learned"
    # The model says nothing of what inputs do.
    whole, long_term = None, None
    if not has_inputs and not is_learned:
        whole, long_term = modelled_with_shares(unguarded.build(model), dt, taus)
    # The learned scale is not linear, and is held to the envelope.
    expected = np.asarray(envelope(model, taus)) if is_learned else whole
    if members is None:
        return Modelled(taus, expected, None, long_term)
    scales = [_of_half(unguarded, model, half).build(model) for half in members]
    return Modelled(taus, expected, share_of_whole(whole, scales, members, dt, taus), long_term)


def _that_matter(
    tables: Tables, noise: Float[np.ndarray, "taus clocks"], options: ScaleOptions
) -> Bool[np.ndarray, " clocks"]:
    """Of many clocks, those that could help the scale or do harm it. A filter may cost N³."""
    weights = np.abs(tables.weights).mean(axis=0)
    idle = np.isinf(noise).all(axis=0)
    parts = np.maximum(noise**-2, (weights * np.where(idle, 0, noise)) ** 2).max(axis=0)
    parts[np.array(tables.names, object) == options.reference] = np.inf
    order, kept = np.argsort(parts), parts > 0
    spare = order[: max(len(parts) - _ALWAYS, 0)]
    kept[spare[np.cumsum(parts[spare]) < _NEGLIGIBLE]] = False
    kept |= options.brings_clocks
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
