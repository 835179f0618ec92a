"""`tsjax study`"""

import contextlib
import ipaddress
import os
import socket
import sys
from pathlib import Path
from typing import Annotated

import tsjax as ts
from tsjax._base.errors import InputError
from tsjax._base.jax.settings import cache_folder
from tsjax.algorithms import ALGORITHMS
from tsjax.cli import _options as shared
from tsjax.cli._console import begin, deliver, progress, say
from tsjax.cli._options import duration, option


@shared.simulates_faults
def study(
    faulty: shared.Faulty,
    algorithm: Annotated[
        list[str] | None,
        option(
            f"May be repeated: {', '.join(ALGORITHMS)}. one-state:5d sets that one's "
            "Tv. [default: one-state, two-stage and kred]",
            metavar="NAME",
        ),
    ] = None,
    clocks: shared.Model = None,
    standard: shared.Standard = None,
    tv: Annotated[float | None, duration("Tv, for the algorithms that have one.")] = None,
    ensembles: Annotated[int, option("The number of simulated records.")] = 1000,
    epochs: shared.Epochs = 8000,
    dt: shared.Step = "4h",  # type: ignore[assignment]
    tau: Annotated[
        list[float] | None, duration("An averaging time; may be repeated. [default: octaves]")
    ] = None,
    kind: shared.Kind = "oadev",
    calibration: shared.Calibration = None,
    seed: shared.Seed = 0,
    guard: Annotated[
        bool | None,
        option(
            "Keep faults out. [default: on if any are simulated]",
            "--guard/--no-guard",
            show_default=False,
        ),
    ] = None,
    memory: Annotated[
        float | None, duration("How far the guard looks for slow faults. [default: one epoch]")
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
    """Compare algorithms on simulated clocks. After an interruption, the same command goes on."""
    _join(coordinator, processes, process_id)
    specs, faults = algorithm or ["one-state", "two-stage", "kred"], faulty.faults()
    if memory and guard is False:
        raise InputError("`memory` is part of the guard, so it cannot go with `guard=False`.")
    guarded = bool(faults or memory) if guard is None else guard
    options = ts.jobs.StudyOptions(
        specs, tv, ensembles, epochs, dt, tau, seed, guarded, float32, memory, kind, calibration
    )
    flags = shared.without_defaults(options, "memory", "kind", "calibration")
    flags |= {"clocks": clocks and str(clocks)} | faulty.given()
    flags |= {"standard": standard} if standard else {}
    folder = None if process_id else out
    provenance = begin("study", ts.io.describe_files(clocks), flags, folder, overwrite)

    model, part = shared.model(clocks), f"{process_id} of {processes}"
    model = ts.jobs.with_standards(model, standard or ())
    with ts.io.Checkpoint(_place_for_checkpoint(folder), provenance, part) as checkpoint:
        if done := sum(map(len, checkpoint.arrays.values())):
            say(f"Resuming after {done:,} ensembles, from {checkpoint.path}.")
        with progress("Simulating ensembles", ensembles * len(specs)) as advance:
            studies = ts.jobs.run_studies(model, options, faults, tile, advance, checkpoint)
        if not process_id:
            with progress("Computing the expected deviations"):
                found = ts.jobs.beside_limits(model, options, studies)
            deliver(ts.report.present_study(found, provenance), provenance, out, overwrite, as_json)
    checkpoint.discard()


def _place_for_checkpoint(out: Path | None) -> Path:
    if out is None:
        # An account may have no home.
        with contextlib.suppress(RuntimeError):
            return cache_folder()
        return Path()
    return out if out.is_dir() or not (out.suffix or out.exists()) else out.parent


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
