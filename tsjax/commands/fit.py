"""`tsjax fit`"""

import dataclasses
import math
from typing import Annotated, Any

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import InputError, warn
from tsjax._base.options import Group
from tsjax._base.words import number
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Section,
    Table,
    describe_files,
)
from tsjax.runs import FitOptions

_UNITS = {"wfm": " (s)", "ffm": "", "rwfm": " (1/s)", "wpm": " (s²)", "frequency": ""}
_UNITS |= {"drift": " (1/s)", "period": " (s)", "amplitudes": " (s)"}
_FIT = (
    "Each term, with its standard error. The misfit is the measured deviation over the model's, "
    "at the τ where they differ most."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Fit a clock model to measurements, for --clocks."""

    files: shared.Files
    fit: Annotated[FitOptions, Group()]
    reading: shared.Reading


def run(options: Options) -> None:
    provenance = options.begin("fit", describe_files(*options.files))
    with progress("Fitting"):
        found = fit_record(options.reading.read(options.files), options.fit)
    options.deliver(_present(found), provenance)


def fit_record(record: "ts.Record", options: FitOptions) -> "ts.Fit":
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, and a fit needs at least ten.")
    ts.io.check_plausible(record)
    result = ts.fit(
        record.readings, record.dt, names=record.names, breaks=record.breaks, **options.flags()
    )
    for note in result.notes:
        warn(note)
    return result


def _present(result: "ts.Fit") -> Output:
    model, misfit = result.clocks, np.asarray(result.misfit)
    values = {term: np.asarray(v) for term in _UNITS if (v := getattr(model, term)) is not None}
    clocks = [
        {"name": name}
        | {term: value[i] for term, value in values.items()}
        | {"errors": {term: result.errors[term][i] for term in values}, "misfit": misfit[i]}
        for i, name in enumerate(model.names)
    ]

    def draw() -> bytes:
        assert result.measured is not None
        return plot.png(plot.fit_figure(model, result.measured))

    table = Table(
        ["clock", "misfit", *(term + _UNITS[term] for term in values)], [*map(_list_cells, clocks)]
    )
    return Output(
        [Section("", [_FIT], table=table)],
        {"clocks.toml": ts.io.format_clocks(model).encode(), "fit.png": draw},
        {"notes": result.notes, "clocks": clocks},
    )


def _list_cells(clock: dict[str, Any]) -> list[str]:
    def cell(term: str) -> str:
        value, error = clock[term], clock["errors"][term]
        if term in ("period", "amplitudes") and not clock["amplitudes"].any():
            return "-"
        if term == "amplitudes":
            return f"{', '.join(f'{a:.2g}' for a in value)} ± {error[0]:.0e}"
        return (
            f"{value:.6g} ± {error:.1g}" if term == "period" else f"{number(value)} ± {error:.0e}"
        )

    misfit = f"{clock['misfit']:.2f}" if math.isfinite(clock["misfit"]) else "-"
    return [clock["name"], misfit, *map(cell, clock["errors"])]
