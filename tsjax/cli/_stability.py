"""`tsjax stability`"""

from typing import Annotated, Any

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading, duration, option
from tsjax.cli._output import deliver
from tsjax.io import Section, Table, describe_files, rows_bytes
from tsjax.runs import begin_summary, claim
from tsjax.stability import ESTIMATORS, with_interval


@shared.reads_files
def stability(
    files: shared.Files,
    reading: Reading,
    kind: Annotated[str, option(f"The deviation: {', '.join(ESTIMATORS)}.")] = "oadev",
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    level: Annotated[float, option("The confidence of the bounds.")] = 0.683,
    hat: Annotated[bool, option("Separate the clocks by an N-cornered hat.", "--hat")] = False,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Measure the stability of each clock in a record."""
    options = {"kind": kind, "tau": tau, "level": level, "hat": hat} | reading.given()
    summary = begin_summary("stability", describe_files(*files), options)
    claim(out, summary, overwrite)
    with progress("Measuring"):
        record = reading.read(files)
        if len(record.mjd) < 2:
            raise ValueError("The files hold a single epoch, which has no stability.")
        interval = None
        if hat:
            own = ts.cornered_hat(record.readings, record.dt, tau, kind=kind)
            result = ts.Deviation(own.tau, own.value, own.negative.astype(int), kind)
            columns: dict[str, Any] = {"value": own.value, "variance": own.variance}
            text = "of each clock alone, by an N-cornered hat. A negative variance has none."
        else:
            result, interval = with_interval(
                kind, record.readings, record.dt, tau, level, record.integrated
            )
            columns = {"value": result.value, "lower": interval.lower, "upper": interval.upper}
            columns |= {"terms": result.terms, "alpha": interval.alpha}
            text = (
                f"against {record.reference or 'the reference of the readings'}, with "
                f"{level:.1%} bounds."
            )

    arrays = {name: np.asarray(values) for name, values in columns.items()}
    summary |= {"dt": record.dt, "tau": result.tau}
    summary["clocks"] = [
        {"name": name} | {k: v[:, i] for k, v in arrays.items()}
        for i, name in enumerate(record.names)
    ]
    rows: list[list[Any]] = [
        [name, t, *(values[j, i].item() for values in arrays.values())]
        for i, name in enumerate(record.names)
        for j, t in enumerate(result.tau.tolist())
    ]
    headings = ["clock", "tau", *columns]

    def image() -> bytes:
        return plot.png(
            plot.sigma_tau(result, interval, names=record.names, ax=plot.panel()).figure
        )

    deliver(
        out,
        {"stability.csv": rows_bytes(headings, rows), "stability.png": image},
        summary,
        overwrite,
    )
    cells = [
        [name, format_duration(t), *(number(x) if isinstance(x, float) else str(x) for x in rest)]
        for name, t, *rest in rows
    ]
    show(
        [Section("", [f"{ESTIMATORS[kind].title} {text}"], table=Table(headings, cells))],
        summary,
        as_json,
    )
