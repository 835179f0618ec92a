"""A run's readings without their faults, from which other scales are formed with no guard."""

import dataclasses
import warnings

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax.algorithms import OneState
from tsjax.engine import Marks, form_marked
from tsjax.io import Record
from tsjax.runs._ledger import Ledger, epoch_after, epoch_at, in_force, of_clocks, without_faults
from tsjax.runs._refit import drifts_taken_out, recent
from tsjax.runs._scale import Scale, marks_for
from tsjax.runs._summary import Summary
from tsjax.runs._tables import Tables, record_of

# A clock with under this share of its usual weight is one that the guard has found noisy.
_DISCOUNTED = 0.2
# A gap or an outlier takes a clock's weight for at most so many epochs.
_BRIEF = 4


def as_used(scale: Scale) -> tuple[Float[np.ndarray, "epochs clocks"], Marks]:
    """As the scale had them: less their steps, and the drifts that were believed at the time."""
    ledger = [entry for entry in scale.ledger if entry.kind != "drift_step"]
    return _sound(scale, ledger, drifts_taken_out(scale))


def sound_offsets(tables: Tables, summary: Summary, ledger: Ledger) -> Record:
    """Each clock against the scale, without its outliers and its steps of phase and of rate."""
    record = summary.against_scale(tables)
    faults = [entry for entry in in_force(ledger) if entry.kind != "drift_step"]
    return dataclasses.replace(record, readings=without_faults(faults, record))


def steadiest_at(scale: Scale, tau: float) -> Float[np.ndarray, " epochs"]:
    """The mean that is steadiest at `tau` by the present model, less the scale, in recent years.

    The scale itself may favour another τ, and each new fit has changed its drift.
    """
    drifts = drifts_taken_out(scale)[-1]
    for i, step in of_clocks(scale.ledger, scale.tables.names, "drift_step"):
        drifts[i] -= step.size or 0
    rows, found = recent(scale.now, scale.tables.dt), np.full(scale.now, np.nan)
    sound = _sound(scale, scale.ledger, np.tile(drifts, (scale.now, 1)))
    readings, marks = jax.tree.map(lambda table: table[rows], sound)
    algorithm = OneState(scale.model.replace(frequency=None, drift=None, drift_error=None), tau)
    with warnings.catch_warnings(action="ignore"):
        found[rows] = form_marked(algorithm, readings, scale.tables.dt, None, marks).phase
    return found - scale.tables.phase


def _sound(
    scale: Scale, ledger: Ledger, drifts: Float[np.ndarray, "epochs clocks"]
) -> tuple[Float[np.ndarray, "epochs clocks"], Marks]:
    """Less the faults of the `ledger` and the `drifts`, and of no use where the scale made little
    of them."""
    tables, record = scale.tables, record_of(scale.tables)
    drifted = np.cumsum(np.cumsum(drifts, axis=0), axis=0) * tables.dt**2
    readings = without_faults(ledger, record) - drifted

    idle = _idle(tables) & np.isfinite(readings)
    # After more than a gap or an outlier, a clock's rate is learnt again.
    standby = scipy.ndimage.binary_opening(idle, np.ones((_BRIEF + 1, 1)))
    for i, step in of_clocks(ledger, tables.names, "frequency_step"):
        if step.origin == "detected":
            onset, known = epoch_at(tables.mjd, step.onset), epoch_after(tables.mjd, step.known)
            standby[onset:known, i] = True
    breaks, declared = idle & ~standby, marks_for(scale.setup, scale.ledger, record)
    for mask, more in ((breaks, declared.breaks), (standby, declared.standby)):
        mask |= False if more is None else more
    return readings, Marks(breaks, standby)


def _idle(tables: Tables) -> Bool[np.ndarray, "epochs clocks"]:
    """Where a clock that has had weight has little of its usual one."""
    weights = np.abs(tables.weights)
    last = weights[recent(len(weights), tables.dt)]
    usual = [np.quantile(column[column > 0], 0.75) if column.any() else 0 for column in last.T]
    return (weights <= np.multiply(_DISCOUNTED, usual)) & (np.cumsum(weights, axis=0) > 0)
