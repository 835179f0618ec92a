"""`tsjax flywheel`"""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import Reading, duration, option


@shared.reads_files
def flywheel(
    files: shared.Files,
    reading: Reading,
    interval: Annotated[
        float | None, duration("Average to this first. [default: only a very long record]")
    ] = None,
    clocks: shared.SeriesModel = None,
    standard: Annotated[
        Path | None, option("A clocks.toml with the standard's own noise.", metavar="FILE")
    ] = None,
    guard: shared.SeriesGuard = True,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Give a maser's time and mean frequency against a standard that runs part of the time."""
    paths = {"standard": standard and str(standard), "clocks": clocks and str(clocks)}
    flags = {"interval": interval, "guard": guard} | paths | reading.given()
    with progress("Evaluating"):
        warnings.filterwarnings("ignore", ts.io.UNKNOWN_PHASE)
        # A standard may be down most of the time, so the usual value of a flag says nothing.
        told = dataclasses.replace(reading, frequency=True, zero_flag=reading.zero_flag or "bad")
        record = told.read(files, guarded=guard)
        inputs = ts.io.origin_of(record).inputs + ts.io.describe_files(standard, clocks)
        provenance = begin("flywheel", inputs, flags, out, overwrite)
        readings = ts.jobs.Comparisons.of(record, ts.io.period_of(reading.since, reading.until))
        noise = None if standard is None else ts.jobs.one_clock(standard, "standard")
        found = ts.jobs.evaluate(readings, interval, clocks, noise, guard)
    deliver(ts.report.present_flywheel(found, provenance), provenance, out, overwrite, as_json)
