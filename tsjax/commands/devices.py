"""`tsjax devices`"""

import dataclasses

import typer

import tsjax as ts
from tsjax._base.errors import warn
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, show
from tsjax.commands._output import Prints
from tsjax.io import (
    Section,
    Table,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Prints):
    """Check a GPU's studies against the CPU's, and time them."""

    ensembles: shared.Ensembles = 1024
    epochs: shared.Epochs = 8000


def run(options: Options) -> None:
    import jax

    kinds = [device.device_kind for device in jax.local_devices()]
    if jax.default_backend() == "cpu":
        warn('JAX finds no GPU, so this checks the CPU alone. Install ".[cuda]".')
    with progress("Running the studies"):
        found = list(ts.study.device_rows(options.ensembles, options.epochs))
    rows = [
        [
            r["study"],
            r["dtype"],
            r["route"],
            f"{r['first']:.2f}",
            f"{r['second']:.3f}",
            f"{r['difference']:.0e}",
            "yes" if r["agrees"] else "NO",
        ]
        for r in found
    ]
    headings = ["study", "type", "route", "first (s)", "second (s)", "from the CPU", "agrees"]
    size = f"{options.ensembles:,} ensembles of {options.epochs:,} epochs"
    text = f"{size}, on {len(kinds)} × {kinds[0]}."
    slow = {f"No kernel serves, since {r['why']}." for r in found if r["route"] == "scan"}
    section = Section("", [text, *sorted(slow)], table=Table(headings, rows))
    show([section], {"devices": kinds, "studies": found}, options.as_json)
    if not all(row["agrees"] for row in found):
        raise typer.Exit(1)
