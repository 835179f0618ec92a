"""Algorithms on a record, as operated."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT
from tsjax.algorithms import form_yardstick
from tsjax.stability import measure_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLOCKS = ts.Clocks([1e-24] * 4 + [1e-22] * 2, 1e-38, names=["<b>", "B", "C", "D", "Cs1", "Cs2"])
READINGS = oracles.simulate(0, CLOCKS, 400, DT)
PLAIN = {"memory": False, "flicker": False, "period": False}


def record(rows=slice(None), readings=READINGS):
    return ts.Record((60000 + np.arange(400) / 6)[rows], CLOCKS.names, readings[rows], DT)


def operated(*names):
    start, rest = (record(rows).select(*names) for rows in (slice(300), slice(300, None)))
    return ts.run_scale(start, algorithm="one-state", **PLAIN).extend(rest).phase


def test_its_figures_are_those_of_runs():
    options = {"first": 50 * DAY, "taus": [DT, DAY], "splits": 2} | PLAIN
    found = ts.compare(record(), ["one-state", "smoother"], **options)
    assert list(found.scales) == ["one-state", "smoother (deferred)", "yardstick"]
    one, phase = found.scales["one-state"], operated()
    assert_allclose(one.phase, phase, rtol=0, atol=1e-18)
    assert_allclose(
        one.against_reference.deviation.value, ts.oadev(phase[300:], DT, found.tau).value
    )
    # Each half has one of the caesiums.
    assert len(set(found.splits)) == 2
    assert all(
        sum(n.startswith("Cs") for n in half) == 1 for split in found.splits for half in split
    )
    first, second = (operated(*half) for half in found.splits[1])
    assert_allclose(
        one.by_split[1], ts.oadev((first - second)[300:] / 2, DT, found.tau).value, 1e-6
    )
    best = np.asarray(ts.envelope(CLOCKS, found.tau))
    assert_allclose([one.halves.deviation.value, found.best_fixed[0]], [best, best], rtol=0.35)
    assert_allclose(one.forecasts.over_stated.value, 1, atol=0.5)
    error, white = (
        one.forecasts.error,
        np.asarray(ts.envelope(CLOCKS, found.horizon)) * found.horizon,
    )
    assert np.all(np.abs(np.log(error.value / white)) < 3 * np.log(error.upper / error.value))


def test_a_change_of_reference_is_in_no_figure():
    jumped = READINGS + 1e-6 * (np.arange(400)[:, None] >= 350)
    changed = dataclasses.replace(record(readings=jumped), reference_changes=(60000 + 350 / 6,))
    found = ts.compare(changed, ts.OneState(CLOCKS), splits=[["B", "C", "Cs1"]], taus=DT)
    for one in found.scales.values():
        assert one.against_reference.deviation.value < 1.5 * ts.envelope(CLOCKS, DT)
        assert one.forecasts.error.value.max() < 1e-9


def test_the_yardstick_is_a_good_mean_through_faults():
    readings = READINGS + 1e-12 * DT * np.outer(np.arange(400), [1, 2, 3, 4, 5, 6])
    readings[200:, 0] += 1e-7
    readings[250, 1] += 1e-7
    readings[300:303] = np.nan
    phase = form_yardstick(readings, None)
    assert np.isnan(phase[300:303]).all()
    assert np.all(
        ts.oadev(phase[100:], DT, [DT, DAY]).value < 1.25 * ts.envelope(CLOCKS, [DT, DAY])
    )


def test_the_interval_of_a_ratio_covers_the_truth():
    random, covered, none = np.random.default_rng(0), [], np.zeros(600, bool)
    for _ in range(200):
        base, more = random.normal(size=(2, 600)).cumsum(axis=1)
        ours, theirs = (measure_series(x, none, 1.0, [4]) for x in (base + 0.3 * more, base))
        ratio = ours.over(theirs)
        covered.append(ratio.lower[0] < 1.09**0.5 < ratio.upper[0])
    assert 0.58 < np.mean(covered) < 0.78 and ratio.upper[0] / ratio.lower[0] < 1.08


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": 66 * DAY}, "to judge on"),
        ({"taus": 40 * DAY}, "too long"),
        ({"algorithms": ["kred", "kred"]}, "twice"),
        ({"algorithms": ["best"]}, "Choose from"),
        ({"treshold": 4}, "no option `treshold`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.compare(record(), **options)


def test_the_command_and_its_report(tsjax):
    table = np.c_[record().mjd, READINGS - READINGS[:, 1:2]]
    np.savetxt("r.csv", table, delimiter=",", header=",".join(["mjd", *CLOCKS.names]), comments="")
    words = "compare r.csv --algorithm one-state --first 50d --splits 1 --no-memory --out o --json"
    status, output, errors = tsjax(*words.split())
    assert status == 0 and "The reference is, or follows, B" in json.loads(output)["notes"][-1], (
        errors
    )
    one, plain = json.loads(output)["algorithms"]
    value, base = (np.array(x["halves"]["deviation"]["value"]) for x in (one, plain))
    assert_allclose(one["halves"]["over_yardstick"]["value"], value / base)
    page = Path("o/report.html").read_text()
    assert "one-state / yardstick" in page and "--no-memory" in page and "<b>" not in page
    assert "one-state,halves_deviation," in Path("o/comparison.csv").read_text()
