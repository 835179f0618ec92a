"""A run's own stability, its advice, and a new model that takes over."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import DT, PAPER, STEP, worst_bend

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning")]
EIGHT = ts.Clocks(np.linspace(3e-25, 12e-25, 8), np.linspace(4e-35, 1e-35, 8))


def record(readings, rows=slice(None)):
    names = tuple(f"C{i + 1}" for i in range(readings.shape[1]))
    return ts.Record((60000 + np.arange(len(readings)) / 6)[rows], names, readings[rows], DT)


@pytest.mark.parametrize("algorithm", ["one-state", "minimax", "at1"])
def test_own_stability_sees_through_a_bad_reference(algorithm):
    reference = np.random.default_rng(9).standard_normal(4000).cumsum() * 100 * STEP
    readings = oracles.simulate(0, EIGHT, 4000, DT) - reference[:, None]
    run = ts.run_scale(record(readings), algorithm=algorithm)
    own = run.summary["own_stability"]
    truth = ts.oadev(run.phase + reference, DT, own["tau"][:6]).value
    assert_allclose(own["measured"][:6], truth, rtol=0.2)
    if algorithm == "at1":
        assert own["expected"] is None
    else:
        assert_allclose(own["expected"][:6], truth, rtol=0.2)
    assert run.summary["stability"]["value"][0] > 50 * truth[0]


def test_a_run_that_gains_octaves_has_the_own_stability_of_the_whole():
    readings = oracles.simulate(0, EIGHT, 4000, DT)
    whole = ts.run_scale(record(readings), clocks=EIGHT).summary["own_stability"]
    first = ts.run_scale(record(readings, slice(100)), clocks=EIGHT)
    grown = first.extend(record(readings, slice(100, None))).summary["own_stability"]
    assert len(grown["tau"]) > len(first.summary["own_stability"]["tau"])
    for name in ("tau", "expected", "measured"):
        assert_allclose(np.array(grown[name], float), np.array(whole[name], float), rtol=1e-6)


def test_three_clocks_have_no_halves_and_hear_of_minimax():
    run = ts.run_scale(
        record(oracles.simulate(0, PAPER, 4000, DT)),
        algorithm="one-state",
        clocks=PAPER.replace(names=["C1", "C2", "C3"]),
    )
    assert run.summary["own_stability"]["measured"] is None
    assert re.search(r"minimax would be [23]\.\d times", run.summary["advice"][0])


@pytest.mark.parametrize("algorithm", ["one-state", "minimax"])
def test_a_refit_leaves_no_step(algorithm, tmp_path):
    truth = EIGHT.replace(frequency=np.linspace(-1e-12, 1e-12, 8))
    readings = oracles.simulate(1, truth, 1200, DT)
    first = ts.run_scale(record(readings, slice(60)), algorithm=algorithm)
    grown = first.extend(record(readings, slice(60, 600)))
    assert grown.summary["fitted_epochs"] > 480
    grown.save(tmp_path)
    run = ts.load_run(tmp_path).extend(record(readings, slice(600, 900)), refit=True)
    run = run.extend(record(readings, slice(900, None)))
    assert_array_equal(run.phase[:600], grown.phase)
    assert_allclose(run.clocks.wfm, truth.wfm, rtol=0.25)
    assert worst_bend(run.phase[100:]) < 5
    rates = [np.diff(run.phase[k : k + 12]).mean() for k in (589, 600)]
    assert abs(rates[1] - rates[0]) < 0.6 * STEP


def test_an_older_folder_asks_for_its_files(tsjax):
    stored = Path(__file__).parents[1] / "released/runs"
    shutil.copytree(stored / "kred", "old")
    options = ("--resume", "--refit", "--out", "old")
    status, _, errors = tsjax("scale", stored / "second.csv", *options)
    assert status == 2 and "earlier files" in errors
    assert tsjax("scale", stored / "first.csv", stored / "second.csv", *options)[0] == 0
    assert len(ts.load_run("old").readings) == 48


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_half_that_loses_its_only_maser_does_not_spoil_the_measurement():
    clocks = ts.Clocks([1e-26] * 3 + [7e-23] * 4, 1e-38)
    readings = oracles.simulate(0, clocks, 2000, DT)
    readings[[300, 900, 1500], [0, 1, 2]] = np.nan
    run = ts.run_scale(
        ts.Record(60000 + np.arange(2000) / 6, clocks.names, readings, DT),
        algorithm="one-state",
        clocks=clocks,
    )
    own = run.summary["own_stability"]
    assert_allclose(own["measured"][:4], ts.oadev(run.phase, DT, own["tau"][:4]).value, rtol=0.15)
