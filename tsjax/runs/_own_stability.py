"""The stability of the scale itself, which that against the reference hides.

It comes from the model, and from other scales of the run's readings without their faults.
"""

import itertools
import warnings
from dataclasses import replace

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax._base.units import format_duration
from tsjax.algorithms import Minimax, OneState
from tsjax.clocks import Clocks, is_standard, without_drift
from tsjax.engine import Marks, form_marked
from tsjax.io import Record
from tsjax.runs._ledger import (
    Ledger,
    find_epoch,
    find_epoch_after,
    find_marks,
    mask_idle,
    remove_faults,
    select_entries,
)
from tsjax.runs._options import ScaleOptions
from tsjax.runs._own import take_rows
from tsjax.runs._parts import Curve, Modelled, OwnStability
from tsjax.runs._refitting import find_recent, list_drifts
from tsjax.runs._run import Run
from tsjax.stability import envelope
from tsjax.study import (
    expect_own,
    expect_with_shares,
    for_sound_readings,
    form_difference,
    measure_difference,
    share_of_whole,
    split_evenly,
)

_FEWEST_CLOCKS = 4
# Beyond this many clocks, some are left out that change the variance by at most this share in all.
_ALWAYS, _NEGLIGIBLE = 12, 0.02
# Minimax is worth a word if it gains this much at some τ, and more than it loses at any.
_CLEARLY = 1.3
# The model's figures at these τ cost no more than one, and spare a growing run their compilation.
_OCTAVES = 2.0 ** np.arange(11)
# A clock with under this share of its usual weight is one that the guard has found noisy.
_DISCOUNTED = 0.2
# A gap or an outlier takes a clock's weight for at most so many epochs.
_BRIEF = 4


def measure_own_stability(run: Run, taus: Curve, earlier: OwnStability | None) -> OwnStability:
    """`earlier` is the result for a shorter run with this model. What still holds of it is kept."""
    dt, rows = run.dt, find_recent(run.epochs, run.dt)
    options, model = replace(run.options, memory=None), without_drift(run.clocks)
    # A clock that has been on standby all that time is no part of the scale.
    idle = mask_idle(run.in_force, run.record)[rows].all(axis=0)
    # These are the figures of the free scale, without its standards.
    idle = idle & ((~idle & ~is_standard(model)).sum() > 1) | is_standard(model)
    single = np.where(idle, np.inf, np.sqrt(np.asarray(model.allan_variance(taus))))
    best = np.asarray(envelope(model.select(*itertools.compress(model.names, ~idle)), taus))
    found = OwnStability(
        tau=taus,
        clocks=[],
        halves=None,
        expected=None,
        measured=None,
        model=None,
        best_clock=single.min(axis=1),
        envelope=best,
    )
    if (~idle).sum() < 2:
        return found
    kept = _mask_important(run, single / best[:, None])
    model = model.select(*itertools.compress(model.names, kept))
    # The readings as the scale had them: less the drifts that were believed at the time.
    sound = _take_sound_readings(run, _remove_drift_steps(run.in_force), list_drifts(run))
    readings, marks = jax.tree.map(lambda table: table[rows, kept], sound)
    members = None
    # Halves that share a noise, or a standard, are not independent.
    are_apart = model.shared is None and model.standard is None
    if are_apart and np.isfinite(readings).any(axis=0).sum() >= _FEWEST_CLOCKS:
        members = split_evenly(model, readings, dt)
    names, sides = list(model.names), None if members is None else members[1].astype(int).tolist()

    known = (
        earlier.model if earlier and (earlier.clocks, earlier.halves) == (names, sides) else None
    )
    if known is None or not set(taus) <= set(known.tau):
        every = np.union1d(taus, dt * _OCTAVES)
        known = _expect(options, model, members, dt, every, run.inputs is not None)
    shown = np.isin(known.tau, taus)
    expected = None if known.expected is None else known.expected[shown]
    found = found._replace(clocks=names, halves=sides, expected=expected, model=known)
    if members is None or known.share is None:
        return found
    # The rates of the model are those of the run's first epoch.
    model = model.replace(frequency=None)
    scales = [
        for_sound_readings(_adapt_to_half(options, model, half).build(model)) for half in members
    ]
    with warnings.catch_warnings(action="ignore"):
        weights, inputs = run.weights[rows, kept], take_rows(run.inputs, rows)
        apart = form_difference(scales, members, readings, weights, dt, marks, inputs)
    value, lower, upper, freedom = measure_difference(*apart, dt, taus)
    value, lower, upper = known.share[shown] * np.array([value, lower, upper])
    return found._replace(measured=value, lower=lower, upper=upper, freedom=freedom)


def _expect(
    options: ScaleOptions,
    model: Clocks,
    members: np.ndarray | None,
    dt: float,
    taus: np.ndarray,
    has_inputs: bool,
) -> Modelled:
    unguarded = replace(options, guard=False, max_weight=None)
    is_learned = options.algorithm == "learned"
    # The model says nothing of what inputs do.
    whole, long_term = None, None
    if not has_inputs and not is_learned:
        whole, long_term = expect_with_shares(unguarded.build(model), dt, taus)
    # The learned scale is not linear, and is held to the envelope.
    expected = np.asarray(envelope(model, taus)) if is_learned else whole
    if members is None:
        return Modelled(tau=taus, expected=expected, share=None, long_term=long_term)
    scales = [_adapt_to_half(unguarded, model, half).build(model) for half in members]
    share = share_of_whole(whole, scales, members, dt, taus)
    return Modelled(tau=taus, expected=expected, share=share, long_term=long_term)


def _mask_important(
    run: Run, noise: Float[np.ndarray, "taus clocks"]
) -> Bool[np.ndarray, " clocks"]:
    """Of many clocks, those that could help the scale or do harm it. A filter may cost N³."""
    weights, options = np.abs(run.weights).mean(axis=0), run.options
    idle = np.isinf(noise).all(axis=0)
    parts = np.maximum(noise**-2, (weights * np.where(idle, 0, noise)) ** 2).max(axis=0)
    parts[np.array(run.names, object) == options.reference] = np.inf
    order, kept = np.argsort(parts), parts > 0
    spare = order[: max(len(parts) - _ALWAYS, 0)]
    kept[spare[np.cumsum(parts[spare]) < _NEGLIGIBLE]] = False
    kept |= options.brings_clocks
    return kept | (options.max_weight is not None and options.max_weight * kept.sum() < 2)


def advise_minimax(own: OwnStability | None, model: Clocks, dt: float) -> list[str]:
    if own is None or own.expected is None:
        return []
    model = model.select(*own.clocks)
    taus, expected = own.tau, own.expected
    # Minimax takes the drift out, and is then about as good as the envelope at best.
    best = np.asarray(envelope(model.replace(drift=None), taus))
    if (
        not np.any(expected > _CLEARLY * best)
        or (other := expect_own(Minimax(model), dt, taus)) is None
    ):
        return []
    gain = expected / other
    if not gain.max() > max(_CLEARLY, 1 / gain.min()):
        return []
    return [
        f"By the model, --algorithm minimax would be {gain.max():.1f} times as steady at "
        f"{format_duration(taus[gain.argmax()])}."
    ]


def _adapt_to_half(options: ScaleOptions, model: Clocks, half: np.ndarray) -> ScaleOptions:
    """A half that lacks the reference clock has the ensemble as its reference."""
    if options.reference in np.array(model.names, object)[~half]:
        options = replace(options, reference="ensemble")
    return options.halve()


def clean_offsets(run: Run) -> Record:
    """Each clock against the scale, without its outliers and its steps of phase and of rate."""
    record = run.against_scale
    return replace(record, readings=remove_faults(_remove_drift_steps(run.in_force), record))


def _remove_drift_steps(ledger: Ledger) -> Ledger:
    return [entry for entry in ledger if entry.kind != "drift_step"]


def form_steadiest(run: Run, tau: float) -> Float[np.ndarray, " epochs"]:
    """The mean that is steadiest at `tau` by the present model, less the scale, in recent years.

    The scale itself may favour another τ, and each new fit has changed its drift.
    """
    drifts = list_drifts(run)[-1]
    for i, step in select_entries(run.in_force, run.names, "drift_step"):
        drifts[i] -= step.size or 0
    rows, found = find_recent(run.epochs, run.dt), np.full(run.epochs, np.nan)
    sound = _take_sound_readings(run, run.in_force, np.tile(drifts, (run.epochs, 1)))
    readings, marks = jax.tree.map(lambda table: table[rows], sound)
    algorithm = OneState(run.clocks.replace(frequency=None, drift=None, drift_error=None), tau)
    with warnings.catch_warnings(action="ignore"):
        found[rows] = form_marked(algorithm, readings, run.dt, None, marks).phase
    return found - run.phase


def _take_sound_readings(
    run: Run, ledger: Ledger, drifts: Float[np.ndarray, "epochs clocks"]
) -> tuple[Float[np.ndarray, "epochs clocks"], Marks]:
    """Less the faults of the `ledger` and the `drifts`, and of no use where the scale made little
    of them."""
    record = run.record
    drifted = np.cumsum(np.cumsum(drifts, axis=0), axis=0) * run.dt**2
    readings = remove_faults(ledger, record) - drifted

    idle = _mask_discounted(run) & np.isfinite(readings)
    # After more than a gap or an outlier, a clock's rate is learnt again.
    standby = scipy.ndimage.binary_opening(idle, np.ones((_BRIEF + 1, 1)))
    for i, step in select_entries(ledger, run.names, "frequency_step"):
        if step.origin == "detected":
            onset, known = find_epoch(run.mjd, step.onset), find_epoch_after(run.mjd, step.known)
            standby[onset:known, i] = True
    breaks, declared = (
        idle & ~standby,
        find_marks(run.in_force, record, integrated=run.measurement.integrated),
    )
    for mask, more in ((breaks, declared.breaks), (standby, declared.standby)):
        mask |= False if more is None else more
    return readings, Marks(breaks, standby)


def _mask_discounted(run: Run) -> Bool[np.ndarray, "epochs clocks"]:
    """Where a clock that has had weight has little of its usual one."""
    weights = np.abs(run.weights)
    last = weights[find_recent(len(weights), run.dt)]
    usual = [np.quantile(column[column > 0], 0.75) if column.any() else 0 for column in last.T]
    return (weights <= np.multiply(_DISCOUNTED, usual)) & (np.cumsum(weights, axis=0) > 0)
