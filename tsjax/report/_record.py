"""What a record holds: how its files were understood, and the model that fits it."""

import math
from typing import Any

import numpy as np

from tsjax import plot
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import number
from tsjax.fitting import Fit
from tsjax.io import clocks_text, describe_time
from tsjax.jobs import Inspection
from tsjax.report._page import Output, Section, Table

_UNITS = {"wfm": " (s)", "ffm": "", "rwfm": " (1/s)", "wpm": " (s²)", "frequency": ""}
_UNITS |= {"drift": " (1/s)", "period": " (s)", "amplitudes": " (s)"}
_FIT = (
    "Each term, with its standard error. The misfit is the measured deviation over the model's, "
    "at the τ where they differ most."
)


def present_inspection(found: Inspection) -> Output:
    files = [[f.path, f.format, f.unit, f.sign, f.dates or "-"] for f in found.files]
    first, last = (describe_time(mjd * DAY) for mjd in found.mjd)
    epochs = found.epochs
    extent = f"{epochs:,} epochs from {first} to {last}" if epochs > 1 else f"One epoch, at {first}"
    every = "" if np.isnan(found.dt) else f", every {format_duration(found.dt)}"
    text = [
        f"{extent}{every}.",
        f"Read as each clock minus {found.reference or 'a reference that has no name'}, in "
        "seconds" + (", summed from frequencies." if found.integrated else "."),
    ]
    rows = [
        [
            *(clock.name, f"{clock.readings:,}", f"{clock.gaps:,}"),
            format_duration(clock.longest_gap) if clock.longest_gap else "-",
            *(f"{clock.breaks:,}", number(clock.first), number(clock.rate)),
        ]
        for clock in found.clocks
    ]
    headings = ["clock", "readings", "gaps", "longest", "breaks", "first (s)", "median rate"]
    sections = [
        Section("", [], table=Table(["file", "format", "unit", "sign", "dates"], files)),
        Section("", text, table=Table(headings, rows)),
        Section("", [f"Warning: {note}" for note in found.warnings] or ["No warnings."]),
    ]
    return Output(sections, {}, found._asdict())


def present_fit(result: Fit) -> Output:
    model, misfit = result.clocks, np.asarray(result.misfit)
    values = {term: np.asarray(v) for term in _UNITS if (v := getattr(model, term)) is not None}
    clocks = [
        {"name": name}
        | {term: value[i] for term, value in values.items()}
        | {"errors": {term: result.errors[term][i] for term in values}, "misfit": misfit[i]}
        for i, name in enumerate(model.names)
    ]

    def image() -> bytes:
        assert result.measured is not None
        return plot.png(plot.fit_figure(model, result.measured))

    table = Table(
        ["clock", "misfit", *(term + _UNITS[term] for term in values)], [*map(_row, clocks)]
    )
    return Output(
        [Section("", [_FIT], table=table)],
        {"clocks.toml": clocks_text(model).encode(), "fit.png": image},
        {"notes": result.notes, "clocks": clocks},
    )


def _row(clock: dict[str, Any]) -> list[str]:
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
