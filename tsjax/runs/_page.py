"""A run in words and tables, for the terminal and for its report."""

import collections
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np

from tsjax._base.units import DAY, format_date, format_duration
from tsjax._base.words import number
from tsjax.clocks import LASTING
from tsjax.io import (
    Contents,
    LedgerEntry,
    Section,
    Table,
    render_page,
    split_references,
    with_dates,
)
from tsjax.runs._assessment import HOLDS_THE_RATE, Share, list_shares
from tsjax.runs._figures import (
    draw_against_reference,
    draw_against_scale,
    draw_frequencies,
    draw_overview,
    draw_weights,
)
from tsjax.runs._parts import OwnStability
from tsjax.runs._run import Run
from tsjax.runs._verdict import Status, give_verdict, tabulate_events

# A table shows so many characters of a note.
_NOTE = 500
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


def describe_run(run: Run) -> list[Section]:
    headings, rows = _tabulate_weights(run)
    why = " summary.json says why the others do not." if len(headings) > 4 else ""
    heaviest = Table(headings[:4], [row[:4] for row in rows[:_PRINTED_CLOCKS]])
    return [
        Section("", _introduce(run), table=_tabulate_own(run)),
        Section("", _describe_against_reference(run), table=_tabulate_deviations(run)),
        Section("", [_count_carriers(run) + why], table=heaviest),
        Section("", [_tally(run)]),
    ]


def lay_out_page(run: Run, status: Status) -> Contents:
    """The report, and the figure that stands beside it. Nothing is drawn until it is written."""

    def defer(draw: Callable[[Run], bytes]) -> Callable[[], bytes]:
        return cache(partial(draw, run))

    faults = [e for e in run.in_force if e.kind in LASTING and e.onset <= run.mjd[-1]]
    against = run.measurement.name_reference()
    stability = Section(
        "Stability", ["The run is too short, or has too many gaps, for an Allan deviation."]
    )
    if run.assessment.stability is not None:
        text = (
            f"The table and the first figure are measured against {against}, and so hold its noise "
            "and its steps. If the reference is one of the clocks, or a mean of them, they are no "
            "independent measure of the scale. The bounds have 68% confidence."
        )
        figures = {
            "The scale and each clock against the reference, with their faults left in.": defer(
                draw_against_reference
            ),
            "Each clock against the scale, without its outliers and steps. The scale holds it, "
            "and so it looks better than it is: by about √(1 − w) for a weight w.": defer(
                draw_against_scale
            ),
        }
        stability = Section(
            "Against the reference",
            [*_describe_against_reference(run), text],
            figures,
            _tabulate_deviations(run),
        )
    overview, caption = defer(draw_overview), f"The scale minus {against}."
    if run.assessment.own_stability:
        caption = f"{_OWN} Below: the scale minus {against}."
    lead = [*_introduce(run), *run.assessment.advice]
    over_time = {_FREQUENCIES: defer(draw_frequencies)} if run.epochs > 2 else None
    sections = [
        give_verdict(status, [fault for fault in faults if not fault.is_echo]),
        Section("Each clock's frequency", figures=over_time),
        *[list_declarations(run.ledger)] * any(entry.origin == "declared" for entry in run.ledger),
        _list_events(run, [_tally(run)]),
        Section("Result", lead, {caption: overview}, _tabulate_own(run)),
        stability,
        Section(
            "Weights",
            [_count_carriers(run), _SHARES, *run.stage.notes],
            {"The weights over time. Marks are the steps of the ledger.": defer(draw_weights)},
            _add_shares(_tabulate_weights(run), list_shares(run)),
        ),
    ]
    return {
        "scale.png": overview,
        "report.html": lambda: render_page("Time scale", sections, run.provenance),
    }


def _introduce(run: Run) -> list[str]:
    """The result in a few sentences, with what a reader must know to trust its figure."""
    options, found = run.options, run.assessment
    tv = "" if options.tv is None else f", with Tv = {format_duration(options.tv)}"
    first, last = map(format_date, run.mjd[[0, -1]])
    text = [
        f"The {options.algorithm} scale of {len(found.clocks)} clocks{tv}: {run.epochs:,} "
        f"epochs, every {format_duration(run.dt)}, from {first} to {last}."
    ]
    for clock in (clock for clock in found.clocks if clock.no_weight == HOLDS_THE_RATE):
        text.append(
            f"It is held to the rate of {clock.name}, which was read at "
            f"{clock.readings / run.epochs:.0%} of the epochs. Its own stability is given as it "
            "would be without that."
        )
    if (own := found.own_stability) is None:
        return text
    shown = own.tau if own.measured is None else own.tau[: max(np.isfinite(own.measured).sum(), 1)]
    text += [line for at in _choose_headlines(run, shown) for line in _describe_own(own, at)]
    return text + [_DEPENDENT] * bool(run.stage.dependence)


def _describe_own(own: OwnStability, at: int) -> list[str]:
    text = []
    sources = {"from split halves": own.measured, "by the model": own.expected}
    values = [
        f"{curve[at]:.2e}{_spell_bounds(own, at) * (curve is own.measured)} {source}"
        for source, curve in sources.items()
        if curve is not None and np.isfinite(curve[at])
    ]
    if values:
        text.append(
            f"Its own Allan deviation at {format_duration(own.tau[at])} is "
            f"{', and '.join(values)}. The best clock has {own.best_clock[at]:.2e}."
        )
    return text


def _spell_bounds(own: OwnStability, at: int) -> str:
    if own.lower is None or own.upper is None:
        return ""
    return f" ({own.lower[at]:.2e} to {own.upper[at]:.2e})"


def _choose_headlines(run: Run, taus: np.ndarray) -> list[int]:
    """The τ to speak of: the one asked for, or else the shortest; and a long one."""
    options = run.options
    first = int(np.abs(taus - (options.tv or (options.tau or [0])[0])).argmin())
    longest = int(np.searchsorted(taus, run.epochs * run.dt / 4, side="right")) - 1
    return sorted({first, max(longest, 0)} if first != longest else {0, first})


def _tabulate_own(run: Run) -> Table | None:
    if (own := run.assessment.own_stability) is None:
        return None
    names = [
        name
        for name in ("measured", "lower", "upper", "expected", "best_clock", "envelope")
        if getattr(own, name) is not None
    ]
    columns = zip(own.tau, *(getattr(own, name) for name in names), strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", *(name.replace("_", " ") for name in names)], rows)


def _describe_against_reference(run: Run) -> list[str]:
    if (stability := run.assessment.stability) is None:
        return []
    clocks, trend = run.assessment.clocks, run.assessment.against_reference
    values = (
        f"{stability.value[at]:.2e} at {format_duration(stability.tau[at])}"
        for at in _choose_headlines(run, stability.tau)
    )
    text = [f"Against {stability.against}, its Allan deviation is {', and '.join(values)}."]
    if trend is not None and trend.rate is not None and trend.drift is not None:
        rate = f"{trend.rate:+.2e}, or {trend.rate * DAY * 1e9:+.3g} ns a day"
        drift = f"{trend.drift * DAY:+.1e} a day"
        # What adds less over the whole run than the noise of one step is none.
        span, noise = run.epochs * run.dt, stability.value[0] * stability.tau[0]
        rate = rate if abs(trend.rate) * span > noise else "zero"
        drift = drift if abs(trend.drift) * span**2 > noise else "zero"
        text.append(
            f"It ends {trend.offset * 1e9:+.4g} ns from that reference. Over the run its rate "
            f"against it is {rate}, and its drift {drift}."
        )
    reference = run.measurement.reference or ""
    if run.measurement.reference_changes:
        return [*text, "The reference changes within the record, and no term spans that."]
    if len(split_references(reference)) > 1:
        return [*text, "The reference changes within the record, and these values hold its steps."]
    return text + [
        f"{clock.name} is both the reference and {clock.mean_weight:.0%} of the scale, "
        "which therefore looks better against it than it is."
        for clock in clocks
        if clock.name in reference.split(", ") and not clock.no_weight
    ]


def _tabulate_deviations(run: Run) -> Table | None:
    if (found := run.assessment.stability) is None:
        return None
    columns = zip(
        *(getattr(found, name) for name in ("tau", "value", "lower", "upper")), strict=True
    )
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Table(["τ", "Allan dev.", "lower", "upper"], rows)


def _tabulate_weights(run: Run) -> Table:
    ranked = sorted(run.assessment.clocks, key=lambda clock: -clock.mean_weight)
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


def _add_shares(weights: Table, shares: Mapping[str, Share]) -> Table:
    def spell(share: Share) -> list[str]:
        long_term = "-" if share.long_term is None else f"{share.long_term:z.2%}"
        added = "-" if share.added is None else f"{share.added * 1e9:+z.3f}"
        return [f"{share.weight:.2%}", long_term, added]

    rows = [[*row[:2], *spell(shares[row[0]]), *row[2:]] for row in weights.rows]
    more = "last week", "long term", "added (ns)"
    return Table([*weights.headings[:2], *more, *weights.headings[2:]], rows)


def _count_carriers(run: Run) -> str:
    clocks = run.assessment.clocks
    return f"{sum(not clock.no_weight for clock in clocks)} of {len(clocks)} clocks carry weight."


def _tally(run: Run) -> str:
    counts = sorted(collections.Counter(event.event for event in run.events).items())
    tally = ", ".join(f"{kind.replace('_', ' ')}: {n:,}" for kind, n in counts)
    return f"Events: {tally or 'none'}." + ("" if run.options.guard else " The guard was off.")


def _list_events(run: Run, text: list[str]) -> Section:
    shown = run.events[::-1][:_LISTED_EVENTS]
    if len(shown) < len(run.events):
        text = [
            *text,
            f"These are the last {len(shown)}. events.csv has all.",
        ]
    return Section("Events, newest first", text, table=tabulate_events(shown))


def select_declarations(ledger: Sequence[LedgerEntry]) -> list[LedgerEntry]:
    return [entry for entry in ledger if entry.origin in ("declared", "withdrawn")]


def list_declarations(ledger: Sequence[LedgerEntry]) -> Section:
    declared = select_declarations(ledger)
    rows = [
        [
            f"{e.onset:.5f}",
            e.clock or "-",
            _spell_kind(e),
            _spell_size(e),
            _spell_end(e),
            _shorten_note(e),
        ]
        for e in declared
    ]
    table = Table(["MJD", "clock", "kind", "size", "until", "note"], rows)
    return Section("Declared", table=with_dates(table, [entry.onset for entry in declared]))


def _spell_kind(entry: LedgerEntry) -> str:
    return entry.kind.replace("_", " ") + ", withdrawn" * (entry.origin == "withdrawn")


def _shorten_note(entry: LedgerEntry) -> str:
    return entry.note[:_NOTE] + "… (see ledger.csv)" * (len(entry.note) > _NOTE)


def _spell_size(entry: LedgerEntry) -> str:
    if entry.size is None:
        return "-"
    return number(entry.size) + ("" if entry.error is None else f" ± {entry.error:.1g}")


def _spell_end(entry: LedgerEntry) -> str:
    return "-" if entry.until is None else f"{entry.until:.5f}"
