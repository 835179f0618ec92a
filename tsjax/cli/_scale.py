"""`tsjax scale`"""

from pathlib import Path
from typing import Annotated, Any

import typer

import tsjax as ts
from tsjax._base.errors import InputError, warn
from tsjax._base.units import format_date
from tsjax.algorithms import REALISABLE
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, say, show
from tsjax.cli._options import Reading, duration, option

_ALARMS = 6


@shared.reads_files
def scale(
    out: Annotated[Path, option("The folder for the results.", metavar="DIR")],
    reading: Reading,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Clock files of any known format. --back-to needs none."),
    ] = None,
    algorithm: Annotated[
        str | None,
        option(f"{', '.join(REALISABLE)}; or your own, as module:factory. [default: learned]"),
    ] = None,
    arrays: shared.Arrays = "same",
    network: Annotated[
        Path | None, option("For learned. [default: the one that comes with tsjax]", metavar="FILE")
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
            "An averaging time that matters to minimax; may be repeated. Without --algorithm it "
            "means one-state, with that Tv. [default: 12 octaves]"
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
        float | None,
        option("The most weight for one clock, such as 0.3. With --resume: from now on."),
    ] = None,
    memory: Annotated[
        float | None, duration("How far the guard looks for slow faults. [default: about 30d]")
    ] = None,
    no_memory: Annotated[bool, option("Test one epoch at a time.", "--no-memory")] = False,
    align: Annotated[
        str | None,
        option(
            "Start on the time and rate of the reference, or of some clocks. [default: reference]",
            metavar="reference|GLOB",
        ),
    ] = None,
    no_align: Annotated[bool, option("Start at the mean of the clocks.", "--no-align")] = False,
    standby: Annotated[
        list[str] | None,
        option(
            "Clocks that start on standby; may be repeated. [default: those named like UTC(XY)]",
            metavar="GLOB",
        ),
    ] = None,
    no_standby: Annotated[bool, option("Start no clock on standby.", "--no-standby")] = False,
    standard: shared.Standard = None,
    flicker: shared.Flicker = None,
    period: shared.Period = None,
    no_period: shared.NoPeriod = False,
    drift_free: shared.DriftFree = None,
    resume: Annotated[
        bool, option("Extend the results in --out, with their settings.", "--resume")
    ] = False,
    refit: Annotated[bool, option("With --resume: fit the model again now.", "--refit")] = False,
    revise: Annotated[
        bool, option("With --resume: take readings that contradict the stored ones.", "--revise")
    ] = False,
    trust_dates: Annotated[
        bool, option("With --resume: take rows whose date seems mistyped.", "--trust-dates")
    ] = False,
    back_to: Annotated[
        float | None,
        option("With --resume: first drop all after this date, and keep a copy.", metavar="MJD"),
    ] = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Form a time scale from measured clocks."""
    if not resume and (refit or revise or trust_dates or back_to is not None):
        raise InputError(
            "--refit, --revise, --trust-dates and --back-to need --resume, and a stored run."
        )
    if not files and (back_to is None or max_weight or threshold or standard):
        raise InputError("Give the clock files.")
    if resume and network is not None:
        raise InputError("A run keeps the network that it started with. Leave out --network.")
    own = ts.runs.import_own(algorithm)
    given = {"algorithm": None if own else algorithm, "tv": tv, "tau": tau}
    given |= {
        "reference": reference,
        "states": states,
        "interval": interval,
        "guard": guard,
        "threshold": threshold,
        "max_weight": max_weight,
    }
    given |= _unless_off("memory", memory, no_memory) | _unless_off("align", align, no_align)
    given |= _unless_off("standby", standby, no_standby)
    fitting: Any = shared.fitting(flicker, period, no_period, drift_free).flags()

    # The lock holds from loading to saving, so that two commands extend the run in turn.
    with ts.io.locked(out):
        earlier = _load(out, own, arrays) if resume else None
        with progress("Forming the scale"):
            if earlier is None:
                flags = (
                    given | fitting | {"flicker": flicker and None, "standard": standard or None}
                )
                flags["align"] = None if no_align else align or "reference"
                loaded = None if network is None else ts.load_network(network)
                options = ts.runs.ScaleOptions.from_flags(flags).with_parts(own, loaded, clocks)
                run = _start(reading, files or [], clocks, options, out, overwrite)
            else:
                stored = ts.runs.summary_of(earlier).setup.provenance.options
                ts.runs.check_same_options(stored, given if refit else given | fitting)
                run = earlier if back_to is None else earlier.until(back_to)
                if files:
                    changes: Any = {"max_weight": max_weight, "threshold": threshold}
                    changes |= {"refit": refit, "revise": revise, "trust_dates": trust_dates}
                    changes |= {"standard": standard}
                    changes |= fitting if refit else {}
                    run = run.extend(
                        reading.after(stored, run.names, files), clocks=clocks, **changes
                    )
        if earlier is not None and run is earlier:
            say(f"{out} already holds these epochs. Nothing has changed.")
            show([], run.summary, as_json)
            return
        with progress("Writing"):
            run.save(out, overwrite=overwrite)
    _tell(run, earlier, out, as_json)
    if earlier is not None and back_to is not None and back_to < earlier.mjd[-1]:
        say(f"A copy of the run as it was is in {out / ts.runs.DROPPED}.")


def _unless_off(name: str, value: Any, off: bool) -> dict[str, Any]:
    if value and off:
        raise InputError(f"--{name} cannot go with --no-{name}.")
    return {name: False if off else value}


def _start(
    reading: Reading,
    files: list[Path],
    clocks: Path | None,
    options: Any,
    out: Path,
    overwrite: bool,
) -> Any:
    record = reading.read(files, guarded=options.guard)
    if options.module is None:
        # Your own algorithm is known only once it is made, so there the refusal waits for `save`.
        ts.io.claim(out, ts.runs.first_provenance(record, clocks, options), overwrite)
    return ts.runs.start_run(record, clocks, options)


def _load(out: Path, own: Any, arrays: Any) -> Any:
    if not out.is_dir() or ts.io.read_summary(out) is None:
        raise InputError(
            f"{out} holds no run to resume: it has no summary.json. Check the path, or leave out "
            "--resume to start a new scale."
        )
    return ts.load_run(out, own, arrays=arrays)


def _tell(run: Any, earlier: Any, out: Path, as_json: bool) -> None:
    if earlier is not None and (filled := ts.runs.count_filled(run, earlier)):
        say(f"{filled:,} late readings have filled gaps, and the scale was formed again.")
    if earlier is not None and (new := run.names[len(earlier.names) :]):
        say(f"New clocks: {', '.join(new)}.")
    for entry in run.ledger if earlier is not None else ():
        if entry.clock is None and entry not in earlier.ledger:
            say(f"From {format_date(entry.onset)} on, {entry.kind} is {entry.size:g}.")
    say(f"Wrote the scale, summary.json and report.html to {out}.")
    summary, status = ts.runs.summary_of(run), run.status()
    if earlier is None:
        sections = ts.report.run_sections(summary)
    else:
        refitted = ts.io.clocks_text(run.clocks) != ts.io.clocks_text(earlier.clocks)
        added = len(run.mjd) - len(earlier.mjd)
        sections = ts.report.news_sections(earlier.status(), status, added, refitted)
    show(sections, run.summary, as_json)
    for alarm in status.alarms[:_ALARMS] if as_json or earlier is None else ():
        warn(alarm.message)
    for advice in summary.advice:
        say(advice)
