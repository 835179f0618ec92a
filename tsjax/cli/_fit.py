"""`tsjax fit`"""

import math
import warnings
from typing import Any

import tsjax as ts
from tsjax import plot
from tsjax._words import number
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading
from tsjax.cli._output import deliver
from tsjax.io import Section, Table

_UNITS = {"wfm": " (s)", "ffm": "", "rwfm": " (1/s)", "wpm": " (s²)", "frequency": ""}
_UNITS |= {"drift": " (1/s)", "period": " (s)", "amplitudes": " (s)"}
_TEXT = (
    "Each term, with its standard error. The misfit is the measured deviation over the model's, "
    "at the τ where they differ most."
)


@shared.reads_files
def fit(
    files: shared.Files,
    reading: Reading,
    flicker: shared.Flicker = None,
    period: shared.Period = None,
    no_period: shared.NoPeriod = False,
    drift_free: shared.DriftFree = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Fit a clock model to measurements, for --clocks."""
    import numpy as np

    options = shared.fitting(flicker, period, no_period, drift_free)
    summary = ts.runs.begin_summary("fit", ts.io.describe_files(*files), options | reading.given())
    ts.runs.claim(out, summary, overwrite)
    with progress("Fitting"):
        record = reading.read(files)
        if len(record.mjd) < 2:
            raise ValueError("The files hold a single epoch, and a fit needs at least ten.")
        result: Any = ts.fit(
            record.readings, record.dt, names=record.names, breaks=record.breaks, **options
        )
    for note in result.notes:
        warnings.warn(note, stacklevel=1)

    values = {
        term: np.asarray(v) for term in _UNITS if (v := getattr(result.clocks, term)) is not None
    }
    summary["notes"] = result.notes
    summary["clocks"] = [
        {"name": name}
        | {term: v[i] for term, v in values.items()}
        | {"errors": {term: result.errors[term][i] for term in values}, "misfit": result.misfit[i]}
        for i, name in enumerate(record.names)
    ]

    def image() -> bytes:
        return plot.png(plot.fit_figure(result.clocks, result.measured))

    model = ts.io.clocks_text(result.clocks).encode()
    deliver(out, {"clocks.toml": model, "fit.png": image}, summary, overwrite)
    headings = ["clock", "misfit", *(term + _UNITS[term] for term in values)]
    rows = [_row(clock) for clock in summary["clocks"]]
    show([Section("", [_TEXT], table=Table(headings, rows))], summary, as_json)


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
