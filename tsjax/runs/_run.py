"""A time scale of measured clocks, with all that it needs to go on."""

import dataclasses
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

# Every subject takes a run, so its methods reach them through the folder, which loads them late.
from tsjax import runs
from tsjax._base.checks import FLOAT64, instance, static_duration
from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax._base.xarray import dataset
from tsjax.clocks import FAULTS, Clocks, is_standard
from tsjax.engine import SETTLE, AbstractAlgorithm, State
from tsjax.io import EventRow, LedgerEntry, Origin, Provenance, Record, describe_extent
from tsjax.runs._ledger import (
    ROUNDING,
    find_epoch,
    find_epoch_after,
    join_withdrawn,
    list_events,
    select_entries,
)
from tsjax.runs._options import CHANGEABLE, FitOptions, ScaleOptions, list_globs
from tsjax.runs._own import DatedInputs, Inputs
from tsjax.runs._parts import Assessment, Measurement, News, Stage
from tsjax.runs._verdict import Status, add_age

# A model, or its file.
Model: TypeAlias = Clocks | str | os.PathLike
# These options are of one command, and not of the run.
_ONCE = "clocks", "refit", "revise", "back_to", "declare", "inputs", "trust_dates"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """A time scale with its dates, its model and its summary. `run_scale` and `load_run` give one.

    Attributes:
        names: of the clocks.
        dt: the sampling interval, in seconds.
        mjd: the date of each epoch.
        readings: clock − reference, in seconds.
        phase: scale − reference, in seconds.
        offsets: clock − scale, in seconds, with NaN where a reading is missing.
        weights: of each clock at each epoch.
        clocks: the model that the scale is formed with.
        state: where the algorithm stopped; `None` for one that looks ahead.
        ledger: all that has happened, detected or declared, in order.
        events: the rows of events.csv, each with `mjd`, `clock`, `event` and `size`.
        summary: what summary.json holds.
    """

    names: tuple[str, ...]
    dt: float
    mjd: Float[np.ndarray, " epochs"]
    readings: Float[np.ndarray, "epochs clocks"]
    phase: Float[np.ndarray, " epochs"]
    offsets: Float[np.ndarray, "epochs clocks"]
    weights: Float[np.ndarray, "epochs clocks"]
    clocks: Clocks
    state: State | None = None

    options: ScaleOptions
    # The files and the options of each command that has started or changed it.
    provenance: Provenance
    measurement: Measurement
    # For a user's algorithm, a row for each epoch.
    inputs: Inputs = None
    # Each model that it has had, and the length of the record that it was started on.
    stages: tuple[Stage, ...]
    first_epochs: int
    # The ledger in its two parts. Only the first acts.
    in_force: list[LedgerEntry]
    withdrawn: Sequence[LedgerEntry] = ()
    news: News = dataclasses.field(default_factory=News)
    assessment: Assessment = dataclasses.field(default_factory=Assessment)
    # That it, or an earlier part of it, was loaded from.
    folder: Path | None = None

    def __repr__(self) -> str:
        extent = describe_extent(self.names, self.mjd, self.dt)
        return f"<Run of {self.options.algorithm} on {extent}, {len(self.events):,} events>"

    @cached_property
    def ledger(self) -> list[LedgerEntry]:
        return join_withdrawn(self.in_force, list(self.withdrawn))

    @cached_property
    def events(self) -> list[EventRow]:
        return list_events(self.in_force, self.record)

    @cached_property
    def summary(self) -> dict[str, Any]:
        return runs.summarise(self)

    @property
    def epochs(self) -> int:
        return len(self.mjd)

    @property
    def stage(self) -> Stage:
        return self.stages[-1]

    @property
    def record(self) -> Record:
        return Record(self.mjd, self.names, self.readings, self.dt)

    @property
    def against_scale(self) -> Record:
        # The offsets break at declared jumps, and at each gap in summed frequencies or in the
        # readings of a standard.
        read = np.isfinite(self.offsets) & is_standard(self.clocks)[: len(self.names)]
        restarts = np.argwhere(read[1:] & ~read[:-1]).tolist()
        jumps = [(float(self.mjd[k + 1]), self.names[i]) for k, i in restarts]
        return Record(
            mjd=self.mjd,
            names=self.names,
            readings=self.offsets,
            dt=self.dt,
            reference="the scale",
            integrated=self.measurement.integrated,
            discontinuities=(*self.measurement.discontinuities, *jumps),
        )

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
        request = runs.Request(
            inputs=DatedInputs.check(record, inputs),
            clocks=clocks,
            refit=refit,
            fit=FitOptions.from_keywords(**fitting),
            revise=revise,
            trust_dates=trust_dates,
            settings={"max_weight": max_weight, "threshold": threshold},
            standard=list_globs("standard", standard) or (),
        )
        return runs.extend_run(self, record, request)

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
        return runs.declare(self, clock, kind, mjd, until=until, size=size, note=note)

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
        return runs.withdraw(self, clock, kind, mjd, note=note)

    def until(self, mjd: float) -> "Run":
        """The run as it was after its last epoch at or before `mjd`, ready to go on from there.

        Raises:
            InputError: the date is before the run, or the folder did not keep its readings.
        """
        return runs.cut_run(self, mjd)

    def status(self, *, max_age: float | None = None) -> Status:
        """How each clock stands now, with the alarms.

        Args:
            max_age: raise an alarm too if the last reading is older than so many seconds.
        """
        found = runs.find_status(self)
        return found if max_age is None else add_age(found, static_duration("max_age", max_age))

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the results folder, whole or not at all.

        It may hold this run, or an earlier part of it. Another is replaced only with `overwrite`.
        If this run has gone back with `until`, what the folder held is kept in its `dropped`.

        Raises:
            InputError: the folder holds another run, or other files of these names.
        """
        runs.save_run(self, Path(folder), overwrite)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the series, by `mjd` and `clock`."""
        both, seconds = ("mjd", "clock"), {"units": "s"}
        variables = {
            "phase": ("mjd", self.phase, seconds),
            "offsets": (both, self.offsets, seconds),
            "weights": (both, self.weights),
            "readings": (both, self.readings, seconds),
        }
        reference = self.measurement.reference or ""
        about = {"dt": self.dt, "algorithm": self.options.algorithm, "reference": reference}
        return dataset(variables, {"mjd": self.mjd, "clock": list(self.names)}, about)


def find_settings(run: Run, mjd: float) -> dict[str, Any]:
    """Those that can change: as the run started, or as its ledger has them by this date."""
    first = run.provenance.first_options
    settings = {name: first.get(name, getattr(ScaleOptions, name)) for name in CHANGEABLE}
    changes = (e for e in run.in_force if e.kind in CHANGEABLE and e.onset <= mjd + ROUNDING)
    return settings | {entry.kind: entry.size for entry in changes}


def build_algorithm(run: Run) -> AbstractAlgorithm:
    """For the next epoch."""
    # Half a step more, since dates may be off their grid.
    then = run.mjd[-1] + 1.5 * run.dt / DAY if run.epochs else -np.inf
    return dataclasses.replace(run.options, **find_settings(run, then)).build(run.clocks)


def mask_unwatched(run: Run) -> Bool[np.ndarray, "epochs clocks"]:
    """Where the guard did not test a clock. A scale that heeds it gave no weight there."""
    unwatched = run.weights == 0
    # A folder that is read without its own algorithm cannot say.
    if (run.options.is_own and run.options.module is None) or build_algorithm(run).heeds_guard:
        return unwatched
    for i, fault in select_entries(run.in_force, run.names, *FAULTS):
        if fault.origin == "detected":
            # The probation after a step of rate may begin again once.
            after = 2 * SETTLE if fault.kind == "frequency_step" else 1
            end = find_epoch_after(run.mjd, fault.until or fault.known) + after
            unwatched[find_epoch(run.mjd, fault.onset) : end, i] = True
    return unwatched


def log_command(run: Run, command: Origin) -> Run:
    """With one more command in its history, and with those of its options that last."""
    earlier = run.provenance
    new = tuple(file for file in command.inputs if not earlier.has_input(file))
    lasting = {name: value for name, value in command.options.items() if name not in _ONCE}
    provenance = Provenance(
        command="scale",
        inputs=earlier.inputs + new,
        options={**earlier.options, **lasting},
        history=(*earlier.steps, command),
    )
    return dataclasses.replace(
        run, provenance=provenance, options=run.options.update(provenance.options)
    )


def need_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(f"Measured clocks need float64. Turn it on with {FLOAT64}.")


def need_module(run: Run) -> None:
    if run.options.is_own and run.options.module is None:
        raise InputError(
            f"The run is of your {run.options.algorithm}, and needs its code to go on or to be "
            "saved. Give it to `load_run`, or to the command as --algorithm module:factory."
        )


def join_readings(run: Run, later: Record) -> Record:
    """The run's own, and then those of `later`, whose new clocks stand last."""
    readings = np.vstack([widen(run.readings, len(later.names), np.nan), later.readings])
    return Record(np.append(run.mjd, later.mjd), later.names, readings, run.dt)


def take_part(record: Record, rows: slice, names: tuple[str, ...]) -> Record:
    readings = record.readings[rows][:, [record.names.index(name) for name in names]]
    return Record(record.mjd[rows], names, readings, record.dt)


def widen(table: Any, columns: int, fill: float) -> Shaped[np.ndarray, "epochs columns"]:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=fill)
