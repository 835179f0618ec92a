"""`tsjax declare`"""

import dataclasses
from typing import Annotated

import numpy as np

import tsjax as ts
from tsjax._base.options import Meaning
from tsjax._base.units import format_date
from tsjax.clocks import DECLARABLE
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, say, show
from tsjax.commands._output import Prints


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Prints):
    """Tell a run what you know of a clock. A date in the past forms the run again from there."""

    folder: shared.Folder
    clock: Annotated[str, Meaning("The clock's name.", positional=True)]
    kind: Annotated[str, Meaning("What has happened.", choices=DECLARABLE, positional=True)]
    at: Annotated[str, Meaning("When it begins: an MJD, or a date and time.", "DATE")]
    until: Annotated[str | None, Meaning("When a standby ends.", "DATE")] = None
    size: Annotated[
        str | None,
        Meaning(
            "Of a step: a time such as 2.5ns, or a fractional frequency.", "SIZE", unset="measured"
        ),
    ] = None
    note: Annotated[str, Meaning("Your own words, for the ledger.")] = ""
    withdraw: Annotated[bool, Meaning("Take this declaration back.")] = False
    algorithm: Annotated[
        str | None, Meaning("For a run of your own algorithm.", "MODULE:FACTORY")
    ] = None


def run(options: Options) -> None:
    what = options.clock, options.kind, ts.io.parse_mjd("at", options.at)
    with ts.io.lock_folder(options.folder), progress("Forming the scale"):
        before = ts.load_run(options.folder, ts.runs.import_own(options.algorithm))
        if options.withdraw:
            after = before.withdraw(*what, note=options.note)
        else:
            after = before.declare(*what, until=options.until, size=options.size, note=options.note)
        after.save(options.folder)
    say(_describe_change(before, after))
    declared = ts.runs.select_declarations(after.ledger)
    show([ts.runs.list_declarations(declared)], {"declared": declared}, options.as_json)


def _describe_change(before: "ts.Run", after: "ts.Run") -> str:
    moved = np.nan_to_num(after.phase - before.phase)
    if not moved.any():
        return f"It is in the ledger. The scale up to {format_date(after.mjd[-1])} is as it was."
    return (
        f"The scale was formed again from {format_date(after.mjd[np.flatnonzero(moved)[0]])}. "
        f"At its last epoch it has moved by {moved[-1] * 1e9:+.3g} ns."
    )
