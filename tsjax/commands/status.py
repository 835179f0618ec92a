"""`tsjax status`"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated

import typer

import tsjax as ts
from tsjax._base.jax.settings import set_up_jax
from tsjax._base.options import Meaning
from tsjax._base.words import matches_any
from tsjax.commands import _options as shared
from tsjax.commands._console import show
from tsjax.commands._output import Prints
from tsjax.products import MaxAge

# It reads the verdict that was saved with the run, unless the folder has changed since.
NEEDS_JAX = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Prints):
    """Say how a run stands. The exit status is 0 if all is well, and 1 with alarms."""

    folder: shared.Folder
    ignore: Annotated[
        Sequence[str], Meaning("Clocks that raise no alarm this time. See also `declare`.", "GLOB")
    ] = ()
    max_age: MaxAge = None


def run(options: Options) -> None:
    def heed(alarms: "Sequence[ts.Alarm]") -> "list[ts.Alarm]":
        return [a for a in alarms if a.clock is None or not matches_any(a.clock, options.ignore)]

    if (status := ts.runs.read_saved_status(options.folder)) is None:
        set_up_jax()
        status = ts.load_run(options.folder).status()
    if options.max_age is not None:
        status = ts.runs.add_age(status, options.max_age)
    status = status._replace(alarms=heed(status.alarms), old_notes=heed(status.old_notes))
    show(ts.runs.describe_status(status), status._asdict(), options.as_json)
    if status.alarms:
        raise typer.Exit(1)
