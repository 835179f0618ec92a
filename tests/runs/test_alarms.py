"""How grave an alarm is, how old a run may be, and rows whose date is mistyped."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.runs.laboratory import A_DAY, DT, MJD, SOUND, TRUTH, assert_same, days, with_step
from tsjax._base.units import today
from tsjax.runs._misdated import count_believable_epochs

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def first():
    return ts.run_scale(days(SOUND, 0, 40), clocks=TRUTH)


def changed(rows, columns, value):
    readings = SOUND.copy()
    readings[rows, columns] = value
    return readings


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        (with_step(SOUND, "H2", 40.25, 4e-10, 0), {("H2", "phase_step", "note")}),
        (with_step(SOUND, "H2", 40.25, 4e-9, 0), {("H2", "phase_step", "warning")}),
        (with_step(SOUND, "Cs1", 40.25, 1e-7, 0), {("Cs1", "phase_step", "warning")}),
        (with_step(SOUND, "H2", 40, 5e-13), {("H2", "frequency_step", "warning")}),
        (changed(slice(160, None), 0, np.nan), {("H1", "silent", "warning")}),
        (changed(slice(160, None), slice(None), SOUND[159]), {(None, "frozen", "critical")}),
    ],
)
def test_severities(first, readings, expected):
    alarms = first.extend(days(readings, 40, 42)).status().alarms
    assert {(alarm.clock, alarm.kind, alarm.severity) for alarm in alarms} == expected


def test_of_two_clocks_neither_can_be_trusted(first):
    left = changed(slice(160, None), slice(2, None), np.nan)
    run = first.extend(days(left, 40, 42))
    assert (run.status().alarms[0].kind, run.status().alarms[0].severity) == (
        "too_few_clocks",
        "critical",
    )
    for name in TRUTH.names[2:]:
        run = run.declare(name, "standby", 60041.75)
    assert [alarm.severity for alarm in run.status().alarms] == ["note"]
    run = run.extend(days(with_step(left, "H2", 42.25, 4e-9, 0), 42, 43))
    assert ("phase_step", "critical") in {(a.kind, a.severity) for a in run.status().alarms}


def test_heavy_tails_do_not_stop_the_steering(first):
    readings, rng = SOUND.copy(), np.random.default_rng(0)
    readings[160:, :5] += 1.5e-11 * rng.standard_t(3, (len(SOUND) - 160, 5)).cumsum(axis=0)
    alarms = first.extend(days(readings, 40)).status().alarms
    steps = [alarm for alarm in alarms if alarm.kind == "phase_step"]
    assert len(steps) > 3 and {alarm.severity for alarm in steps} == {"note"}


def test_the_age_of_a_run(first, tsjax):
    first.save("run")
    assert tsjax("status", "run")[0] == 0 and "2023-04-05 18:00" in tsjax("status", "run")[1]
    status, output, _ = tsjax("status", "run", "--max-age", "2d", "--json")
    (alarm,) = json.loads(output)["alarms"]
    assert (status, alarm["clock"], alarm["kind"], alarm["severity"]) == (
        1,
        None,
        "stale",
        "critical",
    )
    age = (today() - first.mjd[-1]) * ts.DAY
    assert not first.status(max_age=age + 3600).alarms and first.status(max_age=age - 3600).alarms


def misdated(record, rows, ahead=100):
    """With these `rows` so many days later."""
    epochs = np.arange(len(record.mjd))
    epochs[rows] += ahead * A_DAY
    readings = np.full((epochs.max() + 1, len(record.names)), np.nan)
    readings[epochs] = record.readings
    return ts.Record(record.mjd[0] + np.arange(len(readings)) / A_DAY, record.names, readings, DT)


@pytest.mark.parametrize("rows", [[1], [3], [0, 1, 2, 3]], ids=["middle", "last", "whole file"])
def test_a_mistyped_date_is_held_back(first, rows, tmp_path):
    wrong = misdated(days(SOUND, 40, 41), rows)
    with pytest.warns(ts.TsjaxWarning, match="held back, since the date MJD 60140"):
        first.extend(wrong).save(tmp_path)
    run = ts.load_run(tmp_path)
    assert run.mjd[-1] < 60041 and [alarm.kind for alarm in run.status().alarms] == ["held_back"]
    run = run.extend(days(SOUND, 41, 42))
    assert_same(run, first.extend(days(changed(160 + np.array(rows), slice(None), np.nan), 40, 42)))
    assert run.status().alarms == []


def test_a_date_that_is_trusted_can_be_taken_back(first):
    run = first.extend(misdated(days(SOUND, 40, 41), [3], ahead=10), trust_dates=True)
    assert run.mjd[-1] == 60050.75
    with pytest.raises(ts.InputError, match=r"--back-to 60040\.625,"):
        run.extend(days(SOUND, 41, 42))
    assert run.until(60040.625).extend(days(SOUND, 41, 42)).mjd[-1] == 60041.75


def test_a_first_record_has_its_mistyped_row_held_back():
    run = ts.run_scale(misdated(days(SOUND, 0, 40), [150]), clocks=TRUTH)
    assert run.mjd[-1] == 60039.75 and run.status().alarms[0].kind == "held_back"


@pytest.mark.parametrize("rows", [1, 4])
def test_a_real_outage_resumes(first, rows):
    later = days(SOUND, 60, 61)
    later = dataclasses.replace(later, mjd=later.mjd[:rows], readings=later.readings[:rows])
    assert first.extend(later).mjd[-1] == later.mjd[-1]


def test_the_clocks_tell_a_mistyped_date_from_an_outage():
    rng = np.random.default_rng(0)
    for end, gap in zip(rng.integers(30, 500, 40), rng.integers(10, 400, 40), strict=True):
        readings = SOUND[: end + gap + 1].copy()
        readings[end:-1] = np.nan
        record = ts.Record(MJD[: len(readings)], TRUTH.names, readings, DT)
        assert count_believable_epochs(record, int(end)) == len(readings)
        readings[-1] = SOUND[end]
        assert count_believable_epochs(record, int(end)) == end


def test_dead_time_in_frequencies_is_no_mistyped_date():
    readings = np.r_[SOUND[:100], np.full((99, 8), np.nan), SOUND[100:101]]
    record = ts.Record(MJD[:200], TRUTH.names, readings, DT)
    assert count_believable_epochs(record, 0) == 100
    assert count_believable_epochs(dataclasses.replace(record, integrated=True), 0) == 200


def test_a_date_that_has_not_come_is_held_back():
    readings = np.full((200, 3), np.nan)
    readings[:3], readings[-1] = 0, 1
    assert (
        count_believable_epochs(
            ts.Record(today() - 5 + np.arange(200), ("A", "B", "C"), readings, ts.DAY), 3
        )
        == 3
    )


def test_a_resume_prints_what_is_new(first, tsjax):
    first.save("run")
    header = ",".join(["mjd", *TRUTH.names])
    np.savetxt("day.csv", np.c_[MJD, SOUND][160:164], delimiter=",", header=header)
    lines = tsjax("scale", "day.csv", "--resume", "--out", "run")[1].splitlines()
    assert lines == ["Added 4 epochs.", "All is well at MJD 60040.75 (2023-04-06 18:00)."]


def test_the_report_says_who_has_pulled_the_scale(first, tmp_path):
    """Against the same run without the pull: a step too small for the guard to find."""
    fixed = ts.run_scale(days(SOUND, 0, 40), clocks=TRUTH, algorithm="one-state")

    def column(readings, heading, first=fixed):
        first.extend(days(readings, 40, 47)).save(tmp_path, overwrite=True)
        table = (
            (tmp_path / "report.html")
            .read_text()
            .partition("<h2>Weights")[2]
            .partition("</table>")[0]
        )
        rows = [re.findall(r"<t[dh][^>]*>(.*?)</t", row) for row in table.split("<tr>")[1:]]
        return {row[0]: float(row[rows[0].index(heading)].strip("%")) for row in rows[1:]}

    sound, pulled = (column(x, "added (ns)") for x in (SOUND, with_step(SOUND, "H2", 39.75, 5e-16)))
    # H2 has a fifth of the weight, and the scale follows it by that much.
    assert_allclose(pulled["H2"] - sound["H2"], 0.2 * 0.8 * 5e-16 * 7 * ts.DAY * 1e9, rtol=0.1)
    assert_allclose(column(SOUND, "long term")["H2"], 20, atol=0.1)
    weekly, lasting = (column(SOUND, heading, first) for heading in ("last week", "long term"))
    assert abs(sum(lasting.values()) - 100) < 0.1 and lasting["Cs1"] > 3 * weekly["Cs1"]


def test_an_aligned_scale_has_no_rate(tsjax):
    np.savetxt(
        "lab.csv", np.c_[MJD, SOUND][:160], delimiter=",", header=",".join(["mjd", *TRUTH.names])
    )
    ts.write_clocks("model.toml", TRUTH)
    output = tsjax(
        "scale", "lab.csv", "--clocks", "model.toml", "--align", "reference", "--out", "run"
    )[1]
    assert "its rate against it is zero" in " ".join(output.split())
    assert Path("run/report.html").read_text().count("rate against it is zero") == 1
