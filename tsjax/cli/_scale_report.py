"""What `tsjax scale` says of its results."""

import collections
import warnings
from typing import Any

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._units import format_duration
from tsjax.cli._console import number
from tsjax.cli._stability import measure
from tsjax.io._results import Results
from tsjax.plot._report import Section, Table
from tsjax.plot._style import panels, png
from tsjax.stability._trend import without_line
from tsjax.tuning._start import second_differences

_FAULTS = ("outlier", "phase_step", "frequency_step")
# A clock with less than this share of an equal weight counts as having none.
_NEGLIGIBLE = 0.01
_SUSPECT = 0.05
_PRINTED_CLOCKS, _LISTED_EVENTS = 12, 200


def describe(
    results: Results, model: ts.Clocks, summary: dict[str, Any]
) -> tuple[list[Section], list[Section], bytes]:
    """Fill in `summary`, and return what to print, the report's sections and the main figure."""
    options, dt, reference = summary["options"], results.dt, summary["reference"]
    clocks = _clocks(results, model, options.get("tv", dt))
    idle = [clock for clock in clocks if clock["no_weight"]]
    counts = collections.Counter(entry.event for entry in results.events)
    if sum(counts[kind] for kind in _FAULTS) > _SUSPECT * np.isfinite(results.offsets).sum():
        warnings.warn(
            f"Over {_SUSPECT:.0%} of the readings count as faults. Check their unit, and that the "
            "model does not understate their noise.",
            stacklevel=1,
        )
    summary |= {"dt": dt, "epochs": len(results.mjd), "mjd": results.mjd[[0, -1]]}
    summary |= {"stability": None, "clocks": clocks, "events": counts}

    against = "the reference of the readings" + (f" ({reference})" if reference else "")
    start, wander = float(results.mjd[0]) or None, without_line(results.phase)
    figure, (left, right) = panels(2, width=10, height=4)
    plot.phase(wander, dt, start_mjd=start, ax=left)
    left.set_title("Scale − reference, less a line", size=10)
    phase = plot.phase(wander, dt, start_mjd=start, ax=panels(height=3)[1][0])
    stability = _stability(results, summary, against, right)
    lead = _lead(summary)

    shares = plot.weights(
        results.weights, dt, names=results.names, start_mjd=start, ax=panels()[1][0]
    )
    ranked = sorted(clocks, key=lambda clock: -clock["mean_weight"])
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
    width = len(headings) if idle else -1
    table = Table(headings[:width], [row[:width] for row in rows])
    weighted = f"{len(clocks) - len(idle)} of {len(clocks)} clocks carry weight."
    why = " summary.json says why the others do not." if idle else ""
    tally = ", ".join(f"{kind.replace('_', ' ')}: {n:,}" for kind, n in sorted(counts.items()))
    events = [f"Events: {tally or 'none'}." + ("" if options["guard"] else " The guard was off.")]
    sections = [
        Section(
            "Result", lead, {f"The scale minus {against}, less a straight line.": png(phase.figure)}
        ),
        stability,
        Section(
            "Weights",
            [weighted, *summary["notes"]],
            {"The weights over time.": png(shares.figure)},
            table,
        ),
        _events(results, events),
    ]
    top = Table(headings[:4], [row[:4] for row in rows[:_PRINTED_CLOCKS]])
    printed = [
        Section("", lead, table=stability.table),
        Section("", [weighted + why], table=top),
        Section("", events),
    ]
    return printed, sections, png(figure)


def _lead(summary: dict[str, Any]) -> list[str]:
    """The result in a few sentences, with what a reader must know to trust its figure."""
    options, clocks, stability = summary["options"], summary["clocks"], summary["stability"]
    tv = f", with Tv = {format_duration(options['tv'])}" if "tv" in options else ""
    first, last = summary["mjd"]
    text = [
        f"The {options['algorithm']} scale of {len(clocks)} clocks{tv}: {summary['epochs']:,} "
        f"epochs, every {format_duration(summary['dt'])}, from MJD {first:.10g} to {last:.10g}."
    ]
    if stability is None:
        return text
    taus, values = np.asarray(stability["tau"]), np.asarray(stability["value"])
    at = np.abs(taus - options.get("tv", 0)).argmin()
    text.append(
        f"Against {stability['against']}, its Allan deviation is {values[at]:.2e} at "
        f"{format_duration(taus[at])}."
    )
    reference = summary["reference"] or ""
    if ", then " in reference:
        return [*text, "The reference changes within the record, and these values hold its steps."]
    return text + [
        f"{clock['name']} is both the reference and {clock['mean_weight']:.0%} of the scale, "
        "which therefore looks better against it than it is."
        for clock in clocks
        if clock["name"] in reference.split(", ") and not clock["no_weight"]
    ]


def _taus(results: Results, tv: float | None) -> list[float]:
    """The octaves, and Tv among them if the record can show it."""
    taus = ts.oadev(results.phase, results.dt).tau.tolist()
    m = round((tv or 0) / results.dt)
    within = taus[0] < m * results.dt < taus[-1]
    shown = within and np.isfinite(second_differences(results.phase[:, None], m)).any()
    return sorted({*taus, m * results.dt}) if shown else taus


def _stability(results: Results, summary: dict[str, Any], against: str, also: Any) -> Section:
    dt, names = results.dt, results.names
    try:
        with warnings.catch_warnings(action="ignore"):
            taus = _taus(results, summary["options"].get("tv"))
            scale, interval = measure("oadev", results.phase, dt, taus)
            readings = ts.oadev(results.offsets + results.phase[:, None], dt, scale.tau)
            offsets = ts.oadev(results.offsets, dt, scale.tau)
    except ValueError as error:
        also.set_axis_off()
        return Section("Stability", [f"There is no Allan deviation: {error}"])
    summary["stability"] = {
        "kind": "oadev",
        "against": against,
        "tau": scale.tau,
        "value": scale.value,
    }
    summary["stability"] |= {"lower": interval.lower, "upper": interval.upper, "terms": scale.terms}

    first, second = panels()[1][0], panels()[1][0]
    for ax in (first, also):
        plot.sigma_tau(readings, names=names, ax=ax)
        plot.sigma_tau(scale, interval, names=["time scale"], ax=ax)
        # One failing receiver must not squeeze all the rest into a corner.
        if (values := np.asarray(scale.value)).min() > 0:
            ax.set_ylim(top=min(ax.get_ylim()[1], 1000 * values.max()))
    also.set_title("Against the reference", size=10)
    plot.sigma_tau(offsets, names=names, ax=second)
    if (best := np.fmin.reduce(np.asarray(offsets.value)[0])) > 0:
        second.set_ylim(top=min(second.get_ylim()[1], 1000 * best))
    text = [
        f"The table and the first figure are measured against {against}, and so hold its noise and "
        "its steps. If the reference is one of the clocks, or a mean of them, they are no "
        "independent measure of the scale. The bounds have 68% confidence."
    ]
    figures = {
        "The scale and each clock against the reference, with their faults left in.": png(
            first.figure
        ),
        "Each clock against the scale, with its faults left in. The scale holds the clock, which "
        "therefore looks better than it is: by about √(1 − w) for a weight w.": png(second.figure),
    }
    columns = zip(scale.tau.tolist(), scale.value, interval.lower, interval.upper, strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    return Section("Stability", text, figures, Table(["τ", "Allan dev.", "lower", "upper"], rows))


def _clocks(results: Results, model: ts.Clocks, tau: float) -> list[dict[str, Any]]:
    faults = collections.Counter(entry.clock for entry in results.events if entry.event in _FAULTS)
    weights = results.weights[np.isfinite(results.phase)].mean(axis=0)
    readings = np.isfinite(results.offsets).sum(axis=0)
    noise = np.sqrt(np.asarray(model.allan_variance(tau)))
    clocks = []
    for name, weight, read, ratio in zip(
        results.names, weights, readings, noise / noise.min(), strict=True
    ):
        causes = {
            f"{ratio:,.0f} times the noise of the best clock": ratio >= 3,
            f"{faults[name]} faults": faults[name] > read / 50,
            f"only {read} readings": read < len(results.mjd) / 10,
        }
        why = (
            ", ".join(cause for cause, holds in causes.items() if holds)
            or "the algorithm prefers others"
        )
        clocks.append(
            {"name": name, "mean_weight": weight, "readings": int(read), "faults": faults[name]}
            | {"no_weight": why if abs(weight) < _NEGLIGIBLE / len(weights) else None}
        )
    return clocks


def _events(results: Results, text: list[str]) -> Section:
    weight = dict(zip(results.names, results.weights.mean(axis=0), strict=True))
    listed = sorted(sorted(results.events, key=lambda entry: -weight[entry.clock])[:_LISTED_EVENTS])
    if len(listed) < len(results.events):
        text = [
            *text,
            f"These are {len(listed)} events of the heaviest clocks. events.csv has all.",
        ]
    rows = [[f"{e.mjd:.5f}", e.clock, e.event.replace("_", " "), number(e.size)] for e in listed]
    return Section(
        "Events",
        text,
        table=Table(["MJD", "clock", "event", "size (s, or fractional frequency)"], rows),
    )
