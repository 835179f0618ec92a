"""What a release has stored opens, and goes on."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import STEP, bends

HERE = Path(__file__).parent
# runs/ is of 0.1.0. Beside a folder stands the scale that its release made of the next readings.
RUNS = sorted(str(path.relative_to(HERE).with_suffix("")) for path in HERE.glob("runs*/*.csv"))
RUNS = [name for name in RUNS if (HERE / name).is_dir()]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on_as_it_would_have(tsjax, name, blank_figures):
    shutil.copytree(HERE / name, "stored")
    assert len(ts.load_run("stored").mjd) == 24
    status, _, errors = tsjax("scale", HERE / "runs/second.csv", "--resume", "--out", "stored")
    assert status == 0, errors
    expected = np.genfromtxt(HERE / f"{name}.csv", delimiter=",", skip_header=1)
    assert_allclose(ts.load_run("stored").phase, expected[:, 1], rtol=0, atol=1e-6 * STEP)


@pytest.mark.parametrize("name", ["algos", "smoother"])
def test_a_stored_run_that_looks_ahead_opens(name):
    folder = HERE / "runs-0.4.0" / name
    stored = np.loadtxt(folder / "scale.csv", delimiter=",", skiprows=1)
    assert ts.load_run(folder).phase.tolist() == stored[:, 1].tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stored_run_with_faults_and_declarations_goes_on():
    run, then = (
        ts.load_run(HERE / "runs-0.4.0/faults"),
        np.load(HERE / "runs-0.4.0/faults-went-on.npz"),
    )
    with open(HERE / "runs-0.4.0/faults/ledger.csv") as file:
        stored = [(r["clock"] or None, r["kind"], float(r["onset"])) for r in csv.DictReader(file)]
    assert [entry[:3] for entry in run.ledger] == stored
    later = run.extend(ts.Record(then["mjd"], run.names, then["readings"], run.dt, "UTC(XY)"))
    assert_allclose(later.phase, then["phase"], rtol=0, atol=1e-6 * STEP)


def test_a_run_with_the_memory_of_format_3_goes_on_with_no_step(tsjax):
    shutil.copytree(HERE / "runs-0.3.0/minimax", "stored")
    status, _, errors = tsjax("scale", HERE / "runs/second.csv", "--resume", "--out", "stored")
    assert status == 0, errors
    then = np.genfromtxt(HERE / "runs-0.3.0/minimax-went-on.csv", delimiter=",", skip_header=1)
    apart = ts.load_run("stored").phase - then[:, 1]
    assert np.abs(bends(apart)).max() < bends(then[:, 1]).std()


# The first of four masers has a fault, and release 0.3.0 stopped in its probation, there in a gap
# too, while it learnt the rate after a large step, and long after a step of drift.
@pytest.mark.parametrize("name", ["frequency", "drift", "gap", "large", "over"])
def test_a_state_of_format_3_resumes_with_no_step(name):
    masers = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31)
    algorithm = ts.OneState(masers, guard=ts.Guard(memory=30 * ts.DAY))
    state = ts.load_state(HERE / f"states-0.3.0/{name}.npz", algorithm)
    # The next readings, and that release's scale from a day before them.
    then = np.load(HERE / f"states-0.3.0/{name}-went-on.npz")
    scale = algorithm(then["readings"], ts.HOUR, state=state)
    apart = np.r_[np.zeros(24), scale.phase - then["phase"][24:]]
    assert np.abs(bends(apart)).max() < 1.5 * bends(then["phase"]).std()
    # Had the fault been let in, it would be 1.5 ns or more after these ten days.
    assert abs(apart[-1]) < 0.4e-9
    assert [e for e in scale.events.tolist() if e.kind > ts.EventKind.LEAVE] == []
    with pytest.raises(ts.InputError, match="other settings"):
        ts.load_state(HERE / f"states-0.3.0/{name}.npz", ts.OneState(masers, guard=ts.Guard()))
