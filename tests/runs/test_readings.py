"""Readings that come late, that contradict, or that no clock could give; and how a run starts."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests.runs.laboratory import DT, MJD, SOUND, TRUTH, assert_same, days, restarted, write

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("quick_runs"),
]
# With an offset, so that no clock reads near zero.
APART = SOUND + 1e-7 * np.array([3, 9, 1, 2, 4, -5, 6, -7])


@pytest.fixture(scope="module")
def first():
    return ts.run_scale(days(APART, 0, 40), clocks=TRUTH)


def test_the_masers_file_comes_after_the_caesiums(first, tsjax):
    first.save("run")
    for name in ("Cs*", "H*"):
        write("day.csv", days(APART, 40, 46).select(name))
        status, _, errors = tsjax("scale", "day.csv", "--resume", "--out", "run")
        assert status == 0, errors
    run = ts.load_run("run")
    assert "120 late readings" in errors and not run.status().alarms
    assert_allclose(run.readings, APART[:184], rtol=1e-12)
    assert_same(run, first.extend(days(APART, 40, 46)))


def test_late_readings_of_the_first_record_and_of_a_new_clock(first):
    early = ts.run_scale(days(APART, 0, 40, TRUTH.names).select(*TRUTH.names[:-1]), clocks=TRUTH)
    late = ts.Record(MJD[:160], ("Cs3",), APART[:160, -1:], DT)
    with pytest.raises(ts.InputError, match="lacks Cs3"):
        early.extend(late)
    assert_same(early.extend(late, clocks=TRUTH), first)


def test_a_file_with_gaps_takes_no_reading_away(first):
    gappy = APART.copy()
    gappy[150:160, 2] = np.nan
    assert_array_equal(first.extend(days(gappy, 30, 41)).readings, APART[:164])


def test_late_readings_against_another_reference_are_refused(first):
    caesiums, masers = (
        dataclasses.replace(days(APART, 0, 41).select(glob), reference=name)
        for glob, name in (("*", "UTC(XY)"), ("H*", "GPS"))
    )
    caesiums.readings[160:, :5] = np.nan
    with pytest.raises(ts.InputError, match="late readings are against GPS"):
        ts.run_scale(caesiums, clocks=TRUTH).extend(masers)


def test_a_contradiction_changes_nothing(first, tsjax):
    first.save("run")
    write("day.csv", days(restarted(APART, "H1", 39.5, 2, 0), 39, 41))
    status, _, errors = tsjax("scale", "day.csv", "--resume", "--out", "run")
    assert status == 2 and "2 readings of H1" in errors and "--revise" in errors
    assert len(ts.load_run("run").mjd) == 160
    assert tsjax("scale", "day.csv", "--resume", "--revise", "--out", "run")[0] == 0


@pytest.mark.parametrize(("unit", "rows"), [("ns", 4), ("ns", 1), ("us", 4), ("ps", 40)])
def test_a_file_that_has_lost_its_unit(first, tsjax, unit, rows):
    first.save("run")
    day = ts.Record(MJD[160:][:rows], TRUTH.names, APART[160:][:rows], DT)
    write("day.csv", day, unit, stated=False)
    status, _, errors = tsjax("scale", "day.csv", "--resume", "--out", "run")
    assert status == 2 and f"--unit {unit}" in errors and len(ts.load_run("run").mjd) == 160
    assert tsjax("scale", "day.csv", "--unit", unit, "--resume", "--out", "run")[0] == 0
    assert_same(ts.load_run("run"), first.extend(day))


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (slice(None), slice(None)),
        (slice(80, 84), slice(None)),
        (slice(40), slice(None)),
        (slice(None), 5),
        (slice(100, None), 1),
    ],
)
def test_a_new_run_in_part_without_its_unit(rows, columns):
    readings = APART.copy()
    readings[rows, columns] *= 1e9
    with pytest.raises(ts.InputError, match=r"would fit in ns"):
        ts.run_scale(days(readings, 0, 40), clocks=TRUTH)


def test_a_correction_and_a_prediction_need_the_unit_too(tsjax):
    write("H1.csv", days(APART, 0, 40).select("H1"), stated=False)
    for command in (["steer", "--time-constant"], ["predict", "--horizon"]):
        status, _, errors = tsjax(command[0], "H1.csv", command[1], "2d")
        assert status == 2 and "--unit ns" in errors


@pytest.mark.parametrize(
    ("period", "first_wrapped"), [(1.0, 160), (1e-6, 160), (1.0, 0), (5e-5, 0)]
)
def test_a_counter_wraps(tsjax, period, first_wrapped):
    true = APART
    if not first_wrapped:
        # Only H2 reaches the edge of the counter's range, on day 42.
        true = SOUND + np.where(np.arange(8) == 1, -SOUND[168:170, 1].mean(), 1e-5)
    shown = np.where(np.arange(len(true))[:, None] >= first_wrapped, true % period, true)
    ts.run_scale(days(shown, 0, 40), clocks=TRUTH).save("run")
    write("day.csv", days(shown, 40, 44), "s")
    status, _, errors = tsjax("scale", "day.csv", "--resume", "--out", "run")
    assert status == 2 and "wrap at" in errors
    flag = errors.rpartition("Give ")[2].rstrip(".\n").split()
    assert tsjax("scale", "day.csv", *flag, "--resume", "--out", "run")[0] == 0
    assert_allclose(
        np.diff(ts.load_run("run").readings, axis=0), np.diff(true[:176], axis=0), atol=1e-15
    )
    with pytest.raises(ts.InputError, match="wrap at"):
        ts.run_scale(days(shown, 0, 44), clocks=TRUTH)


def test_faults_of_round_sizes_are_no_unit_and_no_wrap():
    rng = np.random.default_rng(0)
    for _ in range(300):
        readings = (SOUND if rng.random() < 0.5 else APART)[:120].copy()
        size = rng.choice([-5, -2, -1, 1, 2, 5]) * 10.0 ** rng.integers(-9, -1)
        start, clocks = rng.integers(20, 120), rng.choice([np.s_[:], *range(8)])
        readings[start : start + rng.choice([1, 200]), clocks] += size
        ts.io.check_plausible(ts.Record(MJD[:120], TRUTH.names, readings, DT))


def test_no_ordinary_file_is_refused(data, cases):
    tables = [("laboratory/ensemble.csv", {"unit": "ns"}), ("observatories/masers.csv", {})]
    tables += [("stable32/gps/gps_1pps_phase_data.txt.gz", {"dt": 1})]
    tables += [("stable32/phasedat/PHASE.DAT", {"dt": 1})]
    records = [ts.read(data / name, **options) for name, options in tables]
    records += [ts.read(path) for path in sorted(cases.glob("loggers/lab_*.csv"))]
    # A record in memory does not say what format it came from, and so gets every check.
    records += [dataclasses.replace(ts.read(path)) for path in sorted(data.glob("tempo2/*"))]
    for record in records:
        ts.io.check_plausible(record)
    assert len(records) == 13


def test_a_new_run_is_aligned_to_the_reference(first, tsjax):
    assert_allclose(np.polyfit(np.arange(160), first.phase, 1), 0, atol=1e-15)
    write("lab.csv", days(APART, 0, 40))
    ts.write_clocks("model.toml", TRUTH)
    for out, flags in {"aligned": [], "free": ["--no-align"]}.items():
        assert tsjax("scale", "lab.csv", "--clocks", "model.toml", *flags, "--out", out)[0] == 0
    assert_allclose(ts.load_run("aligned").phase, first.phase, rtol=0, atol=1e-15)
    free = ts.Learned(TRUTH)(APART[:160], DT).phase
    assert_allclose(ts.load_run("free").phase, free, rtol=0, atol=1e-15)
    assert abs(free[-1]) > 1e-6 and "align" not in ts.load_run("free").summary["options"]


def test_a_run_ends_on_the_last_of_its_references():
    record = days(APART + 3e-6 * (MJD >= 60020)[:, None], 0, 40)
    record = dataclasses.replace(record, reference="A, then B", reference_changes=(60020.0,))
    assert np.abs(ts.run_scale(record, clocks=TRUTH).phase[80:]).max() < 5e-9


@pytest.mark.parametrize("name", ["UTC(XY)", "utc (xy)", "UTC_XY"])
def test_a_steered_column_starts_on_standby(name):
    names = (name, *TRUTH.names[1:])
    record, clocks = days(APART, 0, 40, names), TRUTH.replace(names=names)
    run = ts.run_scale(record, clocks=clocks)
    assert not run.weights[:, 0].any() and run.status().clocks[0].state == "standby"
    told = ts.run_scale(record, clocks=clocks, standby=False)
    assert told.weights[:, 0].min() > 0.1
    assert_array_equal(run.withdraw(name, "standby", 60000).weights, told.weights)


def test_a_steered_column_that_joins_is_on_standby():
    names = (*TRUTH.names[1:], "UTC(XY)")
    clocks = TRUTH.select(*TRUTH.names[1:], "H1").replace(names=names)
    readings = np.roll(APART, -1, axis=1)
    readings[:160, -1] = np.nan
    run = ts.run_scale(days(readings, 0, 40, names), clocks=clocks)
    run = run.extend(days(readings, 40, 50, names), clocks=clocks)
    assert run.names == names and not run.weights[:, -1].any()


def test_among_steered_columns_all_count():
    names = tuple(f"UTC({k})" for k in "ABCDEFGH")
    run = ts.run_scale(days(APART, 0, 40, names), clocks=TRUTH.replace(names=names))
    assert run.ledger == []


def test_a_file_of_one_row_is_taken(first, tsjax):
    first.save("run")
    write("row.csv", ts.Record(MJD[160:161], TRUTH.names, APART[160:161], DT))
    assert tsjax("scale", "row.csv", "--resume", "--out", "run")[0] == 0
    assert_allclose(ts.load_run("run").readings, APART[:161], rtol=1e-12)


def test_daily_products_may_share_their_midnight(first, tsjax):
    """The second is against another reference, and so contradicts the first there."""
    for name, run in {
        "a.clk": first,
        "b.clk": ts.run_scale(days(APART, 0, 42), clocks=TRUTH),
    }.items():
        dates = {"until": 60039} if name == "a.clk" else {"since": 60039}
        ts.export(run, name, "rinex", **dates)
    before, after = ts.read("a.clk"), ts.read("b.clk")
    assert (before.readings[-1] != after.readings[0]).all()
    run = ts.run_scale(before, clocks=TRUTH.replace(names=before.names)).extend(after)
    assert_array_equal(run.readings, np.r_[before.readings, after.readings[1:]])


def test_a_model_that_is_far_too_quiet_gives_a_warning():
    """A guard with a memory learns the noise instead."""
    quiet = TRUTH.replace(wfm=np.asarray(TRUTH.wfm) / 1e4, rwfm=np.asarray(TRUTH.rwfm) / 1e4)
    with pytest.warns(ts.TsjaxWarning, match="of the readings count as faults"):
        ts.run_scale(days(APART, 0, 20), clocks=quiet, memory=False)
