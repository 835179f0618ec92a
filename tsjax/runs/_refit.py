"""A model for a run: the first, and a new one that takes over without a step."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

import tsjax.fitting
from tsjax._base.errors import InputError, warn
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, State, spliced
from tsjax.io import Record
from tsjax.runs._continuation import on_grid, rows_of
from tsjax.runs._summary import Setup
from tsjax.runs._tables import Tables
from tsjax.stability import octaves, second_differences

# A record of this many times the epochs that the model was fitted on can give a better one.
_GROWN = 3


def fit_model(
    readings: np.ndarray, dt: float, names: Sequence[str], setup: Setup
) -> tuple[Clocks, Setup]:
    """The model by the run's options, and the setup with the notes of that fit."""
    options: Any = setup.options.fit.flags()
    breaks = setup.measurement.own_breaks(readings)
    result = tsjax.fitting.fit(readings, dt, names=names, breaks=breaks, **options)
    for note in result.notes:
        warn(note)
    return result.clocks, setup._replace(notes=result.notes, fitted_epochs=len(readings))


def refit_advice(setup: Setup, now: int) -> list[str]:
    if (epochs := setup.fitted_epochs) is None or now < _GROWN * epochs:
        return []
    return [
        f"The model was fitted on {epochs:,} epochs, and the run now has {now:,}. "
        "--resume --refit fits it again, with no step in the scale."
    ]


def with_readings(tables: Tables, record: Record) -> Tables:
    """Tables that hold their readings, from `record` if the folder did not keep them."""
    if tables.readings is not None:
        return tables
    readings = on_grid(record, rows_of(tables, record), len(tables.mjd), tables.names)
    if (lacking := (np.isnan(readings) & np.isfinite(tables.offsets)).any(axis=1)).any():
        first, last = tables.mjd[lacking][[0, -1]]
        raise InputError(
            "This folder does not keep its readings, which `refit=True` needs. Give the earlier "
            f"files too, this once: those from MJD {first:.10g} to {last:.10g}."
        )
    readings[np.isnan(tables.offsets)] = np.nan
    return dataclasses.replace(tables, readings=readings)


def take_over(
    tables: Tables, readings: np.ndarray, algorithm: AbstractAlgorithm, breaks: np.ndarray | None
) -> State:
    """The state of `algorithm` after `readings`, with the phase and the frequency of `tables`."""
    again: Any = algorithm(readings, tables.dt, breaks=breaks)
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
