"""A step has a phase and a rate, wherever it happens, and all that goes out tells the same."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.runs.laboratory import DT, SOUND, TRUTH, days, filed_steps, restarted
from tsjax.clocks import phase_covariances
from tsjax.runs import _figures as figures

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning")]
WHO = {"lab": 10099, "acronym": "XY"}


@pytest.fixture(scope="module")
def first():
    return ts.run_scale(days(SOUND, 0, 40), clocks=TRUTH)


@pytest.fixture(scope="module")
def laboratory(data):
    """The real one, started on 50 days: the run, and what extends it by other readings."""
    whole = ts.read(data / "laboratory/ensemble.csv", unit="ns")
    mjd = 60000 + whole.mjd

    def part(rows, readings=whole.readings):
        return ts.Record(mjd[rows], whole.names, readings[rows], whole.dt, "UTC(XY)")

    def restart(*fault):
        return part(slice(200, 340), restarted(whole.readings, *fault, whole.names, mjd))

    return ts.run_scale(part(slice(200))), restart


@pytest.mark.parametrize(
    ("clock", "ns", "rate", "gap", "standby"),
    [
        ("H082", 52, 3, 0, False),
        ("H341", 52, 3, 1, False),
        ("H296", 52, 3, 6, False),
        ("H080", 52, 3, 0, True),
        ("H082", -20, 0, 0, True),
        ("H296", 0, -2, 0, True),
        ("H341", 0, 0, 6, True),
    ],
)
def test_a_real_maser_restarts(laboratory, quick_runs, tmp_path, clock, ns, rate, gap, standby):
    run, restart = laboratory
    run = run.declare(clock, "standby", 60060, until=60075) if standby else run
    run = run.extend(restart(clock, 70, ns, rate, gap))
    codes = {name: 1400900 + i for i, name in enumerate(run.names)}
    ts.export(run, tmp_path / "file", "bipm", lab=10099, codes=codes)
    steps = filed_steps(tmp_path / "file")
    assert [step[:2] for step in steps] == [(60070, codes[clock])] * bool(ns or rate)
    for *_, filed_ns, filed_rate in steps:
        assert abs(filed_ns - ns) < 1.5 and abs(filed_rate - rate) < 0.4
    assert {alarm.clock for alarm in run.status().alarms} == (set() if standby else {clock})


def test_the_ledger_status_and_events_tell_both_parts(first, quick_runs):
    run = first.extend(days(restarted(SOUND, "H2", 45, 52, 3), 40, 50))
    (step,), (alarm,) = run.ledger, run.status().alarms
    assert step.began == 60045 and abs(step.phase - 52e-9) < 4 * step.phase_error < 3e-10
    assert abs(step.rate - 3e-9 / ts.DAY) < 4 * step.rate_error < 5e-15
    assert [event[2:] for event in run.events] == [
        ("phase_step", step.phase),
        ("frequency_step", step.rate),
    ]
    assert re.search(r"in phase by \+52\S* ns and in frequency by \+3\.\de-14", alarm.message)


def test_a_step_after_a_gap_is_news_once(first, quick_runs):
    readings = restarted(SOUND, "H2", 50, 0, 1, gap=6)
    run, alarms = first.extend(days(readings, 40, 50)), []
    for day in range(50, 56):
        run = run.extend(days(readings, day, day + 1))
        alarms += [alarm.kind for alarm in run.status().alarms]
    assert alarms == ["frequency_step"]


def test_masers_that_fail_together_are_measured_by_the_caesiums(first, quick_runs):
    readings, sizes = SOUND, [50, -80, 120, 30, 200]
    for name, ns in zip(TRUTH.names, sizes, strict=False):
        readings = restarted(readings, name, 50, ns, 0, gap=1)
    run = first.extend(days(readings, 40, 60))
    steps = [entry for entry in run.ledger if entry.phase]
    assert_allclose([1e9 * step.phase for step in steps], sizes, atol=5)
    # Without the steps, the scale's own wander in that gap is nobody's fault.
    gap = np.where(np.isnan(readings), np.nan, SOUND)
    assert {entry.kind for entry in first.extend(days(gap, 40, 60)).ledger} == {"leave", "join"}


def test_a_declared_restart_is_one_line(first, quick_runs, tmp_path):
    run = first.extend(days(restarted(SOUND, "H2", 45.1, 52, 3), 40, 55))
    for told in (
        run.declare("H2", "phase_step", 60045.1),
        run.declare("H2", "frequency_step", 60045.1),
        run.declare("H2", "phase_step", 60045.1, size="52ns").declare(
            "H2", "frequency_step", 60045.1
        ),
    ):
        ts.export(told, tmp_path / "file", "bipm", codes={"H2": 1400902}, overwrite=True, **WHO)
        ((mjd, _, ns, rate),) = filed_steps(tmp_path / "file")
        assert mjd == 60045.1 and abs(ns - 52) < 0.3 and abs(rate - 3) < 0.3


def test_the_errors_of_steps_are_their_scatter(quick_runs):
    """Against 30 draws, in which nothing else may be found."""
    scores = []
    for seed in range(30):
        readings = restarted(oracles.simulate(seed, TRUTH, len(SOUND), DT), "H3", 20, 52, 3, gap=5)
        run = ts.run_scale(days(readings, 0, 40), clocks=TRUTH, align=None)
        (step,) = [entry for entry in run.ledger if entry.size]
        scores += [
            (step.phase - 52e-9) / step.phase_error,
            (step.rate - 3e-9 / ts.DAY) / step.rate_error,
        ]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_the_covariance_of_readings_gives_the_models_variances():
    terms = {"wpm": 1e-21, "ffm": 1e-30, "rrfm": 1e-48, "period": ts.DAY, "amplitudes": 1e-10}
    clocks = ts.Clocks([5e-26], 1.5e-36, drift_error=1e-20, **terms)
    for m in (1, 5, 150):
        (covariance,) = phase_covariances(clocks, DT, m * np.arange(4.0), [0])
        third = np.array([1, -3, 3, -1]) / (m * DT)
        assert_allclose(third @ covariance @ third / 6, clocks.hadamard_variance(m * DT)[0], 1e-6)


@pytest.mark.parametrize("standby", [False, True])
def test_outliers_stay_out_of_stability_and_rinex(first, quick_runs, tsjax, standby):
    readings = SOUND.copy()
    readings[180, 1] += 1e-6
    start = first.declare("H2", "standby", 60042) if standby else first
    for name, some in {"sound": SOUND, "run": restarted(readings, "H2", 50, 20, 0)}.items():
        start.extend(days(some, 40, 60)).save(name)

    def deviation(folder):
        found = json.loads(tsjax("stability", folder, "--select", "H2", "--tau", "6h", "--json")[1])
        return found["clocks"][0]["value"]

    assert_allclose(deviation("run"), deviation("sound"), rtol=0.02)
    assert tsjax("export", "run", "--format", "rinex", "--out", "run.clk")[0] == 0
    assert np.argwhere(np.isnan(ts.read("run.clk").readings)).tolist() == [[180, 1]]


def test_the_report_names_and_marks_earlier_steps(first, tmp_path, monkeypatch):
    run = first.declare("Cs2", "standby", 60042, until=60047)
    readings = restarted(SOUND, "Cs2", 45, 52, 0)
    run = run.extend(days(readings, 40, 55)).extend(days(readings, 55, 56))
    drawn, png = [], figures.plot.png
    monkeypatch.setattr(figures.plot, "png", lambda figure: drawn.append(figure) or png(figure))
    run.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert not run.status().alarms and "All is well" not in page
    assert re.search(r"Cs2 stepped in phase by \+5\d.* ns at MJD 60045", page)
    axes = [ax for figure in drawn for ax in figure.axes]
    (panel,) = [ax for ax in axes if ax.get_title("left") == "Cs2"]
    (weights,) = [ax for ax in axes if ax.get_ylabel() == "Weight (%)"]
    for ax in (panel, weights):
        assert [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "s"] == [
            [60045]
        ]
    shaded = panel.collections[0].get_paths()[0].vertices
    assert (shaded[shaded[:, 1] > 0, 0].min(), shaded[shaded[:, 1] > 0, 0].max()) == (60042, 60047)


def test_an_older_run_has_its_restart_measured_as_it_loads():
    run = ts.load_run(Path(__file__).parents[1] / "released/runs-0.4.0/faults")
    (step,) = [entry for entry in run.ledger if entry.clock == "H2"]
    assert_allclose([step.phase, step.rate * ts.DAY], [52e-9, 3e-9], atol=2e-10)


def test_an_old_note_is_no_alarm(first, quick_runs, tsjax):
    noisy = SOUND.copy()
    noisy[160:, 1] += 1e-10 * np.random.default_rng(0).normal(size=800).cumsum()
    run = first.extend(days(noisy, 40, 60))
    assert ("H2", "noisy", "note") in [(a.clock, a.kind, a.severity) for a in run.status().alarms]
    run.extend(days(noisy, 60, 61)).save("run")
    status, output, _ = tsjax("status", "run")
    assert status == 0 and "As before: H2 has been" in output

    few = days(SOUND, 40, 42)
    for name in TRUTH.names[2:]:
        first = first.declare(name, "standby", 60040)
    run = first.extend(few)
    assert [alarm.kind for alarm in run.status().alarms] == ["too_few_clocks"]
    assert not run.extend(days(SOUND, 42, 43)).status().alarms


def test_a_step_that_is_declared_early_in_a_long_gap_is_measured(first, quick_runs):
    run = first.declare("H2", "phase_step", 60046).extend(
        days(restarted(SOUND, "H2", 110, 900, 0, gap=65), 40, 120)
    )
    (step,) = [entry for entry in run.ledger if entry.kind == "phase_step"]
    assert step.origin == "declared" and abs(step.phase - 9e-7) < 3 * step.phase_error < 1e-7


def test_a_measured_step_can_be_dismissed(first, quick_runs):
    run = first.extend(days(restarted(SOUND, "H2", 50, 52, 3, gap=5), 40, 60))
    dismissed = run.declare("H2", "dismissed", 60050)
    assert [event.event for event in dismissed.events] == ["leave", "join"]
    assert dismissed.withdraw("H2", "dismissed", 60050).events == run.events
