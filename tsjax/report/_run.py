"""A run in words and tables, for the terminal and the report."""

from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np

from tsjax._base.units import DAY, format_date, format_duration
from tsjax._base.words import number
from tsjax.io import Contents, LedgerEntry
from tsjax.report._ledger import declarations
from tsjax.report._page import Section, Table, page
from tsjax.report._run_figures import (
    Drawn,
    draw_against_reference,
    draw_against_scale,
    draw_frequencies,
    draw_overview,
    draw_weights,
)
from tsjax.report._status import event_table, verdict
from tsjax.runs import HOLDS_THE_RATE, OwnStability, Share, Status, Summary, Tables, in_force

_PRINTED_CLOCKS, _LISTED_EVENTS = 12, 200
_FREQUENCIES = (
    "Each clock against the scale, less its own mean, with its events marked and its times on "
    "standby shaded: over the whole run and, beside that, in the last week. Of many clocks, "
    "those with recent events and the heaviest."
)
_SHARES = (
    "A weight is a clock's share of one step: over the whole run, and in the last week. Its share "
    "in the long term is how much of a lasting change in its rate the scale follows, by the model. "
    "What it has added is the time by which it has pulled the scale in the last week, by leaving "
    "its rate of the week before."
)
_DEPENDENT = (
    "The fit found that the clocks are not independent. These figures leave out what they share, "
    "and may be several times too low."
)
_OWN = (
    "Above: the scale's own stability. What all clocks share is in none of these curves. The "
    "envelope is the best that fixed weights give at each τ, by the model."
)


def run_sections(summary: Summary) -> list[Section]:
    headings, rows = _weights(summary)
    why = " summary.json says why the others do not." if len(headings) > 4 else ""
    heaviest = Table(headings[:4], [row[:4] for row in rows[:_PRINTED_CLOCKS]])
    return [
        Section("", _lead(summary), table=_own_table(summary)),
        Section("", _against_reference(summary), table=_deviations(summary)),
        Section("", [_weighted(summary) + why], table=heaviest),
        Section("", [_tally(summary)]),
    ]


def run_files(
    tables: Tables,
    summary: Summary,
    status: Status,
    ledger: list[LedgerEntry],
    shares: Mapping[str, Share],
) -> Contents:
    def drawn(figure: Callable[..., bytes]) -> Callable[[], bytes]:
        return cache(partial(figure, Drawn(tables, summary, in_force(ledger))))

    lasting = "phase_step", "frequency_step", "drift_step", "noise_change"
    faults = [e for e in in_force(ledger) if e.kind in lasting and e.onset <= tables.mjd[-1]]
    against = summary.setup.measurement.in_words()
    stability = Section(
        "Stability", ["The run is too short, or has too many gaps, for an Allan deviation."]
    )
    if summary.assessment.stability is not None:
        text = (
            f"The table and the first figure are measured against {against}, and so hold its noise "
            "and its steps. If the reference is one of the clocks, or a mean of them, they are no "
            "independent measure of the scale. The bounds have 68% confidence."
        )
        figures = {
            "The scale and each clock against the reference, with their faults left in.": drawn(
                draw_against_reference
            ),
            "Each clock against the scale, without its outliers and steps. The scale holds it, "
            "and so it looks better than it is: by about √(1 − w) for a weight w.": drawn(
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
    if summary.assessment.own_stability:
        caption = f"{_OWN} Below: the scale minus {against}."
    lead = [*_lead(summary), *summary.advice]
    over_time = {_FREQUENCIES: drawn(draw_frequencies)} if len(tables.mjd) > 2 else None
    sections = [
        verdict(status, [fault for fault in faults if not fault.is_echo]),
        Section("Each clock's frequency", figures=over_time),
        *[declarations(ledger)] * any(entry.origin == "declared" for entry in ledger),
        _events(tables, [_tally(summary)]),
        Section("Result", lead, {caption: overview}, _own_table(summary)),
        stability,
        Section(
            "Weights",
            [_weighted(summary), _SHARES, *summary.setup.notes],
            {"The weights over time. Marks are the steps of the ledger.": drawn(draw_weights)},
            _with_shares(_weights(summary), shares),
        ),
    ]
    return {
        "scale.png": overview,
        "report.html": lambda: page("Time scale", sections, summary.setup.provenance),
    }


def _lead(summary: Summary) -> list[str]:
    """The result in a few sentences, with what a reader must know to trust its figure."""
    options, found = summary.setup.options, summary.assessment
    tv = "" if options.tv is None else f", with Tv = {format_duration(options.tv)}"
    first, last = map(format_date, found.mjd)
    text = [
        f"The {options.algorithm} scale of {len(found.clocks)} clocks{tv}: {found.epochs:,} "
        f"epochs, every {format_duration(found.dt)}, from {first} to {last}."
    ]
    for clock in (clock for clock in found.clocks if clock.no_weight == HOLDS_THE_RATE):
        text.append(
            f"It is held to the rate of {clock.name}, which was read at "
            f"{clock.readings / found.epochs:.0%} of the epochs. Its own stability is given as it "
            "would be without that."
        )
    if (own := found.own_stability) is None:
        return text
    shown = own.tau if own.measured is None else own.tau[: max(np.isfinite(own.measured).sum(), 1)]
    text += [line for at in _headline(summary, shown) for line in _own_words(own, at)]
    return text + [_DEPENDENT] * bool(summary.setup.dependence)


def _own_words(own: OwnStability, at: int) -> list[str]:
    text = []
    sources = {"from split halves": own.measured, "by the model": own.expected}
    values = [
        f"{curve[at]:.2e}{_bounds(own, at) * (curve is own.measured)} {source}"
        for source, curve in sources.items()
        if curve is not None and np.isfinite(curve[at])
    ]
    if values:
        text.append(
            f"Its own Allan deviation at {format_duration(own.tau[at])} is "
            f"{', and '.join(values)}. The best clock has {own.best_clock[at]:.2e}."
        )
    return text


def _bounds(own: OwnStability, at: int) -> str:
    if own.lower is None or own.upper is None:
        return ""
    return f" ({own.lower[at]:.2e} to {own.upper[at]:.2e})"


def _headline(summary: Summary, taus: np.ndarray) -> list[int]:
    """The τ to speak of: the one asked for, or else the shortest; and a long one."""
    options, found = summary.setup.options, summary.assessment
    first = int(np.abs(taus - (options.tv or (options.tau or [0])[0])).argmin())
    longest = int(np.searchsorted(taus, found.epochs * found.dt / 4, side="right")) - 1
    return sorted({first, max(longest, 0)} if first != longest else {0, first})


def _own_table(summary: Summary) -> Table | None:
    if (own := summary.assessment.own_stability) is None:
        return None
    names = [
        name
        for name in ("measured", "lower", "upper", "expected", "best_clock", "envelope")
        if getattr(own, name) is not None
    ]
    columns = zip(own.tau, *(getattr(own, name) for name in names), strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", *(name.replace("_", " ") for name in names)], rows)


def _against_reference(summary: Summary) -> list[str]:
    if (stability := summary.assessment.stability) is None:
        return []
    clocks, trend = summary.assessment.clocks, summary.assessment.against_reference
    values = (
        f"{stability.value[at]:.2e} at {format_duration(stability.tau[at])}"
        for at in _headline(summary, stability.tau)
    )
    text = [f"Against {stability.against}, its Allan deviation is {', and '.join(values)}."]
    if trend is not None and trend.rate is not None and trend.drift is not None:
        rate = f"{trend.rate:+.2e}, or {trend.rate * DAY * 1e9:+.3g} ns a day"
        drift = f"{trend.drift * DAY:+.1e} a day"
        # What adds less over the whole run than the noise of one step is none.
        span, noise = (
            summary.assessment.epochs * summary.assessment.dt,
            stability.value[0] * stability.tau[0],
        )
        rate = rate if abs(trend.rate) * span > noise else "zero"
        drift = drift if abs(trend.drift) * span**2 > noise else "zero"
        text.append(
            f"It ends {trend.offset * 1e9:+.4g} ns from that reference. Over the run its rate "
            f"against it is {rate}, and its drift {drift}."
        )
    reference = summary.setup.measurement.reference or ""
    if summary.setup.measurement.reference_changes:
        return [*text, "The reference changes within the record, and no term spans that."]
    if ", then " in reference:
        return [*text, "The reference changes within the record, and these values hold its steps."]
    return text + [
        f"{clock.name} is both the reference and {clock.mean_weight:.0%} of the scale, "
        "which therefore looks better against it than it is."
        for clock in clocks
        if clock.name in reference.split(", ") and not clock.no_weight
    ]


def _deviations(summary: Summary) -> Table | None:
    if (found := summary.assessment.stability) is None:
        return None
    columns = zip(
        *(getattr(found, name) for name in ("tau", "value", "lower", "upper")), strict=True
    )
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", "Allan dev.", "lower", "upper"], rows)


def _weights(summary: Summary) -> Table:
    ranked = sorted(summary.assessment.clocks, key=lambda clock: -clock.mean_weight)
    rows = [
        [
            c.name,
            f"{c.mean_weight:.2%}",
            f"{c.readings:,}",
            str(c.faults),
            c.no_weight or "",
        ]
        for c in ranked
    ]
    headings = ["clock", "mean weight", "readings", "faults", "why it has no weight"]
    width = len(headings) if any(row[-1] for row in rows) else -1
    return Table(headings[:width], [row[:width] for row in rows])


def _with_shares(weights: Table, shares: Mapping[str, Share]) -> Table:
    def cells(share: Share) -> list[str]:
        long_term = "-" if share.long_term is None else f"{share.long_term:z.2%}"
        added = "-" if share.added is None else f"{share.added * 1e9:+z.3f}"
        return [f"{share.weight:.2%}", long_term, added]

    rows = [[*row[:2], *cells(shares[row[0]]), *row[2:]] for row in weights.rows]
    more = "last week", "long term", "added (ns)"
    return Table([*weights.headings[:2], *more, *weights.headings[2:]], rows)


def _weighted(summary: Summary) -> str:
    clocks = summary.assessment.clocks
    return f"{sum(not clock.no_weight for clock in clocks)} of {len(clocks)} clocks carry weight."


def _tally(summary: Summary) -> str:
    counts = sorted(summary.assessment.events.items())
    tally = ", ".join(f"{kind.replace('_', ' ')}: {n:,}" for kind, n in counts)
    return f"Events: {tally or 'none'}." + (
        "" if summary.setup.options.guard else " The guard was off."
    )


def _events(tables: Tables, text: list[str]) -> Section:
    shown = tables.events[::-1][:_LISTED_EVENTS]
    if len(shown) < len(tables.events):
        text = [
            *text,
            f"These are the last {len(shown)}. events.csv has all.",
        ]
    return Section("Events, newest first", text, table=event_table(shown))
