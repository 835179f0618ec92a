"""A run as a laboratory operates it: growing, failing, being corrected, and going back."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import DAY, python, worst_bend
from tests.runs.laboratory import A_DAY, DT, SOUND, TRUTH, assert_same, days
from tsjax.fitting._ageing import _among_caesiums
from tsjax.fitting._levels import FITTED

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("blank_figures"),
]


@pytest.fixture(scope="module")
def first():
    return ts.run_scale(days(SOUND, 0, 40))


@pytest.mark.slow
def test_200_days_one_by_one():
    readings, time = SOUND.copy(), DT * np.arange(len(SOUND))
    readings[: 50 * A_DAY, 4] = readings[55 * A_DAY + 1, 5] = np.nan
    readings[60 * A_DAY + 1, 1] += 2e-9
    readings[70 * A_DAY + 1 :, 0] += 3e-9
    readings[:, 2] += 5e-13 * np.maximum(time - 90 * DAY, 0)
    readings[110 * A_DAY : 113 * A_DAY, 6] = np.nan
    readings[:, 3] += 4e-20 * np.maximum(time - 130 * DAY, 0) ** 2 / 2
    readings[200 * A_DAY : 202 * A_DAY] = readings[200 * A_DAY - 1]
    readings[215 * A_DAY :, 1] += 2e-10 * np.random.default_rng(0).normal(size=100).cumsum()
    readings[238 * A_DAY :, 2:] = np.nan
    run = start = ts.run_scale(days(readings, 0, 40))
    alarms = {}
    for day in range(40, 240):
        run = run.extend(days(readings, day, day + 1))
        status = run.status()
        for alarm in (*status.alarms, *status.old_notes):
            alarms.setdefault((alarm.clock, alarm.kind), []).append(day)
    assert_same(run, start.extend(days(readings, 40)))

    assert alarms.pop(("H1", "phase_step")) == [70]
    assert alarms.pop(("H3", "frequency_step")) == [90]
    assert alarms.pop(("Cs2", "silent")) == [110, 111, 112, 238, 239]
    assert alarms.pop((None, "frozen")) == [200, 201]
    assert alarms.pop((None, "too_few_clocks")) == [238, 239]
    (named,) = alarms.pop(("H4", "drift_step"))
    assert 130 < named < 140
    noisy = alarms.pop(("H2", "noisy"))
    assert 215 <= noisy[0] <= 222 and noisy == list(range(noisy[0], 240))
    for (clock, kind), when in alarms.items():
        # Until the size of its noise is known, some jumps of H2 pass for steps.
        of_a_fault = range(215, 240) if clock == "H2" else (238, 239) * (kind == "silent")
        assert set(when) <= set(of_a_fault), (clock, kind)
    # The newcomer has its drift, and its weight.
    assert abs(run.clocks.select("H5").drift[0] + 8e-21) < 3e-21
    assert run.weights[190 * A_DAY, run.names.index("H5")] > 0.1


def test_a_growing_run_improves_its_model_without_a_step(first):
    run = first.extend(days(SOUND, 40))
    assert (
        run.summary["fitted_epochs"] > 0.8 * len(SOUND)
        and run.summary["options"]["memory"] == 30 * DAY
    )
    assert np.all(np.asarray(run.clocks.drift_error) < np.asarray(first.clocks.drift_error) / 2)
    # Twelve such records give 0.8 to 3.6e-15.
    assert worst_bend(run.phase) < 5 and ts.oadev(run.phase[160:], DT, 32 * DAY).value < 4e-15


def test_like_clocks_keep_their_zero_of_drift_through_refits():
    # The first five seem to agree at first. Later only the other three do.
    drift = np.array([-1.4, -0.7, 0, 0.7, 1.4, 15, 15, 15]) * 1e-21
    like = ts.Clocks([5e-26] * 8, 1.5e-36, drift=drift, names=TRUTH.names)
    readings = oracles.simulate(2, like, len(SOUND), DT)
    start = ts.run_scale(days(readings, 0, 40))
    run = start.extend(days(readings, 40))
    assert run.summary["fitted_epochs"] > 0.8 * len(SOUND)
    # A fit from nothing puts the zero elsewhere, which would bend the scale.
    zeros = [np.mean(c.drift) for c in (start.clocks, run.clocks, ts.fit_clocks(readings, DT))]
    assert abs(zeros[1] - zeros[0]) < 5e-22 < abs(zeros[2] - zeros[0]) / 4


def test_a_zero_on_caesiums_is_told_from_one_on_masers():
    mixed = ts.Clocks.concatenate(TRUTH.select("H1", "H2", "H3", "H4"), ts.presets.caesiums(6))
    for seed in range(12):
        readings = oracles.simulate(seed, mixed, 40 * A_DAY, DT)
        for columns, masers in ((readings, [0, 1, 2, 3]), (readings[:, :4], [])):
            terms = oracles.terms(ts.fit(columns, DT).clocks, *FITTED)
            levels = np.transpose(terms) * [DT**term.power for term in FITTED.values()]
            found = _among_caesiums(levels, np.ones(len(levels), bool))
            assert np.flatnonzero(found).tolist() == masers


def test_a_given_model_stays_and_its_newcomer_is_fitted():
    readings, known = SOUND.copy(), TRUTH.select(*TRUTH.names[:3], *TRUTH.names[4:])
    readings[: 45 * A_DAY, 3] = np.nan
    start = ts.run_scale(days(readings, 0, 20), clocks=known)
    run = start.extend(days(readings, 20, 120))
    assert_same(run, start.extend(days(readings, 20, 47)).extend(days(readings, 47, 120)))
    for term in ("wfm", "rwfm", "drift", "frequency"):
        assert_array_equal(getattr(run.clocks, term)[:-1], getattr(known, term))
    assert_allclose(run.clocks.drift[-1], 30e-21, atol=3e-21)


@pytest.mark.parametrize("target", ["reference", "Cs*"])
def test_alignment(target):
    run = ts.run_scale(days(SOUND, 0, 40), align=target)
    longer = run.extend(days(SOUND, 40, 60))
    apart = longer.phase - (0 if target == "reference" else SOUND[:240, 5:].mean(axis=1))
    assert_allclose(np.polyfit(np.arange(160), apart[:160], 1), 0, atol=1e-15)
    assert abs(apart[-1]) < 5e-8 and worst_bend(longer.phase) < 5
    assert_allclose(longer.offsets + longer.phase[:, None], SOUND[:240], rtol=0, atol=1e-15)
    trend = longer.summary["against_reference"]
    assert trend["offset"] == longer.phase[-1]
    assert_allclose(
        [trend["drift"] / 2, trend["rate"]],
        np.polyfit(DT * (np.arange(240) - 119.5), longer.phase, 2)[:2],
    )


def test_a_wrong_drift_shows_in_the_scales_own_stability():
    with pytest.warns(ts.TsjaxWarning, match="times what its model expects"):
        wrong = TRUTH.replace(drift=None)
        run = ts.run_scale(days(SOUND, 0), algorithm="one-state", clocks=wrong, memory=False)
    assert [alarm.kind for alarm in run.status().alarms] == ["unstable"]


def test_the_default_scale_says_when_it_is_worse_than_its_model():
    quiet = TRUTH.replace(wfm=np.asarray(TRUTH.wfm) / 9)
    with pytest.warns(ts.TsjaxWarning, match="times what its model expects"):
        run = ts.run_scale(days(SOUND, 0, 40), clocks=quiet, guard=False)
    assert [alarm.kind for alarm in run.status().alarms] == ["unstable"]


def test_the_reference_may_be_the_zero_of_drift():
    drifting = SOUND + 1e-20 * (DT * np.arange(len(SOUND))[:, None]) ** 2 / 2
    found = ts.fit_clocks(drifting, DT, drift_free=["reference"])
    assert len(found) == 8
    assert_allclose(found.drift, TRUTH.drift + 1e-20, atol=1.5e-21)
    against_h4 = ts.fit_clocks(SOUND - SOUND[:, 3:4], DT, drift_free="reference")
    assert_allclose(against_h4.drift, TRUTH.drift - 30e-21, atol=1.5e-21)


@pytest.mark.parametrize("day", [20, 57])
def test_corrected_readings(first, day, tmp_path):
    wrong = SOUND.copy()
    wrong[day * A_DAY : (day + 2) * A_DAY, 1] += 5e-9
    ts.run_scale(days(wrong, 0, 40)).extend(days(wrong, 40, 70)).save(tmp_path)
    stored, right = ts.load_run(tmp_path), days(SOUND, day - 1, 72)
    with pytest.raises(ts.InputError, match=rf"8 readings of H2 .* {60000 + day} to .* 5 ns"):
        stored.extend(right)
    revised = stored.extend(right, revise=True)
    assert_same(revised, first.extend(days(SOUND, 40, 72)))
    revised.save(tmp_path)


def test_going_back(first, tsjax):
    readings = SOUND.copy()
    readings[:, 2] += 3e-13 * np.maximum(DT * np.arange(len(SOUND)) - 52 * DAY, 0)
    run = first.extend(days(readings, 40, 90))
    run.save("run")
    assert tsjax("scale", "--resume", "--back-to", 60054.75, "--out", "run")[0] == 0
    assert_same(ts.load_run("run"), first.extend(days(readings, 40, 55)))
    (copy,) = Path("run/dropped").iterdir()
    assert_same(ts.load_run(copy), run)
    assert_same(ts.load_run("run").extend(days(readings, 55, 90)), run)
    with pytest.raises(ts.InputError, match="starts at MJD 60000"):
        run.until(59000)


def test_status_needs_no_jax_until_the_folder_changes(first, tsjax):
    day = SOUND.copy()
    day[160:, 6], day[162:, 1] = np.nan, day[162:, 1] + 1e-7
    (run := first.extend(days(day, 40, 42))).save("run")
    assert run.status().alarms and run.status().events
    np.testing.assert_equal(ts.runs.read_saved_status(Path("run")), ts.load_run("run").status())
    code = """
        import contextlib, sys, tsjax.commands
        with contextlib.suppress(SystemExit):
            tsjax.commands.main(["status", "run"])
        print("jax" in sys.modules)
    """
    quick = python(code)
    assert quick.endswith("False\n") and "Cs2 has given no reading" in quick

    with open("run/clocks.toml", "a") as model:
        model.write("# Seen.\n")
    assert python(code) == quick.replace("False", "True")
    run.save("run")
    with open("run/weights.csv", "a") as weights:
        weights.write("\n")
    status, _, errors = tsjax("status", "run")
    assert status == 2 and "weights.csv changed" in errors


def test_status_on_the_command_line(first, tsjax):
    warnings.simplefilter("always", UserWarning)
    first.extend(days(SOUND, 40, 41)).save("run")
    status, output, _ = tsjax("status", "run")
    assert status == 0 and "All is well" in output

    bad = SOUND[164:168] + np.outer(5e-13 * DT * np.arange(4), np.arange(8) == 1)
    bad[:, 6] = np.nan
    header = ",".join(["mjd", *TRUTH.names])
    np.savetxt("day.csv", np.c_[60041 + np.arange(4) / 4, bad], delimiter=",", header=header)
    status, output, _ = tsjax("scale", "day.csv", "--resume", "--out", "run")
    assert status == 0 and "H2 stepped in frequency by +5e-13" in output
    status, output, _ = tsjax("status", "run", "--json")
    found = json.loads(output)
    assert status == 1
    assert {(a["clock"], a["kind"]) for a in found["alarms"]} == {
        ("H2", "frequency_step"),
        ("Cs2", "silent"),
    }
    clocks = {clock["name"]: clock for clock in found["clocks"]}
    assert clocks["H2"]["state"] == "on probation" and clocks["Cs2"]["weight"] == 0
    assert worst_bend(ts.load_run("run").phase) < 5
    assert ts.load_run("run").summary["own_stability"]["measured"][0] < 1e-15
    assert tsjax("status", "run", "--ignore", "H2", "--ignore", "Cs*")[0] == 0
    assert "in alarm" in tsjax("predict", "run", "--select", "H2", "--horizon", "1d")[2]
    status, _, errors = tsjax("scale", "day.csv", "--resume", "--out", "typo")
    assert status == 2 and "no run to resume" in errors and not Path("typo").exists()

    assert tsjax("stability", "run", "--select", "H1", "--out", "plot.pdf")[0] == 0
    assert Path("plot.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("name", ["one-state", "kred", "minimax", "at1"])
def test_an_older_run_takes_its_drift_out_from_now_on(name, tmp_path):
    released = Path(__file__).parents[1] / "released"
    shutil.copytree(released / f"runs-0.2.0/drifting-{name}", tmp_path / "run")
    run = ts.load_run(tmp_path / "run").extend(ts.read(released / "runs/second.csv"))
    assert "memory" not in run.summary["options"] and len(run.mjd) == 48
    assert worst_bend(run.phase[4:]) < 4
