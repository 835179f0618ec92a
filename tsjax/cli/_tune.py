"""`tsjax tune`"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import tsjax as ts
from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import Reading, duration, option
from tsjax.cli._output import deliver
from tsjax.io import Section, Table

_SIMULATED = "Tuned on simulations of {}, and judged on other runs, against ideal time."
_SOURCES = {
    "simulations": _SIMULATED.format("the model"),
    "a fitted model": _SIMULATED.format("a model of these clocks"),
    "spectra": "Tuned on the expected deviation of the model, which has no sampling error.",
    "measurements": (
        "Tuned on the first half of the measurements, and judged on the second, against their "
        "reference, whose noise the deviations hold."
    ),
}


@shared.reads_files
def tune(
    tau: Annotated[list[float], duration("The averaging time that matters; may be repeated.")],
    reading: Reading,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Measurements. With none, the model is simulated every --dt, or 4h."),
    ] = None,
    clocks: Annotated[
        Path | None,
        option(
            "A clocks.toml. [default: fitted to the files, or else the paper's ensemble]",
            metavar="FILE",
        ),
    ] = None,
    algorithm: Annotated[str, option("one-state or two-stage.")] = "one-state",
    tv: Annotated[
        float | None, duration("Where the descent starts. [default: the first --tau]")
    ] = None,
    weight: Annotated[
        list[float] | None, option("The weight of each --tau, in order.", metavar="NUMBER")
    ] = None,
    hadamard: Annotated[
        bool, option("Use the Hadamard variance, for clocks that drift.", "--hadamard")
    ] = False,
    exact: Annotated[
        bool, option("Tune on the model's expected deviation, with no simulation.", "--exact")
    ] = False,
    guard: Annotated[bool, option("Keep the faults of measured clocks out.")] = True,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Find the best Tv, from a clock model or from measurements."""
    options = {
        "tau": tau,
        "clocks": clocks and str(clocks),
        "algorithm": algorithm,
        "tv": tv,
        "weight": weight,
    }
    options |= {"hadamard": hadamard, "guard": guard, "seed": seed} | reading.given()
    options |= {"exact": True} if exact else {}
    summary = ts.runs.begin_summary("tune", ts.io.describe_files(*files or (), clocks), options)
    ts.algorithms.check_settings(algorithm)
    if not ts.algorithms.takes(algorithm, "tv"):
        raise ValueError(f"{algorithm} has no Tv to tune. Use one-state.")
    if not files and (idle := reading.given().keys() - {"dt"}):
        raise ValueError(f"--{min(idle).replace('_', '-')} is about files, and none is given.")
    ts.runs.claim(out, summary, overwrite)

    loss: dict[str, Any] = {"weights": weight, "kind": "ohdev" if hadamard else "oadev"}
    with progress("Tuning"):
        if files:
            record = reading.read(files)
            if clocks is None:
                model = ts.fit_clocks(
                    record.readings, record.dt, names=record.names, breaks=record.breaks
                )
            else:
                model = ts.read_clocks(clocks).select(*record.names)
            dt = record.dt
        else:
            model, dt = shared.model(clocks), reading.dt or min(4 * ts.HOUR, *tau)
        start = ts.algorithms.build(
            algorithm, model, ts.Guard() if guard and files else None, tv=tv or tau[0]
        )
        if broken := bool(files and not exact and record.breaks.any()):
            warnings.warn("The record has breaks, so Tv is tuned on simulations.", stacklevel=1)
        if files and not exact and not broken:
            result = ts.tune_tv_on_readings(
                shared.key(seed), start, record.readings, tau, dt=dt, clocks=model, **loss
            )
        else:
            result = ts.tune_tv(shared.key(seed), start, model, tau, dt=dt, exact=exact, **loss)
    if not result.converged:
        warnings.warn(
            "The descent ran out of steps. This is the best Tv that it saw.", stacklevel=1
        )

    section, image = describe(result, tv or tau[0], summary)
    files_out = {
        "tuning.png": image,
        "report.html": lambda: plot.report("The best Tv", [section, ts.runs.settings(summary)]),
    }
    deliver(out, files_out, summary, overwrite)
    show([section], summary, as_json)


def describe(
    result: "ts.Tuning", start: float, summary: dict[str, Any]
) -> tuple[Section, Callable[[], bytes]]:
    fields = (
        "tv",
        "tv_range",
        "converged",
        "source",
        "tau",
        "deviation",
        "error",
        "before",
        "loss",
    )
    summary |= {field: getattr(result, field) for field in fields}
    low, high = map(format_duration, summary["tv_range"].tolist())
    text = [
        f"The best Tv is {format_duration(float(result.tv))}. From {low} to {high}, the "
        "deviation is within 1% of its best.",
        _SOURCES[result.source],
    ]
    columns = zip(result.tau.tolist(), result.deviation, result.error, result.before, strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    table = Table(["τ", "deviation", "standard error", f"with Tv = {format_duration(start)}"], rows)

    @functools.cache
    def image() -> bytes:
        figure, (left, right) = plot.panels(2, width=8.4, height=3.4)
        plot.tuning(result, ax=left)
        plot.descent(result, ax=right)
        return plot.png(figure)

    return Section("Result", text, {"The loss against Tv, and the descent.": image}, table), image
