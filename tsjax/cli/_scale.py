"""`tsjax scale`"""

from pathlib import Path
from typing import Annotated, Any

import tsjax as ts
from tsjax._base.errors import InputError, warn
from tsjax.algorithms import REALISABLE
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, say, show
from tsjax.cli._options import Reading, duration, option


@shared.reads_files
def scale(
    files: shared.Files,
    out: Annotated[Path, option("The folder for the results.", metavar="DIR")],
    reading: Reading,
    algorithm: Annotated[
        str | None, option(f"{', '.join(REALISABLE)}. [default: one-state]")
    ] = None,
    tv: Annotated[
        float | None,
        duration(
            "The averaging time at which one-state is steadiest. [default: the sampling interval]"
        ),
    ] = None,
    tau: Annotated[
        list[float] | None,
        duration(
            "An averaging time that matters to minimax; may be repeated. [default: 12 octaves]"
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
    flicker: shared.Flicker = None,
    period: shared.Period = None,
    no_period: shared.NoPeriod = False,
    drift_free: shared.DriftFree = None,
    resume: Annotated[
        bool, option("Extend the results in --out, with their settings.", "--resume")
    ] = False,
    refit: Annotated[
        bool, option("With --resume: fit the model again, on the whole run.", "--refit")
    ] = False,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Form a time scale from measured clocks."""
    if refit and not resume:
        raise InputError("--refit renews the model of a stored run, so it needs --resume.")
    given = {"algorithm": algorithm, "tv": tv, "tau": tau, "reference": reference, "states": states}
    given |= {
        "interval": interval,
        "guard": guard,
        "threshold": threshold,
        "max_weight": max_weight,
    }
    fitting: Any = shared.fitting(flicker, period, no_period, drift_free).flags()
    earlier = ts.load_run(out) if resume and out.is_dir() and ts.io.read_summary(out) else None
    if resume and earlier is None:
        warn(f"{out} holds no results to resume, so a new run starts.")

    with progress("Forming the scale"):
        if earlier is None:
            options = ts.runs.ScaleOptions.from_flags(
                given | fitting | {"flicker": flicker and None}
            )
            record = reading.read(files, guarded=options.guard)
            ts.io.claim(out, ts.runs.first_provenance(record, clocks, options), overwrite)
            run = ts.runs.start_run(record, clocks, options)
        else:
            stored = ts.runs.summary_of(earlier).setup.provenance.options
            ts.runs.check_same_options(stored, given if refit else given | fitting)
            record = reading.after(stored, earlier.names, files)
            run = earlier.extend(record, clocks=clocks, refit=refit, **fitting if refit else {})
    if run is earlier:
        say(f"{out} already holds these epochs. Nothing has changed.")
        show([], run.summary, as_json)
        return
    if earlier is not None and (new := run.names[len(earlier.names) :]):
        say(f"New clocks: {', '.join(new)}.")
    with progress("Writing"):
        run.save(out, overwrite=overwrite)
    say(f"Wrote the scale, summary.json and report.html to {out}.")
    summary = ts.runs.summary_of(run)
    show(ts.report.run_sections(summary), run.summary, as_json)
    for advice in summary.advice:
        say(advice)
