"""A time scale of measured clocks, from its first readings to its folder and on."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import tsjax.fitting
from tsjax._checks import FLOAT64, Numbers
from tsjax._xarray import dataset
from tsjax.clocks import Clocks
from tsjax.engine import State
from tsjax.io import (
    Record,
    clocks_text,
    describe_extent,
    load_state,
    origin_of,
    plain_data,
    read_clocks,
    state_bytes,
)
from tsjax.runs._describe import report_files
from tsjax.runs._figures import figures_of
from tsjax.runs._folder import Contents, write_results
from tsjax.runs._options import (
    Model,
    algorithm_of,
    as_list,
    check_extension,
    first_summary,
    fit_options,
    history_step,
    model_of,
    steadiest,
)
from tsjax.runs._own import minimax_advice
from tsjax.runs._refit import fitted, refit_advice, taken_over, with_readings
from tsjax.runs._sequel import as_stored, continuing, selected, sequel
from tsjax.runs._summary import gap_breaks, has_input, next_summary, read_summary, removed_of
from tsjax.runs._tables import Tables, appended, no_tables, read_tables, table_files, widened


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run(Tables):
    """A time scale with its dates, its model and its summary. `run_scale` and `load_run` give one.

    Attributes:
        names: of the clocks.
        dt: the sampling interval, in seconds.
        mjd: the date of each epoch.
        phase: scale − reference, in seconds.
        offsets: clock − scale, in seconds, with NaN where a reading is missing.
        weights: of each clock at each epoch.
        events: the rows of events.csv, each with `mjd`, `clock`, `event` and `size`.
        readings: clock − reference, in seconds; `None` for a folder that does not keep them.
        clocks: the model that the scale is formed with.
        summary: what summary.json holds.
        state: where the algorithm stopped; `None` for one that looks ahead.
    """

    clocks: Clocks
    summary: dict[str, Any]
    state: State | None

    def __repr__(self) -> str:
        extent = describe_extent(self.names, self.mjd, self.dt)
        algorithm = self.summary["options"]["algorithm"]
        return f"<Run of {algorithm} on {extent}, {len(self.events):,} events>"

    def extend(
        self,
        record: Record,
        *,
        clocks: Model | None = None,
        refit: bool = False,
        **fitting: Any,
    ) -> "Run":
        """The longer run, with the same options. Epochs that this one covers are left out.

        Args:
            record: later readings. The run's own `select` applies, unless the record has one.
            clocks: a model, or its file, for the clocks that are new. By default they are fitted.
            refit: fit the model again on the whole run. The scale keeps its past, and goes on
                with its phase and its frequency.
            fitting: with `refit`, another `flicker`, `period` or `drift_free`.
        """
        changes = check_extension(record, clocks, refit, fitting)
        if self.state is None:
            raise ValueError(
                "The run has no saved state. The smoother and algos look ahead and leave none: "
                "run them on all the files, with --overwrite."
            )
        record = as_stored(record, self.names)
        if "select" not in origin_of(record).options:
            record = selected(record, self.summary["options"].get("select", ()))
        step = history_step(record, clocks, changes)
        summary = next_summary(self.summary, step, record)
        repeated = all(has_input(self.summary, file) for file in origin_of(record).files)
        later = sequel(
            self, self.state, continuing(record, self, self.state, summary), refit or repeated
        )
        if refit:
            tables = with_readings(self, record)
            past = widened(tables.readings, len(later.names), np.nan)
            model = fitted(np.vstack([past, later.readings]), self.dt, later.names, summary)
            state = taken_over(
                tables, past, algorithm_of(summary["options"], model), gap_breaks(past, summary)
            )
            return _formed(tables, later, model, state, summary)
        if not len(later.mjd):
            return self
        if clocks is not None and not has_input(self.summary, step["inputs"][-1]):
            warnings.warn(f"{step['options']['clocks']} is used for new clocks only.", stacklevel=2)
        model, own = _grown(self.clocks, later, clocks), self.summary.get("own_stability")
        run = _formed(self, later, model, self.state, summary, own)
        run.summary["advice"] += refit_advice(run.summary)
        return run

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the results folder, whole or not at all.

        It may hold this run, or an earlier part of it. Another is replaced only with `overwrite`.
        """
        write_results(Path(folder), run_files(self), self.summary, overwrite)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the series, by `mjd` and `clock`."""
        both, seconds = ("mjd", "clock"), {"units": "s"}
        variables = {
            "phase": ("mjd", self.phase, seconds),
            "offsets": (both, self.offsets, seconds),
            "weights": (both, self.weights),
        }
        if self.readings is not None:
            variables["readings"] = both, self.readings, seconds
        about = {"dt": self.dt, "algorithm": self.summary["options"]["algorithm"]}
        about["reference"] = self.summary["reference"] or ""
        return dataset(variables, {"mjd": self.mjd, "clock": list(self.names)}, about)


def run_scale(
    record: Record,
    *,
    algorithm: str = "one-state",
    clocks: Model | None = None,
    tv: float | None = None,
    tau: Numbers | None = None,
    reference: str | None = None,
    states: int | None = None,
    interval: float | None = None,
    guard: bool = True,
    threshold: float = 5.0,
    max_weight: float | None = None,
    flicker: bool = True,
    period: Numbers | None = None,
    drift_free: Sequence[str] | None = None,
) -> Run:
    """Fit the clocks of a record, form their scale, and measure it, as `tsjax scale` does.

    Args:
        record: the readings, from `read`.
        algorithm: its name on the command line, such as `"kred"`.
        clocks: a model, or its file. By default it is fitted to the readings.
        tv: the averaging time at which one-state is steadiest, in seconds.
        tau: the averaging times that matter to minimax, in seconds.
        reference: the reference clock of two-stage. By default the steadiest.
        states: 3 lets a Jones-Tryon filter estimate drift.
        interval: how long algos keeps its weights, in seconds.
        guard: keep outliers and steps out.
        threshold: the guard's limit, in standard deviations.
        max_weight: the most weight for one clock.
        flicker, period, drift_free: as in `fit`.
    """
    options: dict[str, Any] = {"algorithm": algorithm, "tv": tv, "tau": as_list("tau", tau)}
    options |= {"reference": reference, "states": states, "interval": interval}
    options |= {"guard": guard, "threshold": threshold, "max_weight": max_weight}
    summary = first_summary(record, clocks, options | fit_options(flicker, period, drift_free))
    summary |= {"reference": record.reference, "notes": [], "fitted_epochs": None}
    summary |= {"reference_changes": record.reference_changes, "integrated": record.integrated}
    summary |= {"rates_removed": dict(record.rates_removed), "removed": removed_of(record)}
    if clocks is None:
        model = fitted(record.readings, record.dt, record.names, summary)
    else:
        model = model_of(clocks, record.names)
    if algorithm == "two-stage" and reference is None:
        # The summary keeps the choice, so that a resumed run stays with it.
        summary["options"]["reference"] = steadiest(model, record.dt)
    run = _formed(no_tables(record.dt), record, model, None, summary)
    if algorithm != "minimax" and run.state is not None:
        run.summary["advice"] += minimax_advice(run.summary["own_stability"], model, record.dt)
    return run


def load_run(folder: str | os.PathLike) -> Run:
    """The run in a results folder of `tsjax scale` or `Run.save`."""
    folder = Path(folder)
    if not folder.is_dir() or (summary := read_summary(folder)) is None:
        raise ValueError(f"{folder} holds no results: it has no summary.json.")
    if summary["command"] != "scale":
        raise ValueError(
            f"{folder} holds the results of `tsjax {summary['command']}`, not a scale."
        )
    _need_float64()
    model, state = read_clocks(folder / "clocks.toml"), None
    tables = read_tables(folder, model.names, summary)
    if (folder / "state.npz").exists():
        state = load_state(folder / "state.npz", algorithm_of(summary["options"], model))
    summary.pop("files", None)
    return Run(**vars(tables), clocks=model, summary=summary, state=state)


def run_files(run: Run) -> Contents:
    files: dict[str, Any] = table_files(run) | {"clocks.toml": clocks_text(run.clocks).encode()}
    files |= report_files(run, run.summary)
    return files if run.state is None else files | {"state.npz": state_bytes(run.state)}


def _formed(
    tables: Tables,
    record: Record,
    model: Clocks,
    state: State | None,
    summary: dict[str, Any],
    earlier: dict[str, Any] | None = None,
) -> Run:
    _need_float64()
    if len(record.mjd) or state is None:
        scale = algorithm_of(summary["options"], model)(
            record.readings, record.dt, state=state, breaks=gap_breaks(record.readings, summary)
        )
        tables, state = appended(tables, record, scale), scale.state
    summary = plain_data(summary | figures_of(tables, model, summary, earlier) | {"advice": []})
    columns = {field.name: getattr(tables, field.name) for field in dataclasses.fields(Tables)}
    return Run(**columns, clocks=model, summary=summary, state=state)


def _need_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise ValueError(f"Measured clocks need float64. Turn it on with {FLOAT64}.")


def _grown(model: Clocks, record: Record, clocks: Model | None) -> Clocks:
    if not (new := record.names[len(model) :]):
        return model
    given = None if clocks is None else model_of(clocks, new)
    return tsjax.fitting.with_newcomers(model, record.readings, record.dt, record.names, given)
