"""`tsjax fit`"""

import warnings

import jax.numpy as jnp
import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._words import number
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading
from tsjax.cli._output import deliver
from tsjax.io import Section, Table, clocks_text, describe_files
from tsjax.runs import begin_summary, claim

_UNITS = {"wfm": " (s)", "rwfm": " (1/s)", "wpm": " (s²)", "frequency": "", "drift": " (1/s)"}
_HAT_CLOCKS = 24


@shared.reads_files
def fit(
    files: shared.Files,
    reading: Reading,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Fit a clock model to measurements, for --clocks."""
    summary = begin_summary("fit", describe_files(*files), reading.given())
    claim(out, summary, overwrite)
    with progress("Fitting"):
        record = reading.read(files)
        if len(record.mjd) < 2:
            raise ValueError("The files hold a single epoch, and a fit needs at least ten.")
        result = ts.fit(record.readings, record.dt, names=record.names)
    for note in result.notes:
        warnings.warn(note, stacklevel=1)

    values = {
        term: np.asarray(v) for term in _UNITS if (v := getattr(result.clocks, term)) is not None
    }
    summary["notes"] = result.notes
    summary["clocks"] = [
        {"name": name}
        | {term: v[i] for term, v in values.items()}
        | {"errors": {term: result.errors[term][i] for term in values}}
        for i, name in enumerate(record.names)
    ]

    def image() -> bytes:
        return plot.png(plot.fit(*_measured(record, result.clocks), ax=plot.panel()).figure)

    deliver(
        out,
        {"clocks.toml": clocks_text(result.clocks).encode(), "fit.png": image},
        summary,
        overwrite,
    )
    rows = [
        [name, *(f"{number(v[i])} ± {result.errors[term][i]:.0e}" for term, v in values.items())]
        for i, name in enumerate(record.names)
    ]
    table = Table(["clock", *(term + _UNITS[term] for term in values)], rows)
    show(
        [Section("", ["Maximum-likelihood levels, with standard errors."], table=table)],
        summary,
        as_json,
    )


def _measured(record: ts.Record, clocks: ts.Clocks) -> tuple[ts.Clocks, ts.Hat]:
    """The steadiest clocks and their cornered hat. Two clocks share their difference equally."""
    best = np.sort(np.argsort(clocks.allan_variance(record.dt))[:_HAT_CLOCKS])
    readings, some = record.readings[:, best], clocks.select(*(record.names[i] for i in best))
    with warnings.catch_warnings(action="ignore"):
        if len(best) > 2:
            return some, ts.cornered_hat(readings, record.dt)
        pair = ts.oadev(np.diff(readings), record.dt)
    return some, ts.Hat(pair.tau, jnp.tile(pair.value**2 / 2, 2))
