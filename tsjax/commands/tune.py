"""`tsjax tune`"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import InputError, warn
from tsjax._base.options import Meaning
from tsjax._base.units import HOUR, format_duration
from tsjax._base.words import with_error
from tsjax.algorithms import check_settings, takes
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes
from tsjax.commands.fit import fit_record
from tsjax.io import (
    Provenance,
    Section,
    Table,
    describe_files,
    render_page,
)
from tsjax.runs import FitOptions
from tsjax.stability import format_value, name_statistic

_TUNED = ["tv", "tv_range", "converged", "source", "tau", "deviation", "error", "before", "loss"]
_TUNED += ["gain", "gain_error", "beyond_chance", "tried_tv"]
_SIMULATED = "Tuned on simulations of {}, and judged on other runs, against ideal time."
_SOURCES = {
    "simulations": _SIMULATED.format("the model"),
    "a fitted model": _SIMULATED.format("a model of these clocks"),
    "spectra": "Tuned on the expected deviation of the model, which has no sampling error.",
    "measurements": (
        "Tuned on the first half of the measurements, and judged on the second, against their "
        "reference; or, if that is a member, against each clock in turn. The deviations hold that "
        "noise too."
    ),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Find the best Tv, from a clock model or from measurements."""

    files: Annotated[
        Sequence[Path],
        Meaning(
            "Measurements. With none, the model is simulated every --dt, or 4h.", positional=True
        ),
    ] = ()
    tau: Annotated[Sequence[float], Meaning("The averaging time that matters.", "DURATION")]
    algorithm: Annotated[str, Meaning("one-state or two-stage.", "NAME")] = "one-state"
    tv: Annotated[
        float | None, Meaning("Where the descent starts.", "DURATION", unset="the first --tau")
    ] = None
    weight: Annotated[Sequence[float] | None, Meaning("The weight of each --tau, in order.")] = None
    hadamard: Annotated[bool, Meaning("Use --kind ohdev, for clocks that drift.")] = False
    guard: Annotated[bool, Meaning("Keep the faults of measured clocks out.")] = True
    seed: shared.Seed = 0
    exact: Annotated[
        bool,
        Meaning("Tune on the model's expected deviation, with no simulation.", recorded="if set"),
    ] = False
    kind: shared.Kind = "oadev"
    calibration: shared.Calibration = None
    clocks: Annotated[
        Path | None,
        Meaning("A clocks.toml.", unset="fitted to the files, or else the paper's ensemble"),
    ] = None
    reading: shared.Reading

    @property
    def start(self) -> float:
        return self.tv or self.tau[0]

    def __post_init__(self) -> None:
        check_settings(self.algorithm)
        if not takes(self.algorithm, "tv"):
            raise InputError(f"{self.algorithm} has no Tv to tune. Use one-state.")
        if self.hadamard and self.kind not in ("oadev", "ohdev"):
            raise InputError(f"`hadamard=True` cannot go with `kind={self.kind!r}`.")
        if not self.files and (idle := self.reading.given().keys() - {"dt"}):
            raise InputError(f"`{min(idle)}` is about files, and none is given.")


def run(options: Options) -> None:
    provenance = options.begin("tune", describe_files(*options.files, options.clocks))
    with progress("Tuning"):
        record = options.reading.read(options.files) if options.files else None
        if record is None:
            model = shared.read_model(options.clocks)
            dt = options.reading.dt or min(4 * HOUR, *options.tau)
        elif options.clocks is None:
            model, dt = fit_record(record, FitOptions()).clocks, record.dt
        else:
            model, dt = ts.runs.read_model(options.clocks, record.names), record.dt
        found = _find_tv(model, dt, record, options)
    options.deliver(present_tuning(found, options.start, provenance), provenance)


def _find_tv(
    model: "ts.Clocks", dt: float, record: "ts.Record | None", options: Options
) -> "ts.Tuning":
    """On the record if there is one that serves, and else on the model."""
    if record is not None:
        ts.io.check_plausible(record)
    guard = ts.Guard() if options.guard and record is not None else None
    start = ts.algorithms.build(options.algorithm, model, guard, tv=options.start)
    key, tau = shared.make_key(options.seed), options.tau
    kind = "ohdev" if options.hadamard else options.kind
    if record is not None and not options.exact and record.breaks.any():
        warn("The record has breaks, so Tv is tuned on simulations.")
        record = None
    if record is None or options.exact:
        result = ts.tune_tv(
            key,
            start,
            model,
            tau,
            exact=options.exact,
            dt=dt,
            weights=options.weight,
            kind=kind,
            calibration=options.calibration,
        )
    else:
        result = ts.tune_tv_on_readings(
            key,
            start,
            record.readings,
            tau,
            clocks=model,
            dt=dt,
            weights=options.weight,
            kind=kind,
            calibration=options.calibration,
        )
    if not result.converged:
        warn("The descent ran out of steps. This is the best Tv that it saw.")
    return result


def present_tuning(result: "ts.Tuning", start: float, provenance: Provenance) -> Output:
    low, high = map(format_duration, np.asarray(result.tv_range).tolist())
    best, first = format_duration(float(result.tv)), format_duration(start)
    verdict = f"The best Tv is {best}."
    if doubtful := ts.tuning.doubt_of_gain(result):
        tried = format_duration(float(np.asarray(result.tried_tv)))
        verdict = f"Keep Tv = {first}. The descent found {tried}, but any gain is within chance."
    # Half a record may not bear out the range of the other half.
    if not (doubtful and result.source == "measurements"):
        verdict += f" From {low} to {high}, the deviation is within 1% of its best."
    text = [verdict, _SOURCES[result.source]]
    if result.kind != "oadev":
        text.append(f"{name_statistic(result.kind, result.calibration)}:")
    names = "tau", "deviation", "error", "before", "gain", "gain_error"
    figures = [getattr(result, name) for name in names]
    rows = [
        [
            format_duration(tau),
            *(format_value(x, result.kind, 4) for x in values),
            with_error(gain, error),
        ]
        for tau, *values, gain, error in np.column_stack(figures).tolist()
    ]
    table = Table(["τ", f"with Tv = {best}", "standard error", f"with Tv = {first}", "gain"], rows)
    if doubtful and float(result.tv) != float(np.asarray(result.tried_tv)):
        # The start was kept, so there is nothing to set beside it.
        table = Table(table.headings[:3], [row[:3] for row in rows])

    @functools.cache
    def draw() -> bytes:
        figure, (left, right) = plot.panels(2, width=8.4, height=3.4)
        plot.tuning(result, ax=left)
        plot.descent(result, ax=right)
        return plot.png(figure)

    sections = [Section("Result", text, {"The loss against Tv, and the descent.": draw}, table)]
    return Output(
        sections,
        {
            "tuning.png": draw,
            "report.html": lambda: render_page("The best Tv", sections, provenance),
        },
        {field: getattr(result, field) for field in _TUNED}
        | {"recommended_tv": start if doubtful else result.tv},
    )
