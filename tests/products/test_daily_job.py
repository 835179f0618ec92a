"""The files that go out, and steering day after day."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY
from tsjax.control import find_recent_change

DT, EPOCHS = 6 * ts.HOUR, 160
CLOCKS = ts.Clocks(
    [5e-26] * 4 + [6e-23], [1.5e-36] * 4 + [1e-38], names=["H1", "H2", "H3", "H4", "Cs1"]
)
MJD = 60000 + np.arange(EPOCHS) / 4


def table(path, mjd, readings, names):
    np.savetxt(path, np.c_[mjd, readings], delimiter=",", header=",".join(["mjd", *names]))


@pytest.fixture
def readings(tsjax):
    found = oracles.simulate(0, CLOCKS, EPOCHS, DT) + np.array([1, -2, 3, 4, 5]) * 1e-7
    found[101:, 1] += 4e-9
    found[16, 2] = np.nan
    table("lab.csv", MJD, found, CLOCKS.names)
    assert tsjax("scale", "lab.csv", "--select", "H*", "--out", "run")[0] == 0
    return found


@pytest.mark.filterwarnings("ignore:Outliers")
def test_rinex_holds_every_clock_against_the_scale(readings, tsjax):
    assert tsjax("export", "run", "lab.csv", "--format", "rinex", "--out", "all.clk")[0] == 0
    header, _, body = Path("all.clk").read_text().partition("END OF HEADER")
    assert header.startswith("3.04") and header[65:85] == "RINEX VERSION / TYPE"
    against = readings - ts.load_run("run").phase[:, None]
    # By the columns of the standard, without our reader.
    rows = [line for line in body.splitlines() if line.startswith("AR ")]
    for name, column in zip(CLOCKS.names, against.T, strict=True):
        values = [float(row[45:64]) for row in rows if row[3:12].strip() == name]
        assert_allclose(values, column[np.isfinite(column)], rtol=1e-11)
    assert rows[0][13:39].split()[:5] == ["2023", "02", "25", "00", "00"]
    assert_allclose(ts.read("all.clk").select("H*", "CS1").readings, against, rtol=1e-11)
    assert tsjax("export", "run", "--format", "rinex", "--out", "all.clk")[0] == 2


def test_the_file_for_the_bipm(readings, tsjax):
    options = ["--lab", 10099, "--code", "H2=1400902", "--code", "H3=1400903", "--acronym", "XY"]
    status, _, messages = tsjax("export", "run", "--format", "bipm", *options, "--out", "lab.dat")
    assert status == 0 and "UTC(k)" in messages
    *lines, step = Path("lab.dat").read_text().splitlines()
    assert [int(line[:5]) for line in lines] == list(range(60004, 60040, 5))
    assert {line[5:20] for line in lines} == {" 10099 1400902 "}
    assert_allclose([float(line[20:29]) for line in lines], -1e9 * readings[16::20, 1], atol=0.051)
    assert "1400903" not in lines[0] and lines[1][30:37] == "1400903"
    assert (step[:8], step[9:16], step[40:44].strip()) == ("60025.25", "1400902", "XY")
    assert abs(float(step[17:26]) - 4) < 0.3

    assert tsjax("export", "run", "--format", "bipm-daily", *options, "--out", "r.dat")[0] == 0
    assert len(Path("r.dat").read_text().splitlines()) == 41


def test_a_free_maser_is_steered_by_a_log(tsjax):
    maser = ts.Clocks([5e-26], 1.5e-36, frequency=5e-14, names=["H1"])
    free = oracles.simulate(0, maser, 20, DAY)
    Path("maser.toml").write_text('format = 1\n[[clock]]\nname = "H1"\nwfm = 5e-26\nrwfm = 1.5e-36')
    command = ["steer", "free.csv", "--time-constant", "1d", "--clocks", "maser.toml", "--json"]
    for days in range(12, 21):
        table("free.csv", 60000 + np.arange(days), free[:days], ["H1"])
        status, output, messages = tsjax(*command, "--log", "set.csv", "--append")
        assert status == 0, messages
    log = np.loadtxt("set.csv", delimiter=",", skiprows=1)
    stepper = free[-1, 0] + DAY * log[:-1, 1].sum()
    assert abs(stepper) < 2e-9 and abs(log[-1, 1] + 5e-14) < 1e-14
    assert_allclose(json.loads(output)["phase"], stepper, atol=1e-13)

    status, output, messages = tsjax(*command, "--log", "set.csv", "--append")
    assert (status, output) == (2, "") and "already reaches" in messages
    status, _, messages = tsjax(*command, "--applied", "set.csv")
    assert status == 2 and "--log" in messages


@pytest.mark.parametrize("command", [["predict", "--horizon"], ["steer", "--time-constant"]])
@pytest.mark.parametrize("last", [1, 6])
def test_a_fresh_jump_is_said(tsjax, command, last):
    phase = oracles.simulate(0, CLOCKS.select("H1"), EPOCHS, DT)
    table("sound.csv", MJD, phase, ["H1"])
    phase[-last:, 0] += 2e-8 * np.arange(1, last + 1)
    table("jumps.csv", MJD, phase, ["H1"])
    assert "H1" not in tsjax(command[0], "sound.csv", command[1], "2d")[2]
    assert "last" in tsjax(command[0], "jumps.csv", command[1], "2d")[2]


@pytest.mark.parametrize("held", [24, 60, 100])
def test_a_new_rate_is_said_long_after_its_jump(held):
    maser = CLOCKS.select("H1")
    sound = oracles.simulate(held, maser, 3000, ts.HOUR)[:, 0]
    step = np.diff(sound).std()
    since = np.arange(3000) - (2999 - held)
    readings, size = find_recent_change(sound + 4 * step * np.maximum(since, 0))
    assert held / 3 < readings < 2 * held and abs(size / (4 * step) - 1) < 0.4
    assert find_recent_change(sound) is None
    assert find_recent_change(sound + 100 * step * (since > 0)) is None


def test_the_commands_say_so(tsjax):
    phase = oracles.simulate(0, CLOCKS.select("H1"), 3000, ts.HOUR)
    phase[-48:, 0] += 2e-10 * np.arange(1, 49)
    table("new.csv", 60000 + np.arange(3000) / 24, phase, ["H1"])
    assert "recent change" in tsjax("predict", "new.csv", "--horizon", "2d")[2]
    assert "recent change" in tsjax("steer", "new.csv", "--time-constant", "2d")[2]


STEER = [
    "steer",
    "free.csv",
    "--time-constant",
    "1d",
    "--clocks",
    "model.toml",
    "--append",
    "--log",
]


@pytest.fixture
def free(tsjax):
    readings = oracles.simulate(0, CLOCKS, 20, DAY) + 5e-14 * DAY * np.arange(20)[:, None]
    table("free.csv", 60000 + np.arange(20), readings, CLOCKS.names)
    ts.write_clocks("model.toml", CLOCKS)


@pytest.mark.parametrize(
    ("heading", "unit", "end"),
    [
        ("mjd,correction", 1, "\n"),
        ("MJD,correction [ppb]", 1e-9, "\r\n"),
        ("\ufeffmjd,correction (ppt)", 1e-12, "\n"),
        ("# mjd,correction for clock H1 [ppm]", 1e-6, "\n"),
    ],
)
def test_a_log_keeps_its_unit(free, tsjax, heading, unit, end):
    before = f"{heading}{end}60010,{-5e-14 / unit}{end}".encode()
    Path("set.csv").write_bytes(before)
    status, output, messages = tsjax(*STEER, "set.csv", "--select", "H1", "--json")
    assert status == 0, messages
    named, kept, row, rest = Path("set.csv").read_bytes().decode().split(end)
    assert named.startswith(heading.partition(",")[0] + ",correction for clock H1")
    assert (kept, rest) == (before.decode().split(end)[1], "") and row.startswith("60019.0,")
    assert_allclose(ts.io.read_applied(Path("set.csv"), ts.io.ReadOptions()).correction[0], -5e-14)
    assert_allclose(float(row.split(",")[1]) * unit, json.loads(output)["correction"], rtol=1e-12)


def test_a_log_is_of_one_clock(free, tsjax):
    assert tsjax(*STEER, "set.csv", "--select", "H3", "--until", 60018)[0] == 0
    status, _, messages = tsjax(*STEER, "set.csv", "--select", "H1")
    assert status == 2 and "corrections of H3, not of H1" in messages
    assert tsjax(*STEER, "set.csv", "--select", "H3")[0] == 0
    assert len(Path("set.csv").read_text().splitlines()) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a broken pipe")
def test_the_log_is_written_though_nobody_reads(free):
    closed, pipe = os.pipe()
    os.close(closed)
    command = [sys.executable, "-m", "tsjax", *STEER, "set.csv", "--select", "H1"]
    subprocess.run(command, stdout=pipe, stderr=pipe)
    os.close(pipe)
    assert len(Path("set.csv").read_text().splitlines()) == 2
