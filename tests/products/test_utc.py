"""Steering to UTC by way of the scale. In these simulations UTC is ideal time."""

import dataclasses
import json
import runpy
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DAY, LAB

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::UserWarning")]
BENCH = types.SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "bench/utc.py")))
MJD, MASER, circular_t, rms = BENCH.MJD, BENCH.maser(), BENCH.circular_t, BENCH.rms


@pytest.mark.slow
def test_100_laboratories_by_circular_t_alone():
    steered, _, real, stated = BENCH.figures(100, [circular_t])
    assert steered < 5e-9 and abs(stated / real - 1) < 0.25
    # The loop adds little to the error of the prediction.
    assert steered < 1.3 * real


def test_with_rapid_utc_as_well():
    steered, _, real, stated = BENCH.figures(8, [circular_t, BENCH.rapid_utc])
    assert steered < 1.7e-9 and abs(stated / real - 1) < 0.25


def test_a_scale_that_is_poor_at_a_month_costs_nothing(lab):
    """The prediction rests on the mean that suits it, and not on the scale."""
    run, utc_k, _ = lab
    record = ts.Record(MJD, LAB.names, run.readings, DAY, "UTC(XY)")
    of_caesiums = ts.run_scale(record, clocks=LAB, tv=3000 * DAY, guard=False)
    assert of_caesiums.weights[-1, 3:].sum() > 0.5
    phases = [
        ts.steer_to_utc(one, circular_t(utc_k), clock="H1", clocks=MASER).phase
        for one in (run, of_caesiums)
    ]
    assert_allclose(*phases, rtol=0, atol=1e-11)


@pytest.fixture(scope="module")
def lab():
    return BENCH.laboratory(0)


def write(path, record, heading="[UTC-UTC(XY)]/ns"):
    np.savetxt(path, np.c_[record.mjd, -1e9 * record.readings], "%.6f", header=f"MJD {heading}")


@pytest.mark.parametrize("shown", [False, True])
def test_a_step_that_circular_t_declares_is_followed_at_once(lab, tmp_path, shown):
    """It comes just before the last value. The laboratory's own readings may show it, or not."""
    run, utc_k, _ = lab
    told = circular_t(utc_k)
    date, size = told.mjd[-1] - 1.06, -20e-9

    def steer(run, size):
        values = -1e9 * (told.readings[:, 0] + size * (told.mjd > date))
        dates, cells = (
            "".join(f"{x:9.{n}f}" for x in xs) for xs, n in ((told.mjd, 0), (values, 1))
        )
        (tmp_path / "cirt").write_text(
            f"{'MJD':>20}{dates}\nLaboratory k    [UTC-UTC(k)]/ns\n{'XY (Here)':20}{cells}\n"
            f"\n(1) XY   : Time step of UTC(XY) of {1e9 * size} ns on MJD {date:.2f}.\n"
        )
        return ts.steer_to_utc(
            run, tmp_path / "cirt", clock="H1", clocks=MASER
        ).scale_minus_utc.phase

    plain, stepped = steer(run, 0), run
    if shown:
        record = ts.Record(
            MJD, LAB.names, run.readings - size * (date < MJD)[:, None], DAY, "UTC(XY)"
        )
        design = {"algorithm": "minimax", "tau": DAY * 2.0 ** np.arange(8), "guard": False}
        stepped = ts.run_scale(record, clocks=LAB, align=None, **design)
    # With no alignment the scale is another, by a line.
    apart = (stepped.offsets - run.offsets)[-1, 0]
    assert_allclose(steer(stepped, size) + apart - plain, 0 if shown else size, atol=0.2e-9)


def test_day_after_day_gives_the_replay(lab, tmp_path):
    """So the replay looks at nothing that comes later, and a log of it steers as it does."""
    run, utc_k, _ = lab
    told, log = circular_t(utc_k), tmp_path / "set.csv"
    whole = ts.steer_to_utc(run, told, clock="H1", clocks=MASER)
    corrections = np.asarray(whole.replay.corrections)
    np.savetxt(
        log, np.c_[MJD, corrections][:-11], delimiter=",", header="mjd,correction", comments=""
    )
    so_far = dataclasses.replace(told, mjd=told.mjd[:-2], readings=told.readings[:-2])
    then = ts.steer_to_utc(
        run.until(MJD[-11]), so_far, clock="H1", clocks=MASER, log=log, append=True
    )
    assert_allclose(then.scale_minus_utc, np.array(whole.forecasts)[:, -11], rtol=1e-6)
    assert_allclose(then.correction, corrections[-11], rtol=1e-6)
    assert np.loadtxt(log, delimiter=",", skiprows=1)[-1].tolist() == [MJD[-11], then.correction]


def test_the_command(lab, tsjax):
    run, utc_k, maser = lab
    run.save("lab")
    ts.write_clocks("maser.toml", MASER)
    told = circular_t(utc_k)
    Path("bulletins").mkdir()
    # The first bulletin has a value that the second corrects.
    wrong = told.readings[:-3] + 50e-9 * (np.arange(len(told.mjd) - 3)[:, None] == 160)
    write("bulletins/b.txt", dataclasses.replace(told, mjd=told.mjd[:-3], readings=wrong))
    write(
        "bulletins/a.txt",
        dataclasses.replace(told, mjd=told.mjd[150:], readings=told.readings[150:]),
    )
    command = ["steer", "lab", "--select", "H1", "--clocks", "maser.toml", "--utc", "bulletins"]
    status, output, messages = tsjax(
        *command, "--log", "set.csv", "--append", "--out", "utc", "--json"
    )
    assert status == 0, messages
    found, expected = json.loads(output), ts.steer_to_utc(run, told, clock="H1", clocks=MASER)
    assert list(found["scale_minus_utc"]) == ["phase", "rate", "error"]
    assert_allclose(list(found["scale_minus_utc"].values()), expected.scale_minus_utc, rtol=1e-4)
    assert abs(found["phase"] - maser[-1]) < 3 * found["scale_minus_utc"]["error"]
    assert abs(found["utc_k"]["phase"] - utc_k[-1]) < 3 * found["scale_minus_utc"]["error"]
    assert Path("utc/utc_k.csv").read_text().startswith("mjd,UTC(XY)-scale [ns]\n")
    assert_allclose(
        np.loadtxt("utc/utc_k.csv", delimiter=",", skiprows=1), np.c_[MJD, -1e9 * run.phase]
    )

    status, _, messages = tsjax("steer", "lab", "bulletins/a.txt", "--time-constant", "5d")
    assert status == 2 and "--utc" in messages
    write("plain.txt", told, "XY_ns")
    assert "sign and its unit" in tsjax(*command[:-1], "plain.txt")[2]
    write("seconds.txt", told, "UTC-UTC(XY)")
    assert "read as seconds" in tsjax(*command[:-1], "seconds.txt")[2]
    write("other.txt", told, "[UTC-UTC(PTB)]/ns")
    assert "no UTC(XY)" in tsjax(*command[:-1], "other.txt")[2]


def test_utc_k_itself_is_steered_as_it_is_measured(lab, tmp_path):
    """It is H1 behind a stepper, and a cable of 40 ns that no log knows of."""
    run, utc_k, free = lab
    by_log = ts.steer_to_utc(run, circular_t(utc_k), clock="H1", clocks=MASER)
    corrections = np.asarray(by_log.replay.corrections)
    steered = free + DAY * (corrections.cumsum() - corrections) + 40e-9
    record = ts.Record(MJD, LAB.names, run.readings + (utc_k - steered)[:, None], DAY, "UTC(XY)")
    table = tmp_path / "set.csv"
    np.savetxt(table, np.c_[MJD, corrections][:-1], delimiter=",", header="mjd,correction")
    other, noise = ts.run_scale(record, clocks=LAB, guard=False), MASER.replace(names=["UTC(XY)"])
    found = ts.steer_to_utc(other, circular_t(steered), applied=table, clocks=noise)
    assert_allclose(found.phase, by_log.phase + 40e-9, rtol=0, atol=1e-11)
    assert_allclose(found.correction - by_log.correction, -0.03286 * 40e-9 / DAY, rtol=0.01)


def test_utc_k_may_be_a_column(lab):
    run, utc_k, _ = lab
    told = circular_t(utc_k)
    expected = ts.steer_to_utc(run, told, clock="H1", clocks=MASER)
    # Against H2, with UTC(k) as one more clock that has next to no weight.
    readings = np.c_[run.readings, 0 * MJD] - run.readings[:, 1:2]
    model = ts.Clocks.concatenate(LAB, ts.Clocks([1e-10], 1e-20, names=["out"]))
    record = ts.Record(MJD, model.names, readings, DAY, "H2")
    other = ts.run_scale(record, clocks=model, guard=False)
    found = ts.steer_to_utc(other, told, clock="H1", utc_k="out", clocks=MASER)
    truth = other.phase[-1] - readings[-1, -1] + utc_k[-1]
    assert abs(found.scale_minus_utc.phase - truth) < 3 * found.scale_minus_utc.error
    assert abs(found.phase - expected.phase) < found.scale_minus_utc.error


@pytest.mark.parametrize("lasting", [False, True], ids=["outlier", "step"])
def test_a_jump_in_the_bulletins_is_no_rate(lab, lasting):
    run, utc_k, _ = lab
    told = circular_t(utc_k)
    jump = 200e-9 * (np.arange(len(told.mjd)) >= len(told.mjd) - (4 if lasting else 1))
    sound = ts.steer_to_utc(run, told, clock="H1", clocks=MASER).scale_minus_utc
    with pytest.warns(ts.TsjaxWarning, match="far from its prediction"):
        jumped = dataclasses.replace(told, readings=told.readings + jump[:, None])
        found = ts.steer_to_utc(run, jumped, clock="H1", clocks=MASER).scale_minus_utc
    assert abs(found.phase - sound.phase - 200e-9 * lasting) < 2 * sound.error


def test_a_real_circular_t(data):
    """The laboratories of the bulletin as an ensemble, read against one of them."""
    path = data / "circular-t/CircularT.txt"
    labs = ts.read(
        path, select=["PTB", "AUS", "HKO", "SCL", "SMU", "UME"], since=57000, until=59000
    )
    record = ts.Record(
        labs.mjd, labs.names[1:], labs.readings[:, 1:] - labs.readings[:, :1], labs.dt, "UTC(PTB)"
    )
    run = ts.run_scale(record, memory=False)
    found = ts.steer_to_utc(run, ts.read(path, until=58970), clock="AUS", force=True)
    missed = (found.forecasts.phase - run.phase - labs.readings[:, 0])[-200:]
    assert 0.5 < rms(missed) / rms(found.forecasts.error[-200:]) < 1.5


def test_a_scale_is_kept_near_its_reference():
    clocks, dt = ts.presets.rubidiums(5).replace(drift=1e-19, frequency=1e-12), ts.HOUR
    readings = np.asarray(ts.simulate(jax.random.key(0), clocks, 40 * 24, dt))
    record = ts.Record(60000 + np.arange(len(readings)) / 24, clocks.names, readings, dt)
    run = ts.run_scale(
        record, clocks=clocks.replace(drift=None, frequency=None), guard=False, align=None
    )
    steered = np.asarray(
        ts.steer_to_utc(run, "reference", time_constant=DAY, interval=dt).replay.phase
    )
    assert abs(run.phase[-1]) > 3e-6 and np.abs(steered[480:]).max() < 5e-9
    # At an hour it is still the ensemble, and steadier than any of its clocks.
    assert ts.oadev(steered[480:], dt, dt).value < 0.6 * np.sqrt(clocks.allan_variance(dt)[0])
