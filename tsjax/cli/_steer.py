"""`tsjax steer`"""

import warnings
from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration, option


@shared.reads_files
def steer(
    files: shared.Series,
    reading: Reading,
    time_constant: Annotated[float | None, duration("Of a critically damped loop.")] = None,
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
        float | None, duration("Between corrections. [default: the sampling interval]")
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
        bool, option("Add the correction to --log, and start that if need be.", "--append")
    ] = False,
    max_step: Annotated[float | None, option("The largest change of the correction.")] = None,
    max_correction: Annotated[float | None, option("The largest whole correction.")] = None,
    resolution: Annotated[float | None, option("Corrections are multiples of this.")] = None,
    clocks: shared.SeriesModel = None,
    guard: shared.SeriesGuard = True,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Give the correction that holds a clock to its target. It commands no hardware."""
    options = ts.jobs.SteeringOptions(
        time_constant, max_step, max_correction, resolution, gain, cost, delay, interval, guard
    )
    options.check()
    if (applied and log) or (append and not log):
        raise InputError("Give either --applied or --log. --append needs --log.")
    table = applied or (log if log and (log.exists() or not append) else None)
    flags = options._asdict() | {
        "applied": applied and str(applied),
        "clocks": clocks and str(clocks),
    }
    flags |= {"log": str(log)} if log and table else {}
    with progress("Steering"):
        warnings.filterwarnings("ignore", ts.io.UNKNOWN_PHASE)
        record, inputs = reading.series(files, guard)
        inputs += ts.io.describe_files(table, clocks)
        provenance = begin("steer", inputs, flags | reading.given(), out, overwrite)
        history = None if table is None else ts.io.read_applied(table, reading.options())
        if ts.jobs.is_results(files):
            ts.jobs.warn_if_unaligned(files[0])
        # A new log means a clock that has never been corrected.
        so_far = history or (ts.io.no_corrections(record.mjd[0]) if log else None)
        free = ts.jobs.free_running(record, so_far, logged=bool(log))
        if ts.jobs.has_dead_time(free):
            model = ts.jobs.flywheel_noise(ts.jobs.Comparisons.of(free).averaged(None), clocks)
        else:
            model = ts.jobs.noise_of(free, clocks)
        found = ts.jobs.steer_record(free, model, so_far, options, logged=bool(log))
    deliver(ts.report.present_steering(found, provenance), provenance, out, overwrite, as_json)
    if log and append:
        ts.jobs.log_correction(log, found.now, history)
