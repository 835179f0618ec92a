"""Studies, a tuned Tv and the paper's cases, as tables and figures."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tsjax import plot
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import number, with_error
from tsjax.algorithms import IDEALISED
from tsjax.io import Provenance, rows_bytes
from tsjax.jobs import Case, Demo, Studied
from tsjax.report._page import Output, Section, Table, page
from tsjax.stability import format_value, name_statistic, oadev, physical_limit, with_interval
from tsjax.study import Ratio
from tsjax.tuning import Tuning, doubt_of_gain

_IDEALISED = (
    "The idealised two-stage form filters each clock against ideal time, which only a simulation "
    "has. Its curve lies below the physical limit, so no real clock can be steered to it."
)
_HELD = (
    "The scales are held to a standard, which stops only for the dropouts that are simulated. For "
    "a schedule, use simulate= of monte_carlo."
)
_TABLE_1 = (
    "The weight of each maser, then of the caesium. The paper's table 1 does not follow from its "
    "stated parameters. It follows, to every digit, with the masers' σ1² halved to 2.5e-25 s."
)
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
_COLUMNS = 5


def present_study(found: Studied, provenance: Provenance) -> Output:
    both = {"envelope": found.envelope, "physical_limit": found.physical_limit}
    studies, limits = found.studies, {name: x for name, x in both.items() if x is not None}
    first = next(iter(studies.values()))
    tau, ensembles = np.asarray(first.tau), len(first.deviations)
    means = {label: np.asarray(study.mean) for label, study in studies.items()}

    @functools.cache
    def image() -> bytes:
        ax = plot.panel(height=4.8 + 0.09 * len(studies))
        plot.study(studies, found.model, found.dt, expected=found.expected, ax=ax)
        return plot.png(ax.figure)

    worst = max(float(np.max(np.divide(s.error, s.mean))) for s in studies.values())
    title = "Allan deviation" if limits else name_statistic(first.kind, first.calibration)
    over = ", over the envelope (the best that fixed weights give at each τ)" * bool(limits)
    text = [
        f"{title} against ideal time{over}, from {ensembles:,} ensembles of "
        f"{len(found.model)} clocks."
        + (f" The sampling error is at most {worst:.1%}." if ensembles > 1 else "")
    ]
    failed = {label: int(np.asarray(study.failed).sum()) for label, study in studies.items()}
    text += [f"{n:,} failed under {label}, and are left out." for label, n in failed.items() if n]
    text += [_HELD] if found.model.standard is not None else []
    text += [_IDEALISED] if any(IDEALISED in label for label in studies) else []
    # A row for each algorithm has room for its name, and for so many τ.
    shown = np.unique(np.rint(np.linspace(0, len(tau) - 1, _COLUMNS)).astype(int))
    table = Table(["τ", *map(format_duration, tau[shown])], _rows(found, shown))
    text += ["study.csv and --json hold every τ."] * (len(shown) < len(tau))
    sections = [Section("Result", text, {f"{title}, as the mean of each scale.": image}, table)]
    ratios = {label: study.ratio(first) for label, study in studies.items()}
    if len(studies) > 1 and ensembles > 1:
        sections.append(_in_pairs(ratios, shown))
    sheet = np.column_stack([tau, *limits.values(), *means.values()]).tolist()
    algorithms = [
        {
            "name": label,
            "mean": means[label],
            "error": s.error,
            "expected": found.expected.get(label),
            "ratio": ratios[label].value,
            "ratio_error": ratios[label].error,
            "failed": failed[label],
        }
        for label, s in studies.items()
    ]
    return Output(
        sections,
        {
            "study.csv": rows_bytes(["tau", *limits, *studies], sheet),
            "study.png": image,
            "report.html": lambda: page("Monte Carlo study", sections, provenance),
        },
        {"tau": tau, **limits, "algorithms": algorithms},
    )


def _rows(found: Studied, shown: np.ndarray) -> list[list[str]]:
    """Each scale's mean at the `shown` τ: over the envelope if there is one."""
    means = {label: np.asarray(study.mean)[shown] for label, study in found.studies.items()}
    if found.envelope is None or found.physical_limit is None:
        return [
            [label, *(format_value(value, found.studies[label].kind) for value in mean)]
            for label, mean in means.items()
        ]
    envelope, curves = (
        found.envelope[shown],
        {"physical limit": found.physical_limit[shown]} | means,
    )
    ratios = [[label, *(f"{x:.3f}" for x in mean / envelope)] for label, mean in curves.items()]
    return [["envelope", *map(number, envelope)], *ratios]


def _in_pairs(ratios: Mapping[str, Ratio], shown: np.ndarray) -> Section:
    (first, one), *others = ratios.items()
    rows = [
        [label, *map(with_error, np.asarray(ratio.value)[shown], np.asarray(ratio.error)[shown])]
        for label, ratio in others
    ]
    text = f"Each over {first}, on the same ensembles, with its standard error."
    headings = ["τ", *map(format_duration, np.asarray(one.tau)[shown])]
    return Section("In pairs", [text], table=Table(headings, rows))


def present_tuning(result: Tuning, start: float, provenance: Provenance) -> Output:
    low, high = map(format_duration, np.asarray(result.tv_range).tolist())
    best, first = format_duration(float(result.tv)), format_duration(start)
    verdict = f"The best Tv is {best}."
    if doubtful := doubt_of_gain(result):
        tried = format_duration(float(np.asarray(result.tried_tv)))
        verdict = f"Keep Tv = {first}. The descent found {tried}, but any gain is within chance."
    # Half a record may not bear out the range of the other half.
    if not (doubtful and result.source == "measurements"):
        verdict += f" From {low} to {high}, the deviation is within 1% of its best."
    text = [verdict, _SOURCES[result.source]]
    if result.kind != "oadev":
        text.append(f"{name_statistic(result.kind, result.calibration)}:")
    figures: Any = result.deviation, result.error, result.before, result.gain, result.gain_error
    rows = [
        [
            format_duration(tau),
            *(format_value(x, result.kind, 4) for x in values),
            with_error(gain, error),
        ]
        for tau, *values, gain, error in np.column_stack([result.tau, *figures]).tolist()
    ]
    table = Table(["τ", f"with Tv = {best}", "standard error", f"with Tv = {first}", "gain"], rows)
    if doubtful and float(result.tv) != float(np.asarray(result.tried_tv)):
        # The start was kept, so there is nothing to set beside it.
        table = Table(table.headings[:3], [row[:3] for row in rows])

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
        {field: getattr(result, field) for field in _TUNED}
        | {"recommended_tv": start if doubtful else result.tv},
    )


def present_demo(demo: Demo, provenance: Provenance) -> Output:
    study = present_study(demo.studied, provenance)
    tuning = present_tuning(demo.tuning, demo.studied.dt, provenance)
    images = {
        case.figure: functools.cache(functools.partial(_figure, case, demo.studied))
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


def _figure(case: Case, studied: Studied) -> bytes:
    dt = studied.dt
    figure, (left, right) = plot.panels(2, width=9.2, height=3.8)
    plot.phase(case.readings, dt, names=case.names, scale=case.phase, ax=left)
    plot.sigma_tau(oadev(case.readings, dt), names=case.names, ax=right)
    measured, interval = with_interval("oadev", case.phase, dt, None)
    if IDEALISED in case.label:
        tau, limit = np.asarray(measured.tau), physical_limit(studied.model, measured.tau, dt)
        right.plot(tau / DAY, limit, color="0.55", linewidth=2.5, label="physical limit")
    plot.sigma_tau(measured, interval, names=["time scale"], ax=right)
    figure.suptitle(case.label, size=11)
    return plot.png(figure)
