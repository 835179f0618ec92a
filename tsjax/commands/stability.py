"""`tsjax stability`"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import InputError, warn
from tsjax._base.options import Meaning, record_options
from tsjax._base.units import format_duration
from tsjax._base.words import number, recite
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes, mean_output
from tsjax.io import (
    Contents,
    Json,
    Provenance,
    Section,
    Table,
    encode_rows,
    render_page,
)
from tsjax.stability import ESTIMATORS, format_value, name_statistic

SPECTRUM = "psd"
# The terminal and the page average the spectrum in this many bands.
_BANDS = 24


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Measure the stability of each clock in a record."""

    files: shared.Series
    kind: Annotated[Sequence[str], Meaning(f"{', '.join(ESTIMATORS)} or {SPECTRUM}.", "NAME")] = (
        "oadev",
    )
    tau: shared.Taus = None
    level: Annotated[float, Meaning("The confidence of the bounds.")] = 0.683
    hat: Annotated[bool, Meaning("Separate the clocks by an N-cornered hat.")] = False
    correct_bias: Annotated[
        bool, Meaning("Correct totdev, theo1, mtotdev and htotdev.", recorded="if set")
    ] = False
    reading: shared.Reading
    calibration: shared.Calibration = None
    out: Annotated[
        Path | None,
        mean_output("A folder, or one file: NAME.html, .png, .pdf, .svg or .csv.", "PATH"),
    ] = None


class _Statistic(NamedTuple):
    kind: str
    result: "ts.Deviation | ts.Hat | ts.Spectrum"
    interval: "ts.Interval | None" = None


class _Sheet(NamedTuple):
    """One statistic. Each column is `(rows, clocks)`, by the values of `axis`."""

    kind: str
    text: str
    axis: Any
    columns: dict[str, Any]
    draw: Callable[..., Any]

    @property
    def along(self) -> str:
        return "frequency" if self.kind == SPECTRUM else "tau"

    def as_json(self, names: Sequence[str]) -> Json:
        clocks = [
            {"name": name} | {key: values[:, i] for key, values in self.columns.items()}
            for i, name in enumerate(names)
        ]
        return {self.along: self.axis, "clocks": clocks}

    def rows(self, names: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {"clock": name, self.along: at} | {k: v[j, i].item() for k, v in self.columns.items()}
            for i, name in enumerate(names)
            for j, at in enumerate(self.axis.tolist())
        ]


def run(options: Options) -> None:
    kinds = list(dict.fromkeys(options.kind))
    flags = record_options(options) | {"kind": kinds if kinds[1:] else kinds[0]}
    with progress("Measuring"):
        if shared.is_results(options.files):
            inputs = options.reading.describe_results(options.files[0])
            record = _read_results(options.files[0], options.reading)
        else:
            record = options.reading.read(options.files, guarded=False)
            inputs = ts.io.get_origin(record).inputs
        provenance = options.begin("stability", inputs, flags)
        found = _measure(record, options)
    options.deliver(_present(record, found, options, provenance), provenance)


def _read_results(folder: Path, reading: shared.Reader) -> "ts.Record":
    """Each clock against the scale, without the outliers and the steps of the run's ledger."""
    stored = ts.load_run(folder)
    record = ts.runs.clean_offsets(stored).select(*reading.select or ())
    kinds = "outlier", "phase_step", "frequency_step"
    if faults := [e for e in stored.events if e.event in kinds and e.clock in record.names]:
        names = recite(dict.fromkeys(fault.clock for fault in faults))
        warn(f"The outliers and steps of {names} are taken out, {len(faults):,} in all.")
    return reading.choose(record, stored)


def _measure(record: "ts.Record", options: Options) -> list[_Statistic]:
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, which has no stability.")
    if options.hat and (SPECTRUM in options.kind or options.correct_bias):
        raise InputError("`hat` separates raw variances, so it takes no psd and no `correct_bias`.")
    if options.calibration is not None and "holdover" not in options.kind:
        raise InputError('`calibration` belongs to `kind="holdover"`.')
    return [_compute(record, kind, options) for kind in dict.fromkeys(options.kind)]


def _compute(record: "ts.Record", kind: str, options: Options) -> _Statistic:
    phase, dt = ts.io.get_phase(record), record.dt
    if kind == SPECTRUM:
        return _Statistic(kind, ts.psd(phase, dt, breaks=record.breaks))
    ts.stability.get_estimator(kind)
    calibration = options.calibration if kind == "holdover" else None
    if options.hat:
        # A change of reference cancels in each pair.
        breaks = dataclasses.replace(record, reference_changes=()).breaks
        return _Statistic(
            kind, ts.stability.solve_hat(phase, dt, options.tau, kind, breaks, calibration)
        )
    found = ts.stability.with_interval(
        kind,
        phase,
        dt,
        options.tau,
        options.level,
        record.breaks,
        options.correct_bias,
        calibration,
    )
    return _Statistic(kind, *found)


def _present(
    record: "ts.Record", found: Sequence[_Statistic], options: Options, provenance: Provenance
) -> Output:
    sheets = [_make_sheet(record, one, options) for one in found]
    each = {sheet.kind: sheet.as_json(record.names) for sheet in sheets}
    data = {"dt": record.dt, **({"kinds": each} if len(sheets) > 1 else each[sheets[0].kind])}
    files: Contents = {
        "stability.csv": partial(_write_csv, record, sheets),
        "stability.png": partial(_draw_all, [sheet.draw for sheet in sheets]),
        "report.html": partial(_write_page, record, sheets, options, provenance),
    }
    sections = [*(_describe(record, sheet) for sheet in sheets), *_list_removed(record)]
    data |= {"removed": record.removed} if record.removed else {}
    return Output(sections, files, data, partial(_draw_all, [sheet.draw for sheet in sheets], 4.2))


def _make_sheet(record: "ts.Record", statistic: _Statistic, options: Options) -> _Sheet:
    (kind, result, interval), names = statistic, record.names
    if isinstance(result, ts.Spectrum):
        text = f"One-sided spectrum of fractional frequency {_name_reference(record)}, in 1/Hz."
        draw = partial(_draw, "spectrum", result, names=names)
        return _Sheet(
            kind, text, np.asarray(result.frequency), {"value": np.asarray(result.value)}, draw
        )
    calibration = options.calibration if kind == "holdover" else None
    title = name_statistic(kind, calibration and record.dt * round(calibration / record.dt))
    columns: dict[str, Any] = {"value": result.value}
    if isinstance(result, ts.Hat):
        columns["variance"] = result.variance
        text = f"{title} of each clock alone, by an N-cornered hat. A negative variance has none."
        result = ts.Deviation(
            result.tau, result.value, result.negative.astype(int), kind, calibration
        )
    elif interval is None:
        columns["terms"], text = result.terms, f"{title} {_name_reference(record)}."
    else:
        columns |= {"lower": interval.lower, "upper": interval.upper}
        columns |= {"terms": result.terms, "alpha": interval.alpha}
        text = f"{title} {_name_reference(record)}, with {options.level:.1%} bounds."
    if kind in ts.stability.BIASED:
        raw = " The values are raw, with their bias."
        text += " The bias is corrected." if options.correct_bias else raw
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    draw = partial(_draw, "sigma_tau", result, interval, names=names)
    return _Sheet(kind, text, np.asarray(result.tau), arrays, draw)


def _describe(record: "ts.Record", sheet: _Sheet) -> Section:
    def spell(heading: str, value: Any) -> str:
        if heading == "tau":
            return format_duration(value)
        if heading in ("value", "lower", "upper") and sheet.kind != SPECTRUM:
            return format_value(value, sheet.kind, 4)
        return number(value) if isinstance(value, float) else str(value)

    title = "Spectrum" if sheet.kind == SPECTRUM else ts.stability.get_estimator(sheet.kind).title
    text = [sheet.text]
    if sheet.kind == SPECTRUM:
        axis, value = ts.stability.in_bands(sheet.axis, sheet.columns["value"], _BANDS)
        sheet = sheet._replace(axis=axis, columns={"value": value})
        text.append("The table has its means over bands.")
    rows = sheet.rows(record.names)
    table = Table(list(rows[0]), [[spell(*item) for item in row.items()] for row in rows])
    return Section(title, text, {f"{title}.": partial(_draw_all, [sheet.draw])}, table)


def _write_csv(record: "ts.Record", sheets: Sequence[_Sheet]) -> bytes:
    rows = [
        ({"kind": sheet.kind} if len(sheets) > 1 else {}) | row
        for sheet in sheets
        for row in sheet.rows(record.names)
    ]
    headings = list(dict.fromkeys(key for row in rows for key in row))
    return encode_rows(headings, ([row.get(key) for key in headings] for row in rows))


def _name_reference(record: "ts.Record") -> str:
    return f"against {record.reference or 'the reference of the readings'}"


def _draw(figure: str, *arguments: Any, **options: Any) -> Any:
    """By name, so that a command which only prints does not load Matplotlib."""
    return getattr(plot, figure)(*arguments, **options)


def _draw_all(
    drawings: Sequence[Callable[..., Any]], height: float = 4.2, kind: str = "png"
) -> bytes:
    figure, axes = plot.stack_panels(len(drawings), height=height)
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    return plot.render(figure, kind)


def _write_page(
    record: "ts.Record", sheets: Sequence[_Sheet], options: Options, provenance: Provenance
) -> bytes:
    def defer(draw: Callable[..., Any], series: np.ndarray) -> Callable[[], bytes]:
        start = float(record.mjd[0]) or None
        return partial(
            _draw_all, [partial(draw, series, record.dt, names=record.names, start_mjd=start)], 3
        )

    phase = ts.io.get_phase(record)
    level = ts.stability.without_polynomial(ts.stability.bridge(phase, record.breaks), 1)
    changes = np.where(record.breaks[1:], np.nan, np.diff(phase, axis=0))
    figures = {
        "Phase, less a straight line.": defer(plot.phase, level),
        "Fractional frequency, less its mean.": defer(plot.frequency, changes / record.dt),
    }
    extent = ts.io.describe_extent(record.names, record.mjd, record.dt)
    sections = [Section("Record", [f"{extent}, {_name_reference(record)}."], figures)]
    sections += [_describe(record, sheet) for sheet in sheets]
    if all(sheet.kind != SPECTRUM for sheet in sheets):
        try:
            spectrum = _compute(record, SPECTRUM, options)
            sections.append(_describe(record, _make_sheet(record, spectrum, options)))
        except InputError as error:
            sections.append(Section("Spectrum", [str(error)]))
    return render_page("Stability", [*sections, *_list_removed(record)], provenance)


def _list_removed(record: "ts.Record") -> list[Section]:
    rows = [
        [f"{f.mjd:.6f}", f.clock, f.event.replace("_", " "), number(f.size)] for f in record.removed
    ]
    table = Table(["MJD", "clock", "event", "size (s, or fractional frequency)"], rows)
    return [Section("Taken out", ["What --clean took out."], table=table)] if rows else []
