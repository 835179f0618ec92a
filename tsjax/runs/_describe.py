"""A run in words and tables, for the terminal and the report."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.io import Section, Table
from tsjax.runs._figures import reference_in_words
from tsjax.runs._folder import Contents
from tsjax.runs._pictures import (
    draw_against_reference,
    draw_against_scale,
    draw_overview,
    draw_weights,
)
from tsjax.runs._summary import settings
from tsjax.runs._tables import Tables

_PRINTED_CLOCKS, _LISTED_EVENTS = 12, 200
_OWN = (
    "Above: the scale's own stability. What all clocks share is in none of these curves. The "
    "envelope is the best that fixed weights give at each τ, by the model."
)


def printed(summary: dict[str, Any]) -> list[Section]:
    headings, rows = _weights(summary)
    why = " summary.json says why the others do not." if len(headings) > 4 else ""
    heaviest = Table(headings[:4], [row[:4] for row in rows[:_PRINTED_CLOCKS]])
    return [
        Section("", _lead(summary), table=_own_table(summary)),
        Section("", _against_reference(summary), table=_deviations(summary)),
        Section("", [_weighted(summary) + why], table=heaviest),
        Section("", [_tally(summary)]),
    ]


def report_files(tables: Tables, summary: dict[str, Any]) -> Contents:
    def drawn(figure: Callable[..., bytes]) -> Callable[[], bytes]:
        return cache(partial(figure, tables, summary))

    against = reference_in_words(summary["reference"])
    stability = Section(
        "Stability", ["The run is too short, or has too many gaps, for an Allan deviation."]
    )
    if summary["stability"] is not None:
        text = (
            f"The table and the first figure are measured against {against}, and so hold its noise "
            "and its steps. If the reference is one of the clocks, or a mean of them, they are no "
            "independent measure of the scale. The bounds have 68% confidence."
        )
        figures = {
            "The scale and each clock against the reference, with their faults left in.": drawn(
                draw_against_reference
            ),
            "Each clock against the scale, with its faults left in. The scale holds the clock, "
            "which therefore looks better than it is: by about √(1 − w) for a weight w.": drawn(
                draw_against_scale
            ),
        }
        stability = Section(
            "Against the reference",
            [*_against_reference(summary), text],
            figures,
            _deviations(summary),
        )
    overview, caption = drawn(draw_overview), f"The scale minus {against}."
    if summary.get("own_stability"):
        caption = f"{_OWN} Below: the scale minus {against}."
    lead = [*_lead(summary), *summary.get("advice", ())]
    sections = [
        Section("Result", lead, {caption: overview}, _own_table(summary)),
        stability,
        Section(
            "Weights",
            [_weighted(summary), *summary["notes"]],
            {"The weights over time.": drawn(draw_weights)},
            _weights(summary),
        ),
        _events(tables, [_tally(summary)]),
        settings(summary),
    ]
    return {
        "scale.png": overview,
        "report.html": lambda: plot.report("Time scale", sections),
    }


def _lead(summary: dict[str, Any]) -> list[str]:
    """The result in a few sentences, with what a reader must know to trust its figure."""
    options, clocks, own = summary["options"], summary["clocks"], summary.get("own_stability")
    tv = f", with Tv = {format_duration(options['tv'])}" if "tv" in options else ""
    first, last = summary["mjd"]
    text = [
        f"The {options['algorithm']} scale of {len(clocks)} clocks{tv}: {summary['epochs']:,} "
        f"epochs, every {format_duration(summary['dt'])}, from MJD {first:.10g} to {last:.10g}."
    ]
    if own is None:
        return text
    at = _leading(summary)
    values = [
        f"{own[name][at]:.2e} {source}"
        for name, source in {"measured": "from split halves", "expected": "by the model"}.items()
        if own[name] and own[name][at] is not None
    ]
    if values:
        text.append(
            f"Its own Allan deviation at {format_duration(own['tau'][at])} is "
            f"{', and '.join(values)}. The best clock has {own['best_clock'][at]:.2e}."
        )
    return text


def _leading(summary: dict[str, Any]) -> int:
    """The τ to speak of: the one asked for, or else the shortest."""
    options, taus = summary["options"], np.asarray(summary["stability"]["tau"])
    return int(np.abs(taus - options.get("tv", options.get("tau", [0])[0])).argmin())


def _own_table(summary: dict[str, Any]) -> Table | None:
    if (own := summary.get("own_stability")) is None:
        return None
    names = [name for name in ("measured", "expected", "best_clock", "envelope") if own[name]]
    columns = zip(own["tau"], *(own[name] for name in names), strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", *(name.replace("_", " ") for name in names)], rows)


def _against_reference(summary: dict[str, Any]) -> list[str]:
    if (stability := summary["stability"]) is None:
        return []
    at, clocks = _leading(summary), summary["clocks"]
    text = [
        f"Against {stability['against']}, its Allan deviation is {stability['value'][at]:.2e} at "
        f"{format_duration(stability['tau'][at])}."
    ]
    reference = summary["reference"] or ""
    if summary.get("reference_changes"):
        return [*text, "The reference changes within the record, and no term spans that."]
    if ", then " in reference:
        return [*text, "The reference changes within the record, and these values hold its steps."]
    return text + [
        f"{clock['name']} is both the reference and {clock['mean_weight']:.0%} of the scale, "
        "which therefore looks better against it than it is."
        for clock in clocks
        if clock["name"] in reference.split(", ") and not clock["no_weight"]
    ]


def _deviations(summary: dict[str, Any]) -> Table | None:
    if (found := summary["stability"]) is None:
        return None
    columns = zip(*(found[name] for name in ("tau", "value", "lower", "upper")), strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", "Allan dev.", "lower", "upper"], rows)


def _weights(summary: dict[str, Any]) -> Table:
    ranked = sorted(summary["clocks"], key=lambda clock: -clock["mean_weight"])
    rows = [
        [
            c["name"],
            f"{c['mean_weight']:.2%}",
            f"{c['readings']:,}",
            str(c["faults"]),
            c["no_weight"] or "",
        ]
        for c in ranked
    ]
    headings = ["clock", "mean weight", "readings", "faults", "why it has no weight"]
    width = len(headings) if any(row[-1] for row in rows) else -1
    return Table(headings[:width], [row[:width] for row in rows])


def _weighted(summary: dict[str, Any]) -> str:
    clocks = summary["clocks"]
    return (
        f"{sum(not clock['no_weight'] for clock in clocks)} of {len(clocks)} clocks carry weight."
    )


def _tally(summary: dict[str, Any]) -> str:
    counts = sorted(summary["events"].items())
    tally = ", ".join(f"{kind.replace('_', ' ')}: {n:,}" for kind, n in counts)
    return f"Events: {tally or 'none'}." + (
        "" if summary["options"]["guard"] else " The guard was off."
    )


def _events(tables: Tables, text: list[str]) -> Section:
    weight = dict(zip(tables.names, tables.weights.mean(axis=0), strict=True))
    shown = sorted(sorted(tables.events, key=lambda entry: -weight[entry.clock])[:_LISTED_EVENTS])
    if len(shown) < len(tables.events):
        text = [
            *text,
            f"These are {len(shown)} events of the heaviest clocks. events.csv has all.",
        ]
    rows = [[f"{e.mjd:.5f}", e.clock, e.event.replace("_", " "), number(e.size)] for e in shown]
    return Section(
        "Events",
        text,
        table=Table(["MJD", "clock", "event", "size (s, or fractional frequency)"], rows),
    )
