"""What an older release has stored, as this release would have stored it.

| release | summary.json | state.npz | what its folder lacks |
|---|---|---|---|
| 0.1.0 | 1 | 1 | Its readings, and all that follows. |
| 0.2.0 | 1 | 2 | Its earlier models, since it fitted again only on demand. |
| 0.3.0 | 1 | 3 | A ledger and checksums. |
| 0.4.0 | 1 | 4 | The measured sizes of its steps. |
"""

import collections
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import cast, divide, inverse_weights
from tsjax._base.checks import constant
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled
from tsjax.algorithms import JonesTryon
from tsjax.clocks import RATE, Clocks, per_step
from tsjax.engine import AbstractAlgorithm, Memory, Others, build_system, empty_memory, with_level
from tsjax.io import (
    STATE_FORMAT,
    Archive,
    EventRow,
    LedgerEntry,
    Record,
    checksum,
    encode_series,
    format_clocks,
    name_arrays,
    parse_clocks,
    read_rows,
    rename_part,
)
from tsjax.runs import _files as files
from tsjax.runs._ledger import Ledger, add_entries, add_file_jumps, fill_sizes
from tsjax.runs._parts import OwnStability, Stage
from tsjax.runs._run import Run
from tsjax.runs._steps import measure_steps

# What a summary of format 1 may lack.
_UNSAID: dict[str, Any] = {
    **dict.fromkeys(
        ("files", "reference_changes", "removed", "discontinuities", "leap_seconds"), ()
    ),
    **dict.fromkeys(("given", "held_back", "noted", "advice"), ()),
    **dict.fromkeys(("time_system", "earlier_epochs", "own_stability", "against_reference")),
    "integrated": False,
    "rates_removed": {},
    "sha256": {},
}
# Up to format 4, the arrays of a state were named by their places in the code.
_PLACES = {
    "readings": "last.readings",
    "phase": "last.phase",
    "gain": "last.gain",
    "unit": "units.phase",
    "dt": "units.time",
    "carry.0": "driver",
    "carry.0.availability": "gaps",
    "carry.0.rejections": "jumps",
    "carry.0.memory": "memory",
    "carry.0.memory.track": "memory.filter",
    "carry.1": "algorithm",
    "holding": "standard",
    "holding.filtering": "standard",
    "holding.filtering.track": "standard.filter",
    "holding.filtering.rejections": "standard.jumps",
    # These are of format 1.
    "carry.0.roster": "gaps",
    "carry.0.roster.habit": "gaps.usual_gap",
    "carry.0.suspects": "jumps",
    "carry.0.suspects.strikes": "jumps.number",
    "carry.0.slip": "driver.lag",
}
# Files disagree beyond this share of their largest value.
_ROUNDING = 1e-12


def read_older_run(folder: Path, stored: Mapping[str, Any]) -> Run:
    """As `read_run` gives it. `finish_older_run` follows, once it has its algorithm."""
    summary = _complete_summary(stored)
    files.check_files(folder, summary)
    has_ledger = files.LEDGER in summary["files"]
    if has_ledger:
        files.check_model_is_whole(folder, files.read_stages(folder)[-1].text)
    elif (text := (folder / files.MODEL).read_bytes()).startswith(b"format = ") and text[
        -1:
    ] != b"\n":
        # The folder does not say what was written, but tsjax has always ended its lines.
        files.refuse_cut_model(folder)
    model = files.read_edited_model(folder, summary)
    tables = files.read_tables(folder, summary, model.names)
    if files.READINGS in summary["files"]:
        readings = files.read_table(folder, files.READINGS, model.names, tables.mjd)
    else:
        readings = tables.offsets + tables.phase[:, None]
        summary["rebuilt_until"] = float(tables.mjd[-1])
    if not summary.get("first_epochs"):
        summary |= {"first_epochs": 1, "given": model.names}

    if has_ledger:
        ledger, stages = files.read_ledger(folder), files.read_stages(folder)
    else:
        events = _read_events(folder, summary)
        jumps = tuple(map(tuple, summary["discontinuities"]))
        record = Record(tables.mjd, model.names, readings, summary["dt"], discontinuities=jumps)
        try:
            has_past = files.STAGES in summary["files"]
            past = json.loads((folder / files.STAGES).read_bytes()) if has_past else {}
            ledger = _rebuild_ledger(record, tables.offsets, events, past)
            stages = _rebuild_stages(model, summary, past)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{folder / files.STAGES} was changed, so the run cannot go on."
            ) from None
    # The summary is the one to say how the last model was fitted.
    last = stages[-1]._replace(
        fitted_epochs=summary["fitted_epochs"],
        given=tuple(summary["given"]),
        notes=tuple(summary["notes"]),
    )
    return files.build_run(folder, summary, tables, readings, model, (*stages[:-1], last), ledger)


def finish_older_run(folder: Path, stored: Mapping[str, Any], run: Run) -> Run:
    """Its steps had a phase or a rate, and only the guard found any. So they are measured now."""
    if "sha256" not in stored:
        _check_agreement(folder, run)
    if run.measurement.integrated and run.measurement.rebuilt_until and run.state is not None:
        # The next sums of frequencies join the last true readings, which the state has.
        last = np.where(np.isnan(run.readings[-1]), np.nan, np.asarray(run.state._readings))
        run = replace(run, readings=np.vstack([run.readings[:-1], last]))
    sized = replace(run, in_force=[fill_sizes(entry, run.dt) for entry in run.in_force])
    return replace(run, in_force=measure_steps(sized))


def _complete_summary(stored: Mapping[str, Any]) -> dict[str, Any]:
    # A folder that does not say was fitted on no more than it holds, or given its model.
    at_most = None if "clocks" in stored["options"] else stored["epochs"]
    summary = {**_UNSAID, "fitted_epochs": at_most, **stored}
    if own := summary["own_stability"]:
        summary["own_stability"] = {name: own.get(name) for name in OwnStability._fields}
    return summary


def _read_events(folder: Path, summary: Mapping[str, Any]) -> list[EventRow]:
    files.check_last_line(folder, files.EVENTS)
    try:
        rows = read_rows(folder / files.EVENTS)[1:]
        events = [
            EventRow(float(t), name, kind, float(size or "nan")) for t, name, kind, size in rows
        ]
    except ValueError as error:
        files.refuse(folder, f"{files.EVENTS} is damaged ({error})")
    if collections.Counter(event.event for event in events) != dict(summary["events"]):
        files.refuse(folder, f"{files.EVENTS} has other events than summary.json counts")
    return events


def _rebuild_ledger(
    record: Record, offsets: Float[np.ndarray, "epochs clocks"], events: list[EventRow], past: Any
) -> Ledger:
    """From events.csv, with what past.json says of when and how surely each event was found."""
    details: dict[tuple, dict] = {}
    for more in (*past.get("late", ()), *past.get("steps", ())):
        details.setdefault((more["mjd"], more["clock"], more["event"]), {}).update(more)
    entries = []
    for mjd, clock, kind, size in events:
        more = details.get((mjd, clock, kind), {})
        known = float(record.mjd[more["decided"]]) if "decided" in more else mjd
        entry = LedgerEntry(clock, kind, mjd, known, None if np.isnan(size) else size)
        entries.append(entry._replace(error=more.get("error"), blame=more.get("blame")))
    # A reading that has no offset was taken for frozen.
    stuck = np.isfinite(record.readings) & np.isnan(offsets)
    edges = np.argwhere(np.diff(stuck, axis=0, prepend=False, append=False).T)
    for (i, first), (_, after) in zip(edges[::2], edges[1::2], strict=True):
        onset, until = record.mjd[[first, after - 1]].tolist()
        entries.append(LedgerEntry(record.names[i], "frozen", onset, onset, until=until))
    return add_file_jumps(add_entries([], entries), record)


def _rebuild_stages(model: Clocks, summary: Mapping[str, Any], past: Any) -> tuple[Stage, ...]:
    """The last is the model of clocks.toml, since that is the one that the state is for."""
    given = tuple(summary["given"])
    now = Stage(
        epoch=0,
        cause="start",
        text=format_clocks(model),
        fitted_epochs=summary["fitted_epochs"],
        given=given,
        notes=tuple(summary["notes"]),
    )
    stages = [
        Stage(
            epoch=then["epoch"],
            cause="fit" if then["epoch"] else "start",
            text=then["text"],
            fitted_epochs=then["fitted_epochs"],
            given=tuple(
                n
                for n in parse_clocks(then["text"]).names
                if n in given or then["fitted_epochs"] is None
            ),
            notes=(),
        )
        for then in past.get("models", ())
    ]
    if not stages or stages[0].epoch:
        stages.insert(0, now)
    if stages[-1].text != now.text:
        stages.append(now._replace(epoch=summary["epochs"], cause="kept"))
    return tuple(stages)


def _check_agreement(folder: Path, run: Run) -> None:
    """With no checksums, the files are held against each other."""
    formed = run.offsets + run.phase[:, None]
    margin = _ROUNDING * np.nanmax(np.abs([formed, run.offsets]), initial=0)
    # Offsets hold a filter's corrections, if it makes any. Then only the spelling can tell.
    if (np.abs(run.readings - formed) > margin).any():
        ours, theirs = (
            encode_series(run.mjd, run.names, run.readings),
            (folder / files.READINGS).read_bytes(),
        )
        if checksum(files.READINGS, ours) != checksum(files.READINGS, theirs):
            files.refuse(
                folder, f"{files.READINGS} was saved by another program, and has lost digits"
            )
    if run.state is not None and abs(float(run.state._phase) - run.phase[-1]) > margin:
        files.refuse(folder, f"{files.STATE} is not of the last epoch of scale.csv")


def convert_state(archive: Archive, algorithm: AbstractAlgorithm) -> Archive:
    if archive.format == STATE_FORMAT:
        return archive
    arrays = {rename_part(name, _PLACES): array for name, array in archive.arrays.items()}
    clocks, known = algorithm.clocks, len(archive.names)
    if archive.format == 1:
        # Before NumPy 2.2, an option of `savez` was stored as an array.
        arrays.pop("allow_pickle", None)
        arrays["last.gain"] = np.zeros_like(arrays.get("last.phase", 0.0))
    if archive.format < 3 and "driver.rates" in arrays:
        _separate_drift(arrays, algorithm)
    if archive.format == 3 and "memory.drift" in arrays and len(clocks) >= known:
        _replace_memory(arrays, clocks.select(*clocks.names[:known]))
    return archive._replace(format=STATE_FORMAT, arrays=arrays)


def _separate_drift(arrays: dict[str, np.ndarray], algorithm: AbstractAlgorithm) -> None:
    """Up to format 2, the rates held what the drift had done so far. The driver takes out what
    comes on top."""
    arrays["driver.ramp"] = np.zeros_like(arrays["driver.rates"])
    mean, drift = arrays.get("algorithm.mean"), algorithm.clocks.drift
    if (
        isinstance(algorithm, JonesTryon)
        and drift is not None
        and mean is not None
        and len(mean) == 3
    ):
        # Its drift states held the model's drift too.
        in_steps = (
            np.asarray(drift)[: mean.shape[1]] * arrays["units.time"] ** 2 / arrays["units.phase"]
        )
        mean += np.outer([0, 0.5, -1], in_steps)


def _replace_memory(arrays: dict[str, np.ndarray], clocks: Clocks) -> None:
    """The guard of format 3 had another kind of memory."""
    of_guard = {n: x for n, x in arrays.items() if n.startswith(("driver.", "memory."))}
    of_guard, dt, unit = jax.tree.map(
        constant, (of_guard, arrays["units.time"], arrays["units.phase"])
    )
    try:
        memory, rate, broken = _rebuild_memory(of_guard, clocks, dt, unit)
    except KeyError:
        return
    for name in (name for name in of_guard if name.startswith("memory.")):
        del arrays[name]
    dtype = arrays["driver.ramp"].dtype
    arrays |= jax.tree.map(np.asarray, name_arrays(cast(memory, dtype), "_carry.0.memory."))
    arrays["driver.ramp"] += np.asarray(rate, dtype)
    missed, usual = arrays["gaps.missed"], arrays["gaps.usual_gap"]
    np.maximum(missed, np.asarray(broken) * (usual + 1), out=missed)


@compiled
def _rebuild_memory(
    arrays: Mapping[str, Array], clocks: Clocks, dt: Float[Array, ""], unit: Float[Array, ""]
) -> tuple[Memory, Float[Array, " clocks"], Bool[Array, " clocks"]]:
    """Format 3 kept each clock's noise level and the drift of its faults, which carry over. A clock
    on probation stood in for itself at its old rate, and its fault goes to the clock's filter.

    Also gives the rates of those faults, which the driver must take out, and the clocks whose sums
    cannot go on. Time is in steps.
    """
    model = per_step(clocks, dt, unit)
    level, variance, age = (
        arrays["memory.noise.level"],
        arrays["driver.rate_variance"],
        arrays["driver.age"],
    )
    rate, drift = _measure_unfinished_faults(arrays)
    suspects = arrays["memory.probation.length"] > 0
    others = Others(inverse_weights(level * model.wfm, (age > 0) & ~suspects))

    memory = empty_memory(model)
    track, (of_rate, of_drift) = memory.track, build_system(model, others).steps
    # A fault may be off by as much as its size, so the next readings measure it again.
    unsure = sum(x[:, None] * x for x in (of_rate * rate, of_drift * drift))
    track = track._replace(
        mean=track.mean.at[RATE].set(others.apart(suspects * arrays["memory.probation.pull"])),
        covariance=track.covariance.at[RATE, RATE].set(others.variance(variance)) + unsure,
        unknown=track.unknown * (age == 0),
    )
    noise = with_level(memory.noise, level, arrays["memory.noise.readings"])
    memory = memory._replace(
        track=track,
        noise=noise._replace(noisy=arrays["memory.noise.noisy"]),
        drift=arrays["memory.drift"],
        weights=others.weights,
    )
    return memory, rate, suspects & (arrays["driver.span"] > 0)


def _measure_unfinished_faults(arrays: Mapping[str, Array]) -> tuple[Array, Array]:
    """The rate that each has reached; and about how large a drift would have led to that."""
    names = "length", "passed", "found", "found_over", "recent", "sums"
    length, passed, found, found_over, recent, sums = (
        arrays[f"memory.probation.{name}"] for name in names
    )
    of_drift, count, total = found_over == 0, sums[0], sums[3]
    rate = jnp.where(of_drift, recent, divide(total + found * found_over, count + found_over))
    return rate, of_drift * divide(2 * rate, length / 2 + passed)
