"""A time scale of measured clocks, as it is extended, saved and loaded."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import tsjax.report
from tsjax._base.checks import FLOAT64, finite, instance, static_duration
from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax._base.xarray import dataset
from tsjax.algorithms import Network
from tsjax.clocks import Clocks
from tsjax.engine import State
from tsjax.io import (
    LedgerEntry,
    Origin,
    Record,
    clocks_text,
    describe_extent,
    locked,
    read_summary,
    write_results,
)
from tsjax.runs import _module as own
from tsjax.runs._assessment import assess, warn_of_new_idlers
from tsjax.runs._declarations import declaration, first_change, withdrawal
from tsjax.runs._extension import Request, extended
from tsjax.runs._folder import checksums, files_of, keep_dropped, read_scale
from tsjax.runs._inputs import Dated, Inputs, rows_of
from tsjax.runs._ledger import entered, epoch_at, events_of, in_force, with_withdrawn
from tsjax.runs._models import Stage
from tsjax.runs._options import FitOptions, as_globs
from tsjax.runs._own_stability import minimax_advice
from tsjax.runs._provenance import Model, resumed
from tsjax.runs._refit import refit_advice
from tsjax.runs._revision import formed_again, go_back
from tsjax.runs._scale import Scale, adopt, stage_of
from tsjax.runs._shares import shares_of
from tsjax.runs._sound import steadiest_at
from tsjax.runs._status import list_notes, status_of
from tsjax.runs._steps import measure_steps
from tsjax.runs._summary import Summary
from tsjax.runs._tables import Tables, record_of
from tsjax.runs._verdict import Status, status_json, with_age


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
        ledger: all that has happened, detected or declared, in order. `events` is made from it.
    """

    clocks: Clocks
    summary: dict[str, Any]
    state: State | None
    ledger: list[LedgerEntry] = dataclasses.field(default_factory=list, kw_only=True)
    _stages: tuple[Stage, ...] = dataclasses.field(default=(), kw_only=True)
    _module: own.Own | None = dataclasses.field(default=None, kw_only=True)
    _network: Network | None = dataclasses.field(default=None, kw_only=True)
    _inputs: Inputs = dataclasses.field(default=None, kw_only=True)
    # That it, or an earlier part of it, was loaded from.
    _folder: Path | None = dataclasses.field(default=None, kw_only=True)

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
        max_weight: float | None = None,
        threshold: float | None = None,
        inputs: Any = None,
        trust_dates: bool = False,
        standard: Sequence[str] | None = None,
        **fitting: Any,
    ) -> "Run":
        """The longer run, with the same options.

        A fitted model is fitted again at least every 60 days or 32 epochs, with no step in the
        scale. Readings that come late fill their gaps, and the scale is formed again from the
        first. So the result is the same however the readings are divided among extensions.

        Args:
            record: later readings. The run's own `select` applies, unless the record has one.
            clocks: a model, or its file, for the clocks that are new. By default they are fitted.
            refit: fit the model again now. The scale keeps its past, its phase and its frequency.
            revise: take readings that contradict the stored ones in their place, and form the
                scale again from the first of them. Without it they are refused.
            max_weight, threshold: another setting of the guard, from the next epoch on.
            inputs: as in `run_scale`, for a run that was started with some.
            trust_dates: take last rows whose date seems mistyped. Without it they are held back,
                with a warning and an alarm.
            standard: more names or globs of frequency standards, from the next epoch on.
            fitting: with `refit`, another `flicker`, `period` or `drift_free`.

        Returns:
            A new run; or this one, if the record holds nothing new.

        Raises:
            InputError: the record does not continue the run, no clock could give its readings,
                or the algorithm looks ahead.
        """
        instance("record", record, Record)
        settings = {"max_weight": max_weight, "threshold": threshold}
        dated = Dated.of(record, inputs)
        fit = FitOptions.of(**fitting)
        request = Request(
            clocks, refit, revise, settings, fit, dated, trust_dates, as_globs(standard)
        )
        if (scale := extended(_operating(self), record, request)) is None:
            return self
        if scale.now > len(self.mjd):
            scale = scale._replace(setup=scale.setup._replace(noted=list_notes(self.status())))
        return assessed(scale, self)

    def declare(
        self,
        clock: str,
        kind: str,
        mjd: float | str,
        *,
        until: float | str | None = None,
        size: float | str | None = None,
        note: str = "",
    ) -> "Run":
        """The run with something that its operator knows.

        A date in the past forms the run again from there, and one in the future waits. Declaring
        the same kind for the same clock and date again takes the place of the first.

        Args:
            clock: its name.
            kind: `"standby"`: the clock is read, with no weight and no alarm. `"retired"`: the same
                for good. `"phase_step"` or `"frequency_step"`: it is stepped or retuned.
                `"dismissed"`: the fault that was detected at that date is false.
            mjd: when it begins; an MJD, or a date as in `read`.
            until: when a standby ends. By default it does not.
            size: of a step, as the clock's readings show it, in seconds or in fractional frequency.
                Without it the step is measured, and the clock has no weight meanwhile.
            note: for the ledger.

        Returns:
            A new run.

        Raises:
            InputError: there is no such clock or fault, or the arguments do not go together.
        """
        scale, ledger = _operating(self), in_force(self.ledger)
        entry = declaration(self, ledger, clock, kind, mjd, until, size, note)
        said: Any = {"clock": clock, "kind": kind, "at": entry.onset, "note": entry.note or None}
        said |= {} if kind == "dismissed" else {"until": entry.until, "size": entry.size}
        scale = scale._replace(ledger=entered(scale.ledger, [entry]))
        return _retold(self, scale, {"declare": said}, first_change(entry, ledger, self.mjd))

    def withdraw(self, clock: str, kind: str, mjd: float | str, *, note: str = "") -> "Run":
        """The run as if a declaration had never been made. The ledger keeps it, and its withdrawal.

        Args:
            clock, kind, mjd: as they were declared.
            note: for the ledger.

        Returns:
            A new run.

        Raises:
            InputError: there is no such declaration.
        """
        scale = _operating(self)
        entry = withdrawal(self, scale.ledger, clock, kind, mjd, note)
        said = {"clock": clock, "kind": kind, "at": entry.onset, "note": entry.note or None}
        scale = scale._replace(ledger=in_force([*scale.ledger, entry]))
        since = epoch_at(self.mjd, entry.onset)
        run = _retold(self, scale, {"declare": said | {"withdraw": True}}, since)
        return dataclasses.replace(run, ledger=with_withdrawn(run.ledger, [*self.ledger, entry]))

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
        _need_readings(self)
        scale = go_back(_operating(self), epochs)
        provenance, measurement = scale.setup[:2]
        setup = scale.setup._replace(
            provenance=resumed(provenance, Origin((), {"back_to": date})),
            measurement=measurement.until(date),
            earlier_epochs=None,
            held_back=(),
        )
        return assessed(scale._replace(setup=setup), self)

    def status(self, *, max_age: float | None = None) -> Status:
        """How each clock stands now, with the alarms.

        Args:
            max_age: raise an alarm too if the last reading is older than so many seconds.
        """
        found = status_of(_scale_of(self), summary_of(self).assessment)
        return found if max_age is None else with_age(found, static_duration("max_age", max_age))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the results folder, whole or not at all.

        It may hold this run, or an earlier part of it. Another is replaced only with `overwrite`.
        If this run has gone back with `until`, what the folder held is kept in its `dropped`.

        Raises:
            InputError: the folder holds another run, or other files of these names.
        """
        _need_module(self)
        files, status = files_of(_scale_of(self)._replace(ledger=self.ledger)), self.status()
        shares = shares_of(_scale_of(self), summary_of(self).assessment)
        page = tsjax.report.run_files(self, summary_of(self), status, self.ledger, shares)
        summary = {**self.summary, "sha256": checksums(files)}
        summary["status"] = status_json(status, files["clocks.toml"])
        with locked(folder := Path(folder)):
            keep_dropped(folder, summary_of(self).setup.provenance)
            write_results(folder, {**files, **page}, summary, overwrite)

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


def load_run(
    folder: str | os.PathLike, algorithm: own.Own | None = None, *, arrays: own.Arrays = "same"
) -> Run:
    """The run in a results folder of `tsjax scale` or `Run.save`.

    Args:
        folder: the folder.
        algorithm: for a run of your own algorithm: that, or its factory. Without it, such a run can
            be read, but cannot go on.
        arrays: what to do if its numbers are not those that formed the run. `"same"` refuses it.
            With `"given"` the run goes on with yours, also wherever it forms its past again. With
            `"saved"` it keeps its own, and your factory is not called again.

    Raises:
        InputError: the folder holds no scale, its files were changed, or the algorithm differs.
    """
    with locked(folder := Path(folder), to_read=True):
        stored: Any = read_summary(folder) if folder.is_dir() else None
        if stored is None:
            raise InputError(f"{folder} holds no results: it has no summary.json.")
        if (command := stored["command"]) != "scale":
            raise InputError(f"{folder} holds the results of `tsjax {command}`, not a scale.")
        need_float64()
        files, sums = stored.pop("files", ()), stored.pop("sha256", {})
        stored.pop("status", None)
        scale = read_scale(folder, stored, files, sums, algorithm, arrays)
    provenance = scale.setup.provenance
    summary = stored | scale.setup.going_on() | {"format": provenance.format}
    summary |= provenance.as_json() if arrays == "given" else {}
    return _run_of(scale, summary, folder.absolute())


def folder_of(run: Run) -> Path | None:
    return run._folder


def summary_of(run: Run) -> Summary:
    return Summary.from_json(run.summary)


def steadiest_of(run: Run, tau: float) -> np.ndarray:
    return steadiest_at(_scale_of(run), tau)


def assessed(scale: Scale, earlier: Run | None) -> Run:
    """The whole run of a `scale`, which is new, or has been made from an `earlier` run."""
    before = None if earlier is None else _scale_of(earlier)
    ledger = measure_steps(scale, before)
    tables = dataclasses.replace(scale.tables, events=events_of(ledger, scale.tables))
    scale, own = scale._replace(tables=tables, ledger=ledger), None
    if earlier is not None and scale.stages == earlier._stages:
        own = summary_of(earlier).assessment.own_stability
    assessment, advice = assess(scale, own), refit_advice(scale)
    warn_of_new_idlers(scale, before)
    is_best = scale.setup.options.algorithm in ("minimax", "learned")
    if earlier is None and scale.state is not None and not is_best:
        advice += minimax_advice(assessment.own_stability, scale.model, tables.dt)
    summary = Summary(scale.setup, assessment, tuple(advice)).as_json()
    if earlier is None:
        return _run_of(scale, summary, None)
    ledger = with_withdrawn(ledger, earlier.ledger)
    return _run_of(scale._replace(ledger=ledger), summary, earlier._folder)


def _retold(run: Run, scale: Scale, command: Any, since: int) -> Run:
    """The `run` under the ledger of `scale`, which a `command` has changed from an epoch on."""
    setup = scale.setup._replace(provenance=resumed(scale.setup.provenance, Origin((), command)))
    scale = scale._replace(setup=setup)
    if since < len(run.mjd):
        _need_readings(run)
        scale = formed_again(scale, record_of(scale.tables), since, None)
        scale = scale._replace(setup=scale.setup._replace(earlier_epochs=setup.earlier_epochs))
    return assessed(scale, run)


def _run_of(scale: Scale, summary: dict[str, Any], folder: Path | None) -> Run:
    tables, model, state, setup, ledger, stages = scale
    rest: Any = {"ledger": ledger, "_stages": stages, "_module": setup.module, "_folder": folder}
    rest |= {"_network": setup.network, "_inputs": rows_of(setup.inputs, slice(scale.now))}
    return Run(**vars(tables), clocks=model, summary=summary, state=state, **rest)


def _scale_of(run: Run) -> Scale:
    tables = Tables(*(getattr(run, field.name) for field in dataclasses.fields(Tables)))
    setup = summary_of(run).setup._replace(
        module=run._module, network=run._network, inputs=run._inputs
    )
    stages = run._stages or (stage_of(run.clocks, 0, "start", setup),)
    return Scale(tables, run.clocks, run.state, setup, in_force(run.ledger), stages)


def _operating(run: Run) -> Scale:
    """Ready to go on. A model that was edited takes over now."""
    need_float64()
    _need_module(run)
    if run.state is None:
        raise InputError(
            "The run has no saved state. The smoother and algos look ahead and leave none: "
            "start a new run on all the files."
        )
    scale = _scale_of(run)
    # What is measured afterwards must not act on the scale, or that would depend on the days.
    scale = scale._replace(ledger=[entry for entry in scale.ledger if entry.origin != "measured"])
    if clocks_text(run.clocks) == scale.stages[-1].text:
        return scale
    edit = stage_of(run.clocks, scale.now, "edit", scale.setup)
    return adopt(scale._replace(model=scale.stages[-1].model), edit)


def _need_readings(run: Run) -> None:
    if run.readings is None:
        raise InputError(
            "This folder does not keep its readings, so it cannot go back. Resume it once with "
            "`refit=True` and all the earlier files."
        )


def _need_module(run: Run) -> None:
    if own.is_own(name := run.summary["options"]["algorithm"]) and run._module is None:
        raise InputError(
            f"The run is of your {name}, and needs its code to go on or to be saved. "
            "Give it to `load_run`, or to the command as --algorithm module:factory."
        )


def need_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(f"Measured clocks need float64. Turn it on with {FLOAT64}.")
