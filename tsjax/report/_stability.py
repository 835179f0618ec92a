"""The statistics of a record, as tables and figures."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tsjax import plot
from tsjax._base.errors import InputError
from tsjax._base.units import format_duration
from tsjax._base.words import number
from tsjax.io import Contents, Json, Provenance, Record, describe_extent, phase_of, rows_bytes
from tsjax.jobs import SPECTRUM, StabilityOptions, Statistic, measure_stability
from tsjax.report._page import Output, Section, Table, page
from tsjax.stability import (
    BIASED,
    Deviation,
    Hat,
    Spectrum,
    bridged,
    estimator_of,
    format_value,
    in_bands,
    name_statistic,
    without_polynomial,
)

# The terminal and the page average the spectrum in this many bands.
_BANDS = 24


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


def present_stability(
    record: Record, found: Sequence[Statistic], options: StabilityOptions, provenance: Provenance
) -> Output:
    sheets = [_sheet(record, one, options) for one in found]
    each = {sheet.kind: sheet.as_json(record.names) for sheet in sheets}
    data = {"dt": record.dt, **({"kinds": each} if len(sheets) > 1 else each[sheets[0].kind])}
    files: Contents = {
        "stability.csv": partial(_csv, record, sheets),
        "stability.png": partial(_picture, [sheet.draw for sheet in sheets]),
        "report.html": partial(_page, record, sheets, provenance),
    }
    sections = [*(_section(record, sheet) for sheet in sheets), *_removed(record)]
    data |= {"removed": record.removed} if record.removed else {}
    return Output(sections, files, data, partial(_picture, [sheet.draw for sheet in sheets], 4.2))


def _sheet(record: Record, statistic: Statistic, options: StabilityOptions) -> _Sheet:
    (kind, result, interval), names = statistic, record.names
    if isinstance(result, Spectrum):
        text = f"One-sided spectrum of fractional frequency {_against(record)}, in 1/Hz."
        draw = partial(_draw, "spectrum", result, names=names)
        return _Sheet(
            kind, text, np.asarray(result.frequency), {"value": np.asarray(result.value)}, draw
        )
    calibration = options.calibration if kind == "holdover" else None
    title = name_statistic(kind, calibration and record.dt * round(calibration / record.dt))
    columns: dict[str, Any] = {"value": result.value}
    if isinstance(result, Hat):
        columns["variance"] = result.variance
        text = f"{title} of each clock alone, by an N-cornered hat. A negative variance has none."
        result = Deviation(result.tau, result.value, result.negative.astype(int), kind, calibration)
    elif interval is None:
        columns["terms"], text = result.terms, f"{title} {_against(record)}."
    else:
        columns |= {"lower": interval.lower, "upper": interval.upper}
        columns |= {"terms": result.terms, "alpha": interval.alpha}
        text = f"{title} {_against(record)}, with {options.level:.1%} bounds."
    if kind in BIASED:
        raw = " The values are raw, with their bias."
        text += " The bias is corrected." if options.correct_bias else raw
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    draw = partial(_draw, "sigma_tau", result, interval, names=names)
    return _Sheet(kind, text, np.asarray(result.tau), arrays, draw)


def _section(record: Record, sheet: _Sheet) -> Section:
    def cell(heading: str, value: Any) -> str:
        if heading == "tau":
            return format_duration(value)
        if heading in ("value", "lower", "upper") and sheet.kind != SPECTRUM:
            return format_value(value, sheet.kind, 4)
        return number(value) if isinstance(value, float) else str(value)

    title = "Spectrum" if sheet.kind == SPECTRUM else estimator_of(sheet.kind).title
    text = [sheet.text]
    if sheet.kind == SPECTRUM:
        axis, value = in_bands(sheet.axis, sheet.columns["value"], _BANDS)
        sheet = sheet._replace(axis=axis, columns={"value": value})
        text.append("The table has its means over bands.")
    rows = sheet.rows(record.names)
    table = Table(list(rows[0]), [[cell(*item) for item in row.items()] for row in rows])
    return Section(title, text, {f"{title}.": partial(_picture, [sheet.draw])}, table)


def _csv(record: Record, sheets: Sequence[_Sheet]) -> bytes:
    rows = [
        ({"kind": sheet.kind} if len(sheets) > 1 else {}) | row
        for sheet in sheets
        for row in sheet.rows(record.names)
    ]
    headings = list(dict.fromkeys(key for row in rows for key in row))
    return rows_bytes(headings, ([row.get(key) for key in headings] for row in rows))


def _against(record: Record) -> str:
    return f"against {record.reference or 'the reference of the readings'}"


def _draw(figure: str, *arguments: Any, **options: Any) -> Any:
    """By name, so that a command which only prints does not load Matplotlib."""
    return getattr(plot, figure)(*arguments, **options)


def _picture(
    drawings: Sequence[Callable[..., Any]], height: float = 4.2, kind: str = "png"
) -> bytes:
    figure, axes = plot.stacked(len(drawings), height=height)
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    return plot.render(figure, kind)


def _page(record: Record, sheets: Sequence[_Sheet], provenance: Provenance) -> bytes:
    def over_time(draw: Callable[..., Any], series: np.ndarray) -> Callable[[], bytes]:
        start = float(record.mjd[0]) or None
        return partial(
            _picture, [partial(draw, series, record.dt, names=record.names, start_mjd=start)], 3
        )

    phase = phase_of(record)
    level = without_polynomial(bridged(phase, record.breaks), 1)
    changes = np.where(record.breaks[1:], np.nan, np.diff(phase, axis=0))
    figures = {
        "Phase, less a straight line.": over_time(plot.phase, level),
        "Fractional frequency, less its mean.": over_time(plot.frequency, changes / record.dt),
    }
    extent = describe_extent(record.names, record.mjd, record.dt)
    sections = [Section("Record", [f"{extent}, {_against(record)}."], figures)]
    sections += [_section(record, sheet) for sheet in sheets]
    if all(sheet.kind != SPECTRUM for sheet in sheets):
        try:
            (spectrum,) = measure_stability(record, options := StabilityOptions([SPECTRUM]))
            sections.append(_section(record, _sheet(record, spectrum, options)))
        except InputError as error:
            sections.append(Section("Spectrum", [str(error)]))
    return page("Stability", [*sections, *_removed(record)], provenance)


def _removed(record: Record) -> list[Section]:
    rows = [
        [f"{f.mjd:.6f}", f.clock, f.event.replace("_", " "), number(f.size)] for f in record.removed
    ]
    table = Table(["MJD", "clock", "event", "size (s, or fractional frequency)"], rows)
    return [Section("Taken out", ["What --clean took out."], table=table)] if rows else []
