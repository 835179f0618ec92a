"""What an operator declares, and the ledger that holds it."""

import html
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import worst_bend
from tests.runs.laboratory import A_DAY, DT, MJD, SOUND, TRUTH, assert_same, days, with_step

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("blank_figures"),
]


@pytest.fixture(scope="module")
def first():
    return ts.run_scale(days(SOUND, 0, 40), algorithm="minimax", align="Cs*")


@pytest.fixture(scope="module")
def sound(first):
    return first.extend(days(SOUND, 40, 120))


def weights_of(run, name):
    return run.weights[:, run.names.index(name)]


@pytest.mark.parametrize(
    ("kind", "size", "day"),
    [("frequency_step", 2e-15, 60.1), ("frequency_step", -1e-11, 75), ("phase_step", 1e-6, 60.1)],
)
def test_a_declared_step_leaves_the_scale_as_without_it(first, sound, kind, size, day):
    readings = with_step(SOUND, "H2", day, size, kind == "frequency_step")
    before = first.declare("H2", kind, 60000 + day, size=size).extend(days(readings, 40, 120))
    unaware = first.extend(days(readings, 40, 120))
    after = unaware.declare("H2", kind, 60000 + day, size=size)
    assert np.abs(unaware.phase - sound.phase).max() > 2e-11
    for run in (before, after):
        assert_allclose(run.phase, sound.phase, rtol=0, atol=1e-13)
        assert_allclose(run.offsets + run.phase[:, None], readings[:480], rtol=0, atol=1e-15)
        assert run.events == [(60000 + day, "H2", kind, size)] and not run.status().alarms
    assert_array_equal(after.phase[:240], unaware.phase[:240])
    assert [run.ledger[0].known for run in (before, after)] == [60039.75, 60119.75]


def test_a_step_within_the_first_record(sound):
    readings = with_step(SOUND, "H1", 20, 2e-15)
    run = ts.run_scale(days(readings, 0, 40), algorithm="minimax", align="Cs*")
    run = run.extend(days(readings, 40, 120)).declare("H1", "frequency_step", 60020, size=2e-15)
    assert_allclose(run.phase, sound.phase, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "size", "error"), [("frequency_step", 3e-13, 2e-15), ("phase_step", 5e-8, 1e-10)]
)
def test_a_step_of_unknown_size_is_measured(first, sound, kind, size, error):
    readings = with_step(SOUND, "H2", 60.1, size, kind == "frequency_step")
    run = first.declare("H2", kind, 60060.1).extend(days(readings, 40, 120))
    (entry,) = run.ledger
    assert entry.origin == "declared" and entry.error < error
    assert abs(entry.size - size) < 4 * entry.error
    assert np.abs(run.phase - sound.phase).max() < 3e-9 and not run.status().alarms


def test_a_new_maser_on_standby(first, sound, quick_runs):
    wild = SOUND.copy()
    wild[:, 4] += 1e-7 * np.exp(-np.maximum(MJD - 60050, 0) / 8)
    wild[: 50 * A_DAY, 4] = np.nan
    start = ts.run_scale(days(wild, 0, 40), clocks=TRUTH)
    with pytest.warns(ts.TsjaxWarning, match="no clock H5 yet"):
        waiting = start.declare("H5", "standby", 60050, note="new")
    run = waiting.extend(days(wild, 40, 120), clocks=TRUTH)
    without = start.extend(days(wild, 40, 120).select(*start.names))
    assert not weights_of(run, "H5").any() and np.isfinite(run.offsets[200:, -1]).all()
    assert_allclose(run.phase, without.phase, rtol=0, atol=2e-11)
    assert run.status().clocks[-1].state == "standby" and not run.status().alarms

    longer = run.declare("H5", "standby", 60050, until=60125).extend(days(wild, 120, 140))
    assert_array_equal(longer.phase[:480], run.phase)
    assert not weights_of(longer, "H5")[:500].any() and weights_of(longer, "H5")[-1] > 0.1
    assert worst_bend(longer.phase) < 5


def test_a_retired_clock_raises_no_alarm(first):
    gone = SOUND.copy()
    gone[60 * A_DAY :, 0] = np.nan
    run = first.extend(days(gone, 40, 70))
    assert [(alarm.clock, alarm.kind) for alarm in run.status().alarms] == [("H1", "silent")]
    retired = run.declare("H1", "retired", 60058)
    assert not retired.status().alarms and retired.status().clocks[0].state == "retired"
    assert weights_of(retired, "H1")[231] and not weights_of(retired, "H1")[232:].any()


@pytest.mark.parametrize("memory", [None, False])
@pytest.mark.parametrize(("power", "size"), [(0, 2e-9), (1, 3e-14), (1, 1e-14)])
def test_a_dismissed_step_goes_into_the_scale(memory, power, size):
    size = 3e-13 if size == 1e-14 and memory is False else size
    start = ts.run_scale(days(SOUND, 0, 40), algorithm="one-state", clocks=TRUTH, memory=memory)
    run = start.extend(days(with_step(SOUND, "H2", 60, size, power), 40, 120))
    (found,) = run.ledger
    dismissed = run.declare("H2", "dismissed", found.onset)
    assert dismissed.events == [] and [entry.kind for entry in dismissed.ledger] == ["dismissed"]
    later = 59 if power else 1
    taken = (dismissed.phase - start.extend(days(SOUND, 40, 120)).phase)[(60 + later) * A_DAY]
    assert_allclose(taken, size * (later * ts.DAY) ** power / 5, rtol=0.1)


@pytest.mark.slow
def test_day_by_day_equals_one_extension(first, tmp_path, quick_runs):
    readings = with_step(with_step(SOUND, "H1", 48.3, 4e-14), "H3", 55, 2e-7, 0)
    readings = with_step(readings, "H4", 66, 5e-13)
    readings[58 * A_DAY + 3, 1] += 3e-9
    early = [("H1", "frequency_step", 60048.3), ("H2", "standby", 60070)]
    late = [("H3", "phase_step", 60055), ("H2", "dismissed", 60058.75)]

    def declared(run, entries):
        for clock, kind, mjd in entries:
            run = run.declare(clock, kind, mjd, until=60074 if kind == "standby" else None)
        return run

    run = declared(first, early)
    for day in range(40, 90):
        run = run.extend(days(readings, day, day + 1), max_weight=0.25 if day >= 52 else None)
        if day == 64:
            declared(run, late).save(tmp_path)
            run = ts.load_run(tmp_path)
    whole = first.extend(days(readings, 40, 52)).extend(days(readings, 52, 90), max_weight=0.25)
    assert_same(run, declared(whole, late + early))
    assert [entry.kind for entry in run.ledger if entry.origin == "detected"] == ["frequency_step"]


@pytest.mark.parametrize("algorithm", ["one-state", "minimax", "kred"])
def test_a_setting_changes_from_now_on(algorithm, quick_runs):
    clocks = TRUTH.replace(wfm=np.asarray(TRUTH.wfm) * [1, *[9] * 7])
    start = ts.run_scale(days(SOUND, 0, 40), clocks=clocks, algorithm=algorithm)
    run = start.extend(days(SOUND, 40, 60), max_weight=0.25)
    assert run.weights[159, 0] > 0.35 and run.weights[160:].max() < 0.2501
    assert run.ledger == [
        ts.LedgerEntry(None, "max_weight", 60040, 60039.75, 0.25, None, "declared")
    ]
    assert run.summary["options"]["max_weight"] == 0.25 and worst_bend(run.phase) < 5
    assert_same(run.until(60030).extend(days(SOUND, 30, 60)), run)


def test_the_command(first, tsjax):
    first.extend(days(with_step(SOUND, "H2", 45, -2e-8, 0), 40, 50)).save("run")
    assert tsjax("status", "run")[0] == 1
    note = "=cable <b>, swapped"
    step = ("H2", "phase_step", "--at", "2023-04-11", "--size", "-20ns", "--note", note)
    status, output, errors = tsjax("declare", "run", *step)
    assert status == 0 and note in output and "formed again" in errors
    assert tsjax("status", "run")[0] == 0
    (entry,) = ts.load_run("run").ledger
    assert entry[:8] == ("H2", "phase_step", 60045, 60049.75, -2e-8, None, "declared", note)
    assert (entry.began, entry.phase, entry.rate) == (60045, -2e-8, 0)
    assert f"'{note}" in Path("run/ledger.csv").read_text()
    page = Path("run/report.html").read_text()
    assert note not in page and "tsjax declare --at=60045.0" in html.unescape(page)

    standby = ("Cs1", "standby", "--at", 60060, "--until", 60070, "--json")
    assert json.loads(tsjax("declare", "run", *standby)[1])["declared"][-1]["until"] == 60070
    table = np.c_[MJD, SOUND - 2e-8 * (np.arange(8) == 1)][200:204]
    np.savetxt("day.csv", table, delimiter=",", header=",".join(["mjd", *TRUTH.names]))
    assert tsjax("scale", "day.csv", "--resume", "--max-weight", 0.22, "--out", "run")[0] == 0
    assert ts.load_run("run").weights[200:].max() < 0.2201


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("H9", "retired", 60050), {}, "no clock 'H9'"),
        (("H9", "standby", 60010), {}, "no clock 'H9'"),
        (("H1", "retuned", 60050), {}, "must be one of"),
        (("H1", "retired", 6005), {}, "cannot be the date"),
        (("H1", "retired", np.nan), {}, "is an MJD"),
        (("H1", "retired", 60050), {"until": 60060}, "ends a standby"),
        (("H1", "standby", 60050), {"until": 60050}, "must be after"),
        (("H1", "standby", 60050), {"size": 1e-15}, "that of a step"),
        (("H1", "frequency_step", 60050), {"size": 2.0}, "fractional frequency"),
        (("H1", "frequency_step", 60050), {"size": "2ns"}, "one number"),
        (("H1", "dismissed", 60020), {}, "no detected fault"),
    ],
)
def test_a_wrong_declaration_is_named(first, arguments, options, message):
    with pytest.raises(ts.InputError, match=message):
        first.declare(*arguments, **options)


@pytest.mark.parametrize(("target", "clock"), [("Cs*", 5), ("H1", 0), ("reference", 1)])
@pytest.mark.parametrize("fault", ["outlier", "phase step"])
def test_alignment_leaves_faults_out(target, clock, fault, quick_runs):
    faulty = SOUND.copy()
    faulty[130 : 131 if fault == "outlier" else None, clock] += 1e-4
    sound, run = (
        ts.run_scale(days(r - r[:, 1:2], 0, 40), clocks=TRUTH, align=target)
        for r in (SOUND, faulty)
    )
    assert abs((run.offsets - sound.offsets)[-1, 2]) < 2e-9


def coarse(rate, drift):
    """Hourly, to 0.1 ns, against a maser whose rate that of the second clock may pass."""
    clocks = ts.Clocks([1e-26] * 4, 1.5e-36, frequency=[0, rate, 3e-13, -2e-13])
    clocks = clocks.replace(drift=[0, drift, 0, 0])
    phase = oracles.simulate(4, clocks, 3000, ts.HOUR)
    return clocks.replace(wpm=1e-21), np.round(phase - phase[:, :1], 10)


@pytest.mark.parametrize(("rate", "drift"), [(-1e-13, 1.5e-20), (0, 0), (-1e-12, 2e-19)])
def test_a_coarse_counter_is_not_frozen(rate, drift, quick_runs):
    clocks, readings = coarse(rate, drift)
    assert np.sum(np.diff(readings[:, 1]) == 0) > 20
    readings[2500:, 2] = readings[2500, 2]
    record = ts.Record(60000 + np.arange(3000) / 24, clocks.names, readings, ts.HOUR)
    run = ts.run_scale(record, clocks=clocks)
    assert np.isfinite(run.offsets[:, :2]).all()
    (frozen,) = [entry for entry in run.ledger if entry.kind == "frozen"]
    assert frozen.clock == "C3" and record.mjd[2502] <= frozen.onset < record.mjd[2515]
    assert ("C3", "frozen") in [alarm[:2] for alarm in run.status().alarms]


def test_a_single_repeat_is_kept():
    readings = SOUND.copy()
    readings[100, 5] = readings[99, 5]
    run = ts.run_scale(days(readings, 0, 40), clocks=TRUTH)
    assert np.isfinite(run.offsets).all() and run.dt == DT


def test_a_withdrawal_and_the_same_declaration_again(first, sound, quick_runs, tsjax):
    sound.declare("H2", "frequency_step", 60060.1, size=1e-14, note="meant H3").save("run")
    command = ("declare", "run", "H2", "frequency_step", "--at")
    status, _, errors = tsjax(*command, 60070, "--withdraw")
    assert status == 2 and "has one at MJD 60060.1" in errors
    status, output, _ = tsjax(*command, 60060.1, "--withdraw", "--note", "wrong clock")
    assert status == 0 and "frequency step, withdrawn" in output
    run = ts.load_run("run")
    assert_same(run, sound)
    assert [(e.origin, e.note) for e in run.ledger] == [
        ("declared", "meant H3"),
        ("withdrawn", "wrong clock"),
    ]
    assert run.events == [] and tsjax(*command, 60060.1, "--withdraw")[0] == 2
    again = run.declare("H2", "frequency_step", 60060.1, size=2e-17)
    assert again.events == [(60060.1, "H2", "frequency_step", 2e-17)] and len(again.ledger) == 1
