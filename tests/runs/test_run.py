"""The whole job from Python."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, FIVE, PAPER, STEP

READINGS = oracles.simulate(0, FIVE, 120, DT)
STATIONS = ["ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR"]


def record(rows):
    return ts.Record(60000 + np.array(rows) / 6, FIVE.names, READINGS[rows], DT)


def write(name, rows):
    table = np.c_[record(rows).mjd, READINGS[rows]]
    np.savetxt(name, table, delimiter=",", header=",".join(["mjd", *FIVE.names]))


def contents(folder):
    return {
        file.name: file.read_bytes() for file in Path(folder).iterdir() if file.suffix != ".npz"
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_library_and_the_command_take_turns(tsjax, data):
    first, second, _ = sorted(data.glob("gnss/esa*"))
    ts.run_scale(ts.read(first).select(*STATIONS), tv=300.0).save("library first")
    assert tsjax("scale", second, "--resume", "--out", "library first")[0] == 0
    chosen = [word for name in STATIONS for word in ("--select", name)]
    assert tsjax("scale", first, *chosen, "--tv", "300s", "--out", "command first")[0] == 0
    longer = ts.load_run("command first").extend(ts.read(second))
    longer.save("command first")
    assert longer.offsets.shape == (576, 6)
    one, other = contents("library first"), contents("command first")
    assert [name for name in one if one[name] != other[name]] == [] and len(one) == len(other)


def test_a_run_is_the_algorithm_with_its_dates(tmp_path):
    short = ts.run_scale(record(range(60)), clocks=FIVE, algorithm="kred", align=None)
    run = short.extend(record(range(60, 120)))
    guard = ts.Guard(memory=30 * DAY)
    expected = ts.JonesTryon(FIVE, reduction="greenhall", guard=guard)(READINGS, DT)
    assert_allclose(run.phase, expected.phase, rtol=0, atol=1e-6 * STEP)
    assert len(short.mjd) == 60 and repr(run).startswith("<Run of kred on 5 clocks (C1, C2")
    table = run.to_xarray().sel(clock="C2")
    assert_array_equal(table.weights, run.weights[:, 1])
    assert_array_equal(table.readings, record(range(120)).to_xarray().readings[:, 1])

    run.save(tmp_path)
    again = ts.load_run(tmp_path)
    assert again.summary == run.summary and np.array_equal(again.offsets, run.offsets)
    with pytest.raises(ValueError, match="another run"):
        short.save(tmp_path)


@pytest.mark.slow
def test_the_reports_commands_give_a_resumed_run_again(tsjax):
    write("a day.csv", range(60))
    write("next.csv", range(60, 120))
    first = ("scale", "a day.csv", "--algorithm", "two-stage", "--out", "stored")
    assert [tsjax(*first)[0] for _ in range(2)] == [0, 0]
    tsjax("scale", "next.csv", "--resume", "--out", "stored")
    page = Path("stored/report.html").read_text()
    for command in html.unescape(re.findall("<pre>(.*?)</pre>", page, re.S)[-1]).splitlines():
        status, _, errors = tsjax(*shlex.split(command)[1:])
        assert status == 0, errors
    assert contents("results") == contents("stored")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.run_scale(record(range(60)), algorithm="kred", tv=DAY), "not for kred"),
        (lambda: ts.run_scale(record(range(60)), guard=False, max_weight=0.5), "part of the guard"),
        (lambda: ts.run_scale(record(range(60)), clocks=PAPER), "no clock"),
        (lambda: ts.load_run("nowhere"), "no results"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_mistyped_keyword_is_refused():
    with pytest.raises(TypeError, match="no option 'treshold'"):
        ts.run_scale(record(range(60)), treshold=4)
