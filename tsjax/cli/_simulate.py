"""`tsjax simulate`"""

import sys
from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax._base import limits
from tsjax._base.errors import InputError
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show, write_file
from tsjax.cli._options import option


@shared.simulates_faults
def simulate(
    faulty: shared.Faulty,
    clocks: shared.Model = None,
    epochs: shared.Epochs = 8000,
    dt: shared.Step = "4h",  # type: ignore[assignment]
    start: Annotated[float, option("The MJD of the first epoch.", min=15000, max=1e5)] = 60000.0,
    seed: shared.Seed = 0,
    events: Annotated[
        Path | None, option("A CSV file for the faults that were drawn.", metavar="FILE")
    ] = None,
    out: Annotated[
        Path | None, option("The CSV file. [default: standard output]", metavar="FILE")
    ] = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Simulate readings against ideal time, in seconds."""
    import numpy as np

    model = shared.model(clocks)
    if epochs * len(model) > limits.CELLS:
        raise InputError(
            f"{epochs:,} epochs of {len(model)} clocks pass the limit of {limits.CELLS:,} readings."
        )
    key, faults = shared.key(seed), faulty.faults()
    with progress("Simulating"):
        readings = np.asarray(ts.simulate(key, model, epochs, dt, faults=faults))
        mjd = start + np.arange(epochs) * dt / ts.DAY
        # A name such as H_ns would be read back as a unit.
        headings = [f"{name} [s]" if ts.io.name_and_unit(name)[1] else name for name in model.names]
        table = ts.io.series_bytes(mjd, headings, readings)
    summary = {"names": model.names, "dt": dt, "epochs": epochs}
    if events is not None:
        rows = [
            (float(mjd[e.epoch]), model.names[e.clock], e.kind.name.lower(), e.size)
            for e in ts.simulate_truth(key, model, epochs, dt, faults=faults).events.tolist()
        ]
        write_file(events, ts.io.rows_bytes(["mjd", "clock", "event", "size"], rows), overwrite)
    if out is not None:
        write_file(out, table, overwrite)
        show([], summary | {"out": out}, as_json)
    elif as_json:
        show([], summary | {"mjd": mjd, "readings": readings}, as_json)
    else:
        sys.stdout.buffer.write(table)
