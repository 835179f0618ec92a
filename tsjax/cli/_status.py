"""`tsjax status`"""

import fnmatch
from typing import Annotated

import typer

import tsjax as ts
from tsjax._base.jax.settings import set_up_jax
from tsjax.cli import _options as shared
from tsjax.cli._console import show
from tsjax.cli._options import option


def status(
    folder: shared.Folder,
    ignore: Annotated[
        list[str] | None,
        option("Clocks that raise no alarm this time. See also `declare`.", metavar="GLOB"),
    ] = None,
    max_age: shared.MaxAge = None,
    as_json: shared.Json = False,
) -> None:
    """Say how a run stands. The exit status is 0 if all is well, and 1 with alarms."""

    def counts(clock: str | None) -> bool:
        return clock is None or not any(fnmatch.fnmatchcase(clock, glob) for glob in ignore or ())

    if (found := ts.runs.saved_status(folder)) is None:
        set_up_jax()
        found = ts.load_run(folder).status()
    if max_age is not None:
        found = ts.runs.with_age(found, max_age)
    found = found._replace(
        alarms=[alarm for alarm in found.alarms if counts(alarm.clock)],
        old_notes=[note for note in found.old_notes if counts(note.clock)],
    )
    output = ts.report.present_status(found)
    show(output.sections, output.data, as_json)
    if found.alarms:
        raise typer.Exit(1)
