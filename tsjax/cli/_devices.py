"""`tsjax devices`"""

from typing import Annotated

import typer

import tsjax as ts
from tsjax._base.errors import warn
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import option
from tsjax.report import Section, Table


def devices(
    ensembles: Annotated[int, option("The number of simulated records.")] = 1024,
    epochs: shared.Epochs = 8000,
    as_json: shared.Json = False,
) -> None:
    """Check a GPU's studies against the CPU's, and time them."""
    import jax

    kinds = [device.device_kind for device in jax.local_devices()]
    if jax.default_backend() == "cpu":
        warn('JAX finds no GPU, so this checks the CPU alone. Install ".[cuda]".')
    with progress("Running the studies"):
        found = list(ts.study.device_rows(ensembles, epochs))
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
    text = f"{ensembles:,} ensembles of {epochs:,} epochs, on {len(kinds)} × {kinds[0]}."
    slow = {f"No kernel serves, since {r['why']}." for r in found if r["route"] == "scan"}
    section = Section("", [text, *sorted(slow)], table=Table(headings, rows))
    show([section], {"devices": kinds, "studies": found}, as_json)
    if not all(row["agrees"] for row in found):
        raise typer.Exit(1)
