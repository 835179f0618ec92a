"""`tsjax study`"""

import contextlib
import dataclasses
import functools
import ipaddress
import os
import socket
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import InputError
from tsjax._base.jax.settings import cache_folder
from tsjax._base.options import Meaning
from tsjax._base.units import HOUR, format_duration
from tsjax._base.words import matching, number, with_error
from tsjax.algorithms import ALGORITHMS, IDEALISED
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, say
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Provenance,
    Section,
    Table,
    describe_files,
    encode_rows,
    render_page,
)
from tsjax.runs import Standards
from tsjax.stability import format_value, name_statistic

UNREALISABLE = (
    "The idealised two-stage form filters each clock against ideal time, which only a simulation "
    "has. Its curve lies below the physical limit, so no real clock can be steered to it."
)
_HELD = (
    "The scales are held to a standard, which stops only for the dropouts that are simulated. For "
    "a schedule, use simulate= of monte_carlo."
)
_SHARING = "Devices and machines"
# A table has room for so many τ.
_COLUMNS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Writes):
    """Compare algorithms on simulated clocks. After an interruption, the same command goes on."""

    algorithm: Annotated[
        Sequence[str], Meaning(f"{', '.join(ALGORITHMS)}. one-state:5d sets that one's Tv.", "NAME")
    ] = ("one-state", "two-stage", "kred")
    tv: Annotated[float | None, Meaning("Tv, for the algorithms that have one.", "DURATION")] = None
    ensembles: shared.Ensembles = 1000
    epochs: shared.Epochs = 8000
    dt: shared.Step = 4 * HOUR
    tau: shared.Taus = None
    seed: shared.Seed = 0
    guard: Annotated[bool | None, Meaning("Keep faults out.", unset="on if any are simulated")] = (
        None
    )
    float32: Annotated[bool, Meaning("Work in float32, which suits a GPU.", title=_SHARING)] = False
    memory: Annotated[
        float | None,
        Meaning(
            "How far the guard looks for slow faults.",
            "DURATION",
            unset="one epoch",
            recorded="if set",
        ),
    ] = None
    kind: shared.Kind = "oadev"
    calibration: shared.Calibration = None
    clocks: shared.Model = None
    faults: shared.Faults = dataclasses.field(default_factory=shared.FaultOptions)
    standard: Standards = None
    tile: Annotated[
        int | None,
        Meaning(
            "Ensembles that a device takes at once.",
            unset="by its memory",
            least=1,
            title=_SHARING,
            recorded="never",
        ),
    ] = None
    coordinator: Annotated[
        str | None,
        Meaning(
            "The address of process 0, for several machines.",
            "HOST:PORT",
            title=_SHARING,
            recorded="never",
        ),
    ] = None
    processes: Annotated[
        int | None, Meaning("The number of processes.", least=1, title=_SHARING, recorded="never")
    ] = None
    process_id: Annotated[
        int | None, Meaning("This one's number, from 0.", least=0, title=_SHARING, recorded="never")
    ] = None


class Studied(NamedTuple):
    """Studies and, where a scale is linear, its expected deviations; both by its label."""

    model: "ts.Clocks"
    dt: float
    studies: "Mapping[str, ts.Study]"
    expected: Mapping[str, np.ndarray]
    # These are Allan deviations, and so `None` for any other kind.
    envelope: np.ndarray | None
    physical_limit: np.ndarray | None


def run(options: Options) -> None:
    _join(options.coordinator, options.processes, options.process_id)
    faults = options.faults.build()
    if options.memory and options.guard is False:
        raise InputError("`memory` is part of the guard, so it cannot go with `guard=False`.")
    if options.guard is None:
        options = dataclasses.replace(options, guard=bool(faults or options.memory))
    if options.process_id:
        # Only process 0 writes.
        options = dataclasses.replace(options, out=None)
    provenance = options.begin("study", describe_files(options.clocks))

    model, part = shared.read_model(options.clocks), f"{options.process_id} of {options.processes}"
    standards = matching(model.names, options.standard or ())
    model = ts.runs.mark_standards(model, np.isin(model.names, standards))
    with ts.io.Checkpoint(_place_checkpoint(options.out), provenance, part) as checkpoint:
        if done := sum(map(len, checkpoint.arrays.values())):
            say(f"Resuming after {done:,} ensembles, from {checkpoint.path}.")
        with progress(
            "Simulating ensembles", options.ensembles * len(options.algorithm)
        ) as advance:
            studies = run_studies(model, options, advance, checkpoint)
        if not options.process_id:
            with progress("Computing the expected deviations"):
                found = add_limits(model, options, studies)
            options.deliver(present_study(found, provenance), provenance)
    checkpoint.discard()


def run_studies(
    model: "ts.Clocks",
    options: Options,
    advance: Callable[[int], object] | None = None,
    checkpoint: "ts.io.Checkpoint | None" = None,
) -> "dict[str, ts.Study]":
    key, studies = shared.make_key(options.seed), {}
    source = ts.study.source(key, model, options.epochs, options.dt, options.faults.build(), None)
    for label, algorithm in _build_algorithms(model, options).items():
        design = ts.study.design(
            key,
            algorithm,
            source,
            ensembles=options.ensembles,
            taus=options.tau and sorted(options.tau),
            dtype="float32" if options.float32 else None,
            tile=options.tile,
            kind=options.kind,
            calibration=options.calibration,
        )
        earlier = None if checkpoint is None else checkpoint.arrays.get(label)
        keep = None if checkpoint is None else partial(checkpoint.keep, label)
        studies[label] = ts.study.conduct(design, advance, earlier, keep)
    return studies


def add_limits(
    model: "ts.Clocks", options: Options, studies: "Mapping[str, ts.Study]", *, exactly: bool = True
) -> Studied:
    """The studies beside the limits; and, if `exactly`, beside their values without faults."""
    first, dt = next(iter(studies.values())), options.dt
    expected: dict[str, np.ndarray] = {}
    tau, kind = np.asarray(first.tau), options.kind
    if exactly and ts.study.has_exact_value(model, kind):
        for label, algorithm in _build_algorithms(model, options).items():
            value = ts.study.expect_own(
                algorithm, dt, tau, kind=kind, calibration=first.calibration
            )
            expected |= {} if value is None else {label: value}
    is_allan = kind == "oadev"
    return Studied(
        model=model,
        dt=dt,
        studies=studies,
        expected=expected,
        envelope=np.asarray(ts.envelope(model, tau)) if is_allan else None,
        physical_limit=np.asarray(ts.physical_limit(model, tau, dt)) if is_allan else None,
    )


def _build_algorithms(model: "ts.Clocks", options: Options) -> dict[str, Any]:
    guard = ts.Guard(memory=options.memory) if options.guard else None
    return dict(
        ts.algorithms.from_spec(spec, model, guard, options.tv) for spec in options.algorithm
    )


def _place_checkpoint(out: Path | None) -> Path:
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
        coordinator_bind_address=_choose_address(coordinator),
    )


def _choose_address(coordinator: str) -> str:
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


def present_study(found: Studied, provenance: Provenance) -> Output:
    both = {"envelope": found.envelope, "physical_limit": found.physical_limit}
    studies, limits = found.studies, {name: x for name, x in both.items() if x is not None}
    first = next(iter(studies.values()))
    tau, ensembles = np.asarray(first.tau), len(first.deviations)
    means = {label: np.asarray(study.mean) for label, study in studies.items()}

    @functools.cache
    def draw() -> bytes:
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
    text += [UNREALISABLE] if any(IDEALISED in label for label in studies) else []
    # A row for each algorithm has room for its name, and for so many τ.
    shown = np.unique(np.rint(np.linspace(0, len(tau) - 1, _COLUMNS)).astype(int))
    table = Table(["τ", *map(format_duration, tau[shown])], _list_rows(found, shown))
    text += ["study.csv and --json hold every τ."] * (len(shown) < len(tau))
    sections = [Section("Result", text, {f"{title}, as the mean of each scale.": draw}, table)]
    ratios = {label: study.ratio(first) for label, study in studies.items()}
    if len(studies) > 1 and ensembles > 1:
        sections.append(_describe_pairs(ratios, shown))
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
            "study.csv": encode_rows(["tau", *limits, *studies], sheet),
            "study.png": draw,
            "report.html": lambda: render_page("Monte Carlo study", sections, provenance),
        },
        {"tau": tau, **limits, "algorithms": algorithms},
    )


def _list_rows(found: Studied, shown: np.ndarray) -> list[list[str]]:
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


def _describe_pairs(ratios: "Mapping[str, ts.Ratio]", shown: np.ndarray) -> Section:
    (first, one), *others = ratios.items()
    rows = [
        [label, *map(with_error, np.asarray(ratio.value)[shown], np.asarray(ratio.error)[shown])]
        for label, ratio in others
    ]
    text = f"Each over {first}, on the same ensembles, with its standard error."
    headings = ["τ", *map(format_duration, np.asarray(one.tau)[shown])]
    return Section("In pairs", [text], table=Table(headings, rows))
