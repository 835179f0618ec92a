"""Time through a standard's dead time, against dense algebra and the published table."""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import tsjax as ts
from tests.common import KEY

MASER, HOUR, STEPS = ts.Clocks(1e-26, 1.5e-36, ffm=2.5e-31), ts.HOUR, 720
HOURS = np.arange(STEPS)
# Each with the dead-time uncertainty that it should give.
SCHEDULES = {
    "an hour a day": (HOURS % 24 == 9, 3.30e-16),
    "12 hours a week": (HOURS % 168 < 12, 3.90e-16),
    "12 hours a day": (HOURS % 24 < 12, 8.3e-17),
}


def dense_weights(up, covariance, until=STEPS):
    """Of the best linear estimate of the time gained, at any rate; and its standard deviation."""
    wanted, ones = 1.0 * (until > HOURS), np.ones((up.sum(), 1))
    system = np.block([[covariance[np.ix_(up, up)], ones], [ones.T, 0]])
    weights = np.zeros(STEPS)
    weights[up] = np.linalg.solve(system, np.append((covariance @ wanted)[up], until))[:-1]
    return HOUR * weights, HOUR * np.sqrt((weights - wanted) @ covariance @ (weights - wanted))


def covariance_of(flicker):
    """Of hourly frequencies, in units of 1e-30."""
    walk = np.minimum.outer(HOURS, HOURS) + 1 / 2 - np.eye(STEPS) / 6
    kasdin = np.tril(toeplitz(np.cumprod(np.r_[1, 1 - 0.5 / HOURS[1:]])))
    return (
        1e4 / HOUR * np.eye(STEPS)
        + 1.5e-6 * HOUR * walk
        + flicker * np.pi / np.log(4) * kasdin @ kasdin.T
    )


@pytest.fixture(scope="module")
def frequencies():
    simulate = jax.vmap(
        lambda key: ts.simulate(key, MASER.replace(frequency=3e-13), STEPS + 1, HOUR)
    )
    return np.diff(simulate(jax.random.split(KEY, 1000))[..., 0]) / HOUR


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_three_schedules(name, frequencies):
    up, uncertainty = SCHEDULES[name]
    run = jax.jit(jax.vmap(lambda y: ts.flywheel(y, HOUR, MASER)))
    found, truth = run(np.where(up, frequencies, np.nan)), HOUR * frequencies.sum(axis=1)
    real = np.sqrt(np.mean((found.phase[:, -1] - truth) ** 2))
    best = np.sqrt(np.mean((frequencies @ dense_weights(up, covariance_of(0.25))[0] - truth) ** 2))
    assert real < 1.05 * best
    assert_allclose(found.error[0, -1], real, rtol=0.12)
    assert_allclose(ts.dead_time_uncertainty(up, HOUR, MASER), uncertainty, rtol=0.03)


@pytest.mark.parametrize("epoch", [5, 100, 719])
def test_the_smoother_equals_dense_algebra(frequencies, epoch):
    up = SCHEDULES["an hour a day"][0]
    found = ts.flywheel(
        np.where(up, frequencies[0], np.nan), HOUR, MASER.replace(ffm=None), smooth=True
    )
    weights, error = dense_weights(up, covariance_of(0), epoch)
    assert_allclose(
        [found.phase[epoch], found.error[epoch]], [weights @ frequencies[0], 1e-15 * error]
    )


def test_drift_its_error_and_the_standards_noise():
    clock, fountain = (
        MASER.replace(drift=2e-20, drift_error=5e-21),
        ts.Clocks(4e-26, 0, names=["F"]),
    )
    up = (HOURS % 24 < 6) & (HOURS < 400)

    @jax.vmap
    def missed(key):
        both = ts.simulate(key, ts.Clocks.concatenate(clock, fountain), STEPS + 1, HOUR)
        readings = jnp.where(up, jnp.diff(both[:, 0] - both[:, 1]) / HOUR, jnp.nan)
        found = ts.flywheel(readings, HOUR, clock, standard=fountain)
        return (found.phase[-1] - both[-1, 0] + both[0, 0]) / found.error[-1]

    assert_allclose(np.sqrt(np.mean(missed(jax.random.split(KEY, 500)) ** 2)), 1, atol=0.1)


def test_part_of_a_step_and_gradients(frequencies):
    white, up = MASER.replace(ffm=None, rwfm=0), HOURS % 4 == 0
    fine = ts.flywheel(np.where(up, frequencies[0], np.nan), HOUR, white)
    coarse = ts.flywheel(frequencies[0, ::4], 4 * HOUR, white, uptime=np.full(180, 0.25))
    assert_allclose([coarse.phase[-1], coarse.error[-1]], [fine.phase[-1], fine.error[-1]])

    @jax.jit
    @jax.value_and_grad
    def cost(x):
        model = MASER.replace(ffm=x * 2.5e-31)
        found = ts.flywheel(
            np.where(HOURS % 9 == 4, frequencies[0], np.nan),
            HOUR,
            model,
            smooth=True,
            guard=ts.Guard(),
        )
        schedule = jnp.where(HOURS < 100, x, 0.5)
        return jnp.log(found.error[300] * ts.dead_time_uncertainty(schedule, HOUR, model))

    assert_allclose(cost(1.0)[1], (cost(1.0001)[0] - cost(0.9999)[0]) / 2e-4, rtol=1e-4)


def test_faults_and_too_few_readings(frequencies):
    readings = np.where(HOURS % 24 < 12, frequencies[0], np.nan)
    sound = ts.flywheel(readings, HOUR, MASER).phase[-1]
    readings[100] += 1e-12
    readings[402:] += 1e-13
    found = ts.flywheel(readings, HOUR, MASER, guard=ts.Guard())
    assert np.flatnonzero(np.isfinite(readings) & ~np.asarray(found.used)).tolist() == [
        100,
        408,
        409,
    ]
    assert abs(found.phase[-1] - sound - 1e-13 * 318 * HOUR) < 2 * found.error[-1] < 4e-9

    single = ts.flywheel(np.where(HOURS == 9, 1e-13, np.nan), HOUR, MASER)
    assert np.isnan(single.phase[1:10]).all() and single.error[-1] > 5e-9
    with pytest.raises(ts.InputError, match="never ran"):
        ts.flywheel(np.full(9, np.nan), HOUR, MASER)


def test_steering_takes_out_the_time_of_a_gap(frequencies, tsjax):
    free = frequencies[0] + 2e-14 * (HOURS > 300) * (HOURS - 300) / 420
    readings = np.where((HOURS % 24 < 12) & ~((HOURS > 300) & (HOURS < 450)), free, np.nan)
    model = MASER.replace(rwfm=1e-34)
    found = ts.steer_to_standard(readings, HOUR, model, time_constant=ts.DAY)
    steered = HOUR * np.cumsum(free + found.corrections[:-1])
    assert abs(steered[450]) > 1e-9 > abs(steered[-1]) and abs(found.phase[-1]) < 3e-10

    ts.write_clocks("maser.toml", model)
    np.savetxt("y.csv", np.c_[60000 + HOURS / 24, readings], delimiter=",", header="mjd,C1")
    options = ("--frequency", "--time-constant", "1d", "--clocks", "maser.toml", "--no-guard")
    answer = json.loads(tsjax("steer", "y.csv", *options, "--json")[1])
    assert_allclose(answer["correction"], found.corrections[-1], rtol=1e-6)


def test_the_command(frequencies, tsjax):
    warnings.simplefilter("always", UserWarning)
    up, uncertainty = SCHEDULES["12 hours a day"]
    np.savetxt(
        "y.csv", np.c_[60000 + HOURS / 24, frequencies[1], up], "%.17g", ",", header="mjd,H,valid"
    )
    ts.write_clocks("maser.toml", MASER)
    given = json.loads(tsjax("flywheel", "y.csv", "--clocks", "maser.toml", "--json")[1])
    assert given["uptime"] == 0.5
    assert_allclose(given["frequency"], frequencies[1, up].mean(), rtol=1e-9)
    assert_allclose(given["dead_time_uncertainty"], uncertainty, rtol=0.03)
    assert abs(given["time_gained"] - HOUR * frequencies[1].sum()) < 3 * given["time_error"]

    rare = SCHEDULES["an hour a day"][0]
    np.savetxt(
        "rare.csv",
        np.c_[60000 + HOURS / 24, frequencies[1], rare],
        "%.17g",
        ",",
        header="mjd,H,flag",
    )
    assert (
        json.loads(tsjax("flywheel", "rare.csv", "--clocks", "maser.toml", "--json")[1])["uptime"]
        == 1 / 24
    )

    fitted = json.loads(tsjax("flywheel", "y.csv", "--interval", "5h", "--out", "out", "--json")[1])
    assert_allclose(fitted["time_error"], given["time_error"], rtol=0.4)
    assert Path("out/flywheel.png").exists()
    longer = tsjax("flywheel", "y.csv", "--since", 60000, "--until", 60060, "--json")
    assert json.loads(longer[1])["uptime"] == 0.25 and "too short" in longer[2]
