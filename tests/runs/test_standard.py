"""A run that is held to an optical clock, and one whose clocks share a room."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import KEY
from tests.runs.laboratory import assert_same, write

DT, EPOCHS = 4 * ts.HOUR, 480
# The masers drift alike, which only the standard can show.
TRUTH = ts.Clocks(
    [1e-26] * 3 + [1e-31],
    [1.5e-36] * 3 + [0],
    drift=[8e-21, 9e-21, 12e-21, 0],
    frequency=[2e-13, -1e-13, 5e-13, 0],
    names=["H1", "H2", "H3", "Sr"],
)
EPOCH = np.arange(EPOCHS)
OPTIONS = {"algorithm": "one-state", "memory": False}
pytestmark = pytest.mark.filterwarnings("ignore:The (record|long term)")


def measure(since=12, restart=1e-7):
    """The record against H1, and H1 against ideal time. Sr starts anew after each gap."""
    phase = oracles.simulate(0, TRUTH, EPOCHS, DT)
    restarts = np.random.default_rng(0).uniform(0, restart, EPOCHS)[(EPOCH - since) // 30]
    up = ((EPOCH - since) % 30 < 7) & (since <= EPOCH)
    phase[:, 3] = np.where(up, phase[:, 3] + restarts, np.nan)
    return ts.Record(60000 + EPOCH / 6, TRUTH.names, phase - phase[:, :1], DT), phase[:, 0]


RECORD, REFERENCE = measure()


def test_a_fitted_run_keeps_the_standard_s_time(quick_runs, tmp_path):
    first = ts.run_scale(RECORD[:240], standard="Sr", **OPTIONS)
    whole = first.extend(RECORD[240:])
    assert np.ptp(whole.phase + REFERENCE) < 2.5e-9 and abs(first.phase[-1]) < 20e-9
    assert whole.clocks.standard == (False, False, False, True) and whole.events == []
    assert whole.status().alarms == [] and whole.status().clocks[3].state == "standard"

    first.extend(RECORD[240:315]).save(tmp_path / "run")
    assert_same(ts.load_run(tmp_path / "run").extend(RECORD[315:]), whole)
    assert_same(whole.until(RECORD.mjd[259]).extend(RECORD[260:]), whole)


def test_where_a_standard_s_phase_restarts_changes_nothing(quick_runs):
    records = RECORD[:240], measure(restart=0)[0][:240]
    run, other = (ts.run_scale(record, standard="Sr", **OPTIONS) for record in records)
    assert_allclose(run.phase, other.phase, rtol=0, atol=1e-15)


def test_a_standard_that_joins_later_stops_the_scale_s_rate_with_no_step(quick_runs):
    record, reference = measure(since=250)
    masers = ts.Record(record.mjd, record.names[:3], record.readings[:, :3], DT)
    run = ts.run_scale(masers[:240], **OPTIONS).extend(record[240:], standard="S*")
    error = run.phase + reference
    assert np.ptp(error[:240]) > 500e-9 and np.ptp(error[250:]) < 4e-9
    assert np.abs(np.diff(error)).max() < 1.1 * np.abs(np.diff(error[:240])).max()


def test_a_step_of_the_standard_s_rate_is_critical(quick_runs):
    stepped = RECORD[:260]
    stepped = ts.Record(stepped.mjd, stepped.names, stepped.readings.copy(), DT)
    stepped.readings[252:, 3] += 5e-14 * DT * np.arange(8)
    run = ts.run_scale(stepped[:240], standard="Sr", **OPTIONS).extend(stepped[240:])
    (alarm,) = run.status().alarms
    assert (alarm.clock, alarm.kind, alarm.severity) == ("Sr", "frequency_step", "critical")
    assert_allclose([event.size for event in run.events], [5e-14], rtol=0.1)


def test_the_command_names_the_idle_clock_and_takes_it_as_a_standard(tsjax, tmp_path):
    write(tmp_path / "a.csv", RECORD[:240])
    write(tmp_path / "b.csv", RECORD[240:330])
    status, _, said = tsjax(
        "scale", "a.csv", "--algorithm", "one-state", "--no-memory", "--out", "run"
    )
    assert status == 0 and "Sr never gets weight" in said and "--standard" in said
    status, _, said = tsjax("scale", "b.csv", "--resume", "--standard", "Sr", "--out", "run")
    run = ts.load_run("run")
    assert status == 0 and "never" not in said
    assert np.ptp((run.phase + REFERENCE[:330])[253:]) < 4e-9
    assert "held to the rate of Sr" in (tmp_path / "run/report.html").read_text()
    status, _, said = tsjax("scale", "a.csv", "--standard", "Yb", "--out", "other")
    assert status == 2 and "No clock matches 'Yb'" in said


def test_a_run_follows_a_room_that_its_model_has(tmp_path):
    room = ts.Clocks(2e-24, 1.2e-34, names=["room"])
    clocks = ts.presets.masers(4).replace(shared=room, coupling=[1, 1, 0, 0])
    readings = np.asarray(ts.simulate(KEY, clocks, 100, DT))
    record = ts.Record(RECORD.mjd[:100], clocks.names, readings, DT)
    ts.run_scale(record[:60], clocks=clocks, **OPTIONS).save(tmp_path)
    run = ts.load_run(tmp_path).extend(record[60:])
    assert_allclose(run.weights[-1], [0.05, 0.05, 0.45, 0.45])
    own = run.summary["own_stability"]
    assert_allclose(own["expected"], ts.envelope(clocks, own["tau"]), rtol=1e-6)
    assert own["measured"] is None
