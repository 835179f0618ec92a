"""`tsjax steer`"""

from pathlib import Path
from typing import Annotated

import tsjax as ts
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
        Path | None, option("Times, and the whole correction in force from each.", metavar="FILE")
    ] = None,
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
    flags = options._asdict() | {
        "applied": applied and str(applied),
        "clocks": clocks and str(clocks),
    }
    with progress("Steering"):
        record, inputs = reading.series(files, guard)
        inputs += ts.io.describe_files(applied, clocks)
        provenance = begin("steer", inputs, flags | reading.given(), out, overwrite)
        history = None if applied is None else ts.io.read_applied(applied, reading.options())
        free = ts.jobs.free_running(record, history)
        found = ts.jobs.steer_record(free, ts.jobs.noise_of(free, clocks), history, options)
    deliver(ts.report.present_steering(found, provenance), provenance, out, overwrite, as_json)
