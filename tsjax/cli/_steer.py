"""`tsjax steer`"""

from pathlib import Path
from typing import Annotated, Any

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading, duration, option
from tsjax.cli._output import deliver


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
    if sum(choice is not None for choice in (time_constant, gain, cost)) != 1:
        raise ValueError("Give one of --time-constant, --gain (twice) and --cost (three times).")
    if cost is not None and len(cost) != 3:
        raise ValueError("Give --cost three times: of phase, of frequency and of steering.")
    rule: dict[str, Any] = {"time_constant": time_constant, "max_step": max_step}
    rule |= {"max_correction": max_correction, "resolution": resolution}
    options = rule | {
        "gain": gain,
        "cost": cost,
        "delay": delay,
        "interval": interval,
        "guard": guard,
    }
    options |= {"applied": applied and str(applied), "clocks": clocks and str(clocks)}
    with progress("Steering"):
        record, inputs = reading.series(files, guard)
        summary = ts.runs.begin_summary(
            "steer", inputs + ts.io.describe_files(applied, clocks), options | reading.given()
        )
        ts.runs.claim(out, summary, overwrite)
        history = None if applied is None else ts.io.read_applied(applied, reading.options())
        free = ts.runs.free_running(record, history)
        model = ts.runs.noise_of(free, clocks)
        rule["gains"] = gain if cost is None else ts.lqg_gains(interval or record.dt, *cost)
        sections, results = ts.runs.steered(
            free, model, history, delay or 0.0, interval, guard, rule, summary
        )
    deliver(out, results, summary, overwrite)
    show(sections, summary, as_json)
