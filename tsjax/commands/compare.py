"""`tsjax compare`"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.options import Meaning
from tsjax._base.units import DAY, format_duration
from tsjax.algorithms import REALISABLE
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Contents,
    Provenance,
    Section,
    Table,
    describe_files,
    encode_rows,
    render_page,
)
from tsjax.runs import MaxWeight

_COLUMNS = 4
_PANELS = {"against_reference": "against the reference", "halves": "from halves"}
_YARDSTICK = (
    "The yardstick is a plain scale with no model: running rates, and weights from running "
    "variances. Each figure has its interval of 68%."
)
_REFERENCE = "Allan deviations against the reference, whose own noise is in them, and their ratios."
_HALVES = (
    "The same of half the difference between the scales of two halves, as a geometric mean over "
    "the splits ({}). It holds no reference, and nothing that the halves share."
)
_PREDICTION = (
    "Each scale against the reference, predicted with a model of its first stretch: the r.m.s. "
    "error in ns, and how many times the stated error that is."
)
_MEDIAN_CLOCK = "the median clock, less the common error"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Compare algorithms on measured clocks, as they would be operated."""

    files: shared.Files
    algorithm: Annotated[
        Sequence[str],
        Meaning(
            f"{', '.join(REALISABLE)}. one-state:5d sets that one's Tv, and module:factory "
            "is your own.",
            "NAME",
        ),
    ] = ("one-state", "kred", "minimax", "learned")
    tau: shared.Taus = None
    horizon: Annotated[
        Sequence[float] | None, Meaning("Of the test of prediction.", "DURATION")
    ] = None
    first: Annotated[
        float | None, Meaning("The stretch that a run starts on.", "DURATION", unset="a third")
    ] = None
    splits: Annotated[int, Meaning("How many times to part the clocks at random.", least=0)] = 4
    detrend: Annotated[bool, Meaning("Judge each scale less a parabola, which hides drift.")] = (
        False
    )
    seed: shared.Seed = 0
    max_weight: MaxWeight = None
    memory: Annotated[
        Literal[False] | None, Meaning("", off="Let the guard test one epoch at a time.")
    ] = None
    reading: shared.Reading


def run(options: Options) -> None:
    algorithms = [ts.runs.import_own(spec) or spec for spec in options.algorithm]
    provenance = options.begin("compare", describe_files(*options.files))
    with progress("Comparing"):
        found = ts.compare(
            options.reading.read(options.files),
            algorithms,
            first=options.first,
            taus=options.tau and sorted(options.tau),
            splits=options.splits,
            horizons=options.horizon and sorted(options.horizon),
            detrend=options.detrend,
            seed=options.seed,
            max_weight=options.max_weight,
            memory=options.memory,
        )
    options.deliver(_present(found, options.detrend, provenance), provenance)


def _present(found: "ts.Comparison", detrended: bool, provenance: Provenance) -> Output:
    scales, start = found.scales, found.mjd[found.first]
    fitted, judged = ((b - a) * DAY for a, b in ((found.mjd[0], start), (start, found.mjd[-1])))
    drift = "less a parabola" if detrended else "with its drift left in"
    lead = (
        f"Each scale was started on the first {format_duration(fitted)}, and is judged on the "
        f"{format_duration(judged)} from MJD {start:.10g} on, {drift}."
    )

    @functools.cache
    def draw() -> bytes:
        figure, axes = plot.stack_panels(1 + bool(found.splits), height=3.6)
        for ax, (field, title) in zip(axes, _PANELS.items(), strict=False):
            for i, (label, one) in enumerate(scales.items()):
                value, *bounds = getattr(one, field).deviation
                look = (
                    {"color": "0.5"}
                    if label == ts.products.YARDSTICK
                    else plot.line(i, markers=True)
                )
                plot.curve(ax, found.tau, value, plot.label(label), bounds, **look)
            ax.set(yscale="log", ylabel=f"Allan deviation {title}")
        return plot.png(figure)

    whole = {label: one.against_reference for label, one in scales.items()}
    sections = [
        Section("Result", [lead, _YARDSTICK, *found.notes], {"Each scale's stability.": draw}),
        Section("Against the reference", [_REFERENCE], table=_tabulate(found.tau, whole)),
    ]
    if found.splits:
        halves = _tabulate(found.tau, {label: one.halves for label, one in scales.items()})
        sections.append(Section("In halves", [_HALVES.format(len(found.splits))], table=halves))
    if forecasts := _gather_forecasts(found):
        rows = [[label, *_spell_misses(*one)] for label, one in forecasts.items()]
        table = Table(["horizon", *map(format_duration, found.horizon)], rows)
        sections.append(Section("Prediction", [_PREDICTION], table=table))
    files: Contents = {
        "comparison.csv": encode_rows(
            ["scale", "figure", "tau", *ts.stability.Bounded._fields], [*_list_figures(found)]
        ),
        "comparison.png": draw,
        "report.html": lambda: render_page("Algorithms on a real record", sections, provenance),
    }
    algorithms = [{"name": label} | one._asdict() for label, one in scales.items()]
    data = {name: x for name, x in vars(found).items() if name not in ("scales", "mjd")}
    for one in algorithms:
        del one["phase"]
    return Output(sections, files, data | {"judged_from": start, "algorithms": algorithms})


def _tabulate(tau: np.ndarray, standings: Mapping[str, Any]) -> Table:
    shown = np.unique(np.rint(np.linspace(0, len(tau) - 1, _COLUMNS)).astype(int))
    first, *others, _ = standings

    def row(label: str, figures: "ts.stability.Bounded", form: str = ".2f") -> list[str]:
        return [label, *(_spell(bounds, form) for bounds in np.transpose(figures)[shown])]

    rows = [row(label, one.deviation, ".2e") for label, one in standings.items()]
    rows += [
        row(f"{x} / {ts.products.YARDSTICK}", standings[x].over_yardstick) for x in (first, *others)
    ]
    rows += [row(f"{x} / {first}", standings[x].over_first) for x in others]
    return Table(["τ", *map(format_duration, tau[shown])], rows)


def _spell(bounds: np.ndarray, form: str) -> str:
    value, lower, upper = bounds
    if not np.isfinite(value):
        return "-"
    return f"{value:{form}} −{1 - lower / value:.0%} +{upper / value - 1:.0%}"


def _gather_forecasts(found: "ts.Comparison") -> dict[str, Any]:
    every = {label: one.forecasts for label, one in found.scales.items()}
    return {
        label: one for label, one in (every | {_MEDIAN_CLOCK: found.median_clock}).items() if one
    }


def _spell_misses(
    error: "ts.stability.Bounded", over_stated: "ts.stability.Bounded"
) -> Iterator[str]:
    for bounds, times in zip(1e9 * np.transpose(error), over_stated.value, strict=True):
        yield _spell(bounds, ".3g") + f", ×{times:.2f}" * bool(np.isfinite(times))


def _list_figures(found: "ts.Comparison") -> Iterator[list[Any]]:
    """Every figure, one to a row."""
    figures = [
        (label, f"{test}_{name}", found.tau, value)
        for label, one in found.scales.items()
        for test in _PANELS
        if (standing := getattr(one, test)) is not None
        for name, value in standing._asdict().items()
    ]
    for label, one in _gather_forecasts(found).items():
        figures += [
            (label, f"forecast_{name}", found.horizon, x) for name, x in one._asdict().items()
        ]
    for label, name, times, value in figures:
        yield from ([label, name, *row] for row in np.column_stack([times, *value]).tolist())
