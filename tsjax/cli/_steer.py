"""`tsjax steer`"""

import warnings
from pathlib import Path
from typing import Annotated, Any

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, progress, show, store
from tsjax.cli._options import Reading, duration, option

# These stand in the summary only if they are given, so a folder of an older release stays the same.
_LATER = "max_age", "force"


@shared.reads_files
def steer(
    files: shared.Series,
    reading: Reading,
    utc: Annotated[
        list[str] | None,
        option(
            "Steer to UTC, by this Circular T or rapid UTC, or a folder of them; may be repeated. "
            "Or the word reference, for that of the run's readings.",
            metavar="FILE",
        ),
    ] = None,
    acronym: Annotated[
        str | None, option("The laboratory in those bulletins, such as PTB.")
    ] = None,
    utc_k: Annotated[
        str | None,
        option("The clock that is UTC(k). [default: the reference]", metavar="NAME"),
    ] = None,
    time_constant: Annotated[
        float | None, duration("Of a critically damped loop. [default with --utc: 5d]")
    ] = None,
    gain: Annotated[
        list[float] | None, option("Instead: g1 in 1/s, then again for g2.", metavar="NUMBER")
    ] = None,
    cost: Annotated[
        list[float] | None,
        option(
            "Instead, for LQG gains: three times, of phase, frequency and steering.",
            metavar="NUMBER",
        ),
    ] = None,
    delay: Annotated[
        float | None, duration("How late readings arrive. Now is this long after the last.")
    ] = None,
    interval: Annotated[
        float | None,
        duration("Between corrections. [default: the sampling interval; with --utc, 1d]"),
    ] = None,
    applied: Annotated[
        Path | None,
        option(
            "For readings of the steered output: times, and the correction from each.",
            metavar="FILE",
        ),
    ] = None,
    log: Annotated[
        Path | None, option("The same table, for readings of the free clock.", metavar="FILE")
    ] = None,
    append: Annotated[
        bool, option("Add the correction to that table, and start that if need be.", "--append")
    ] = False,
    max_step: Annotated[float | None, option("The largest change of the correction.")] = None,
    max_correction: Annotated[float | None, option("The largest whole correction.")] = None,
    resolution: Annotated[float | None, option("Corrections are multiples of this.")] = None,
    max_age: shared.MaxAge = None,
    force: Annotated[bool, option("Give a correction despite an alarm.", "--force")] = False,
    clocks: shared.SeriesModel = None,
    guard: shared.SeriesGuard = True,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Give the correction that holds a clock to its target. It commands no hardware."""
    limits, timing = (max_step, max_correction, resolution), (delay, interval)
    options = ts.jobs.SteeringOptions(
        time_constant, *limits, gain, cost, *timing, guard, max_age, force
    )
    of_a_run = ts.jobs.is_results(files)
    if not utc:
        options.check()
    if (utc and not of_a_run) or ((acronym or utc_k) and not utc):
        raise InputError("--utc needs a results folder. --acronym and --utc-k need --utc.")
    history = ts.jobs.History.read(log, applied, append, reading)
    table = history.path if history.rows else None
    flags = _flags(options, history, clocks)
    flags |= {"utc": utc, "acronym": acronym, "utc_k": utc_k} if utc else {}
    bulletins = [] if not utc or utc == [ts.jobs.REFERENCE] else ts.jobs.files_of(utc)
    with progress("Steering"):
        warnings.filterwarnings("ignore", ts.io.UNKNOWN_PHASE)
        if of_a_run:
            inputs = reading.of_results(files[0])
        else:
            record, inputs = reading.series(files, guard)
        inputs += ts.io.describe_files(*bulletins, table, clocks)
        provenance = begin("steer", inputs, flags | reading.given(), out, overwrite)
        if of_a_run:
            run, way = ts.load_run(files[0]), ts.jobs.Way(utc, acronym, utc_k) if utc else None
            found = ts.jobs.steer_run(run, reading, way, history, clocks, options)
        else:
            found = ts.jobs.steer_record(record, history, clocks, options)
    if append:
        history.check_due(found.free, found.now.mjd, force)
    output = ts.report.present_steering(found, provenance)
    summary = store(output, provenance, out, overwrite)
    if append:
        history.append(found.now.clock, found.now.mjd, found.now.correction)
    show(output.sections, summary, as_json)


def _flags(options: Any, history: Any, clocks: Path | None) -> dict[str, Any]:
    """For the summary. A table that is yet to be started is no input."""
    flags = {name: x for name, x in options._asdict().items() if name not in _LATER or x}
    flags |= {"applied": None, "clocks": clocks and str(clocks)}
    return flags | (
        {"log" if history.logged else "applied": str(history.path)} if history.rows else {}
    )
