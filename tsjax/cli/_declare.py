"""`tsjax declare`"""

from typing import Annotated

import typer

import tsjax as ts
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, say, show
from tsjax.cli._options import option


def declare(
    folder: shared.Folder,
    clock: Annotated[str, typer.Argument(help="The clock's name.")],
    kind: Annotated[
        str, typer.Argument(help="standby, retired, phase_step, frequency_step or dismissed.")
    ],
    at: Annotated[str, option("When it begins: an MJD, or a date and time.", metavar="DATE")],
    until: Annotated[str | None, option("When a standby ends.", metavar="DATE")] = None,
    size: Annotated[
        str | None,
        option(
            "Of a step: a time such as 2.5ns, or a fractional frequency. [default: measured]",
            metavar="SIZE",
        ),
    ] = None,
    note: Annotated[str, option("Your own words, for the ledger.", metavar="TEXT")] = "",
    withdraw: Annotated[bool, option("Take this declaration back.", "--withdraw")] = False,
    algorithm: Annotated[
        str | None, option("For a run of your own algorithm.", metavar="MODULE:FACTORY")
    ] = None,
    as_json: shared.Json = False,
) -> None:
    """Tell a run what you know of a clock. A date in the past forms the run again from there."""
    mjd = ts.io.mjd_of("at", at)
    with ts.io.locked(folder), progress("Forming the scale"):
        before = ts.load_run(folder, ts.runs.import_own(algorithm))
        if withdraw:
            run = before.withdraw(clock, kind, mjd, note=note)
        else:
            run = before.declare(clock, kind, mjd, until=until, size=size, note=note)
        run.save(folder)
    say(ts.report.what_changed(before, run))
    output = ts.report.present_declarations(run.ledger)
    show(output.sections, output.data, as_json)
