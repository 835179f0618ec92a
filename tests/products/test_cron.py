"""The manual's script for cron, on good days and bad ones."""

import os
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import tsjax as ts
from tests import oracles
from tests.products.test_daily_job import CLOCKS, DT, table
from tsjax._base.units import today

EPOCHS = 400
PAGE = (Path(__file__).parents[2] / "docs/laboratory.md").read_text()
SCRIPT = PAGE.rpartition("```sh\n")[2].partition("```")[0]
SOUND = oracles.simulate(1, CLOCKS, EPOCHS, DT)
# The last reading is of the last six hours.
MJD = np.floor(4 * today()) / 4 - np.arange(EPOCHS)[::-1] / 4


@pytest.fixture(scope="module")
def yesterday(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yesterday")
    record = ts.Record(MJD[:-4], CLOCKS.names, SOUND[:-4] - SOUND[:-4, :1], DT, "UTC(XY)")
    ts.run_scale(record, clocks=CLOCKS).save(folder / "lab")
    (folder / "bulletins").mkdir()
    due = np.flatnonzero(MJD[:-120] % 5 == 4)
    told = np.c_[MJD[due], -1e9 * SOUND[due, 0]]
    np.savetxt(folder / "bulletins/utc.txt", told, "%.1f", header="MJD [UTC-UTC(XY)]/ns")
    return folder


@pytest.fixture
def day(yesterday, tsjax):
    """Runs the script as `sh -e` would, but in this process. Gives its status and its mail."""
    shutil.copytree(yesterday, ".", dirs_exist_ok=True)
    warnings.simplefilter("always", UserWarning)

    def run(readings=SOUND, mjd=MJD, rows=slice(-4, None)):
        table("day.csv", mjd[rows], (readings - readings[:, :1])[rows], CLOCKS.names)
        mail = ""
        for line in SCRIPT.replace("\\\n", "").replace('"$1"', "day.csv").splitlines()[1:]:
            status, output, errors = tsjax(*shlex.split(line)[1:])
            mail += " ".join((output + errors).split())
            if status:
                break
        return status, mail

    return run


def logged():
    return np.loadtxt("set.csv", delimiter=",", skiprows=1, ndmin=2)


def jumped(clock, size):
    readings = SOUND.copy()
    readings[-3:, CLOCKS.names.index(clock)] += size
    return readings


@pytest.mark.skipif(sys.platform == "win32", reason="it needs sh")
def test_a_good_day(yesterday, tmp_path):
    shutil.copytree(yesterday, tmp_path, dirs_exist_ok=True)
    table(tmp_path / "day.csv", MJD[-4:], (SOUND - SOUND[:, :1])[-4:], CLOCKS.names)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    path["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    command = ["sh", "-ec", SCRIPT, "day.sh", "day.csv"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | path, cwd=tmp_path
    )
    assert done.returncode == 0 and "All is well" in done.stdout, done.stderr
    # H3 is so far from UTC, and the law takes 3.3% of that out in a day, beside its rate.
    mjd, correction = np.loadtxt(tmp_path / "set.csv", delimiter=",", skiprows=1)
    rate = (SOUND[-1, 2] - SOUND[-41, 2]) / (10 * ts.DAY)
    assert mjd == MJD[-1] and abs(correction + 0.033 * SOUND[-1, 2] / ts.DAY + 0.33 * rate) < 4e-15
    assert (tmp_path / "lab.clk").exists() and (tmp_path / "utc/utc_k.csv").exists()


@pytest.mark.parametrize(("clock", "size"), [("Cs1", 1e-7), ("H1", 1e-8)])
def test_a_harmless_fault(day, clock, size):
    status, mail = day(jumped(clock, size))
    assert status == 0 and f"{clock} stepped in phase" in mail
    assert len(ts.load_run("lab").mjd) == EPOCHS and Path("lab.clk").exists()
    assert logged()[:, 0] == [MJD[-1]]


def test_a_dangerous_fault(day, tsjax):
    status, mail = day(jumped("H3", 1e-8))
    assert status == 2 and "No correction is given" in mail and "H3 stepped in phase" in mail
    assert not Path("set.csv").exists() and len(ts.load_run("lab").mjd) == EPOCHS
    steer = SCRIPT.replace("\\\n", "").splitlines()[-1]
    assert tsjax(*shlex.split(steer)[1:], "--force")[0] == 0 and len(logged()) == 1


def test_a_stale_file(day):
    status, mail = day(rows=slice(-8, -4))
    assert status == 2 and "Nothing has changed" in mail and " old." in mail
    assert not Path("set.csv").exists()


def test_a_mistyped_date(day):
    status, mail = day(mjd=MJD + 100 * (np.arange(EPOCHS) == EPOCHS - 2))
    assert status == 0 and "held back" in mail
    assert logged()[:, 0] == [MJD[-1]] == ts.load_run("lab").mjd[-1:]
