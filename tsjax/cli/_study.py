"""`tsjax study`"""

import contextlib
import functools
import ipaddress
import os
import socket
import sys
from typing import Annotated, Any

import tsjax as ts
from tsjax import plot
from tsjax._units import format_duration
from tsjax._words import number
from tsjax.algorithms import ALGORITHMS, IDEALISED
from tsjax.cli import _options as shared
from tsjax.cli._console import progress, show
from tsjax.cli._options import duration, option
from tsjax.cli._output import deliver
from tsjax.io import Section, Table

IDEALISED_NOTE = (
    "The idealised two-stage form filters each clock against ideal time, which only a simulation "
    "has. Its curve lies below the physical limit, so no real clock can be steered to it."
)


def study(
    algorithm: Annotated[
        list[str] | None,
        option(
            f"May be repeated: {', '.join(ALGORITHMS)}. one-state:5d sets that one's "
            "Tv. [default: one-state, two-stage and kred]",
            metavar="NAME",
        ),
    ] = None,
    clocks: shared.Model = None,
    tv: Annotated[float | None, duration("Tv, for the algorithms that have one.")] = None,
    ensembles: Annotated[int, option("The number of simulated records.")] = 1000,
    epochs: shared.Epochs = 8000,
    dt: shared.Step = "4h",  # type: ignore[assignment]
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    seed: shared.Seed = 0,
    dropouts: shared.Dropouts = 0.0,
    outliers: shared.Outliers = 0.0,
    phase_steps: shared.PhaseSteps = 0.0,
    frequency_steps: shared.FrequencySteps = 0.0,
    guard: Annotated[
        bool | None,
        option(
            "Keep faults out. [default: on if any are simulated]",
            "--guard/--no-guard",
            show_default=False,
        ),
    ] = None,
    float32: Annotated[bool, option("Work in float32, which suits a GPU.", "--float32")] = False,
    tile: Annotated[
        int | None, option("Ensembles that a device takes at once. [default: by its memory]", min=1)
    ] = None,
    coordinator: Annotated[
        str | None, option("The address of process 0, for several machines.", metavar="HOST:PORT")
    ] = None,
    processes: Annotated[int | None, option("The number of processes.", min=1)] = None,
    process_id: Annotated[int | None, option("This one's number, from 0.", min=0)] = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Compare algorithms on simulated clocks."""
    _join(coordinator, processes, process_id)
    chances = {
        "dropouts": dropouts,
        "outliers": outliers,
        "phase_steps": phase_steps,
        "frequency_steps": frequency_steps,
    }
    specs = algorithm or ["one-state", "two-stage", "kred"]
    guarded = any(chances.values()) if guard is None else guard
    size: dict[str, Any] = {"ensembles": ensembles, "epochs": epochs, "dt": dt}
    options = {"algorithm": specs, "clocks": clocks and str(clocks), "tv": tv, **size, "tau": tau}
    options |= {"seed": seed, "guard": guarded, "float32": float32}
    options |= {fault: chance for fault, chance in chances.items() if chance}
    summary = ts.runs.begin_summary("study", ts.io.describe_files(clocks), options)
    if not process_id:
        ts.runs.claim(out, summary, overwrite)

    model = shared.model(clocks)
    chosen = dict(
        ts.algorithms.from_spec(spec, model, ts.Guard() if guarded else None, tv) for spec in specs
    )
    run: dict[str, Any] = {"taus": tau and sorted(tau), "faults": shared.faults(**chances)}
    run |= size | {"dtype": "float32" if float32 else None, "tile": tile}
    with progress("Simulating ensembles", ensembles * len(chosen)) as advance:
        studies = {
            label: ts.monte_carlo(shared.key(seed), one, model, progress=advance, **run)
            for label, one in chosen.items()
        }
    if process_id:
        return
    with progress("Computing the expected deviations"):
        expected = {
            label: value
            for label, one in chosen.items()
            if (value := _expected(one, model, studies[label], dt)) is not None
        }
    section, files = describe(studies, model, dt, summary, expected)
    files["report.html"] = lambda: plot.report(
        "Monte Carlo study", [section, ts.runs.settings(summary)]
    )
    deliver(out, files, summary, overwrite)
    show([section], summary, as_json)


def describe(
    studies: "dict[str, ts.Study]",
    model: "ts.Clocks",
    dt: float,
    summary: dict[str, Any],
    expected: dict[str, Any],
) -> tuple[Section, dict[str, Any]]:
    import numpy as np

    first = next(iter(studies.values()))
    tau, ensembles = np.asarray(first.tau), len(first.deviations)
    envelope = np.asarray(ts.envelope(model, tau))
    limit = np.asarray(ts.physical_limit(model, tau, dt))
    means = {label: np.asarray(result.mean) for label, result in studies.items()}
    summary |= {"tau": tau, "envelope": envelope, "physical_limit": limit}
    summary["algorithms"] = [
        {"name": label, "mean": means[label], "error": s.error, "expected": expected.get(label)}
        for label, s in studies.items()
    ]

    @functools.cache
    def image() -> bytes:
        return plot.png(
            plot.study(
                studies,
                model,
                dt,
                expected=expected,
                ax=plot.panel(height=4.8 + 0.09 * len(studies)),
            ).figure
        )

    worst = max(float(np.max(np.divide(s.error, s.mean))) for s in studies.values())
    text = [
        f"Allan deviation against ideal time, over the envelope (the best that fixed weights give "
        f"at each τ), from {ensembles:,} ensembles of {len(model)} clocks."
        + (f" The sampling error is at most {worst:.1%}." if ensembles > 1 else "")
    ]
    text += [IDEALISED_NOTE] if any(IDEALISED in label for label in studies) else []
    text += [f"{i}: {label}" for i, label in enumerate(studies, 1)]
    rows = [
        [
            format_duration(t),
            number(envelope[j]),
            *(f"{x[j] / envelope[j]:.3f}" for x in (limit, *means.values())),
        ]
        for j, t in enumerate(tau)
    ]
    table = Table(["τ", "envelope", "limit", *map(str, range(1, len(studies) + 1))], rows)
    sheet = np.column_stack([tau, envelope, limit, *means.values()]).tolist()
    files: dict[str, Any] = {
        "study.csv": ts.io.rows_bytes(["tau", "envelope", "physical_limit", *studies], sheet),
        "study.png": image,
    }
    return Section("Result", text, {"The mean Allan deviation of each scale.": image}, table), files


def _expected(
    algorithm: "ts.AbstractAlgorithm", model: "ts.Clocks", study: "ts.Study", dt: float
) -> Any:
    """Without faults. `None` for a scale that is not linear, or noise that does not settle."""
    import numpy as np

    return (
        None if model.rrfm is not None else ts.study.modelled(algorithm, dt, np.asarray(study.tau))
    )


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None or process_id >= processes:
        raise ValueError(
            "Several processes need --coordinator, --processes, and a --process-id below that."
        )
    if not coordinator.rpartition(":")[2].isdigit() or ":" not in coordinator:
        raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
    # The library that joins the processes greets on standard output, which is for results.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    import jax

    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=_bind_address(coordinator),
    )


def _bind_address(coordinator: str) -> str:
    """Where process 0 listens. A machine often knows its own name as a loopback address, which
    the others cannot reach, so for such a name it listens on every interface."""
    host, _, port = coordinator.rpartition(":")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(host.strip("[]"))
        return coordinator
    try:
        found = [str(entry[4][0]) for entry in socket.getaddrinfo(host, None)]
    except OSError as error:
        raise ValueError(f"--coordinator names {host!r}, which is unknown here: {error}.") from None
    loopback = any(ipaddress.ip_address(address).is_loopback for address in found)
    return f"[::]:{port}" if loopback and host.lower() != "localhost" else coordinator
