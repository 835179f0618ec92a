"""The error of time at a horizon, against its closed form."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, PAPER
from tsjax import plot

H, C = 10 * DAY, 40 * DAY
HOLDOVER = {"kind": "holdover", "calibration": C}


def variances(clocks, h, c):
    q1, q2 = oracles.terms(clocks, "wfm", "rwfm")
    return q1 * h * (1 + h / c) + q2 * h**2 * (h + c) / 3


BEST = np.sum(1 / variances(PAPER, H, C)) ** -0.5
ALGORITHM = ts.OneState(PAPER, np.sqrt(H * C))


def errors(phase, m, c):
    return phase[c + m :] - phase[c:-m] - m / c * (phase[c:-m] - phase[: -c - m])


def test_a_series_with_gaps_and_breaks():
    phase = oracles.simulate(0, PAPER, 300, DT)[:, 0]
    phase[[40, 41, 200]] = np.nan
    breaks = np.arange(300) == 120
    terms = np.r_[errors(phase[:120], 5, 17), errors(phase[120:], 5, 17)]

    def measure(phase):
        return ts.holdover(phase, DT, 5 * DT, calibration=17 * DT, breaks=breaks)

    for found in (measure(phase), jax.jit(measure)(phase)):
        assert_allclose(found.value, np.sqrt(np.nanmean(terms**2)), rtol=1e-12)
        assert found.terms == np.isfinite(terms).sum() and found.calibration == 17 * DT


def test_with_equal_stretches_it_is_the_allan_deviation():
    frequency = 1e-12 + np.diff(oracles.simulate(0, PAPER, 300, DT), axis=0) / DT
    found = ts.holdover(frequency, DT, DAY, calibration=DAY, data="frequency").value
    allan = ts.oadev(frequency, DT, DAY, data="frequency").value
    assert_allclose(found, np.sqrt(2) * DAY * np.asarray(allan), rtol=1e-9)


@pytest.mark.parametrize(("alpha", "m", "c"), [(0, 4, 40), (-2, 4, 40), (-2, 30, 3), (2, 4, 40)])
def test_its_interval_covers(alpha, m, c):
    series = np.random.default_rng(0).normal(size=(600, 1000))
    for _ in range(1 - alpha // 2):
        series = series.cumsum(axis=0)
    found = ts.holdover(series, 1, m, calibration=c)
    interval, truth = (
        ts.confidence_interval(found, 1, alpha),
        np.mean(np.square(found.value)) ** 0.5,
    )
    assert 0.63 < np.mean((interval.lower < truth) & (truth < interval.upper)) < 0.75


def test_the_paper_s_ensemble_meets_the_closed_form():
    assert_allclose(ts.expected_deviation(ALGORITHM, PAPER, H, dt=DT, **HOLDOVER), BEST, rtol=1e-6)
    size = {"ensembles": 200, "epochs": 8000, "dt": DT, "taus": H}
    study = ts.monte_carlo(KEY, ALGORITHM, PAPER, **size, **HOLDOVER)
    assert_allclose(study.mean, BEST, rtol=0.02)
    assert " ns at 10 d" in repr(study)
    ax = plot.study(study, PAPER, DT)
    assert "after 40 d" in ax.get_ylabel() and "(ns)" in ax.get_ylabel()
    assert_allclose(ax.lines[0].get_ydata(), 1e9 * np.asarray(study.mean))


def test_drift_and_a_periodic_term_add_theirs():
    believed = ts.presets.masers(2)
    truth = believed.replace(drift=3e-21, period=7 * DAY, amplitudes=[2e-9, 0])
    wave = 1e-9 * np.sin(2 * np.pi * np.arange(300 + 42 * 50) / 42)
    expected = variances(believed, H, C)[0] / 2 + (3e-21 * H * (H + C) / 2) ** 2
    expected += np.mean(errors(wave, 60, 240) ** 2)
    found = ts.expected_deviation(ts.OneState(believed), truth, H, dt=DT, **HOLDOVER)
    assert_allclose(found, np.sqrt(expected), rtol=1e-6)


def test_the_loss_is_that_of_the_scale_at_a_traced_horizon_too():
    readings = oracles.simulate(0, PAPER, 500, DT)
    expected = np.log(np.mean(errors(np.asarray(ALGORITHM(readings, DT).phase), 60, 240) ** 2))

    def loss(tau):
        return ts.allan_loss(ALGORITHM, readings, DT, tau, **HOLDOVER)

    assert_allclose([loss(H), jax.jit(loss)(H)], expected, rtol=1e-9)


def test_the_best_tv_is_the_geometric_mean(tsjax):
    tuned = ts.tune_tv(
        KEY, ts.OneState(PAPER), PAPER, H, dt=DT, kind="holdover", calibration=90 * DAY
    )
    assert_allclose(tuned.tv, 30 * DAY, rtol=0.1)
    status, out, _ = tsjax(
        "tune", "--tau", "10d", "--kind", "holdover", "--calibration", "90d", "--exact"
    )
    assert status == 0 and "The best Tv is 30 d" in out
    assert f"{1e9 * np.sum(1 / variances(PAPER, H, 90 * DAY)) ** -0.5:.3f} ns" in out


def test_the_commands_show_nanoseconds_and_store_seconds(tsjax, tmp_path):
    asked = ["--kind", "holdover", "--calibration", "40d", "--tau", "10d"]
    status, out, _ = tsjax(
        "study", "--algorithm", "one-state:20d", "--ensembles", "200", "--out", "s", *asked
    )
    (found,) = json.loads((tmp_path / "s/summary.json").read_text())["algorithms"]
    assert status == 0 and f"{1e9 * found['mean'][0]:.2f} ns" in out
    assert_allclose([found["mean"], found["expected"]], BEST, rtol=0.02)

    phase = oracles.simulate(0, PAPER, 2000, DT)
    np.savetxt("a.csv", phase, delimiter=",", header="A,B,C")
    status, out, _ = tsjax(
        "stability", "a.csv", "--dt", "4h", "--kind", "oadev", "--out", "a.png", *asked
    )
    assert (
        status == 0 and f"{1e9 * np.mean(errors(phase[:, 0], 60, 240) ** 2) ** 0.5:.3f} ns" in out
    )
    status, _, message = tsjax("stability", "a.csv", "--dt", "4h", "--kind", "holdover")
    assert status == 2 and "--calibration" in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "holdover"}, "needs a `calibration`"),
        ({"calibration": C}, "belongs to"),
        ({"kind": "holdover", "calibration": 40}, "shorter than the sampling interval"),
        ({"kind": "holdover", "calibration": 60 * DAY}, "too long for the record"),
    ],
)
def test_a_wrong_calibration_is_refused(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.monte_carlo(KEY, ALGORITHM, PAPER, ensembles=2, epochs=400, dt=DT, taus=H, **options)
