"""Runs of years, on drifts that change."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.runs.laboratory import A_DAY, DT, SOUND, TRUTH, days, with_step
from tsjax.fitting import Service, fit_in_service

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.optimised]
BENCH = Path(__file__).parents[2] / "bench"


@pytest.fixture(scope="module")
def years():
    sys.path.append(str(BENCH))
    yield runpy.run_path(str(BENCH / "years.py"))
    sys.path.remove(str(BENCH))


def operated(years, record, first):
    start, rest = (years["part"](record, rows) for rows in (slice(first), slice(first, None)))
    return ts.run_scale(years["read_in"](start), algorithm="minimax").extend(rest)


@pytest.mark.slow
def test_an_ageing_laboratory(years):
    record, taus = years["ageing_laboratory"](7), ts.DAY * np.array([1, 30, 180])
    run = operated(years, record, 240)
    caesiums = ts.oadev(record.readings[240:, 4:].mean(axis=1), DT, taus).value
    found = ts.oadev(run.phase[240:], DT, taus).value
    assert np.all(np.asarray(found) < [0.6e-15, caesiums[1], 1.5 * caesiums[2]])
    assert len(run.mjd) - run.summary["fitted_epochs"] <= 60 * A_DAY
    own = run.summary["own_stability"]
    true = ts.oadev(run.phase[-3 * 1461 :], DT, own["tau"][:8]).value
    assert_allclose(own["measured"][:8], true, rtol=0.3)


@pytest.mark.slow
def test_ten_years_of_four_observatories(years, data):
    case = years["masers"](data, "B", 53500, 57200, "AO", "GBT", "PKS", "WSRT")
    run = operated(years, case.record, case.first)
    yardstick = 1e-15 * np.array([33.9, 13.8, 5.2, 4.8, 4.9])
    ratios = np.asarray(ts.oadev(run.phase[case.first :], run.dt, case.taus).value) / yardstick
    assert ratios[:4].max() < 1.2 and ratios[4] < 2.5
    own = run.summary["own_stability"]
    against_tt = ts.oadev(run.phase[-1096:], run.dt, own["tau"][:5]).value
    assert_allclose(own["measured"][:5], against_tt, rtol=0.5)


@pytest.mark.slow
def test_the_default_on_ten_years_of_four_observatories(years, data):
    case = years["masers"](data, "B", 53500, 57200, "AO", "GBT", "PKS", "WSRT")
    found = ts.compare(case.record, [{}], first=365 * ts.DAY, taus=case.taus, splits=0, horizons=[])
    default, plain = (one.against_reference.deviation.value for one in found.scales.values())
    # What another program of the same description gives.
    assert_allclose(1e15 * plain, [33.9, 13.8, 5.2, 4.8, 4.9], atol=0.1)
    assert np.all(default / plain < [0.7, 1, 1.05, 1.4, 1.7])


def test_a_fit_gives_the_drift_of_now():
    """The first clock's drift walks, and its value at each epoch is known."""
    clocks = ts.Clocks([5e-26] * 3 + [6e-23] * 4, [1.5e-36] * 3 + [1e-38] * 4)
    epochs, errors, levels = 3000, [], []
    for seed in range(8):
        drift = np.cumsum(np.sqrt(1e-47 * DT) * np.random.default_rng(seed).normal(size=epochs))
        readings = oracles.simulate(seed, clocks, epochs, DT)
        readings[:, 0] += DT**2 * drift.cumsum().cumsum()
        service = Service(readings < -np.inf, 0 * readings, np.zeros(7), None)
        found = fit_in_service(readings, DT, None, service, None).clocks
        assert np.max(found.rrfm[3:]) < 1e-49
        levels.append(float(found.rrfm[0]))
        errors.append((found.drift[0] - drift[-1]) / found.drift_error[0])
    # A record may pass it off as random walk, and one of these does.
    assert sum(0.5 < level / 1e-47 < 3 for level in levels) >= 7
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.8


def test_a_new_model_holds_a_change_of_drift_that_was_just_found():
    readings = with_step(SOUND, "H2", 110, 1e-19, 2)
    run, sound = (ts.run_scale(days(r, 0, 40)).extend(days(r, 40, 150)) for r in (readings, SOUND))
    (step,) = run.ledger
    assert step.kind == "drift_step" and step.known < run.mjd[run.summary["fitted_epochs"]]
    assert abs(run.clocks.drift[1] - 103e-21) < 3 * run.clocks.drift_error[1] < 1e-19 / 2
    # With its weight and no correction, that clock would add 1.2e-7 s.
    assert abs(run.phase[-1] - sound.phase[-1]) < 1.2e-8


def test_a_step_and_a_death_leave_a_sound_scale_stable():
    lab = TRUTH.select("H1", "H2", "H3", "Cs1", "Cs2", "Cs3")
    for dead in (0, 2):
        readings = with_step(SOUND, "H2", 100, 5e-13)
        readings[100 * A_DAY :, dead] = np.nan
        run = ts.run_scale(days(readings, 0, 90).select(*lab.names), algorithm="minimax")
        for day in (101, 107, 130):
            run = run.extend(days(readings, 90, day))
            assert "unstable" not in [alarm.kind for alarm in run.status().alarms]


def test_measured_stability_has_intervals_and_enough_terms():
    clocks, inside = ts.Clocks([5e-25] * 6, 3e-35), []
    for seed in range(12):
        readings = oracles.simulate(seed, clocks, 400, DT)
        record = ts.Record(60000 + np.arange(400) / 4, clocks.names, readings, DT)
        own = ts.run_scale(record, clocks=clocks).summary["own_stability"]
        tau, lower, upper = (np.array(own[name], float) for name in ("tau", "lower", "upper"))
        true, shown = np.asarray(ts.envelope(clocks, tau)), np.isfinite(lower)
        assert tau[shown].max() == 64 * DT and own["measured"][-1] is None
        inside += ((lower < true) & (true < upper))[shown].tolist()
    assert 0.55 < np.mean(inside) < 0.85


@pytest.mark.slow
def test_a_fit_that_overrules_a_change_of_drift_leaves_no_trace_of_it(years, data):
    """PKS glitches near MJD 56800, which passes for a drift, and soon the other two have gaps."""
    case = years["masers"](data, "three", 53500, 57100, "AO", "GBT", "PKS")
    run = operated(years, case.record, case.first)
    assert {entry.clock for entry in run.ledger if entry.kind == "drift_step"} == {"PKS"}
    months = np.diff(run.phase[-450::30]) / (30 * ts.DAY)
    assert np.nanmax(months) - np.nanmin(months) < 1.5e-13
