"""A run's own fits: when one is due, and what the ledger tells it."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

import tsjax.fitting
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, YEAR
from tsjax.clocks import Clocks, is_standard
from tsjax.io import Record
from tsjax.runs._declarations import corrected, dismissed, is_given, out_of_service
from tsjax.runs._ledger import RATE_STEPS, Ledger, dropped, epoch_at, of_clocks
from tsjax.runs._newcomers import with_fitted, with_newcomers
from tsjax.runs._scale import Scale, adopt, find_unwatched, marks_for, stage_of
from tsjax.runs._standards import fit_standard
from tsjax.runs._summary import Setup
from tsjax.runs._tables import followed_by, part_of, record_of, widened

# A fit is due when the run has grown by a quarter or by two months, or a young clock's readings
# have doubled; but on no fewer new epochs, or readings of that clock, than `_FEWEST`.
_GROWTH, INTERVAL, _FEWEST = 1.25, 60 * DAY, 32
# It takes the last three years, and more if those are under so many epochs.
_RECENT, _LEAST_EPOCHS = 3 * YEAR, 256
# A run whose model stays hears of a refit at this many times the epochs that it was fitted on.
_GROWN = 3


class _Past(NamedTuple):
    """What the scale adds to the ledger. `Service` explains the fields."""

    trusted: Bool[np.ndarray, "epochs clocks"]
    drifts: Float[np.ndarray, " clocks"] | None
    phase: Float[np.ndarray, " epochs"] | None


def recent(epochs: int, dt: float) -> slice:
    """The epochs that a model describes."""
    return slice(max(epochs - max(round(_RECENT / dt), _LEAST_EPOCHS), 0), epochs)


def next_fit(scale: Scale, whole: Record) -> int:
    """The epoch of the next fit. That depends on no later reading of the `whole` record."""
    fitted = np.flatnonzero([name not in scale.setup.given for name in scale.model.names])
    if not len(fitted):
        return sys.maxsize
    last = scale.setup.fitted_epochs or scale.setup.first_epochs
    due = min(int(_GROWTH * last), last + round(INTERVAL / whole.dt))
    had = np.isfinite(whole.readings[:last, fitted]).sum(axis=0)
    has = had + np.cumsum(np.isfinite(whole.readings[last:due, fitted]), axis=0)
    doubled = (has >= np.maximum(2 * had, _FEWEST)).any(axis=1)
    return max(last + 1 + int(doubled.argmax()) if doubled.any() else due, last + _FEWEST)


def first_fit(
    record: Record, setup: Setup, ledger: Ledger, standard: Bool[np.ndarray, " clocks"]
) -> tuple[Clocks, Setup]:
    """No guard has seen these readings yet, so the fit screens them all."""
    past = _Past(np.zeros(record.readings.shape, bool), None, None)
    model, notes = _fit(record, setup, ledger, past, standard)
    return model, setup._replace(notes=notes, fitted_epochs=len(record.mjd))


def fitted_again(scale: Scale) -> Scale:
    setup = scale.setup._replace(fitted_epochs=scale.now)
    try:
        model, setup = _recent_fit(scale._replace(setup=setup), record_of(scale.tables))
    except InputError as error:
        warn(f"The model stays as it was, since it could not be fitted again. {error}")
        return adopt(scale, stage_of(scale.model, scale.now, "kept", setup))
    if setup.dependence and not scale.setup.dependence:
        warn(setup.dependence)
    return adopt(scale, stage_of(model, scale.now, "fit", setup))


def refit(scale: Scale, later: Record) -> Scale:
    """Fit every clock on the run and on `later` too, and let that model take over now."""
    whole = followed_by(scale.tables, later)
    new = whole.names[len(scale.model) :]
    widest = with_newcomers(scale.model, new, None, scale.setup.options.standard)
    if widest.shared is not None:
        warn("A fit takes the clocks as independent, so the new model has no shared noise.")
    setup = scale.setup._replace(given=(), fitted_epochs=len(whole.mjd))
    model, setup = _recent_fit(scale._replace(model=widest, setup=setup), whole)
    for note in setup.notes:
        warn(note)
    return adopt(scale, stage_of(model, scale.now, "refit", setup))


def refit_advice(scale: Scale) -> list[str]:
    epochs = scale.setup.fitted_epochs
    if len(scale.setup.given) < len(scale.model) or not epochs or scale.now < _GROWN * epochs:
        return []
    return [
        f"The model was fitted on {epochs:,} epochs, and the run now has {scale.now:,}. "
        "--resume --refit fits it again, with no step in the scale."
    ]


def _recent_fit(scale: Scale, whole: Record) -> tuple[Clocks, Setup]:
    """A clock that was hardly read in the recent years keeps its model."""
    used = np.zeros(whole.readings.shape, bool)
    used[: scale.now] = widened(~find_unwatched(scale), len(whole.names), False)
    # The guard judged a clock's first readings by a model that was not yet its own.
    judged = used & (np.cumsum(used, axis=0) > 2 * _FEWEST) & scale.setup.options.guard
    rows = recent(len(whole.mjd), whole.dt)
    counts = np.isfinite(whole.readings[rows]).sum(axis=0)
    read = (counts >= _FEWEST) | (counts == np.isfinite(whole.readings).sum(axis=0))
    record = part_of(whole, rows, tuple(np.array(whole.names)[read].tolist()))
    # A scale that is held steps whenever its standard comes back.
    is_smooth = len(whole.mjd) == scale.now and scale.model.standard is None
    phase = scale.tables.phase[rows] if is_smooth else None
    past = _Past(judged[rows, read], _believed(scale)[read], phase)
    found, notes = _fit(record, scale.setup, scale.ledger, past, is_standard(scale.model)[read])
    return with_fitted(scale.model, found, scale.setup.given), scale.setup._replace(notes=notes)


def drifts_taken_out(scale: Scale) -> Float[np.ndarray, "epochs clocks"]:
    """At each epoch: the model's of the time, and each detected change until a fit held it."""
    drifts, mjd = np.zeros((scale.now, len(scale.model))), scale.tables.mjd
    for stage in scale.stages:
        drifts[stage.epoch :, : len(stage.drift)] = stage.drift
    for i, step in of_clocks(scale.ledger, scale.model.names, "drift_step"):
        fits = (s.epoch for s in scale.stages if s.is_fit and step.clock not in s.given)
        end = min((epoch for epoch in fits if epoch > epoch_at(mjd, step.known)), default=None)
        drifts[epoch_at(mjd, step.onset) : end, i] += step.size or 0
    return drifts


def _believed(scale: Scale) -> Float[np.ndarray, " clocks"]:
    """The drifts that the scale takes out now; NaN for a clock that has joined since the fit."""
    last = [stage for stage in scale.stages if stage.is_fit or stage.cause == "start"][-1]
    return np.where(
        np.arange(len(scale.model)) < len(last.drift), drifts_taken_out(scale)[-1], np.nan
    )


def _fit(
    record: Record, setup: Setup, ledger: Ledger, past: _Past, standard: Bool[np.ndarray, " clocks"]
) -> tuple[Clocks, tuple[str, ...]]:
    """The model and the notes. No term spans a step of frequency, and none holds a reading that
    was kept out. Each `standard` is fitted afterwards, against the others."""
    out = dropped(ledger, record, "outlier", "phase_step")
    out |= out_of_service(ledger, record, "retired")
    readings = np.where(out, np.nan, corrected(ledger, record))
    known = marks_for(setup, ledger, record, record.mjd[0]).breaks
    breaks, drift_steps = np.zeros_like(out) if known is None else known, np.zeros(out.shape)
    for i, step in of_clocks(ledger, record.names, *RATE_STEPS):
        if not 0 < (onset := epoch_at(record.mjd, step.onset)) < len(readings):
            continue
        if step.kind == "drift_step":
            drift_steps[onset, i] = step.size
        elif not is_given(step):
            # A declared date may lie at an epoch, and then the step shows at the next.
            breaks[onset : onset + 1 + (step.origin != "detected"), i] = True
    trusted = past.trusted | dismissed(ledger, record)
    names, free, dt = np.array(record.names, object), ~standard, record.dt
    drifts = None if past.drifts is None else past.drifts[free]
    service = tsjax.fitting.Service(trusted[:, free], drift_steps[:, free], drifts, past.phase)
    options: Any = setup.options.fit.flags()
    found = tsjax.fitting.fit_in_service(
        readings[:, free], dt, tuple(names[free]), service, breaks[:, free], **options
    )
    changes = np.where(breaks[1:], np.nan, np.diff(readings, axis=0))
    standards = (
        fit_standard(names[i], changes[:, i], changes[:, free], found.clocks, dt)
        for i in np.flatnonzero(standard)
    )
    return Clocks.concatenate(found.clocks, *standards).select(*names), found.notes
