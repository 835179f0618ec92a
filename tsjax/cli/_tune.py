"""`tsjax tune`"""

from pathlib import Path
from typing import Annotated

import typer

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration, option


@shared.reads_files
def tune(
    tau: Annotated[list[float], duration("The averaging time that matters; may be repeated.")],
    reading: Reading,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Measurements. With none, the model is simulated every --dt, or 4h."),
    ] = None,
    clocks: Annotated[
        Path | None,
        option(
            "A clocks.toml. [default: fitted to the files, or else the paper's ensemble]",
            metavar="FILE",
        ),
    ] = None,
    algorithm: Annotated[str, option("one-state or two-stage.")] = "one-state",
    tv: Annotated[
        float | None, duration("Where the descent starts. [default: the first --tau]")
    ] = None,
    weight: Annotated[
        list[float] | None, option("The weight of each --tau, in order.", metavar="NUMBER")
    ] = None,
    kind: shared.Kind = "oadev",
    calibration: shared.Calibration = None,
    hadamard: Annotated[
        bool, option("Use --kind ohdev, for clocks that drift.", "--hadamard")
    ] = False,
    exact: Annotated[
        bool, option("Tune on the model's expected deviation, with no simulation.", "--exact")
    ] = False,
    guard: Annotated[bool, option("Keep the faults of measured clocks out.")] = True,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Find the best Tv, from a clock model or from measurements."""
    options = ts.jobs.TuningOptions(
        tau, algorithm, tv, weight, hadamard, guard, seed, exact, kind, calibration
    )
    options.check()
    if not files and (idle := reading.given().keys() - {"dt"}):
        raise InputError(f"`{min(idle)}` is about files, and none is given.")
    flags = shared.without_defaults(options, "exact", "kind", "calibration")
    flags |= {"clocks": clocks and str(clocks)} | reading.given()
    provenance = begin("tune", ts.io.describe_files(*files or (), clocks), flags, out, overwrite)
    with progress("Tuning"):
        record = reading.read(files) if files else None
        if record is None:
            model, dt = shared.model(clocks), reading.dt or min(4 * ts.HOUR, *tau)
        elif clocks is None:
            model, dt = ts.jobs.fit_record(record, ts.runs.FitOptions()).clocks, record.dt
        else:
            model, dt = ts.read_clocks(clocks).select(*record.names), record.dt
        found = ts.jobs.find_tv(model, dt, record, options)
    output = ts.report.present_tuning(found, options.start, provenance)
    deliver(output, provenance, out, overwrite, as_json)
