"""`tsjax export`"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax._base.options import Meaning
from tsjax.commands import _options as shared
from tsjax.commands._console import say
from tsjax.commands._output import Overwrite, mean_output


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Write a run's clocks for others: as RINEX against the scale, or for the BIPM.

    The run keeps --lab, --acronym, --code and --utc-k for the next time.
    """

    folder: shared.Folder
    files: Annotated[
        Sequence[Path], Meaning("Clock files.", unset="the run's own readings", positional=True)
    ] = ()
    format: Annotated[
        str, Meaning("rinex; or bipm, every fifth day; or bipm-daily, for rapid UTC.", "NAME")
    ]
    lab: Annotated[str | None, Meaning("The laboratory's code at the BIPM, such as 10099.")] = None
    acronym: Annotated[
        str | None, Meaning("Its acronym, for the lines of steps or RINEX's header.")
    ] = None
    code: Annotated[Sequence[str], Meaning("A clock and its code at the BIPM.", "NAME=CODE")] = ()
    utc_k: Annotated[
        str | None, Meaning("The reference or the clock that is UTC(k), if not named so.", "NAME")
    ] = None
    out: Annotated[Path, mean_output("The file to write.")]
    overwrite: Overwrite = False
    reading: shared.Reading


def run(options: Options) -> None:
    pairs = [pair.rpartition("=") for pair in options.code]
    if wrong := ["".join(pair) for pair in pairs if not pair[0]]:
        raise InputError(f"--code takes NAME=CODE, such as H1=1400901, not {wrong[0]!r}.")
    stored, reading = ts.load_run(options.folder), options.reading
    flags = {**stored.provenance.options, "select": []}
    if options.format != "rinex":
        flags |= {"clean": False, "remove_drift": False}
    ts.export(
        stored,
        options.out,
        options.format,
        reading.read_after(flags, stored.names, options.files) if options.files else None,
        lab=options.lab,
        acronym=options.acronym,
        codes={name: code for name, _, code in pairs} or None,
        utc_k=options.utc_k,
        since=reading.since,
        until=reading.until,
        overwrite=options.overwrite,
    )
    say(f"Wrote {options.out}.")
