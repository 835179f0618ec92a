"""The inputs and options of each command that starts or extends a run."""

import hashlib
import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from tsjax._base.checks import instance
from tsjax._base.errors import InputError
from tsjax.clocks import Clocks
from tsjax.io import (
    Flags,
    InputFile,
    Origin,
    Provenance,
    Record,
    clocks_text,
    describe_files,
    origin_of,
    read_clocks,
)
from tsjax.runs._options import FitOptions, ScaleOptions

Model: TypeAlias = Clocks | str | os.PathLike
# These options are of one command, and not of the run.
_ONCE = "clocks", "refit", "revise", "back_to", "declare", "inputs", "trust_dates"


def first_provenance(
    record: Record, clocks: Model | None, options: ScaleOptions, more: Flags | None = None
) -> Provenance:
    """What identifies the run before it is formed. Refuses what cannot be one."""
    instance("record", record, Record)
    if clocks is not None and (idle := options.fit.flags()):
        raise InputError(f"`{min(idle)}` is about the fit, and `clocks` skips that.")
    if len(record.names) < 2:
        raise InputError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if np.isnan(record.dt):
        raise InputError("The files hold a single epoch. Give the sampling interval with `dt`.")
    step = origin_with(record, clocks, {**options.flags(), **(more or {})})
    return Provenance("scale", step.inputs, step.options, (step,))


def origin_with(record: Record, clocks: Model | None, options: Flags) -> Origin:
    """The inputs and options of one command."""
    files, reading = origin_of(record)
    if clocks is None:
        return Origin(files, {**options, **reading})
    if isinstance(clocks, Clocks):
        model = InputFile("", hashlib.sha256(clocks_text(clocks).encode()).hexdigest())
    else:
        (model,) = describe_files(clocks)
    return Origin((*files, model), {**options, **reading, "clocks": model.path or "FILE"})


def resumed(earlier: Provenance, step: Origin) -> Provenance:
    new = tuple(file for file in step.inputs if not earlier.has_input(file))
    lasting = {k: v for k, v in step.options.items() if k not in _ONCE}
    options = {**earlier.options, **lasting}
    return Provenance("scale", earlier.inputs + new, options, (*earlier.steps, step))


def extension_flags(clocks: Model | None, refit: bool, fitting: FitOptions) -> Flags:
    if refit and clocks is not None:
        raise InputError("`refit=True` fits every clock, so it cannot go with `clocks`.")
    if (changes := fitting.flags()) and not refit:
        raise InputError(f"`{min(changes)}` changes the fit. Add `refit=True`.")
    return {**changes, "refit": True} if refit else {}


def model_of(clocks: Model, names: Sequence[str]) -> Clocks:
    return (clocks if isinstance(clocks, Clocks) else read_clocks(clocks)).select(*names)
