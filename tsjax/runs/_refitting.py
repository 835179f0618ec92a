"""A run's own fits: when one is due, what the ledger tells it, and the stage that it begins."""

import dataclasses
import sys
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax import fitting
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, YEAR
from tsjax.clocks import Clocks, is_standard
from tsjax.io import Record, format_clocks
from tsjax.runs._ledger import (
    RATE_STEPS,
    Ledger,
    correct_readings,
    find_epoch,
    find_marks,
    is_given,
    mask_dismissed,
    mask_dropped,
    mask_idle,
    select_entries,
)
from tsjax.runs._models import add_newcomers, fit_standard, replace_fitted
from tsjax.runs._options import FitOptions
from tsjax.runs._parts import Cause, Stage
from tsjax.runs._run import Run, join_readings, mask_unwatched, take_part, widen


class Schedule(NamedTuple):
    """When a run fits its model again, and on what."""

    # A fit is due when the run has grown by this factor,
    growth: float = 1.25
    # or by so many seconds, or when a young clock's readings have doubled;
    interval: float = 60 * DAY
    # but on no fewer new epochs, or readings of that clock, than this.
    fewest_epochs: int = 32
    # It takes the last so many seconds,
    span: float = 3 * YEAR
    # and more if those are under so many epochs.
    least_span_epochs: int = 256
    # A run whose model stays is advised of a refit at this many times the epochs of its fit.
    outgrown: float = 3


SCHEDULE = Schedule()


class Fitted(NamedTuple):
    model: Clocks
    notes: tuple[str, ...]


class _Past(NamedTuple):
    """What the scale adds to the ledger. `Service` explains the fields."""

    trusted: Bool[np.ndarray, "epochs clocks"]
    drifts: Float[np.ndarray, " clocks"] | None = None
    phase: Float[np.ndarray, " epochs"] | None = None


def begin_stage(run: Run, model: Clocks, cause: Cause) -> Stage:
    """From the next epoch on. What is known of the last fit carries over."""
    return run.stage._replace(epoch=run.epochs, cause=cause, text=format_clocks(model))


def find_recent(epochs: int, dt: float) -> slice:
    """The epochs that a model describes."""
    span = max(round(SCHEDULE.span / dt), SCHEDULE.least_span_epochs)
    return slice(max(epochs - span, 0), epochs)


def find_next_fit(run: Run, whole: Record) -> int:
    """Its epoch, which depends on no later reading of the `whole` record."""
    fitted = np.flatnonzero([name not in run.stage.given for name in run.clocks.names])
    if not len(fitted):
        return sys.maxsize
    last, fewest = run.stage.fitted_epochs or run.first_epochs, SCHEDULE.fewest_epochs
    due = min(int(SCHEDULE.growth * last), last + round(SCHEDULE.interval / whole.dt))
    had = np.isfinite(whole.readings[:last, fitted]).sum(axis=0)
    has = had + np.cumsum(np.isfinite(whole.readings[last:due, fitted]), axis=0)
    doubled = (has >= np.maximum(2 * had, fewest)).any(axis=1)
    return max(last + 1 + int(doubled.argmax()) if doubled.any() else due, last + fewest)


def fit_first(
    record: Record, ledger: Ledger, standard: Bool[np.ndarray, " clocks"], options: FitOptions
) -> Fitted:
    """No guard has seen these readings yet, so the fit screens them all."""
    past = _Past(trusted=np.zeros(record.readings.shape, bool))
    return _fit(record, ledger, past, standard, options)


def fit_when_due(run: Run) -> Stage:
    try:
        model, notes = _fit_recent(run, run.record, run.stage.given)
    except InputError as error:
        warn(f"The model stays as it was, since it could not be fitted again. {error}")
        return begin_stage(run, run.clocks, "kept")._replace(fitted_epochs=run.epochs)
    stage = begin_stage(run, model, "fit")._replace(fitted_epochs=run.epochs, notes=notes)
    if stage.dependence and not run.stage.dependence:
        warn(stage.dependence)
    return stage


def fit_on_demand(run: Run, later: Record) -> Stage:
    """Of every clock, on the run and on `later` too."""
    whole = join_readings(run, later)
    widest = add_newcomers(run.clocks, whole.names[len(run.clocks) :], None, run.options.standard)
    if widest.shared is not None:
        warn("A fit takes the clocks as independent, so the new model has no shared noise.")
    model, notes = _fit_recent(dataclasses.replace(run, clocks=widest), whole, given=())
    for note in notes:
        warn(note)
    return begin_stage(run, model, "refit")._replace(
        fitted_epochs=len(whole.mjd), given=(), notes=notes
    )


def advise_refit(run: Run) -> list[str]:
    epochs, is_fitted = run.stage.fitted_epochs, len(run.stage.given) < len(run.clocks)
    if is_fitted or not epochs or run.epochs < SCHEDULE.outgrown * epochs:
        return []
    return [
        f"The model was fitted on {epochs:,} epochs, and the run now has {run.epochs:,}. "
        "--resume --refit fits it again, with no step in the scale."
    ]


def list_drifts(run: Run) -> Float[np.ndarray, "epochs clocks"]:
    """Those that the scale took out at each epoch: the model's of the time, and each detected
    change until a fit held it."""
    drifts = np.zeros((run.epochs, len(run.clocks)))
    for stage in run.stages:
        drifts[stage.epoch :, : len(stage.drift)] = stage.drift
    for i, step in select_entries(run.in_force, run.clocks.names, "drift_step"):
        fits = (s.epoch for s in run.stages if s.is_fit and step.clock not in s.given)
        end = min(
            (epoch for epoch in fits if epoch > find_epoch(run.mjd, step.known)), default=None
        )
        drifts[find_epoch(run.mjd, step.onset) : end, i] += step.size or 0
    return drifts


def _fit_recent(run: Run, whole: Record, given: tuple[str, ...]) -> Fitted:
    """A clock that was hardly read in the recent years keeps its model, as the `given` ones do."""
    used = np.zeros(whole.readings.shape, bool)
    used[: run.epochs] = widen(~mask_unwatched(run), len(whole.names), False)
    # The guard judged a clock's first readings by a model that was not yet its own.
    judged = used & (np.cumsum(used, axis=0) > 2 * SCHEDULE.fewest_epochs) & run.options.guard
    rows = find_recent(len(whole.mjd), whole.dt)
    counts = np.isfinite(whole.readings[rows]).sum(axis=0)
    read = (counts >= SCHEDULE.fewest_epochs) | (counts == np.isfinite(whole.readings).sum(axis=0))
    record = take_part(whole, rows, tuple(np.array(whole.names)[read].tolist()))
    # A scale that is held steps whenever its standard comes back.
    is_smooth = len(whole.mjd) == run.epochs and run.clocks.standard is None
    past = _Past(
        trusted=judged[rows, read],
        drifts=_find_believed_drifts(run)[read],
        phase=run.phase[rows] if is_smooth else None,
    )
    record = dataclasses.replace(record, integrated=run.measurement.integrated)
    found, notes = _fit(record, run.in_force, past, is_standard(run.clocks)[read], run.options.fit)
    return Fitted(replace_fitted(run.clocks, found, given), notes)


def _find_believed_drifts(run: Run) -> Float[np.ndarray, " clocks"]:
    """Those that the scale takes out now; NaN for a clock that has joined since the fit."""
    last = [stage for stage in run.stages if stage.is_fit or stage.cause == "start"][-1]
    return np.where(np.arange(len(run.clocks)) < len(last.drift), list_drifts(run)[-1], np.nan)


def _fit(
    record: Record,
    ledger: Ledger,
    past: _Past,
    standard: Bool[np.ndarray, " clocks"],
    options: FitOptions,
) -> Fitted:
    """No term spans a step of frequency, and none holds a reading that was kept out. Each
    `standard` is fitted afterwards, against the others."""
    out = mask_dropped(ledger, record, "outlier", "phase_step") | mask_idle(
        ledger, record, ["retired"]
    )
    readings = np.where(out, np.nan, correct_readings(ledger, record))
    known = find_marks(ledger, record, before=record.mjd[0], integrated=record.integrated).breaks
    breaks, drift_steps = np.zeros_like(out) if known is None else known, np.zeros(out.shape)
    for i, step in select_entries(ledger, record.names, *RATE_STEPS):
        if not 0 < (onset := find_epoch(record.mjd, step.onset)) < len(readings):
            continue
        if step.kind == "drift_step":
            drift_steps[onset, i] = step.size
        elif not is_given(step):
            # A declared date may lie at an epoch, and then the step shows at the next.
            breaks[onset : onset + 1 + (step.origin != "detected"), i] = True
    trusted = past.trusted | mask_dismissed(ledger, record)
    names, free, dt = np.array(record.names, object), ~standard, record.dt
    drifts = None if past.drifts is None else past.drifts[free]
    service = fitting.Service(trusted[:, free], drift_steps[:, free], drifts, past.phase)
    found = fitting.fit_in_service(
        readings[:, free], dt, tuple(names[free]), service, breaks[:, free], **options.flags()
    )
    changes = np.where(breaks[1:], np.nan, np.diff(readings, axis=0))
    standards = (
        fit_standard(names[i], changes[:, i], changes[:, free], found.clocks, dt)
        for i in np.flatnonzero(standard)
    )
    return Fitted(Clocks.concatenate(found.clocks, *standards).select(*names), found.notes)
