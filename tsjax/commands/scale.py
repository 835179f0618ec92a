"""`tsjax scale`"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import tsjax as ts
from tsjax._base.errors import InputError, warn
from tsjax._base.options import Group, Meaning, list_options
from tsjax._base.units import format_date
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, say, show
from tsjax.commands._output import Writes, mean_output
from tsjax.io import (
    Section,
)
from tsjax.runs import CHANGEABLE, FitOptions, ScaleOptions

_RESUMING = "Going on with a run"
# The options that a run takes as it goes.
_CHANGES = *CHANGEABLE, "standard"
# A new run repeats so many alarms as warnings.
_ALARMS = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Form a time scale from measured clocks."""

    files: Annotated[
        Sequence[Path],
        Meaning("Clock files of any known format. --back-to needs none.", positional=True),
    ] = ()
    scale: Annotated[dict[str, Any], Group(of=ScaleOptions)]
    clocks: Annotated[Path | None, Meaning("A clocks.toml.", unset="fitted to the readings")] = None
    network: Annotated[
        Path | None, Meaning("For learned.", unset="the one that comes with tsjax")
    ] = None
    resume: Annotated[
        bool,
        Meaning(
            "Extend the results in --out, with their settings. --max-weight, --threshold and "
            "--standard change those from now on.",
            title=_RESUMING,
        ),
    ] = False
    refit: Annotated[bool, Meaning("Fit the model again now.", title=_RESUMING)] = False
    revise: Annotated[
        bool, Meaning("Take readings that contradict the stored ones.", title=_RESUMING)
    ] = False
    trust_dates: Annotated[
        bool, Meaning("Take rows whose date seems mistyped.", title=_RESUMING)
    ] = False
    back_to: Annotated[
        float | None,
        Meaning("First drop all after this date, and keep a copy.", "MJD", title=_RESUMING),
    ] = None
    arrays: Annotated[
        str,
        Meaning(
            "If your own algorithm has other numbers than the run: refuse it, go on with the "
            "given ones, or with the saved ones.",
            "same|given|saved",
            title=_RESUMING,
        ),
    ] = "same"
    reading: shared.Reading
    out: Annotated[Path, mean_output("The folder for the results.", "DIR")] = dataclasses.field()


def run(options: Options) -> None:
    _check(options)
    given, out = dict(options.scale), options.out
    if own := ts.runs.import_own(given.get("algorithm")):
        del given["algorithm"]
    # The lock holds from loading to saving, so that two commands extend the run in turn.
    with ts.io.lock_folder(out):
        earlier = _load(options, own) if options.resume else None
        with progress("Forming the scale"):
            found = (
                _start(options, given, own) if earlier is None else _resume(earlier, options, given)
            )
        if found is earlier:
            say(f"{out} already holds these epochs. Nothing has changed.")
            show([], found.summary, options.as_json)
            return
        with progress("Writing"):
            found.save(out, overwrite=options.overwrite)
    _tell(found, earlier, options)


def _check(options: Options) -> None:
    goes_back = options.back_to is not None
    if not options.resume and (options.refit or options.revise or options.trust_dates or goes_back):
        raise InputError(
            "--refit, --revise, --trust-dates and --back-to need --resume, and a stored run."
        )
    if not options.files and (not goes_back or options.scale.keys() & _CHANGES):
        raise InputError("Give the clock files.")
    if options.resume and options.network is not None:
        raise InputError("A run keeps the network that it started with. Leave out --network.")


def _start(options: Options, given: dict[str, Any], own: "ts.runs.Own | None") -> "ts.Run":
    network = None if options.network is None else ts.load_network(options.network)
    chosen = ScaleOptions.from_keywords(own or given.pop("algorithm", None), network, **given)
    record = options.reading.read(options.files, guarded=chosen.guard)
    if own is None:
        # Your own algorithm is known only once it is made, so there the refusal waits for `save`.
        provenance = ts.runs.identify_run(record, options.clocks, chosen)
        ts.io.claim(options.out, provenance, options.overwrite)
    return ts.runs.start_run(record, options.clocks, chosen)


def _load(options: Options, own: "ts.runs.Own | None") -> "ts.Run":
    if ts.io.read_summary(options.out) is None:
        raise InputError(
            f"{options.out} holds no run to resume: it has no summary.json. Check the path, or "
            "leave out --resume to start a new scale."
        )
    return ts.load_run(options.out, own, arrays=options.arrays)  # type: ignore[arg-type]


def _resume(earlier: "ts.Run", options: Options, given: dict[str, Any]) -> "ts.Run":
    fitting = [option.name for option, _ in list_options(FitOptions)] if options.refit else []
    changes = {name: given.pop(name) for name in (*_CHANGES, *fitting) if name in given}
    stored = earlier.provenance.options
    ts.runs.check_same_options(stored, given)
    then = earlier if options.back_to is None else earlier.until(options.back_to)
    if not options.files:
        return then
    return then.extend(
        options.reading.read_after(stored, then.names, options.files),
        clocks=options.clocks,
        refit=options.refit,
        revise=options.revise,
        trust_dates=options.trust_dates,
        **changes,
    )


def _tell(found: "ts.Run", earlier: "ts.Run | None", options: Options) -> None:
    if earlier is not None:
        _tell_changes(found, earlier)
    say(f"Wrote the scale, summary.json and report.html to {options.out}.")
    status = found.status()
    sections = (
        ts.runs.describe_run(found) if earlier is None else _describe_news(found, status, earlier)
    )
    show(sections, found.summary, options.as_json)
    for alarm in status.alarms[:_ALARMS] if options.as_json or earlier is None else ():
        warn(alarm.message)
    for advice in found.assessment.advice:
        say(advice)
    if earlier is not None and options.back_to is not None and options.back_to < earlier.mjd[-1]:
        say(f"A copy of the run as it was is in {options.out / ts.runs.DROPPED}.")


def _tell_changes(found: "ts.Run", earlier: "ts.Run") -> None:
    epochs = min(found.epochs, earlier.epochs)
    now, before = (np.isfinite(one.readings[:epochs]).sum() for one in (found, earlier))
    if now > before:
        say(f"{now - before:,} late readings have filled gaps, and the scale was formed again.")
    if new := found.names[len(earlier.names) :]:
        say(f"New clocks: {', '.join(new)}.")
    for entry in found.ledger:
        if entry.clock is None and entry not in earlier.ledger:
            say(f"From {format_date(entry.onset)} on, {entry.kind} is {entry.size:g}.")


def _describe_news(found: "ts.Run", status: "ts.Status", earlier: "ts.Run") -> list[Section]:
    verdict, *events = ts.runs.describe_status(status)
    states = {clock.name: clock.state for clock in earlier.status().clocks}
    changed = [clock for clock in status.clocks if states.get(clock.name) != clock.state]
    epochs = found.epochs - earlier.epochs
    lead = (
        f"{'Dropped' if epochs < 0 else 'Added'} {abs(epochs):,} epoch{'s' * (abs(epochs) != 1)}."
    )
    if ts.io.format_clocks(found.clocks) != ts.io.format_clocks(earlier.clocks):
        lead += " The model has changed, and clocks.toml has the new one."
    table = ts.runs.tabulate_clocks(changed)
    return [verdict._replace(text=[lead, *verdict.text], table=table), *events]
