"""A time scale of measured clocks, from its first readings to its folder and on."""

import dataclasses
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

import tsjax.fitting
import tsjax.report
from tsjax._base.checks import FLOAT64, Numbers, instance
from tsjax._base.errors import InputError, warn
from tsjax._base.xarray import dataset
from tsjax.clocks import Clocks, steadiest
from tsjax.engine import State
from tsjax.io import (
    Flags,
    InputFile,
    Origin,
    Provenance,
    Record,
    clocks_text,
    describe_extent,
    describe_files,
    load_state,
    origin_of,
    read_clocks,
    read_summary,
    state_bytes,
    write_results,
)
from tsjax.runs._assessment import assess
from tsjax.runs._continuation import continue_phase, later_readings, rename_as_stored, select_again
from tsjax.runs._options import FitOptions, ScaleOptions, as_list
from tsjax.runs._own_stability import minimax_advice
from tsjax.runs._refit import fit_model, refit_advice, take_over, with_readings
from tsjax.runs._summary import Measurement, OwnStability, Setup, Summary
from tsjax.runs._tables import Tables, appended, no_tables, read_tables, table_files, widened

Model: TypeAlias = Clocks | str | os.PathLike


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

        Returns:
            A new run; or this one, if the record holds nothing new.

        Raises:
            InputError: the record does not continue the run, or the algorithm looks ahead.
        """
        instance("record", record, Record)
        changes = _extension_flags(clocks, refit, FitOptions.of(**fitting))
        if self.state is None:
            raise InputError(
                "The run has no saved state. The smoother and algos look ahead and leave none: "
                "start a new run on all the files."
            )
        before, assessment, _ = summary_of(self)
        record = rename_as_stored(record, self.names)
        if "select" not in origin_of(record).options:
            patterns: Any = before.provenance.options.get("select", ())
            record = select_again(record, patterns)
        step = _origin(record, clocks, changes)
        setup = before._replace(
            provenance=_resumed(before.provenance, step),
            measurement=before.measurement.followed_by(record, self.mjd, self.dt),
        )
        repeated = all(map(before.provenance.has_input, origin_of(record).inputs))
        joined = continue_phase(record, self, self.state, setup)
        later = later_readings(self, self.state, joined, refit or repeated)
        if refit:
            tables = with_readings(self, record)
            past = widened(tables.readings, len(later.names), np.nan)
            model, setup = fit_model(np.vstack([past, later.readings]), self.dt, later.names, setup)
            breaks = setup.measurement.own_breaks(past)
            state = take_over(tables, past, setup.options.build(model), breaks)
            return _formed(tables, later, model, state, setup)
        if not len(later.mjd):
            return self
        if clocks is not None and not before.provenance.has_input(step.inputs[-1]):
            warn(f"{step.options['clocks']} is used for new clocks only.")
        model = _grown(self.clocks, later, clocks)
        return _formed(self, later, model, self.state, setup, assessment.own_stability)

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the results folder, whole or not at all.

        It may hold this run, or an earlier part of it. Another is replaced only with `overwrite`.

        Raises:
            InputError: the folder holds another run, or other files of these names.
        """
        files = {**table_files(self), "clocks.toml": clocks_text(self.clocks).encode()}
        state = {} if self.state is None else {"state.npz": state_bytes(self.state)}
        page = tsjax.report.run_files(self, summary_of(self))
        write_results(Path(folder), {**files, **page, **state}, self.summary, overwrite)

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

    Returns:
        The run, which `Run.save` writes and `Run.extend` carries on.

    Raises:
        InputError: the options do not go together, or the record is too short to fit.
    """
    options = ScaleOptions(
        *(algorithm, guard, threshold, tv, as_list("tau", tau), reference, states, interval),
        max_weight=max_weight,
        fit=FitOptions.of(None if flicker else False, period, drift_free),
    )
    return start_run(record, clocks, options)


def first_provenance(record: Record, clocks: Model | None, options: ScaleOptions) -> Provenance:
    """What identifies the run before it is formed. Refuses what cannot be one."""
    instance("record", record, Record)
    if clocks is not None and (idle := options.fit.flags()):
        raise InputError(f"`{min(idle)}` is about the fit, and `clocks` skips that.")
    if len(record.names) < 2:
        raise InputError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if np.isnan(record.dt):
        raise InputError("The files hold a single epoch. Give the sampling interval with `dt`.")
    step = _origin(record, clocks, options.flags())
    return Provenance("scale", step.inputs, step.options, (step,))


def start_run(record: Record, clocks: Model | None, options: ScaleOptions) -> Run:
    provenance = first_provenance(record, clocks, options)
    setup = Setup(provenance, Measurement.of(record))
    if clocks is None:
        model, setup = fit_model(record.readings, record.dt, record.names, setup)
    else:
        model = _model_of(clocks, record.names)
    if options.algorithm == "two-stage" and options.reference is None:
        # The summary keeps the choice, so that a resumed run stays with it.
        chosen = {**provenance.options, "reference": steadiest(model, record.dt)}
        setup = setup._replace(provenance=provenance._replace(options=chosen))
    return _formed(no_tables(record.dt), record, model, None, setup)


def load_run(folder: str | os.PathLike) -> Run:
    """The run in a results folder of `tsjax scale` or `Run.save`.

    Raises:
        InputError: the folder holds no scale, or its files were changed.
    """
    folder = Path(folder)
    stored: Any = read_summary(folder) if folder.is_dir() else None
    if stored is None:
        raise InputError(f"{folder} holds no results: it has no summary.json.")
    if stored["command"] != "scale":
        raise InputError(f"{folder} holds the results of `tsjax {stored['command']}`, not a scale.")
    _need_float64()
    kept = "readings.csv" in stored.pop("files", ())
    try:
        setup, assessment, _ = Summary.from_json(stored)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{folder / 'summary.json'} was changed, so it cannot go on.") from None
    model, state = read_clocks(folder / "clocks.toml"), None
    tables = read_tables(folder, model.names, assessment.dt, assessment.epochs, kept)
    if (folder / "state.npz").exists():
        state = load_state(folder / "state.npz", setup.options.build(model))
    return Run(**vars(tables), clocks=model, summary=stored, state=state)


def summary_of(run: Run) -> Summary:
    return Summary.from_json(run.summary)


def _formed(
    tables: Tables,
    record: Record,
    model: Clocks,
    state: State | None,
    setup: Setup,
    earlier: OwnStability | None = None,
) -> Run:
    _need_float64()
    first = state is None
    if len(record.mjd) or first:
        breaks = setup.measurement.own_breaks(record.readings)
        scale = setup.options.build(model)(record.readings, record.dt, state=state, breaks=breaks)
        tables, state = appended(tables, record, scale), scale.state
    assessment = assess(tables, model, setup, earlier)
    advice = refit_advice(setup, len(tables.mjd))
    if first and state is not None and setup.options.algorithm != "minimax":
        advice += minimax_advice(assessment.own_stability, model, record.dt)
    summary = Summary(setup, assessment, tuple(advice)).as_json()
    columns = {field.name: getattr(tables, field.name) for field in dataclasses.fields(Tables)}
    return Run(**columns, clocks=model, summary=summary, state=state)


def _origin(record: Record, clocks: Model | None, options: Flags) -> Origin:
    """The inputs and options of one command."""
    files, reading = origin_of(record)
    if clocks is None:
        return Origin(files, {**options, **reading})
    if isinstance(clocks, Clocks):
        model = InputFile("", hashlib.sha256(clocks_text(clocks).encode()).hexdigest())
    else:
        (model,) = describe_files(clocks)
    return Origin((*files, model), {**options, **reading, "clocks": model.path or "FILE"})


def _resumed(earlier: Provenance, step: Origin) -> Provenance:
    new = tuple(file for file in step.inputs if not earlier.has_input(file))
    lasting = {k: v for k, v in step.options.items() if k not in ("clocks", "refit")}
    options = {**earlier.options, **lasting}
    return Provenance("scale", earlier.inputs + new, options, (*earlier.steps, step))


def _extension_flags(clocks: Model | None, refit: bool, fitting: FitOptions) -> Flags:
    if refit and clocks is not None:
        raise InputError("`refit=True` fits every clock, so it cannot go with `clocks`.")
    if (changes := fitting.flags()) and not refit:
        raise InputError(f"`{min(changes)}` changes the fit. Add `refit=True`.")
    return {**changes, "refit": True} if refit else {}


def _model_of(clocks: Model, names: Sequence[str]) -> Clocks:
    return (clocks if isinstance(clocks, Clocks) else read_clocks(clocks)).select(*names)


def _need_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(f"Measured clocks need float64. Turn it on with {FLOAT64}.")


def _grown(model: Clocks, record: Record, clocks: Model | None) -> Clocks:
    if not (new := record.names[len(model) :]):
        return model
    given = None if clocks is None else _model_of(clocks, new)
    return tsjax.fitting.with_newcomers(model, record.readings, record.dt, record.names, given)
