"""`tsjax simulate`"""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import numpy as np

import tsjax as ts
from tsjax._base import limits
from tsjax._base.errors import InputError
from tsjax._base.options import Meaning
from tsjax._base.units import HOUR
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, show
from tsjax.commands._output import Writes, mean_output, write_file
from tsjax.io import (
    EventRow,
    encode_rows,
    encode_series,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Simulate readings against ideal time, in seconds."""

    clocks: shared.Model = None
    epochs: shared.Epochs = 8000
    dt: shared.Step = 4 * HOUR
    start: Annotated[
        float, Meaning("The MJD of the first epoch.", "MJD", least=15000, most=100_000)
    ] = 60000.0
    seed: shared.Seed = 0
    faults: shared.Faults
    out: Annotated[Path | None, mean_output("The CSV file. Without it, the table is printed.")] = (
        None
    )
    events: Annotated[Path | None, mean_output("A CSV file for the faults that were drawn.")] = None


def run(options: Options) -> None:
    model, epochs, dt = shared.read_model(options.clocks), options.epochs, options.dt
    if epochs * len(model) > limits.CELLS:
        raise InputError(
            f"{epochs:,} epochs of {len(model)} clocks pass the limit of {limits.CELLS:,} readings."
        )
    key, faults = shared.make_key(options.seed), options.faults.build()
    with progress("Simulating"):
        readings = np.asarray(ts.simulate(key, model, epochs, dt, faults=faults))
        mjd = options.start + np.arange(epochs) * dt / ts.DAY
        # A name such as H_ns would be read back as a unit.
        headings = [f"{name} [s]" if ts.io.name_and_unit(name)[1] else name for name in model.names]
        table = encode_series(mjd, headings, readings)
    summary = {"names": model.names, "dt": dt, "epochs": epochs}
    if options.events is not None:
        rows = [
            (float(mjd[e.epoch]), model.names[e.clock], e.kind.name.lower(), e.size)
            for e in ts.simulate_truth(key, model, epochs, dt, faults=faults).events.tolist()
        ]
        write_file(options.events, encode_rows(EventRow._fields, rows), options.overwrite)
    if options.out is not None:
        write_file(options.out, table, options.overwrite)
        show([], summary | {"out": options.out}, options.as_json)
    elif options.as_json:
        show([], summary | {"mjd": mjd, "readings": readings}, options.as_json)
    else:
        sys.stdout.buffer.write(table)
