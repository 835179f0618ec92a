"""`tsjax flywheel`"""

import dataclasses
import functools
import math
import warnings
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import warn
from tsjax._base.options import Meaning
from tsjax._base.units import DAY, format_duration
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Contents,
    Provenance,
    Section,
    Table,
    describe_files,
    encode_series,
    render_page,
)
from tsjax.products import SeriesGuard


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Give a maser's time and mean frequency against a standard that runs part of the time."""

    files: shared.Files
    interval: Annotated[
        float | None, Meaning("Average to this first.", "DURATION", unset="only a very long record")
    ] = None
    guard: SeriesGuard = True
    standard: Annotated[Path | None, Meaning("A clocks.toml with the standard's own noise.")] = None
    clocks: shared.SeriesModel = None
    reading: shared.Reading


class _Evaluation(NamedTuple):
    """Of the whole period. Uncertainties are one standard deviation."""

    clock: str
    mjd: tuple[float, float]
    uptime: float
    # The mean while the standard ran, moved to the middle of the period by the model's drift.
    frequency: float
    statistical_uncertainty: float
    dead_time_uncertainty: float
    time_gained: float
    time_error: float
    interval: float
    dropped: int
    fitted: bool


class _Evaluated(NamedTuple):
    evaluation: _Evaluation
    steps: "ts.products.Comparisons"
    model: "ts.Clocks"
    result: "ts.Flywheel"


def run(options: Options) -> None:
    reading, path = options.reading, options.standard
    with progress("Evaluating"):
        warnings.filterwarnings("ignore", ts.io.UNKNOWN_PHASE)
        # A standard may be down most of the time, so the usual value of a flag says nothing.
        told = dataclasses.replace(reading, frequency=True, zero_flag=reading.zero_flag or "bad")
        record = told.read(options.files, guarded=options.guard)
        inputs = ts.io.get_origin(record).inputs + describe_files(path, options.clocks)
        provenance = options.begin("flywheel", inputs)
        period = ts.io.parse_period(reading.since, reading.until)
        readings = ts.products.Comparisons.from_record(record, period)
        standard = None if path is None else ts.products.read_one_clock(path, "standard")
        found = _evaluate(readings, standard, options)
    options.deliver(_present(found, provenance), provenance)


def _evaluate(
    readings: "ts.products.Comparisons", standard: "ts.Clocks | None", options: Options
) -> _Evaluated:
    steps = readings.average(options.interval)
    model = ts.products.fit_flywheel_noise(steps, options.clocks)
    result = ts.flywheel(
        steps.frequency,
        steps.dt,
        model,
        standard=standard,
        smooth=True,
        guard=ts.Guard() if options.guard else None,
        uptime=steps.uptime,
    )
    every, size, dt = round(steps.dt / readings.dt), len(readings.uptime), readings.dt
    used = np.asarray(result.used)
    if dropped := int(np.sum((steps.uptime > 0) & ~used)):
        warn(f"{dropped} readings of {format_duration(steps.dt)} jump, and count as dead time.")
    up = np.repeat(used, every)[:size] & (readings.uptime > 0)
    off_centre = dt * (np.flatnonzero(up).mean() - (size - 1) / 2)
    drift, white = (
        np.sum(np.asarray(ts.clocks.or_zero(model.drift))),
        np.asarray((standard or model).wfm)[0],
    )
    gained, error = (
        np.interp(size / every, np.arange(len(x)), x) for x in (result.phase, result.error)
    )
    evaluation = _Evaluation(
        clock=steps.clock,
        mjd=(steps.mjd, steps.mjd + size * dt / DAY),
        uptime=float(up.mean()),
        frequency=float(readings.frequency[up].mean() - drift * off_centre),
        statistical_uncertainty=math.sqrt(white / (up.sum() * dt)),
        dead_time_uncertainty=float(ts.dead_time_uncertainty(up, dt, model)),
        time_gained=float(gained),
        time_error=float(error),
        interval=steps.dt,
        dropped=dropped,
        fitted=options.clocks is None,
    )
    return _Evaluated(evaluation=evaluation, steps=steps, model=model, result=result)


def _present(found: _Evaluated, provenance: Provenance) -> Output:
    now, steps, model, result = found

    @functools.cache
    def draw() -> bytes:
        ax = plot.panel()
        plot.flywheel(result, steps.dt, name=now.clock, start_mjd=steps.mjd or None, ax=ax)
        return plot.png(ax.figure)

    text = [
        f"{now.clock} against the standard, from MJD {now.mjd[0]:.10g} to {now.mjd[1]:.10g}, in "
        f"steps of {format_duration(now.interval)}. Its noise is "
        + ("fitted to these readings." if now.fitted else "as given.")
    ]
    rows = [
        ["uptime", f"{now.uptime:.2%}"],
        ["mean frequency", f"{now.frequency:+.5e}"],
        ["statistical uncertainty", f"{now.statistical_uncertainty:.2e}"],
        ["dead-time uncertainty", f"{now.dead_time_uncertainty:.2e}"],
        ["time gained", f"{now.time_gained * 1e9:+.4g} ± {now.time_error * 1e9:.2g} ns"],
    ]
    figures = {"The time gained, and when the standard ran.": draw}
    sections = [Section("Evaluation", text, figures, Table(["quantity", "value"], rows))]
    mjd = steps.mjd + steps.dt / DAY * np.arange(len(result.phase))
    columns = np.column_stack([result.phase, result.error, np.append(steps.uptime, np.nan)])
    files: Contents = {
        "flywheel.csv": encode_series(mjd, ["phase", "error", "uptime"], columns),
        "flywheel.png": draw,
        "clocks.toml": ts.io.format_clocks(model).encode(),
        "report.html": lambda: render_page("Flywheel", sections, provenance),
    }
    return Output(sections, files, now._asdict())
