import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import tsjax as ts
from tests import oracles
from tests.common import DAY, KEY, PAPER

pytestmark = pytest.mark.optimised
MASER = PAPER.select("H1")
FREE = oracles.simulate(0, MASER, 300, DAY)[:, 0] + 2e-8 + 1e-14 * DAY * np.arange(300)


def test_the_papers_maser_a_month_late():
    def run(key):
        free = ts.simulate(key, MASER, 1000, DAY)
        return ts.steer(free, DAY, MASER, time_constant=2 * DAY, delay=30 * DAY).phase[200:]

    rms = np.sqrt(np.mean(np.square(jax.jit(jax.vmap(run))(jax.random.split(KEY, 300)))))
    (q1,), (q2,), tau = MASER.wfm, MASER.rwfm, 31 * DAY
    assert 1 < rms / np.sqrt(q1 * tau + np.sqrt(q1 * q2) * tau**2 + q2 * tau**3 / 3) < 1.15


def test_a_perfect_clock_follows_the_law():
    free, gains, expected, added, u = 1e-8 + 1e-13 * 60 * np.arange(90), (2e-4, 0.5), [], 0, 0
    for k in range(90):
        if k % 3 == 0 and k > 5:
            u -= gains[0] * (free[k] + added) + gains[1] * (1e-13 + u)
        expected.append((u, free[k] + added))
        added += 60 * u
    gappy = np.where((np.arange(90) > 20) & (np.arange(90) < 40), np.nan, free)
    found = ts.steer(gappy, 60, MASER, gains=gains, delay=270, interval=180)
    corrections, phase = np.transpose(expected)
    assert_allclose(found.corrections, corrections, rtol=1e-8)
    assert_allclose(found.phase, phase + 0 * gappy, rtol=1e-8)


def test_it_never_looks_ahead():
    options = {"time_constant": 5 * DAY, "delay": 30 * DAY, "guard": ts.Guard()}
    first, second = (
        ts.steer(x, DAY, MASER, **options).corrections
        for x in (FREE, FREE + 1e-10 * (np.arange(300) > 200))
    )
    assert_array_equal(first[:231], second[:231])
    assert first[231] != second[231]


def test_limits():
    bounds = {"max_step": 2.5e-15, "max_correction": 1.55e-14, "resolution": 1e-15}
    found = (
        np.asarray(ts.steer(FREE, DAY, MASER, time_constant=5 * DAY, **bounds).corrections) / 1e-15
    )
    assert_allclose(found, np.rint(found), atol=1e-9)
    assert_allclose([np.abs(np.diff(found)).max(), np.abs(found).max()], [2, 15])


def test_a_time_constant_has_a_gradient():
    @jax.jit
    @jax.value_and_grad
    def loss(log):
        phase = ts.steer(FREE, DAY, MASER, time_constant=DAY * jnp.exp(log), delay=3 * DAY).phase
        return jnp.log(jnp.mean(phase**2))

    assert_allclose(loss(1.0)[1], (loss(1.0001)[0] - loss(0.9999)[0]) / 2e-4, rtol=1e-5)


def test_lqg_gains():
    assert_allclose(ts.lqg_gains(3600, 1e-3, 1e-3, 1e5), [6.503e-5, 0.5771], rtol=1e-4)
    a, b = np.array([[1, 60.0], [0, 1]]), np.array([[60.0], [1]])
    for price in (1e-2, 1e4, 1e12):
        p = scipy.linalg.solve_discrete_are(a, b, np.diag([2.0, 5.0]), price)
        assert_allclose(
            ts.lqg_gains(60, 2, 5, price), (b.T @ p @ a / (price + b.T @ p @ b))[0], rtol=1e-5
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": (3 / DAY, 0.6)}, "unstable"),
        ({"gains": (1e-6, -0.1)}, "unstable"),
        ({"time_constant": DAY, "delay": 300 * DAY}, "too long for the record"),
        ({"time_constant": DAY, "interval": 1.5 * DAY}, "multiple"),
        ({}, "either"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ts.steer(FREE, DAY, MASER, **options)


@pytest.mark.parametrize("timing", [(), ("--delay", "10d", "--interval", "7d")])
def test_a_steered_record_with_its_corrections_gives_the_same_next_one(tsjax, timing):
    np.savetxt("free.csv", np.c_[60000 + np.arange(300), FREE], delimiter=",", header="mjd,H")
    law = ("--time-constant", "9d", *timing, "--json")
    status, output, errors = tsjax("steer", "free.csv", *law, "--out", "replay")
    assert status == 0, errors
    again = tsjax("steer", "replay/steered.csv", "--applied", "replay/corrections.csv", *law)[1]
    first, second = json.loads(output), json.loads(again)
    for name in ("correction", "change", "phase"):
        assert_allclose(second[name], first[name], rtol=1e-4)
    assert first["replay"]["rms"] < first["replay"]["rms_before"] / 10
    assert re.search(
        "ns a day (slower|faster)", " ".join(tsjax("steer", "free.csv", *law[:-1])[1].split())
    )


def test_the_replay_is_judged_after_a_large_first_offset_has_gone(tsjax):
    def error(offset):
        table = np.c_[60000 + np.arange(300), FREE + offset]
        np.savetxt("free.csv", table, delimiter=",", header="mjd,H")
        found = json.loads(tsjax("steer", "free.csv", "--time-constant", "3d", "--json")[1])
        assert found["replay"]["settled"]
        return found["replay"]["rms"]

    assert_allclose(error(5e-3), error(0), rtol=0.2)


def test_the_commands_on_a_results_folder(tsjax):
    tsjax("simulate", "--epochs", 400, "--out", "r.csv")
    ts.run_scale(ts.read("r.csv"), clocks=PAPER).save("lab")
    options = ("--horizon", "1d", "--tolerance", "5ns", "--json", "--out", "ahead")
    status, output, errors = tsjax("predict", "lab", *options)
    assert status == 0, errors
    caesium = json.loads(output)["clocks"][2]
    assert_allclose(caesium["error"], np.sqrt(4.8e-23 * DAY), rtol=0.2)
    assert abs(caesium["phase"][0] - ts.load_run("lab").offsets[-1, 2]) < 2e-9
    assert_allclose(caesium["predictable_for"], 2.5e-9**2 / 4.8e-23, rtol=0.3)
    assert Path("ahead/prediction.png").stat().st_size > 10_000
    assert "--select" in tsjax("steer", "lab", "--time-constant", "5d")[2]
    assert "the scale" in tsjax("steer", "lab", "--time-constant", "5d", "--select", "H1")[1]
