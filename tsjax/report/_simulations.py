"""Studies, a tuned Tv and the paper's cases, as tables and figures."""

import functools

import numpy as np

from tsjax import plot
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import number
from tsjax.algorithms import IDEALISED
from tsjax.io import Provenance, rows_bytes
from tsjax.jobs import Case, Comparison, Demo
from tsjax.report._page import Output, Section, Table, page
from tsjax.stability import oadev, physical_limit, with_interval
from tsjax.tuning import Tuning

_IDEALISED = (
    "The idealised two-stage form filters each clock against ideal time, which only a simulation "
    "has. Its curve lies below the physical limit, so no real clock can be steered to it."
)
_TABLE_1 = (
    "The weight of each maser, then of the caesium. The paper's table 1 does not follow from its "
    "stated parameters. It follows, to every digit, with the masers' σ1² halved to 2.5e-25 s."
)
_TUNED = ("tv", "tv_range", "converged", "source", "tau", "deviation", "error", "before", "loss")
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
_COLUMNS = 5


def present_study(found: Comparison, provenance: Provenance) -> Output:
    studies, envelope, limit = found.studies, found.envelope, found.physical_limit
    first = next(iter(studies.values()))
    tau, ensembles = np.asarray(first.tau), len(first.deviations)
    means = {label: np.asarray(study.mean) for label, study in studies.items()}

    @functools.cache
    def image() -> bytes:
        ax = plot.panel(height=4.8 + 0.09 * len(studies))
        plot.study(studies, found.model, found.dt, expected=found.expected, ax=ax)
        return plot.png(ax.figure)

    worst = max(float(np.max(np.divide(s.error, s.mean))) for s in studies.values())
    text = [
        f"Allan deviation against ideal time, over the envelope (the best that fixed weights give "
        f"at each τ), from {ensembles:,} ensembles of {len(found.model)} clocks."
        + (f" The sampling error is at most {worst:.1%}." if ensembles > 1 else "")
    ]
    text += [_IDEALISED] if any(IDEALISED in label for label in studies) else []
    # A row for each algorithm has room for its name, and for so many τ.
    shown = np.unique(np.rint(np.linspace(0, len(tau) - 1, _COLUMNS)).astype(int))
    rows = [
        [label, *(f"{ratio:.3f}" for ratio in (mean / envelope)[shown])]
        for label, mean in {"physical limit": limit, **means}.items()
    ]
    rows.insert(0, ["envelope", *map(number, envelope[shown])])
    table = Table(["τ", *map(format_duration, tau[shown])], rows)
    text += ["study.csv and --json hold every τ."] * (len(shown) < len(tau))
    sections = [Section("Result", text, {"The mean Allan deviation of each scale.": image}, table)]
    sheet = np.column_stack([tau, envelope, limit, *means.values()]).tolist()
    algorithms = [
        {
            "name": label,
            "mean": means[label],
            "error": s.error,
            "expected": found.expected.get(label),
        }
        for label, s in studies.items()
    ]
    return Output(
        sections,
        {
            "study.csv": rows_bytes(["tau", "envelope", "physical_limit", *studies], sheet),
            "study.png": image,
            "report.html": lambda: page("Monte Carlo study", sections, provenance),
        },
        {"tau": tau, "envelope": envelope, "physical_limit": limit, "algorithms": algorithms},
    )


def present_tuning(result: Tuning, start: float, provenance: Provenance) -> Output:
    low, high = map(format_duration, np.asarray(result.tv_range).tolist())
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

    sections = [Section("Result", text, {"The loss against Tv, and the descent.": image}, table)]
    return Output(
        sections,
        {"tuning.png": image, "report.html": lambda: page("The best Tv", sections, provenance)},
        {field: getattr(result, field) for field in _TUNED},
    )


def present_demo(demo: Demo, provenance: Provenance) -> Output:
    study = present_study(demo.comparison, provenance)
    tuning = present_tuning(demo.tuning, demo.comparison.dt, provenance)
    images = {
        case.figure: functools.cache(functools.partial(_figure, case, demo.comparison))
        for case in demo.cases
    }
    captions = {
        f"The paper's figure {case.figure}: {case.label}, against ideal time.": images[case.figure]
        for case in demo.cases
    }
    rows = [
        [
            c.case,
            *(f"{maser:.4f} {caesium:.4f}" for maser, caesium in (c.stated, c.halved, c.printed)),
        ]
        for c in demo.cases
    ]
    headings = ["", "stated σ1²", "halved σ1²", "the paper prints"]
    sections = [
        Section("Table 1", [_TABLE_1], table=Table(headings, rows)),
        Section("Figures 1, 2 and 4", [f"Figure 4 cannot be realised. {_IDEALISED}"], captions),
        study.sections[0]._replace(title="Monte Carlo study"),
        tuning.sections[0]._replace(title="Tv for 30 days"),
    ]
    files = {f"figure{figure}.png": image for figure, image in images.items()}
    whole = {"report.html": lambda: page("Wu et al. (2016) in tsjax", sections, provenance)}
    weights = [dict(zip(Case._fields[:4], case, strict=False)) for case in demo.cases]
    data = {"weights": weights, "study": study.data, "tuning": tuning.data}
    return Output(sections, {**files, **study.files, **tuning.files, **whole}, data)


def _figure(case: Case, comparison: Comparison) -> bytes:
    dt = comparison.dt
    figure, (left, right) = plot.panels(2, width=9.2, height=3.8)
    plot.phase(case.readings, dt, names=case.names, scale=case.phase, ax=left)
    plot.sigma_tau(oadev(case.readings, dt), names=case.names, ax=right)
    measured, interval = with_interval("oadev", case.phase, dt, None)
    if IDEALISED in case.label:
        tau, limit = np.asarray(measured.tau), physical_limit(comparison.model, measured.tau, dt)
        right.plot(tau / DAY, limit, color="0.55", linewidth=2.5, label="physical limit")
    plot.sigma_tau(measured, interval, names=["time scale"], ax=right)
    figure.suptitle(case.label, size=11)
    return plot.png(figure)
