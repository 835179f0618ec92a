"""`tsjax demo`"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import tsjax as ts
from tsjax import plot
from tsjax.algorithms import IDEALISED
from tsjax.cli import _options as shared
from tsjax.cli import _study, _tune
from tsjax.cli._console import progress, show
from tsjax.cli._options import option
from tsjax.cli._output import deliver
from tsjax.io import Section, Table

_DT, _EPOCHS = 4 * ts.HOUR, 8000
# The paper's cases: the algorithm, its figure, and the printed weights of a maser and the caesium.
_CASES = {
    "one-state, Tv = 5 d": ("one-state:5d", 1, (0.4892, 0.0215)),
    "one-state, Tv = 100 d": ("one-state:100d", 2, (0.0817, 0.8367)),
    "two-stage": (IDEALISED, 4, (0.0312, 0.9375)),
}
_COMPARED = ("minimax", "one-state:5d", "one-state:100d", "two-stage", "kred", "smoother")


def demo(
    out: Annotated[Path, option("The folder for the figures.", metavar="DIR")] = Path("demo"),
    seed: shared.Seed = 0,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Reproduce the paper, compare algorithms, and tune Tv."""
    summary = ts.runs.begin_summary("demo", [], {"seed": seed})
    ts.runs.claim(out, summary, overwrite)
    clocks, key = ts.presets.paper(), shared.key(seed)
    summary |= {"weights": [], "study": {}, "tuning": {}}
    compared = dict(ts.algorithms.from_spec(spec, clocks, None) for spec in _COMPARED)

    # Most of the time goes into compiling, which threads can share out.
    with progress("Running the demo", 4) as advance, ThreadPoolExecutor(2) as pool:
        tuning = pool.submit(ts.tune_tv, key, ts.OneState(clocks), clocks, 30 * ts.DAY, dt=_DT)
        options: dict[str, Any] = {"ensembles": 192, "epochs": _EPOCHS, "dt": _DT}
        studies = {
            label: pool.submit(ts.monte_carlo, key, a, clocks, **options)
            for label, a in compared.items()
        }
        readings = ts.simulate(key, clocks, _EPOCHS, _DT)
        table, (figures, files) = _table(clocks, readings, summary), _figures(clocks, readings)
        advance(2)
        finished = {label: future.result() for label, future in studies.items()}
        study, study_files = _study.describe(finished, clocks, _DT, summary["study"], {})
        advance(1)
        tuned, image = _tune.describe(tuning.result(), _DT, summary["tuning"])

    study, tuned = study._replace(title="Monte Carlo study"), tuned._replace(title="Tv for 30 days")
    files |= study_files | {"tuning.png": image}
    files["report.html"] = plot.report(
        "Wu et al. (2016) in tsjax", [table, figures, study, tuned, ts.runs.settings(summary)]
    )
    deliver(out, files, summary, overwrite)
    show([table, figures, study, tuned], summary, as_json)


def _table(clocks: "ts.Clocks", readings: Any, summary: dict[str, Any]) -> Section:
    import numpy as np

    def weights(spec: str, model: "ts.Clocks") -> Any:
        _, algorithm = ts.algorithms.from_spec(spec, model, None)
        return np.asarray(algorithm(readings, _DT).weights)[-1, 1:]

    halved, rows = clocks.replace(wfm=np.asarray(clocks.wfm) * [0.5, 0.5, 1]), []
    for case, (spec, _, printed) in _CASES.items():
        found = {"stated": weights(spec, clocks), "halved": weights(spec, halved)}
        found["printed"] = np.array(printed)
        summary["weights"].append({"case": case} | found)
        rows.append([case, *(f"{maser:.4f} {caesium:.4f}" for maser, caesium in found.values())])
    text = (
        "The weight of each maser, then of the caesium. The paper's table 1 does not follow from "
        "its stated parameters. It follows, to every digit, with the masers' σ1² halved "
        "to 2.5e-25 s."
    )
    headings = ["", "stated σ1²", "halved σ1²", "the paper prints"]
    return Section("Table 1", [text], table=Table(headings, rows))


def _figures(clocks: "ts.Clocks", readings: Any) -> tuple[Section, dict[str, Any]]:
    captions, files = {}, {}
    for spec, number, _ in _CASES.values():
        label, algorithm = ts.algorithms.from_spec(spec, clocks, None)
        image = _figure(clocks, readings, algorithm(readings, _DT), label, spec)
        captions[f"The paper's figure {number}: {label}, against ideal time."] = partial(
            bytes, image
        )
        files[f"figure{number}.png"] = image
    note = f"Figure 4 cannot be realised. {_study.IDEALISED_NOTE}"
    return Section("Figures 1, 2 and 4", [note], captions), files


def _figure(
    clocks: "ts.Clocks", readings: Any, scale: "ts.TimeScale", title: str, spec: str
) -> bytes:
    import numpy as np

    idealised, names = spec == IDEALISED, clocks.names
    if idealised:
        readings = np.transpose([_rebuilt(clocks, readings, i) for i in range(len(clocks))])
        names = tuple(f"{name}, rebuilt" for name in names)
    figure, (left, right) = plot.panels(2, width=9.2, height=3.8)
    plot.phase(readings, _DT, names=names, scale=scale.phase, ax=left)
    plot.sigma_tau(ts.oadev(readings, _DT), names=names, ax=right)
    measured, interval = ts.stability.with_interval("oadev", np.asarray(scale.phase), _DT, None)
    if idealised:
        tau, limit = np.asarray(measured.tau), ts.physical_limit(clocks, measured.tau, _DT)
        right.plot(tau / ts.DAY, limit, color="0.55", linewidth=2.5, label="physical limit")
    plot.sigma_tau(measured, interval, names=["time scale"], ax=right)
    figure.suptitle(title, size=11)
    return plot.png(figure)


def _rebuilt(clocks: "ts.Clocks", readings: Any, index: int) -> Any:
    """A clock after stage one, which is the idealised scale of copies of that clock."""
    import numpy as np

    copies = np.full(len(clocks), index)
    alike = ts.Clocks(*(np.asarray(x)[copies] for x in (clocks.wfm, clocks.rwfm)), frequency=0.0)
    return ts.TwoStage(alike, idealised=True)(np.asarray(readings)[:, copies], _DT).phase
