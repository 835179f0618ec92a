"""Comparing algorithms on simulated clocks, and the paper's own cases."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tsjax._base.checks import static_duration
from tsjax._base.units import DAY, HOUR
from tsjax._base.words import matching
from tsjax.algorithms import IDEALISED, OneState, TwoStage, from_spec
from tsjax.clocks import Clocks, Faults, presets, simulate
from tsjax.engine import Guard
from tsjax.io import Checkpoint
from tsjax.runs import mark_standards
from tsjax.stability import envelope, physical_limit
from tsjax.study import Study, conduct, design, has_exact_value, modelled, source
from tsjax.tuning import Tuning, tune_tv

_DT, _EPOCHS = 4 * HOUR, 8000
# The paper's cases: the algorithm, its figure, and the printed weights of a maser and the caesium.
_CASES = {
    "one-state, Tv = 5 d": ("one-state:5d", 1, (0.4892, 0.0215)),
    "one-state, Tv = 100 d": ("one-state:100d", 2, (0.0817, 0.8367)),
    "two-stage": (IDEALISED, 4, (0.0312, 0.9375)),
}
_COMPARED = ("minimax", "one-state:5d", "one-state:100d", "two-stage", "kred", "smoother")


class StudyOptions(NamedTuple):
    algorithm: Sequence[str]
    tv: float | None = None
    ensembles: int = 192
    epochs: int = _EPOCHS
    dt: float = _DT
    tau: Sequence[float] | None = None
    seed: int = 0
    guard: bool = False
    float32: bool = False
    memory: float | None = None
    kind: str = "oadev"
    calibration: float | None = None


class Studied(NamedTuple):
    """Studies and, where a scale is linear, its expected deviations; both by its label."""

    model: Clocks
    dt: float
    studies: Mapping[str, Study]
    expected: Mapping[str, np.ndarray]
    # These are Allan deviations, and so `None` for any other kind.
    envelope: np.ndarray | None
    physical_limit: np.ndarray | None


class Case(NamedTuple):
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


class Demo(NamedTuple):
    cases: list[Case]
    studied: Studied
    tuning: Tuning


def with_standards(model: Clocks, globs: Sequence[str]) -> Clocks:
    return mark_standards(model, np.isin(model.names, matching(model.names, globs)))


def run_studies(
    model: Clocks,
    options: StudyOptions,
    faults: Faults | None = None,
    tile: int | None = None,
    progress: Callable[[int], object] | None = None,
    checkpoint: Checkpoint | None = None,
) -> dict[str, Study]:
    key, dt = jax.random.key(options.seed), static_duration("dt", options.dt)
    origin, studies = source(key, model, options.epochs, dt, faults, None), {}
    settings: Any = {"ensembles": options.ensembles, "taus": options.tau and sorted(options.tau)}
    settings |= {"dtype": "float32" if options.float32 else None, "tile": tile}
    settings |= {"kind": options.kind, "calibration": options.calibration}
    for label, algorithm in _algorithms(model, options).items():
        earlier = None if checkpoint is None else checkpoint.arrays.get(label)
        keep = None if checkpoint is None else partial(checkpoint.keep, label)
        studies[label] = conduct(
            design(key, algorithm, origin, **settings), progress, earlier, keep
        )
    return studies


def beside_limits(
    model: Clocks, options: StudyOptions, studies: Mapping[str, Study], *, exactly: bool = True
) -> Studied:
    """The studies beside the limits; and, if `exactly`, beside their values without faults."""
    first, dt = next(iter(studies.values())), options.dt
    expected: dict[str, np.ndarray] = {}
    tau, kind = np.asarray(first.tau), options.kind
    if exactly and has_exact_value(model, kind):
        for label, algorithm in _algorithms(model, options).items():
            value = modelled(algorithm, dt, tau, kind=kind, calibration=first.calibration)
            expected |= {} if value is None else {label: value}
    if kind != "oadev":
        return Studied(model, dt, studies, expected, None, None)
    limits = np.asarray(envelope(model, tau)), np.asarray(physical_limit(model, tau, dt))
    return Studied(model, dt, studies, expected, *limits)


def run_demo(seed: int, progress: Callable[[int], object]) -> Demo:
    """`progress` hears of three parts in all."""
    clocks, key = presets.paper(), jax.random.key(seed)
    # Most of the time goes into compiling, which threads can share out.
    with ThreadPoolExecutor(2) as pool:
        tuning = pool.submit(tune_tv, key, OneState(clocks), clocks, 30 * DAY, dt=_DT)
        each = [
            pool.submit(run_studies, clocks, StudyOptions([spec], seed=seed)) for spec in _COMPARED
        ]
        readings = np.asarray(simulate(key, clocks, _EPOCHS, _DT))
        cases = [_case(name, clocks, readings) for name in _CASES]
        progress(2)
        studies = {label: study for future in each for label, study in future.result().items()}
        progress(1)
        studied = beside_limits(clocks, StudyOptions(_COMPARED), studies, exactly=False)
        return Demo(cases, studied, tuning.result())


def _algorithms(model: Clocks, options: StudyOptions) -> dict[str, Any]:
    guard = Guard(memory=options.memory) if options.guard else None
    return dict(from_spec(spec, model, guard, options.tv) for spec in options.algorithm)


def _case(name: str, clocks: Clocks, readings: np.ndarray) -> Case:
    spec, figure, printed = _CASES[name]
    label, algorithm = from_spec(spec, clocks, None)
    halved = from_spec(spec, clocks.replace(wfm=np.asarray(clocks.wfm) * [0.5, 0.5, 1]), None)[1]
    scales, names = [one(readings, _DT) for one in (algorithm, halved)], clocks.names
    stated, lighter = (np.asarray(scale.weights)[-1, 1:].tolist() for scale in scales)
    if spec == IDEALISED:
        readings = np.transpose([_rebuilt(clocks, readings, i) for i in range(len(clocks))])
        names = tuple(f"{name}, rebuilt" for name in names)
    phase = np.asarray(scales[0].phase)
    return Case(name, stated, lighter, printed, figure, label, names, readings, phase)


def _rebuilt(clocks: Clocks, readings: np.ndarray, index: int) -> Any:
    """A clock after stage one, which is the idealised scale of copies of that clock."""
    copies = np.full(len(clocks), index)
    alike = jax.tree.map(lambda term: np.asarray(term)[copies], clocks).replace()
    return TwoStage(alike, idealised=True)(readings[:, copies], _DT).phase
