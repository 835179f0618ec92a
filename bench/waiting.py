"""What a user waits for, compiling and importing too. Each side has a process of its own."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import numbers_from, peak_memory, row

BENCH = str(Path(__file__).parent)
LABORATORY = Path(BENCH).parents[1] / "shared/data/laboratory/ensemble.csv"
LOOP = f"""
    import sys, time
    import numpy as np
    sys.path.append({BENCH!r})
    from peers import numpy_study
    dt, paper = 4 * ts.HOUR, ts.presets.paper()
    taus, one = dt * 2.0 ** np.arange(12), np.ones(3)

    def timed(function):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start
"""


def first_calls():
    """With no cache and no XLA flags."""
    study = (
        LOOP
        + """
    key, algorithm = jax.random.key(0), ts.OneState(paper, 5 * ts.DAY)
    size = dict(ensembles=1024, epochs=8000, dt=dt, taus=taus)
    print(timed(lambda: ts.monte_carlo(key, algorithm, paper, **size).mean))
    print(timed(lambda: numpy_study(one, one, one, 1024, 8000, dt, taus)))
    """
    )
    ours, loop = np.min([numbers_from(study) for _ in range(3)], axis=0)
    row("The first one-state study of a process", ours, 0, "NumPy + allantools", loop)
    growing = (
        LOOP
        + """
    kred = ts.JonesTryon(paper, reduction="greenhall", guard=ts.Guard())
    readings = np.asarray(ts.simulate(jax.random.key(0), paper, 4200, dt))
    for epochs in (4000, 4200):
        print(timed(lambda: ts.oadev(kred(readings[:epochs], dt).phase, dt).value))
    """
    )
    first, longer = numbers_from(growing)
    row(
        "Guarded Kred and its `oadev`, on 5% more epochs",
        longer,
        0,
        "the first call",
        first,
    )


def _seconds(*arguments, folder, before=lambda: None, times=4):
    """The best time of a Python command. The first run fills the compilation cache."""
    found = []
    for _ in range(times):
        before()
        start, cache = time.perf_counter(), {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, check=True, capture_output=True, cwd=folder, env=os.environ | cache)
        found.append(time.perf_counter() - start)
    return min(found)


def _table(path, rows, columns=1, dt=1, start=0):
    phase = 1e-11 * np.random.default_rng(0).standard_normal((start + rows, columns)).cumsum(axis=0)
    table = np.column_stack([dt * np.arange(start + rows), phase])[start:]
    heading = ",".join(["t [s]", *(f"C{i}" for i in range(columns))])
    np.savetxt(path, table, ["%d"] + ["%.12e"] * columns, ",", header=heading, comments="")


def commands():
    """Each is timed between two imports of JAX, since a machine's speed drifts."""

    def beside_import(work, *arguments, **options):
        before = _seconds("-c", "import jax", folder=folder, times=2)
        seconds = _seconds("-m", "tsjax", *arguments, folder=folder, **options)
        after = _seconds("-c", "import jax", folder=folder, times=2)
        row(work, seconds, 0, "`import jax`", (before + after) / 2)

    def empty():
        for name in ("cache", "first"):
            shutil.rmtree(Path(folder, name), ignore_errors=True)

    days = itertools.count(40)

    def next_day():
        _table(Path(folder, "day.csv"), 24, 7, 3600, 24 * next(days))

    with tempfile.TemporaryDirectory() as folder:
        _table(Path(folder, "short.csv"), 1001)
        beside_import("`tsjax --help`", "--help")
        beside_import("`tsjax stability`, 1001 rows", "stability", "short.csv")
        if LABORATORY.exists():
            first = "scale", LABORATORY, "--unit", "ns", "--out", "first"
            beside_import(
                "A first `tsjax scale`, 480 × 10, no cache", *first, before=empty, times=2
            )
        _table(Path(folder, "past.csv"), 24 * 40, 7, 3600)
        _seconds("-m", "tsjax", "scale", "past.csv", "--out", "run", folder=folder, times=1)
        resume = "scale", "day.csv", "--out", "run", "--resume"
        beside_import("A day more of seven hourly clocks", *resume, before=next_day)
        beside_import("`tsjax status`", "status", "run")


def long_runs():
    """A day more for ten hourly clocks. Their model is given, so no fit is due."""
    times = {}
    for days in (30, 1826):
        with tempfile.TemporaryDirectory() as folder:
            model = "".join(
                f'[[clock]]\nname = "C{i}"\nwfm = 2.8e-26\nrwfm = 1e-40\n' for i in range(10)
            )
            Path(folder, "clocks.toml").write_text(model)
            _table(Path(folder, "past.csv"), 24 * days, 10, 3600)
            command = "-m", "tsjax", "scale", "--out", "run"
            _seconds(*command, "past.csv", "--clocks", "clocks.toml", folder=folder, times=1)
            found = []
            for day in range(days, days + 3):
                _table(Path(folder, "day.csv"), 24, 10, 3600, 24 * day)
                found.append(_seconds(*command, "day.csv", "--resume", folder=folder, times=1))
            times[days] = min(found)
    row(
        "`--resume` on a run of five years",
        times[1826],
        0,
        "on one of a month",
        times[30],
    )


def long_tables():
    peer = (
        "import numpy, allantools; allantools.oadev("
        "numpy.loadtxt('long.csv', delimiter=',', skiprows=1)[:, 1], taus='octave')"
    )
    for rows in (2_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            _table(path := Path(folder, "long.csv"), rows)
            ours = _seconds("-m", "tsjax", "stability", path, folder=folder, times=2)
            theirs = _seconds("-c", peer, folder=folder, times=2)
            peak = peak_memory(f"""
                import contextlib, io, tsjax.commands
                with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                    tsjax.commands.main(["stability", {str(path)!r}, "--json"])
            """)
        work = f"`tsjax stability`, {rows:,} rows, in {peak:.1f} GiB"
        row(work, ours, 0, "`loadtxt` + allantools", theirs)
    with tempfile.TemporaryDirectory() as folder:
        _table(Path(folder, "wide.csv"), 4000, 4000)
        _table(Path(folder, "long.csv"), 4000 * 4000 // 4, 4)
        wide, long = (
            _seconds("-c", f"import tsjax; tsjax.read('{name}.csv')", folder=folder, times=2)
            for name in ("wide", "long")
        )
    row("Read 16 million readings of 4,000 clocks", wide, 0, "as many of 4", long)
