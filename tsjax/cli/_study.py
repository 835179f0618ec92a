"""`tsjax study`"""

import contextlib
import ipaddress
import os
import socket
import sys
from typing import Annotated

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax.algorithms import ALGORITHMS
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress
from tsjax.cli._options import duration, option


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
    chances = {"dropouts": dropouts, "outliers": outliers}
    chances |= {"phase_steps": phase_steps, "frequency_steps": frequency_steps}
    specs = algorithm or ["one-state", "two-stage", "kred"]
    guarded = any(chances.values()) if guard is None else guard
    options = ts.jobs.StudyOptions(specs, tv, ensembles, epochs, dt, tau, seed, guarded, float32)
    flags = options._asdict() | {"clocks": clocks and str(clocks)}
    flags |= {fault: chance for fault, chance in chances.items() if chance}
    folder = None if process_id else out
    provenance = begin("study", ts.io.describe_files(clocks), flags, folder, overwrite)

    model = shared.model(clocks)
    with progress("Simulating ensembles", ensembles * len(specs)) as advance:
        studies = ts.jobs.run_studies(model, options, shared.faults(**chances), tile, advance)
    if process_id:
        return
    with progress("Computing the expected deviations"):
        found = ts.jobs.compare(model, options, studies)
    deliver(ts.report.present_study(found, provenance), provenance, out, overwrite, as_json)


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None or process_id >= processes:
        raise InputError(
            "Several processes need --coordinator, --processes, and a --process-id below that."
        )
    if not coordinator.rpartition(":")[2].isdigit() or ":" not in coordinator:
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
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
        raise InputError(f"--coordinator names {host!r}, which is unknown here: {error}.") from None
    loopback = any(ipaddress.ip_address(address).is_loopback for address in found)
    return f"[::]:{port}" if loopback and host.lower() != "localhost" else coordinator
