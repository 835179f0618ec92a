"""What the commands and the examples give, to show that a redesign has changed no result.

    PYTHONPATH=OLD_CHECKOUT python bench/outputs.py record before [PART ...]
    python bench/outputs.py record after [PART ...]
    python bench/outputs.py compare before after

Each part works in a folder of its own, and logs what every command prints.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
STORED = ROOT / "tests" / "released"

FILES = """
inspect all.csv
inspect all.csv --json --select H* --since 60010
inspect data/cggtts/GZSY8259.506 data/cggtts/GZSY8259.507
inspect missing.csv
stability all.csv --out a
stability all.csv --kind mdev --kind psd --kind totdev --correct-bias --select H* --json --out b
stability all.csv --hat --tau 1d --tau 2d --out c.csv
stability all.csv --kind holdover --calibration 4d --tau 1d --level 0.9 --out d.html
stability all.csv --clean --select H2 --select H3 --out e
stability all.csv --hat --kind psd
stability all.csv --select H2 --out a
fit all.csv --out f
fit all.csv --no-flicker --no-period --drift-free Cs* --json --out g
fit all.csv --period 1d --no-period
predict all.csv --select H2 --select Cs1 --horizon 1d --horizon 5d --tolerance 2ns --out h
predict all.csv --select H3 --horizon 1d --clocks f/clocks.toml --no-guard --json --out i
steer all.csv --select H3 --time-constant 2d --delay 1d --max-step 1e-14 --out j
steer all.csv --select H3 --cost 1 --cost 1e9 --cost 1e11 --log k.csv --append --json --out k
steer all.csv --select H3 --gain 1e-6 --gain 0.5 --log k.csv --append
steer all.csv --select H3
steer all.csv --time-constant 1d --utc utc.txt
flywheel maser.csv --out l
flywheel maser.csv --interval 2h --no-guard --clocks l/clocks.toml --json --out m
steer maser.csv --frequency --time-constant 2d --out n
"""
SIMULATIONS = """
simulate --epochs 50 --dropouts 0.05 --gap 2 --outliers 0.02 --events a.csv --out b.csv
simulate --epochs 5 --dt 1h --start 59000 --seed 3
simulate --epochs 3 --json
simulate --gap 3
study --ensembles 8 --epochs 200 --out c
study --ensembles 8 --epochs 200 --algorithm one-state:5d --outliers 0.01 --json --out d
study --ensembles 4 --epochs 200 --algorithm one-state --kind holdover --calibration 4d --tau 1d --standard Cs --out e
study --memory 30d --no-guard
tune --tau 10d --exact --out f
tune --tau 2d --tau 8d --weight 1 --weight 2 --hadamard --exact --tv 1d --dt 1d --json --out g
tune all.csv --tau 12h --out h
tune --tau 1d --algorithm kred
tune --tau 1d --unit ns
compare all.csv --algorithm one-state --splits 1 --no-memory --max-weight 0.6 --tau 1d --horizon 1d --out i
demo --out j
"""  # noqa: E501
DAILY = """
scale first.csv --out a
scale first.csv --out a --tv 1d
scale second.csv --out a --resume
scale second.csv --out a --resume --json
scale third.csv --out a --resume --max-weight 0.5
status a
status a --json --ignore H2 --max-age 1d
declare a H3 standby --at 60050 --until 60055 --note pump
declare a Cs1 phase_step --at 60070 --size 2ns --json
declare a H3 standby --at 60050 --withdraw
declare a H9 retired --at 60050
predict a --select H3 --horizon 1d --out b
stability a --select H* --out c
stability a --unit ns
steer a --select H3 --utc utc.txt --log set.csv --append --out d
steer a --select H2 --utc utc.txt
steer a --utc reference --force --json --out e
steer a --select H3 --time-constant 3d --until 60040 --out f
export a --format rinex --acronym XY --out g.clk
export a --format bipm --lab 10099 --acronym XY --code H2=1400902 --code Cs1=1350901 --out h.dat
export a all.csv --format bipm-daily --since 60020 --until 60030 --out i.dat
scale --out a --resume --back-to 60045
scale all.csv --out a --resume --refit --no-flicker --json
scale wrong.csv --out a --resume
scale wrong.csv --out a --resume --revise
scale third.csv --out a --resume --algorithm kred
scale third.csv --out none --resume
scale third.csv --out a --refit
"""
OPTIONS = """
scale first.csv --out a --tv 2d --no-memory --align Cs* --standby H3 --no-flicker --no-period
scale mistyped.csv --out a --resume
scale mistyped.csv --out a --resume --trust-dates --threshold 4
scale first.csv --out b --algorithm minimax --tau 1d --tau 4d --clocks a/clocks.toml --no-align --no-guard --select H* --json
scale all.csv --out b --resume --standard H3
scale first.csv --out c --algorithm two-stage --memory 20d --drift-free Cs* --no-standby --select H1 --select H2 --select Cs1
scale all.csv --out c --resume --select H* --select Cs1 --clocks a/clocks.toml
scale first.csv --out d --algorithm smoother --clocks a/clocks.toml
scale all.csv --out d --resume
scale first.csv --out e --algorithm mine:make --no-flicker
scale second.csv --out e --resume
scale second.csv --out e --resume --algorithm mine:other --arrays given
declare e H2 retired --at 60045 --algorithm mine:other
status e
scale first.csv --out f --memory 1d --no-memory
scale first.csv --out f --tau 1d --tau 2d
scale data/laboratory/ensemble.csv --out g --algorithm kred --unit ns --period 1d
"""  # noqa: E501
MINE = """
import tsjax as ts
def make(clocks): return ts.OneState(clocks, 86400.0, guard=ts.Guard())
def other(clocks): return ts.OneState(clocks, 2 * 86400.0, guard=ts.Guard())
"""


def write_inputs():
    """Six clocks for 60 days, from NumPy's own noise, with gaps and faults."""
    random, epochs, dt = np.random.default_rng(0), 240, 21600
    white, walk = np.sqrt(np.repeat([[5e-26, 6e-23], [2e-36, 1e-38]], 3, axis=1) * dt)
    rates = np.cumsum(walk * random.normal(size=(epochs, 6)), axis=0) + 1e-14 * np.arange(6)
    phase = np.cumsum(dt * rates + white * random.normal(size=(epochs, 6)), axis=0)
    table = np.c_[60000 + np.arange(epochs) / 4, 1e9 * (phase - phase[:, :1])]
    table[50, 3] += 5
    table[140:, 2] += 3
    table[170:175, 5] = np.nan
    table[-6:, 2] += 2 * np.arange(6)
    wrong, mistyped = table[200:].copy(), table[120:125].copy()
    wrong[5, 6] += 0.5
    mistyped[-1, 0] += 100
    parts = {"first": table[:120], "second": table[120:220], "third": table[220:], "all": table}
    header = "mjd," + ",".join(f"{name} [ns]" for name in ("H1", "H2", "H3", "Cs1", "Cs2", "Cs3"))
    for name, part in (parts | {"wrong": wrong, "mistyped": mistyped}).items():
        np.savetxt(f"{name}.csv", part, delimiter=",", header=header)
    days = np.arange(4, 45, 5)
    bulletin = np.c_[60000 + days, -1e9 * phase[4 * days, 0]]
    np.savetxt("utc.txt", bulletin, "%.1f", header="MJD [UTC-UTC(XY)]/ns")
    hours = np.arange(720)
    frequency = np.where(hours % 168 < 30, 2e-14 + 2e-15 * random.normal(size=720), np.nan)
    np.savetxt("maser.csv", np.c_[60000 + hours / 24, frequency], delimiter=",", header="mjd,H")
    Path("mine.py").write_text(MINE)
    Path("data").symlink_to(DATA)


def run_commands(lines):
    from tsjax.__main__ import main

    for number, line in enumerate(lines.strip().splitlines()):
        output, errors = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            try:
                main(shlex.split(line))
            except SystemExit as end:
                status = end.code
        output.seek(0)
        log = f"$ tsjax {line}\n{output.read()}\n{errors.getvalue()}\nexit {status}\n"
        Path(f"{number:02}.log").write_text(log)
        # A run's folder changes with each command.
        if (match := re.match(r"declare (\S+)|scale .*--out (\S+)", line)) and not status:
            shutil.copytree(match[1] or match[2], f"{number:02}")


def resume_stored():
    lines = []
    for summary in sorted(STORED.glob("runs*/*/summary.json")):
        name = "-".join(summary.parts[-3:-1])
        if re.search("one-state|minimax|faults|refitted|three|no-memory|smoother", name):
            shutil.copytree(summary.parent, name)
            lines += [f"status {name} --json", f"scale next.csv --resume --out {name}"]
    shutil.copy(STORED / "runs/second.csv", "next.csv")
    run_commands("\n".join(lines))


def run_examples():
    from matplotlib import pyplot

    for script in sorted(ROOT.glob("examples/*.py")):
        with open(f"{script.stem}.log", "w") as log, contextlib.redirect_stdout(log):
            runpy.run_path(str(script))
        pyplot.close("all")


PARTS = {
    "files": lambda: run_commands(FILES),
    "daily": lambda: run_commands(DAILY),
    "options": lambda: run_commands(OPTIONS),
    "stored": resume_stored,
    "simulations": lambda: run_commands(SIMULATIONS),
    "examples": run_examples,
}


def record(folder, *parts):
    os.environ |= {"MPLBACKEND": "agg", "COLUMNS": "100"}
    warnings.simplefilter("always", UserWarning)
    for part in parts or PARTS:
        shutil.rmtree(place := Path(folder, part), ignore_errors=True)
        place.mkdir(parents=True)
        with contextlib.chdir(place):
            write_inputs()
            PARTS[part]()


def read_lines(path):
    """Without what depends on the time of the run, and without the names of arrays."""
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return sorted(str(array.tolist()) for array in arrays.values())
    text = path.read_bytes().decode("latin-1")
    if path.suffix == ".json" or path.suffix == ".log":
        # A sum in another order may change the last digits.
        text = re.sub(r"\d\.\d{13,}(?=e-)", lambda number: f"{float(number[0]):.10f}", text)
    return re.sub(r"(?m)^.*PGM / RUN BY / DATE|is \S+ d old", "", text).splitlines()


def compare(before, after):
    """Of the parts that `after` has."""
    parts = [part.name for part in Path(after).iterdir()]
    names = {
        path.relative_to(folder)
        for folder in (before, after)
        for part in parts
        for path in Path(folder, part).rglob("*")
        if path.is_file() and path.suffix != ".pyc"
    }
    changed = 0
    for name in sorted(names):
        paths = Path(before, name), Path(after, name)
        old, new = (read_lines(path) if path.exists() else ["no file"] for path in paths)
        if old != new:
            changed += 1
            print(f"--- {name}")
            for sign, ours, theirs in (("-", old, set(new)), ("+", new, set(old))):
                for line in [line for line in ours if line not in theirs][:4]:
                    print(sign, ascii(line[:160]))
    print(f"{changed} of {len(names)} files differ.")
    sys.exit(changed > 0)


if __name__ == "__main__":
    {"record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
