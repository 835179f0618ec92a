"""`tsjax demo`"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.units import DAY
from tsjax.algorithms import IDEALISED
from tsjax.commands import _options as shared
from tsjax.commands._console import progress
from tsjax.commands._output import Output, Writes, mean_output
from tsjax.commands.study import UNREALISABLE, Studied, add_limits, present_study, run_studies
from tsjax.commands.study import Options as StudyOptions
from tsjax.commands.tune import present_tuning
from tsjax.io import (
    Provenance,
    Section,
    Table,
    render_page,
)

# The paper's cases: the algorithm, its figure, and the printed weights of a maser and the caesium.
_CASES = {
    "one-state, Tv = 5 d": ("one-state:5d", 1, (0.4892, 0.0215)),
    "one-state, Tv = 100 d": ("one-state:100d", 2, (0.0817, 0.8367)),
    "two-stage": (IDEALISED, 4, (0.0312, 0.9375)),
}
_STUDY = StudyOptions(
    algorithm=("minimax", "one-state:5d", "one-state:100d", "two-stage", "kred", "smoother"),
    ensembles=192,
)
_TABLE_1 = (
    "The weight of each maser, then of the caesium. The paper's table 1 does not follow from its "
    "stated parameters. It follows, to every digit, with the masers' σ1² halved to 2.5e-25 s."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Reproduce the paper, compare algorithms, and tune Tv."""

    seed: shared.Seed = 0
    out: Annotated[Path, mean_output("The folder for the figures.", "DIR")] = Path("demo")


class _Case(NamedTuple):
    """One of the paper's. The weights are of a maser and of the caesium."""

    case: str
    stated: Sequence[float]
    halved: Sequence[float]
    printed: Sequence[float]
    figure: int
    label: str
    # The clocks as the figure shows them, and the scale.
    names: Sequence[str]
    readings: np.ndarray
    phase: np.ndarray


class _Demo(NamedTuple):
    cases: list[_Case]
    studied: Studied
    tuning: "ts.Tuning"


def run(options: Options) -> None:
    provenance = options.begin("demo", ())
    with progress("Running the demo", 4) as advance:
        found = _reproduce(options.seed, advance)
    options.deliver(_present(found, provenance), provenance)


def _reproduce(seed: int, advance: Callable[[int], object]) -> _Demo:
    """`advance` hears of three parts in all."""
    clocks, key = ts.presets.paper(), shared.make_key(seed)
    # Most of the time goes into compiling, which threads can share out.
    with ThreadPoolExecutor(2) as pool:
        tuning = pool.submit(ts.tune_tv, key, ts.OneState(clocks), clocks, 30 * DAY, dt=_STUDY.dt)
        each = [
            pool.submit(
                run_studies, clocks, dataclasses.replace(_STUDY, algorithm=[spec], seed=seed)
            )
            for spec in _STUDY.algorithm
        ]
        readings = np.asarray(ts.simulate(key, clocks, _STUDY.epochs, _STUDY.dt))
        cases = [_run_case(name, clocks, readings) for name in _CASES]
        advance(2)
        studies = {label: study for future in each for label, study in future.result().items()}
        advance(1)
        studied = add_limits(clocks, _STUDY, studies, exactly=False)
        return _Demo(cases, studied, tuning.result())


def _run_case(name: str, clocks: "ts.Clocks", readings: np.ndarray) -> _Case:
    spec, figure, printed = _CASES[name]
    label, algorithm = ts.algorithms.from_spec(spec, clocks, None)
    halved = ts.algorithms.from_spec(
        spec, clocks.replace(wfm=np.asarray(clocks.wfm) * [0.5, 0.5, 1]), None
    )[1]
    scales, names = [one(readings, _STUDY.dt) for one in (algorithm, halved)], clocks.names
    stated, lighter = (np.asarray(scale.weights)[-1, 1:].tolist() for scale in scales)
    if spec == IDEALISED:
        readings = np.transpose([_rebuild(clocks, readings, i) for i in range(len(clocks))])
        names = tuple(f"{name}, rebuilt" for name in names)
    phase = np.asarray(scales[0].phase)
    return _Case(
        case=name,
        stated=stated,
        halved=lighter,
        printed=printed,
        figure=figure,
        label=label,
        names=names,
        readings=readings,
        phase=phase,
    )


def _rebuild(clocks: "ts.Clocks", readings: np.ndarray, index: int) -> Any:
    """A clock after stage one, which is the idealised scale of copies of that clock."""
    import jax

    copies = np.full(len(clocks), index)
    alike = jax.tree.map(lambda term: np.asarray(term)[copies], clocks).replace()
    return ts.TwoStage(alike, idealised=True)(readings[:, copies], _STUDY.dt).phase


def _present(demo: _Demo, provenance: Provenance) -> Output:
    study = present_study(demo.studied, provenance)
    tuning = present_tuning(demo.tuning, demo.studied.dt, provenance)
    images = {
        case.figure: functools.cache(functools.partial(_draw, case, demo.studied))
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
        Section("Figures 1, 2 and 4", [f"Figure 4 cannot be realised. {UNREALISABLE}"], captions),
        study.sections[0]._replace(title="Monte Carlo study"),
        tuning.sections[0]._replace(title="Tv for 30 days"),
    ]
    files = {f"figure{figure}.png": image for figure, image in images.items()}
    whole = {"report.html": lambda: render_page("Wu et al. (2016) in tsjax", sections, provenance)}
    weights = [dict(zip(_Case._fields[:4], case, strict=False)) for case in demo.cases]
    data = {"weights": weights, "study": study.data, "tuning": tuning.data}
    return Output(sections, {**files, **study.files, **tuning.files, **whole}, data)


def _draw(case: _Case, studied: Studied) -> bytes:
    dt = studied.dt
    figure, (left, right) = plot.panels(2, width=9.2, height=3.8)
    plot.phase(case.readings, dt, names=case.names, scale=case.phase, ax=left)
    plot.sigma_tau(ts.oadev(case.readings, dt), names=case.names, ax=right)
    measured, interval = ts.stability.with_interval("oadev", case.phase, dt, None)
    if IDEALISED in case.label:
        tau, limit = np.asarray(measured.tau), ts.physical_limit(studied.model, measured.tau, dt)
        right.plot(tau / DAY, limit, color="0.55", linewidth=2.5, label="physical limit")
    plot.sigma_tau(measured, interval, names=["time scale"], ax=right)
    figure.suptitle(case.label, size=11)
    return plot.png(figure)
