"""Steering to UTC by way of the scale. In these simulations UTC is ideal time."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DAY, LAB

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::UserWarning")]
# The loop has four months to settle, and is then judged for two years.
SETTLED, DAYS, LINK = 120, 851, 0.3e-9
MJD = 60004.0 + np.arange(DAYS)
MASER = LAB.select("H1").replace(drift=None, drift_error=1e-20)


def laboratory(seed):
    """The run of a laboratory whose UTC(k) is any wandering clock; that, and H1, against UTC."""
    phase = np.asarray(ts.simulate(jax.random.key(seed), LAB, DAYS, DAY))
    utc_k = 2e-9 * np.random.default_rng(seed).normal(size=DAYS).cumsum()
    record = ts.Record(MJD, LAB.names, phase - utc_k[:, None], DAY, "UTC(XY)")
    run = ts.run_scale(
        record, algorithm="minimax", tau=DAY * 2.0 ** np.arange(8), clocks=LAB, guard=False
    )
    return run, utc_k, phase[:, 0]


def circular_t(utc_k, seed=0, link=LINK):
    """For every fifth day, 30 days late."""
    told = utc_k + link * np.random.default_rng([seed, 1]).normal(size=DAYS)
    return ts.Record(MJD[:-30:5], ("XY",), told[:-30:5, None], 5 * DAY, "UTC")


def rapid_utc(utc_k, seed=0):
    """For every day, a week late. UTCr stays within 0.7 ns r.m.s. of UTC, and wanders in weeks."""
    rng, apart = np.random.default_rng([seed, 2]), np.zeros(DAYS)
    for k in range(1, DAYS):
        apart[k] = 0.95 * apart[k - 1] + 0.7e-9 * np.sqrt(1 - 0.95**2) * rng.normal()
    told = utc_k + apart + LINK * rng.normal(size=DAYS)
    return ts.Record(MJD[:-7], ("XY",), told[:-7, None], DAY, "UTCr")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def figures(labs, bulletins):
    """UTC(k) − UTC, and the real and the stated error of the prediction; each r.m.s."""
    found = []
    for seed in range(labs):
        run, utc_k, maser = laboratory(seed)
        told = [bulletin(utc_k, seed) for bulletin in bulletins]
        result = ts.steer_to_utc(run, *told, clock="H1", clocks=MASER)
        corrections = np.asarray(result.replay.corrections)
        steered = maser + DAY * (corrections.cumsum() - corrections)
        missed = result.forecasts.phase - (run.phase + utc_k)
        found.append([x[SETTLED + 1 :] for x in (steered, missed, result.forecasts.error)])
    return [rms(x) for x in np.swapaxes(found, 0, 1)]


def test_100_laboratories_by_circular_t_alone():
    steered, real, stated = figures(100, [circular_t])
    assert steered < 5e-9 and abs(stated / real - 1) < 0.25
    # The loop adds little to the error of the prediction.
    assert steered < 1.3 * real


def test_with_rapid_utc_as_well():
    steered, real, stated = figures(8, [circular_t, rapid_utc])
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
    return laboratory(0)


def write(path, record, heading="[UTC-UTC(XY)]/ns"):
    np.savetxt(path, np.c_[record.mjd, -1e9 * record.readings], "%.6f", header=f"MJD {heading}")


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
    run = ts.run_scale(record, clocks=clocks.replace(drift=None, frequency=None), guard=False)
    steered = np.asarray(
        ts.steer_to_utc(run, "reference", time_constant=DAY, interval=dt).replay.phase
    )
    assert abs(run.phase[-1]) > 3e-6 and np.abs(steered[480:]).max() < 5e-9
    # At an hour it is still the ensemble, and steadier than any of its clocks.
    assert ts.oadev(steered[480:], dt, dt).value < 0.6 * np.sqrt(clocks.allan_variance(dt)[0])
