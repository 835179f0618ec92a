"""`tsjax demo`"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax.cli import _algorithms as algorithms
from tsjax.cli import _options as shared
from tsjax.cli import _study, _tune
from tsjax.cli._console import progress, show
from tsjax.cli._options import option
from tsjax.cli._output import begin_summary, claim, deliver, settings
from tsjax.plot._report import Section, Table, report
from tsjax.plot._style import panels, png

_DT, _EPOCHS = 4 * ts.HOUR, 8000
# Table 1 and section 4.2 of the paper: the weight of each maser, and of the caesium.
_PRINTED = {
    "one-state:5d": (0.4892, 0.0215),
    "one-state:100d": (0.0817, 0.8367),
    algorithms.IDEALISED: (0.0312, 0.9375),
}
_COMPARED = ("one-state:5d", "one-state:100d", "two-stage", "kred", "smoother")


def demo(
    out: Annotated[Path, option("The folder for the figures.", metavar="DIR")] = Path("demo"),
    seed: shared.Seed = 0,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Reproduce Wu et al. (2016), compare algorithms, and tune Tv."""
    summary = begin_summary("demo", [], {"seed": seed})
    claim(out, summary, overwrite)
    clocks, key = ts.presets.paper(), shared.key(seed)
    summary |= {"study": {}, "tuning": {}}
    compared = dict(algorithms.from_spec(spec, clocks, None) for spec in _COMPARED)

    # Most of the time goes into compiling, which threads can share out.
    with progress("Running the demo", 4) as advance, ThreadPoolExecutor(2) as pool:
        tuning = pool.submit(ts.tune_tv, key, ts.OneState(clocks), clocks, 30 * ts.DAY, dt=_DT)
        options: dict[str, Any] = {"ensembles": 192, "epochs": _EPOCHS, "dt": _DT}
        studies = {
            label: pool.submit(ts.monte_carlo, key, a, clocks, **options)
            for label, a in compared.items()
        }
        table, figures, files = _paper(clocks, ts.simulate(key, clocks, _EPOCHS, _DT), summary)
        advance(2)
        finished = {label: future.result() for label, future in studies.items()}
        study, study_files = _study.describe(finished, clocks, _DT, summary["study"])
        advance(1)
        tuned, image = _tune.describe(tuning.result(), _DT, summary["tuning"])

    study, tuned = study._replace(title="Monte Carlo study"), tuned._replace(title="Tv for 30 days")
    files |= study_files | {"tuning.png": image}
    files["report.html"] = report(
        "Wu et al. (2016) in tsjax", [table, figures, study, tuned, settings(summary)]
    )
    deliver(out, files, summary, overwrite)
    show([table, figures, study, tuned], summary, as_json)


def _paper(
    clocks: ts.Clocks, readings: Any, summary: dict[str, Any]
) -> tuple[Section, Section, dict[str, bytes]]:
    halved = clocks.replace(wfm=np.asarray(clocks.wfm) * [0.5, 0.5, 1])
    rows, captions, files = [], {}, {}
    summary["weights"] = []
    for figure, (spec, printed) in zip((1, 2, 4), _PRINTED.items(), strict=True):
        label, algorithm = algorithms.from_spec(spec, clocks, None)
        scale = algorithm(readings, _DT)
        ours = np.asarray(scale.weights)[-1, 1:]
        theirs = np.asarray(algorithms.from_spec(spec, halved, None)[1](readings, _DT).weights)[
            -1, 1:
        ]
        summary["weights"].append(
            {"case": label, "stated": ours, "halved": theirs, "printed": printed}
        )
        rows.append(
            [
                label.removesuffix(" (real time)").partition("-idealised")[0],
                *(f"{h:.4f} {cs:.4f}" for h, cs in (ours, theirs, printed)),
            ]
        )
        shown = _rebuilt(clocks, readings) if spec == algorithms.IDEALISED else readings
        names = [
            f"{name}, rebuilt" if spec == algorithms.IDEALISED else name for name in clocks.names
        ]
        files[f"figure{figure}.png"] = _figure(
            shown, names, scale, label, clocks if figure == 4 else None
        )
        captions[f"The paper's figure {figure}: {label}, against ideal time."] = files[
            f"figure{figure}.png"
        ]
    text = [
        "The weight of each maser, then of the caesium. The paper's table 1 does not follow from "
        "its stated parameters. It follows, to every digit, with the masers' σ1² halved "
        "to 2.5e-25 s."
    ]
    table = Table(["", "stated σ1²", "halved σ1²", "the paper prints"], rows)
    note = f"Figure 4 cannot be realised. {_study.IDEALISED_NOTE}"
    return (
        Section("Table 1", text, table=table),
        Section("Figures 1, 2 and 4", [note], captions),
        files,
    )


def _rebuilt(clocks: ts.Clocks, readings: Any) -> np.ndarray:
    """Each clock after stage one: the idealised scale of copies of that clock alone."""
    copies = [clocks.select(name) for name in clocks.names]
    copies = [
        one.replace(
            **{t: np.repeat(np.asarray(getattr(one, t)), 3) for t in ("wfm", "rwfm", "frequency")},
            names=clocks.names,
        )
        for one in copies
    ]
    return np.transpose(
        [
            ts.TwoStage(alike, idealised=True)(np.asarray(readings)[:, [i] * 3], _DT).phase
            for i, alike in enumerate(copies)
        ]
    )


def _figure(
    readings: Any, names: list[str], scale: ts.TimeScale, title: str, limited: ts.Clocks | None
) -> bytes:
    figure, (left, right) = panels(2, width=9.2, height=3.8)
    plot.phase(readings, _DT, names=names, scale=scale.phase, ax=left)
    plot.sigma_tau(ts.oadev(readings, _DT), names=names, ax=right)
    measured = ts.oadev(scale.phase, _DT)
    interval = ts.confidence_interval(measured, _DT, ts.noise_type(scale.phase, _DT, measured.tau))
    if limited is not None:
        limit = ts.physical_limit(limited, measured.tau, _DT)
        right.plot(
            np.asarray(measured.tau) / ts.DAY,
            limit,
            color="0.55",
            linewidth=2.5,
            label="physical limit",
        )
    plot.sigma_tau(measured, interval, names=["time scale"], ax=right)
    figure.suptitle(title, size=11)
    return png(figure)
