"""A time scale of measured clocks, as it is extended, saved and loaded."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import tsjax.report
from tsjax._base.checks import FLOAT64, finite, instance
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.xarray import dataset
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, State
from tsjax.io import (
    Origin,
    Record,
    clocks_text,
    describe_extent,
    load_state,
    locked,
    origin_of,
    read_clocks,
    read_summary,
    state_bytes,
    write_results,
)
from tsjax.runs import _module as own
from tsjax.runs import _operation as operation
from tsjax.runs._ambiguity import ambiguities
from tsjax.runs._assessment import assess
from tsjax.runs._continuation import (
    continue_phase,
    corrected,
    dated_as_stored,
    differences,
    later_readings,
    rename_as_stored,
    select_again,
    with_readings,
)
from tsjax.runs._operation import Scale
from tsjax.runs._options import FitOptions
from tsjax.runs._own_stability import minimax_advice
from tsjax.runs._past import FILE as PAST
from tsjax.runs._past import Past, read_past
from tsjax.runs._provenance import (
    Model,
    extension_flags,
    model_of,
    origin_with,
    resumed,
)
from tsjax.runs._refit import refit_advice
from tsjax.runs._revision import go_back, revised
from tsjax.runs._status import Status, status_of
from tsjax.runs._summary import OwnStability, Summary
from tsjax.runs._tables import Entry, Tables, read_tables, table_files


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
    _past: Past = dataclasses.field(default=Past(), kw_only=True)
    _module: AbstractAlgorithm | None = dataclasses.field(default=None, kw_only=True)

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
        revise: bool = False,
        **fitting: Any,
    ) -> "Run":
        """The longer run, with the same options. Epochs that this one covers are left out.

        A fitted model is fitted again whenever the run has grown by a quarter, with no step in the
        scale. The result is the same however the readings are divided among extensions.

        Args:
            record: later readings. The run's own `select` applies, unless the record has one.
            clocks: a model, or its file, for the clocks that are new. By default they are fitted.
            refit: fit the model again on the whole run. The scale keeps its past, and goes on
                with its phase and its frequency.
            revise: take readings that differ from the stored ones in their place, and form the
                scale again from the first of them. Without it they only give a warning.
            fitting: with `refit`, another `flicker`, `period` or `drift_free`.

        Returns:
            A new run; or this one, if the record holds nothing new.

        Raises:
            InputError: the record does not continue the run, or the algorithm looks ahead.
        """
        instance("record", record, Record)
        changes = extension_flags(clocks, refit, FitOptions.of(**fitting))
        scale = _operating(self)
        before, assessment = scale.setup, summary_of(self).assessment
        assert self.state is not None
        record = dated_as_stored(rename_as_stored(record, self.names), before.measurement)
        if "select" not in origin_of(record).options:
            patterns: Any = before.provenance.options.get("select", ())
            record = select_again(record, patterns)
        step = origin_with(record, clocks, {**changes, "revise": True} if revise else changes)
        setup = before._replace(
            provenance=resumed(before.provenance, step),
            measurement=before.measurement.followed_by(record, self.mjd, self.dt),
            earlier_epochs=len(self.mjd),
        )
        joined = continue_phase(record, self, self.state, setup)
        right = corrected(self, joined)
        repeated = all(map(before.provenance.has_input, origin_of(record).inputs))
        quiet = refit or revise or repeated or right is not None
        later = later_readings(self, self.state, joined, quiet)
        new = later.names[len(self.names) :]
        given = None if clocks is None or not new else model_of(clocks, new)
        scale = scale._replace(setup=setup)
        if right is not None and revise:
            scale = revised(scale._replace(tables=with_readings(self, record)), right, given)
            later = later_readings(scale.tables, self.state, joined, quiet)
        elif right is not None:
            _, words = differences(self, right)
            warn(f"{words} The stored ones stay. To take the new ones, give `revise=True`.")
        if refit:
            scale = operation.refit(
                scale._replace(tables=with_readings(scale.tables, record)), later
            )
        elif not len(later.mjd) and not (revise and right):
            return self
        if clocks is not None and not before.provenance.has_input(step.inputs[-1]):
            warn(f"{step.options['clocks']} is used for new clocks only.")
        scale = operation.grow(scale, later, given) if len(later.mjd) else scale
        same_model = scale.past.models == self._past.models and scale.model.names == self.names
        return assessed(scale, assessment.own_stability if same_model else None)

    def until(self, mjd: float) -> "Run":
        """The run as it was after its last epoch at or before `mjd`, ready to go on from there.

        Raises:
            InputError: the date is before the run, or the folder did not keep its readings.
        """
        date = float(finite("mjd", mjd))
        epochs = int(np.searchsorted(self.mjd, date + 1e-6 * self.dt / DAY, side="right"))
        if epochs == len(self.mjd):
            return self
        if np.isfinite(self.phase[:epochs]).sum() < 2:
            raise InputError(
                f"The run starts at MJD {self.mjd[0]:.10g}, and needs two epochs by {mjd}."
            )
        if self.readings is None:
            raise InputError("This folder does not keep its readings, so it cannot go back.")
        scale = go_back(_operating(self), epochs)
        provenance, measurement = scale.setup[:2]
        setup = scale.setup._replace(
            provenance=resumed(provenance, Origin((), {"back_to": date})),
            measurement=measurement.until(date),
            earlier_epochs=None,
        )
        return assessed(scale._replace(setup=setup), None)

    def status(self) -> Status:
        """How each clock stands now, with the alarms."""
        return status_of(_scale_of(self), summary_of(self).assessment)

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the results folder, whole or not at all.

        It may hold this run, or an earlier part of it. Another is replaced only with `overwrite`.

        Raises:
            InputError: the folder holds another run, or other files of these names.
        """
        _need_module(self)
        files = {**table_files(self), "clocks.toml": clocks_text(self.clocks).encode()}
        state = {} if self.state is None else {"state.npz": state_bytes(self.state)}
        state[PAST] = self._past.as_bytes()
        if self._module is not None:
            state[own.FILE] = own.module_bytes(self._module)
        page = tsjax.report.run_files(self, summary_of(self), self.status())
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


def load_run(folder: str | os.PathLike, algorithm: AbstractAlgorithm | None = None) -> Run:
    """The run in a results folder of `tsjax scale` or `Run.save`.

    Args:
        folder: the folder.
        algorithm: for a run of your own algorithm, one that is built alike. It gets the numbers
            that were saved. Without it, such a run can be read, but cannot go on.

    Raises:
        InputError: the folder holds no scale, or its files were changed.
    """
    with locked(folder := Path(folder)):
        stored: Any = read_summary(folder) if folder.is_dir() else None
        if stored is None:
            raise InputError(f"{folder} holds no results: it has no summary.json.")
        if (command := stored["command"]) != "scale":
            raise InputError(f"{folder} holds the results of `tsjax {command}`, not a scale.")
        need_float64()
        files = stored.pop("files", ())
        try:
            setup, assessment, _ = Summary.from_json(stored)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{folder / 'summary.json'} was changed, so it cannot go on."
            ) from None
        model, state = read_clocks(folder / "clocks.toml"), None
        kept, past = "readings.csv" in files, read_past(folder) if PAST in files else Past()
        tables = read_tables(folder, model.names, assessment.dt, assessment.epochs, kept)
        options = setup.options
        if algorithm is not None:
            module = own.read_module(
                folder, algorithm, options.algorithm, options.fingerprint or ""
            )
            options = dataclasses.replace(options, module=module)
        if (folder / "state.npz").exists() and (options.module or not options.fingerprint):
            state = load_state(folder / "state.npz", options.build(model))
    kept_back: Any = {"_past": past, "_module": options.module}
    return Run(**vars(tables), clocks=model, summary=stored, state=state, **kept_back)


def summary_of(run: Run) -> Summary:
    return Summary.from_json(run.summary)


def ambiguities_of(run: Run) -> dict[Entry, str]:
    return ambiguities(run, run._past)


def _scale_of(run: Run) -> Scale:
    tables = Tables(
        **{field.name: getattr(run, field.name) for field in dataclasses.fields(Tables)}
    )
    return Scale(
        tables, run.clocks, run.state, summary_of(run).setup._replace(module=run._module), run._past
    )


def _operating(run: Run) -> Scale:
    need_float64()
    _need_module(run)
    if run.state is None:
        raise InputError(
            "The run has no saved state. The smoother and algos look ahead and leave none: "
            "start a new run on all the files."
        )
    return _scale_of(run)


def assessed(scale: Scale, earlier: OwnStability | None, first: bool = False) -> Run:
    tables, model, state, setup, past = scale
    assessment, advice = assess(scale, earlier), refit_advice(setup, len(tables.mjd))
    if first and state is not None and setup.options.algorithm != "minimax":
        advice += minimax_advice(assessment.own_stability, model, tables.dt)
    summary = Summary(setup, assessment, tuple(advice)).as_json()
    return Run(
        **vars(tables), clocks=model, summary=summary, state=state, _past=past, _module=setup.module
    )


def _need_module(run: Run) -> None:
    if own.is_own(name := run.summary["options"]["algorithm"]) and run._module is None:
        raise InputError(
            f"The run is of your {name}, and needs its code to go on or to be saved. "
            "In Python, call load_run(folder, algorithm=module)."
        )


def need_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(f"Measured clocks need float64. Turn it on with {FLOAT64}.")
