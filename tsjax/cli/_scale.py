"""`tsjax scale`"""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import tsjax as ts
from tsjax.cli import _algorithms as algorithms
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, say, show
from tsjax.cli._options import Reading, duration, option
from tsjax.cli._output import begin_summary, claim, deliver, read_summary, settings
from tsjax.cli._scale_report import describe
from tsjax.io._clocks_toml import clocks_text
from tsjax.io._results import Results
from tsjax.io._state import state_bytes
from tsjax.plot._report import report
from tsjax.tuning._fit import with_newcomers

_DEFAULTS = {"algorithm": "one-state", "guard": True, "threshold": 5.0}


@shared.reads_files
def scale(
    files: shared.Files,
    out: Annotated[Path, option("The folder for the results.", metavar="DIR")],
    reading: Reading,
    algorithm: Annotated[
        str | None, option(f"{', '.join(algorithms.REAL)}. [default: one-state]")
    ] = None,
    tv: Annotated[
        float | None,
        duration(
            "The averaging time at which one-state is steadiest. [default: the sampling interval]"
        ),
    ] = None,
    reference: Annotated[
        str | None, option("The reference clock of two-stage. [default: the steadiest]")
    ] = None,
    states: Annotated[
        int | None, option("3 lets a Jones-Tryon filter estimate drift. [default: 2]")
    ] = None,
    interval: Annotated[
        float | None, duration("How long algos keeps its weights. [default: 30d]")
    ] = None,
    clocks: Annotated[
        Path | None, option("A clocks.toml. [default: fitted to the readings]", metavar="FILE")
    ] = None,
    guard: Annotated[
        bool | None,
        option(
            "Keep outliers and steps out. [default: guard]",
            "--guard/--no-guard",
            show_default=False,
        ),
    ] = None,
    threshold: Annotated[
        float | None, option("The guard's limit, in standard deviations. [default: 5]")
    ] = None,
    max_weight: Annotated[
        float | None, option("The most weight for one clock, such as 0.3.")
    ] = None,
    resume: Annotated[
        bool, option("Extend the results in --out, with their settings.", "--resume")
    ] = False,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Form a time scale from measured clocks."""
    given = {"algorithm": algorithm, "tv": tv, "reference": reference, "states": states}
    given |= {
        "interval": interval,
        "guard": guard,
        "threshold": threshold,
        "max_weight": max_weight,
    }
    given = {name: value for name, value in given.items() if value is not None} | reading.given()
    earlier = read_summary(out) if resume and out.is_dir() else None
    if resume and earlier is None:
        warnings.warn(f"{out} holds no results to resume, so a new run starts.", stacklevel=1)
    if earlier is None:
        options = _DEFAULTS | given | ({} if clocks is None else {"clocks": str(clocks)})
        summary = begin_summary("scale", shared.describe_files(*files, clocks), options)
        _check(options)
        claim(out, summary, overwrite)
        record, model, notes = _first(files, reading, clocks)
        results, state = Results.nothing(record.dt), None
    else:
        options = _same_options(earlier, given, out)
        inputs = [f for f in shared.describe_files(*files) if not _seen(earlier, f)]
        summary = begin_summary("scale", earlier["inputs"] + inputs, options)
        model, notes = ts.read_clocks(out / "clocks.toml"), earlier["notes"]
        results = Results.read(out, model.names, earlier["dt"], earlier["epochs"])
        state = ts.load_state(out / "state.npz", _build(options, model, results.dt))
        record = _sequel(files, options, results, state, repeated=not inputs)
        if not len(record.mjd):
            say(f"{out} already holds these epochs. Nothing has changed.")
            show([], earlier, as_json)
            return
        if clocks is not None and not _seen(earlier, *shared.describe_files(clocks)):
            warnings.warn(f"{clocks} is used for new clocks only.", stacklevel=1)
        model = _grown(model, record, clocks)

    with progress("Forming the scale"):
        formed = _build(options, model, record.dt)(record.readings, record.dt, state=state)
        results = results.extended(record, formed)
    references = [] if earlier is None else [earlier["reference"]]
    summary["reference"] = _joined(*references, record.reference)
    with progress("Measuring its stability"):
        summary["notes"] = notes
        printed, sections, figure = describe(results, model, summary)
        written = results.files() | {
            "clocks.toml": clocks_text(model).encode(),
            "scale.png": figure,
        }
        written["report.html"] = report("Time scale", [*sections, settings(summary)])
    if formed.state is not None:
        written["state.npz"] = state_bytes(formed.state)
    deliver(out, written, summary, overwrite)
    show(printed, summary, as_json)


def _check(options: dict[str, Any]) -> None:
    if options["algorithm"] == algorithms.IDEALISED:
        raise ValueError("The idealised form needs ideal time, which only `tsjax study` has.")
    algorithms.check(options["algorithm"], **{k: options.get(k) for k in algorithms.SETTINGS})
    if "max_weight" in options and not options["guard"]:
        raise ValueError("--max-weight is part of the guard, so it cannot go with --no-guard.")
    ts.Guard(options["threshold"], options.get("max_weight"))


def _build(options: dict[str, Any], model: ts.Clocks, dt: float) -> ts.AbstractAlgorithm:
    name = options["algorithm"]
    guard = ts.Guard(options["threshold"], options.get("max_weight")) if options["guard"] else None
    if name == "two-stage":
        # The summary keeps the choice, so that a resumed run stays with it.
        options.setdefault("reference", model.names[int(np.argmin(model.allan_variance(dt)))])
    return algorithms.build(name, model, guard, **{k: options.get(k) for k in algorithms.SETTINGS})


def _first(
    files: list[Path], reading: Reading, clocks: Path | None
) -> tuple[ts.Record, ts.Clocks, list[str]]:
    with progress("Reading"):
        record = reading.read(files)
    if len(record.names) < 2:
        raise ValueError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if np.isnan(record.dt):
        raise ValueError("The files hold a single epoch. Give the sampling interval with --dt.")
    if clocks is not None:
        return record, ts.read_clocks(clocks).select(*record.names), []
    with progress(f"Fitting {len(record.names)} clocks"):
        fitted = ts.fit(record.readings, record.dt, names=record.names)
    for note in fitted.notes:
        warnings.warn(note, stacklevel=1)
    return record, fitted.clocks, list(fitted.notes)


def _same_options(earlier: dict[str, Any], given: dict[str, Any], out: Path) -> dict[str, Any]:
    if earlier["command"] != "scale":
        raise ValueError(f"{out} holds the results of `tsjax {earlier['command']}`, not a scale.")
    options = earlier["options"]
    if not (out / "state.npz").exists():
        raise ValueError(
            f"{out} has no saved state. The smoother and algos look ahead and leave none: "
            "run them on all the files, with --overwrite."
        )
    # How a file is read may change from one file to the next. How the scale is formed may not.
    for name in given.keys() - {field.name for field in dataclasses.fields(Reading)}:
        if given[name] != options.get(name):
            raise ValueError(
                f"The run in {out} has --{name.replace('_', '-')} {options.get(name, 'unset')}, "
                f"not {given[name]}. Leave the option out to resume it."
            )
    return options | given


def _seen(earlier: dict[str, Any], file: dict[str, str]) -> bool:
    return any(file["sha256"] == other["sha256"] != "" for other in earlier["inputs"])


def _sequel(
    files: list[Path], options: dict[str, Any], results: Results, state: ts.State, repeated: bool
) -> ts.Record:
    reading = Reading(
        **{f.name: options[f.name] for f in dataclasses.fields(Reading) if f.name in options}
    )
    whole = reading.read(files, lenient=True)
    record, covered = results.sequel(whole)
    if whole.integrated and len(record.mjd):
        return _carried_on(whole, record, results, state)
    if covered and not repeated:
        if not len(record.mjd) and whole.mjd[0] == 0:
            raise ValueError("The new readings have no dates, so nothing says where they go on.")
        warnings.warn(
            f"{covered} epochs are not after the results, and are left out.", stacklevel=1
        )
    return record


def _carried_on(
    whole: ts.Record, record: ts.Record, results: Results, state: ts.State
) -> ts.Record:
    """Phase that was summed from frequencies starts at zero, and must join the earlier phase."""
    at_end = np.flatnonzero(np.abs(whole.mjd - results.mjd[-1]) * ts.DAY < results.dt / 8)
    readings = record.readings.copy()
    for i, name in enumerate(results.names):
        if name in whole.names:
            start = whole.readings[at_end, whole.names.index(name)]
            if np.isfinite(start).any() and np.isfinite(results.offsets[-1, i]):
                readings[:, i] += float(state._readings[i]) - start[0]
            elif not len(at_end):
                raise ValueError(
                    "Frequency data cannot go on after a gap, across which phase is unknown."
                )
    return dataclasses.replace(record, readings=readings)


def _grown(model: ts.Clocks, record: ts.Record, clocks: Path | None) -> ts.Clocks:
    new = record.names[len(model) :]
    if not new:
        return model
    say(f"New clocks: {', '.join(new)}.")
    with progress("Fitting the new clocks"):
        given = None if clocks is None else ts.read_clocks(clocks).select(*new)
        return with_newcomers(model, record.readings, record.dt, record.names, given)


def _joined(*references: str | None) -> str | None:
    parts = [part for reference in references for part in (reference or "").split(", then ")]
    return ", then ".join(dict.fromkeys(parts)) if all(parts) else None
