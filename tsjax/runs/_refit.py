"""A model for a run: the first, when a new one is due, and how it takes over without a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

import tsjax.fitting
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import State, TimeScale, spliced
from tsjax.io import Record, parse_clocks
from tsjax.runs._newcomers import on_zero_of
from tsjax.runs._past import Past
from tsjax.runs._summary import Setup
from tsjax.runs._tables import RATE_STEPS, Entry, Tables
from tsjax.stability import octaves, second_differences

# A run is fitted again when it has grown by a quarter, or a young clock's readings have doubled;
# but on no fewer new epochs, or readings of that clock, than this.
_GROWTH, _FEWEST = 1.25, 32
# An older run hears of a refit at this many times the epochs that its model was fitted on.
_GROWN = 3
# A zero on like clocks makes the best drifts up to about twice as uncertain, and a zero on caesiums
# makes those of masers three to five times so.
_VAGUE = 2.4


def fit_model(record: Record, setup: Setup, events: Sequence[Entry] = ()) -> tuple[Clocks, Setup]:
    """The model by the run's options, and the setup with the notes of that fit.

    No term spans a step among the `events`. A clock whose drift has changed is fitted on its
    longest stretch of one drift, and the guard's memory takes care of the rest.
    """
    options: Any = setup.options.fit.flags()
    readings, declared = record.readings.copy(), setup.measurement.own_breaks(record)
    breaks = np.zeros(readings.shape, bool) if declared is None else declared.copy()
    stretches = np.zeros(readings.shape, int)
    for entry in events:
        epoch, clock = np.searchsorted(record.mjd, entry.mjd), record.names.index(entry.clock)
        breaks[epoch, clock] |= entry.event in RATE_STEPS
        stretches[epoch:, clock] += entry.event == "drift_step"
    for column, stretch in zip(readings.T, stretches.T, strict=True):
        column[stretch != np.bincount(stretch, np.isfinite(column)).argmax()] = np.nan
    result = tsjax.fitting.fit(readings, record.dt, names=record.names, breaks=breaks, **options)
    return result.clocks, setup._replace(notes=result.notes, fitted_epochs=len(readings))


def next_fit(readings: np.ndarray, names: Sequence[str], setup: Setup) -> int | None:
    """How many of the `readings` the next fit is made on. That depends on no later one, so a run
    is fitted at the same epochs however it is extended."""
    fitted = np.array([name not in setup.given for name in names])
    if setup.first_epochs is None or not fitted.any():
        return None
    last = setup.fitted_epochs or setup.first_epochs
    read = np.isfinite(readings[:, fitted])
    had = read[:last].sum(axis=0)
    doubled = (had + np.cumsum(read[last:], axis=0) >= np.maximum(2 * had, _FEWEST)).any(axis=1)
    due = int(_GROWTH * last)
    due = min(due, last + 1 + int(doubled.argmax())) if doubled.any() else due
    return max(due, last + _FEWEST)


def with_given(fitted: Clocks, model: Clocks, given: Sequence[str]) -> Clocks:
    """`fitted`, but for the `given` clocks, which stay as `model` has them."""
    if not (kept := [name for name in model.names if name in given]):
        return fitted
    known = model.select(*kept)
    fitted = on_zero_of(known, fitted)
    rest = fitted.select(*(name for name in model.names if name not in given))
    whole = Clocks.concatenate(known, rest).select(*model.names)
    # Rates count at the first epoch, so they come from whatever gave the first clocks.
    return whole.replace(frequency=(model if model.names[0] in given else fitted).frequency)


def follows_zero(past: Past, fitted: Clocks, epochs: int, dt: float) -> bool:
    """Whether a run takes its zero of drift from each new fit, though each move bends the scale.

    That pays once a fit has put the zero on noisier clocks, such as caesiums, since more readings
    then bring news of it. Among like clocks the zero is a convention, and the scale keeps its own.
    """
    models = [(parse_clocks(model.text), model.fitted_epochs) for model in past.models]
    return any(
        length is None or _zero_is_vague(model, length * dt, dt)
        for model, length in [*models, (fitted, epochs)]
    )


def _zero_is_vague(model: Clocks, seconds: float, dt: float) -> bool:
    """Whether the zero, and not their own noise, limits the drifts of the best clocks."""
    noise = model.replace(drift=None, drift_error=None).allan_variance(seconds / 2)
    own = 2 * np.asarray(noise) / (seconds / 2) ** 2
    excess = np.asarray(or_zero(model.drift_error)) ** 2 / own
    return bool(np.average(excess, weights=1 / np.asarray(model.allan_variance(dt))) > _VAGUE**2)


def with_drift_of(tables: Tables, fitted: Clocks, again: TimeScale) -> Clocks:
    """`fitted`, whose scale is `again`, on the zero that gives it the drift of `tables`."""
    apart = tables.phase - np.asarray(again.phase)
    known = np.flatnonzero(np.isfinite(apart))
    bend = 2 * np.polyfit(known - known.mean(), apart[known], 2)[0] / tables.dt**2
    return fitted.replace(drift=np.asarray(fitted.drift) - bend)


def refit_advice(setup: Setup, now: int) -> list[str]:
    epochs = setup.fitted_epochs
    if setup.first_epochs is not None or epochs is None or now < _GROWN * epochs:
        return []
    return [
        f"The model was fitted on {epochs:,} epochs, and the run now has {now:,}. "
        "--resume --refit fits it again, with no step in the scale."
    ]


def take_over(tables: Tables, again: TimeScale) -> State:
    """The state of the scale that was formed `again`, with the phase and frequency of `tables`."""
    assert again.state is not None
    apart = tables.phase - np.asarray(again.phase)
    last = np.flatnonzero(np.isfinite(apart))[-1]
    gain = _latest_slope(apart[: last + 1])
    return spliced(again.state, apart[last] + gain * (len(apart) - 1 - last), gain)


def _latest_slope(series: Float[np.ndarray, " epochs"]) -> float:
    """Over the span at which the series is steadiest, since that predicts it best."""
    known = np.flatnonzero(np.isfinite(series))
    filled = np.interp(np.arange(known[0], len(series)), known, series[known])
    if len(filled) < 3:
        return float(filled[-1] - filled[0])
    spans = octaves(len(filled) // 8)
    m = min(spans, key=lambda m: np.mean(second_differences(filled[:, None], m) ** 2) / m**2)
    return float(filled[-1] - filled[-1 - m]) / m
