"""What XLA would launch on a GPU, counted without one: `python bench/launches.py TARGET_CONFIG`.

It needs the `cuda` extra. TARGET_CONFIG describes a card, in the text form of XLA's
GpuTargetConfigProto. A launch is a kernel, a copy or a library call, times the trips of the loops
around it, with the costlier branch of each condition. Its bytes are its operands' and results'.
The registers and spills of a kernel are what `ptxas` reports.
"""

import itertools
import math
import os
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import tsjax as ts
from tsjax._kernel import warp

TILE, EPOCHS, DT = 4096, 8000, 4 * ts.HOUR
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


def size(shape, trips):
    """A loop over the rows of an array touches one of them in each trip."""
    total = 0
    for bits, text in re.findall(r"[a-z]+(\d*)\w*\[([\d,]*)\]", shape):
        axes = [int(axis) for axis in text.split(",") if axis]
        by_rows = trips in (axes if trips > 100 else axes[:1])
        total += int(bits or 8) // 8 * math.prod(axes) / (trips if by_rows else 1)
    return total


def count(text):
    """The launches and bytes of a compiled module."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", text, re.M))

    def cost(name, trips=1):
        total, sizes = np.zeros(2), {}
        for line in bodies[name].splitlines():
            label, shape, kind, operands, rest = INSTRUCTION.match(line).groups("")
            sizes[label] = size(shape, trips if trips > 3 else 1)
            called = [word for word in re.findall(r"%([\w.-]+)", rest) if word in bodies]
            if kind == "while":
                # A loop of unknown length serves the runs that leave a kernel, usually none.
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                inner = int(known[1]) if known else 0
                total += inner * sum(cost(body, inner) for body in called)
            elif kind in ("conditional", "call"):
                total += max((cost(body, trips) for body in called), key=lambda found: found[0])
            elif kind not in FREE and not kind.endswith("-done"):
                read = [sizes[x] for x in re.findall(r"%([\w.-]+)", operands) if x in sizes]
                total += 1, sizes[label] + sum(read)
        return total

    return cost(re.search(r"^ENTRY %?([\w.-]+)", text, re.M)[1])


def compiled(device, algorithm, tiles, **options):
    options |= {"ensembles": tiles * TILE, "tile": TILE, "epochs": EPOCHS, "dt": DT}
    options["taus"] = DT * 2.0 ** np.arange(12)
    study = jax.jit(lambda key: ts.monte_carlo(key, algorithm, algorithm.clocks, **options))
    there = jax.sharding.SingleDeviceSharding(device)
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=there)
    return study.lower(key).compile().as_text()


def training_step(device, algorithm):
    """The loss and its gradient on a batch of 512 × 2000 readings, which may have gaps."""
    logs, rebuild = ts.log_parameters(algorithm, lambda a: a.clocks.wfm)

    def loss(logs, batch):
        return ts.allan_loss(rebuild(logs), batch, DT, 30 * ts.DAY)

    there = jax.sharding.SingleDeviceSharding(device)
    shapes = logs.shape, (512, 2000, len(algorithm.clocks))
    arguments = (jax.ShapeDtypeStruct(shape, float, sharding=there) for shape in shapes)
    return jax.jit(jax.value_and_grad(loss)).lower(*arguments)


def resources(kernel):
    """A thread's registers and bytes of spills, and the share of an H100's threads that fit."""
    ptxas = nvidia("**/ptxas")[0]
    with tempfile.TemporaryDirectory() as folder, warp.silent_warp() as wp:
        (ptx,) = wp.compile_aot_module(kernel.module, arch=90, module_dir=folder, use_ptx=True)
        command = [ptxas, "-v", "-arch=sm_90", ptx, "-o", Path(folder, "out")]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    registers = int(re.search(r"Used (\d+) registers", said)[1])
    spills = max(map(int, re.findall(r"(\d+) bytes stack frame", said)))
    # Each quarter of a core has 16,384 registers, given out 256 at a time. It holds 32 blocks.
    warps = min(4 * (16_384 // (256 * -(-registers // 8))), 32)
    return registers, spills, warps / 64


def nvidia(pattern):
    folders = find_spec("nvidia").submodule_search_locations
    return [path for folder in folders for path in Path(folder).glob(pattern)]


def kernels_of_training(device, algorithm):
    """The kernel of the scan, and that of the pass back."""
    made, define = [], warp.define
    with mock.patch.object(warp, "define", lambda *x: made.append(define(*x)) or made[-1]):
        training_step(device, algorithm)
    return made[1:]


if __name__ == "__main__":
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    card = Path(sys.argv[1]).read_text()
    device = topologies.get_topology_desc(
        platform="cuda", target_config=card, topology="1x1x1"
    ).devices[0]
    paper, faults = ts.presets.paper(), ts.Faults(dropouts=0.01, outliers=0.001)
    studies = {
        "one-state": (ts.OneState(paper, 5 * ts.DAY), None),
        "two-stage": (ts.TwoStage(paper), None),
        "Kred": (ts.JonesTryon(paper, reduction="greenhall"), None),
        "Minimax": (ts.Minimax(paper), None),
        "one-state, with faults and a guard": (ts.OneState(paper, guard=ts.Guard()), faults),
        "Kred, likewise": (ts.JonesTryon(paper, reduction="greenhall", guard=ts.Guard()), faults),
        "AT1, likewise": (ts.AT1(paper, guard=ts.Guard()), faults),
        "Minimax, likewise": (ts.Minimax(paper, guard=ts.Guard()), faults),
    }
    print("| study | launches, once | launches a tile | bytes a reading |\n|---|---|---|---|")
    for name, (algorithm, faults) in studies.items():
        two, three = (count(compiled(device, algorithm, n, faults=faults)) for n in (2, 3))
        launches, moved = three - two
        once, each = two[0] - 2 * launches, moved / (TILE * EPOCHS * len(paper))
        print(f"| {name} | {once:,.0f} | {launches:,.0f} | {each:.0f} |", flush=True)

    print("\n| training step | launches | kernel | registers | spilled (bytes) | occupancy |")
    print("|---|---|---|---|---|---|")
    for clocks, name in itertools.product((paper, ts.presets.masers(8)), ("one-state", "kred")):
        algorithm = ts.algorithms.ALGORITHMS[name](clocks, guard=ts.Guard())
        kernels = kernels_of_training(device, algorithm)
        launches, _ = count(training_step(device, algorithm).compile().as_text())
        for way, kernel in zip(("forward", "back"), kernels, strict=False):
            cells = "{} | {:,} | {:.0%}".format(*resources(kernel))
            print(
                f"| {name}, {len(clocks)} clocks | {launches:,.0f} | {way} | {cells} |", flush=True
            )
