"""`tsjax export`"""

from pathlib import Path
from typing import Annotated

import typer

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax.cli import _options as shared
from tsjax.cli._console import say
from tsjax.cli._options import Reading, option


@shared.reads_files
def export(
    folder: shared.Folder,
    format: Annotated[
        str, option("rinex; or bipm, every fifth day; or bipm-daily, for rapid UTC.")
    ],
    out: Annotated[Path, option("The file to write.", metavar="FILE")],
    reading: Reading,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Clock files. [default: the run's own readings]")
    ] = None,
    lab: Annotated[str | None, option("The laboratory's code at the BIPM, such as 10099.")] = None,
    acronym: Annotated[
        str | None, option("Its acronym, for the lines of steps or RINEX's header.")
    ] = None,
    code: Annotated[
        list[str] | None,
        option("A clock and its code at the BIPM; may be repeated.", metavar="NAME=CODE"),
    ] = None,
    utc_k: Annotated[
        str | None,
        option("The reference or the clock that is UTC(k), if not named so.", metavar="NAME"),
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Write a run's clocks for others: as RINEX against the scale, or for the BIPM.

    The run keeps --lab, --acronym, --code and --utc-k for the next time.
    """
    pairs = [pair.rpartition("=") for pair in code or ()]
    if wrong := ["".join(pair) for pair in pairs if not pair[0]]:
        raise InputError(f"--code takes NAME=CODE, such as H1=1400901, not {wrong[0]!r}.")
    run = ts.load_run(folder)
    stored = dict(ts.runs.summary_of(run).setup.provenance.options, select=[])
    if format != "rinex":
        stored |= {"clean": False, "remove_drift": False}
    record = reading.after(stored, run.names, files) if files else None
    codes = {name: number for name, _, number in pairs} or None
    dates = {"since": reading.since, "until": reading.until}
    ts.export(
        run,
        out,
        format,
        record,
        lab=lab,
        acronym=acronym,
        codes=codes,
        utc_k=utc_k,
        overwrite=overwrite,
        **dates,
    )
    say(f"Wrote {out}.")
