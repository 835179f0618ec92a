"""The statistics of a record, as `tsjax stability` gives them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.io import Record, Section, Table, describe_extent, phase_of, rows_bytes
from tsjax.runs._folder import Contents
from tsjax.runs._summary import removed_of, settings
from tsjax.stability import (
    BIASED,
    Deviation,
    bridged,
    estimator_of,
    hat_of,
    in_bands,
    psd,
    with_interval,
    without_polynomial,
)

SPECTRUM = "psd"
# The terminal and the report average the spectrum in this many bands.
_BANDS = 24


class Measured(NamedTuple):
    """One statistic. Each column is `(rows, clocks)`, by the values of `axis`."""

    kind: str
    text: str
    axis: np.ndarray
    columns: dict[str, np.ndarray]
    draw: Callable[..., Any]

    @property
    def along(self) -> str:
        return "frequency" if self.kind == SPECTRUM else "tau"

    def as_data(self, names: Sequence[str]) -> dict[str, Any]:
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


def measured(
    record: Record, kind: str, taus: list[float] | None, level: float, hat: bool, unbiased: bool
) -> Measured:
    if len(record.mjd) < 2:
        raise ValueError("The files hold a single epoch, which has no stability.")
    if hat and (kind == SPECTRUM or unbiased):
        raise ValueError("--hat separates raw variances, so it takes no psd and no --correct-bias.")
    if kind == SPECTRUM:
        return _spectrum(record)
    title, interval = estimator_of(kind).title, None
    if hat:
        # A change of reference cancels in each pair.
        breaks = record.breaks if record.integrated else None
        own = hat_of(phase_of(record), record.dt, taus, kind, breaks)
        result = Deviation(own.tau, own.value, own.negative.astype(int), kind)
        columns: dict[str, Any] = {"value": own.value, "variance": own.variance}
        text = f"{title} of each clock alone, by an N-cornered hat. A negative variance has none."
    else:
        phase = phase_of(record)
        result, interval = with_interval(
            kind, phase, record.dt, taus, level, record.breaks, unbiased
        )
        columns, text = (
            {"value": result.value, "terms": result.terms},
            f"{title} {_against(record)}.",
        )
        if interval is not None:
            columns = {"value": result.value, "lower": interval.lower, "upper": interval.upper}
            columns |= {"terms": result.terms, "alpha": interval.alpha}
            text = f"{text[:-1]}, with {level:.1%} bounds."
    if kind in BIASED:
        text += " The bias is corrected." if unbiased else " The values are raw, with their bias."

    def draw(ax: Any) -> Any:
        return plot.sigma_tau(result, interval, names=record.names, ax=ax)

    arrays = {name: np.asarray(values) for name, values in columns.items()}
    return Measured(kind, text, np.asarray(result.tau), arrays, draw)


def stability_data(record: Record, found: Sequence[Measured]) -> dict[str, Any]:
    data = {one.kind: one.as_data(record.names) for one in found}
    removed = {"removed": removed_of(record)} if record.removed else {}
    return (
        {"dt": record.dt} | ({"kinds": data} if len(found) > 1 else data[found[0].kind]) | removed
    )


def stability_sections(record: Record, found: Sequence[Measured]) -> list[Section]:
    def cell(heading: str, value: Any) -> str:
        if heading == "tau":
            return format_duration(value)
        return number(value) if isinstance(value, float) else str(value)

    def section(one: Measured) -> Section:
        text, title = (
            [one.text],
            "Spectrum" if one.kind == SPECTRUM else estimator_of(one.kind).title,
        )
        if one.kind == SPECTRUM:
            axis, value = in_bands(one.axis, one.columns["value"], _BANDS)
            one = one._replace(axis=axis, columns={"value": value})
            text.append("The table has its means over bands.")
        rows = one.rows(record.names)
        table = Table(list(rows[0]), [[cell(*item) for item in row.items()] for row in rows])
        return Section(title, text, {f"{title}.": partial(_picture, [one.draw])}, table)

    return [section(one) for one in found]


def stability_files(record: Record, found: Sequence[Measured], summary: dict[str, Any]) -> Contents:
    def table() -> bytes:
        labels = [{"kind": one.kind} if len(found) > 1 else {} for one in found]
        rows = [
            label | row
            for label, one in zip(labels, found, strict=True)
            for row in one.rows(record.names)
        ]
        headings = list(dict.fromkeys(key for row in rows for key in row))
        return rows_bytes(headings, ([row.get(key) for key in headings] for row in rows))

    return {
        "stability.csv": table,
        "stability.png": partial(_picture, [one.draw for one in found]),
        "report.html": partial(_report, record, found, summary),
    }


def _against(record: Record) -> str:
    return f"against {record.reference or 'the reference of the readings'}"


def _spectrum(record: Record) -> Measured:
    result = psd(phase_of(record), record.dt, breaks=record.breaks)
    text = f"One-sided spectrum of fractional frequency {_against(record)}, in 1/Hz."
    columns = {"value": np.asarray(result.value)}

    def draw(ax: Any) -> Any:
        return plot.spectrum(result, names=record.names, ax=ax)

    return Measured(SPECTRUM, text, np.asarray(result.frequency), columns, draw)


def _picture(drawings: Sequence[Callable[..., Any]], height: float = 4.2) -> bytes:
    figure, axes = plot.stacked(len(drawings), height=height)
    for draw, ax in zip(drawings, axes, strict=True):
        draw(ax=ax)
    return plot.png(figure)


def _report(record: Record, found: Sequence[Measured], summary: dict[str, Any]) -> bytes:
    phase, look = (
        phase_of(record),
        dict[str, Any](names=record.names, start_mjd=float(record.mjd[0]) or None),
    )
    level = without_polynomial(bridged(phase, record.breaks), 1)
    changes = np.where(record.breaks[1:], np.nan, np.diff(phase, axis=0))
    figures: dict[str, Callable[[], bytes]] = {
        "Phase, less a straight line.": partial(
            _picture, [partial(plot.phase, level, record.dt, **look)], 3
        ),
        "Fractional frequency, less its mean.": partial(
            _picture, [partial(plot.frequency, changes / record.dt, record.dt, **look)], 3
        ),
    }
    extent = describe_extent(record.names, record.mjd, record.dt)
    sections = [Section("Record", [f"{extent}, {_against(record)}."], figures)]
    sections += stability_sections(record, found)
    if all(one.kind != SPECTRUM for one in found):
        try:
            sections += stability_sections(record, [_spectrum(record)])
        except ValueError as error:
            sections.append(Section("Spectrum", [str(error)]))
    return plot.report("Stability", [*sections, *removed_sections(record), settings(summary)])


def removed_sections(record: Record) -> list[Section]:
    rows = [
        [f"{f.mjd:.6f}", f.clock, f.event.replace("_", " "), number(f.size)] for f in record.removed
    ]
    table = Table(["MJD", "clock", "event", "size (s, or fractional frequency)"], rows)
    return [Section("Taken out", ["What --clean took out."], table=table)] if rows else []
