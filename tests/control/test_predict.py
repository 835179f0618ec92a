import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, LAB, MIX, PAPER

pytestmark = pytest.mark.optimised
HORIZONS = DAY * np.array([1, 3, 10, 30])


def real_over_stated(truth, runs=600, epochs=900, dt=DT, horizons=HORIZONS):
    ahead = np.rint(horizons / dt).astype(int)

    def run(key):
        readings = (
            ts.simulate(key, truth, epochs + int(ahead[-1]), dt)
            + 1e-11 * dt * np.arange(epochs + ahead[-1])[:, None]
        )
        found = ts.predict(readings[:epochs].at[100:140].set(np.nan), dt, horizons, truth)
        return (readings[epochs - 1 + ahead] - found.phase) / found.error

    return np.sqrt(np.mean(np.square(jax.jit(jax.vmap(run))(jax.random.split(KEY, runs))), axis=0))


@pytest.mark.parametrize("truth", [LAB.select("H1", "H2", "Cs1"), MIX], ids=["laboratory", "mix"])
def test_the_stated_error_is_the_real_one(truth):
    assert_allclose(real_over_stated(truth), 1, atol=0.1)


def test_periodic_terms_and_measurement_noise():
    truth = ts.Clocks(7e-25, 1e-33, wpm=1e-21, period=43082, amplitudes=[[5e-10, 2e-10]])
    ratio = real_over_stated(truth, 400, 400, 900.0, 900.0 * np.array([1, 12, 48, 96]))
    assert np.all((ratio > 0.75) & (ratio < 1.1))


def test_the_closed_form():
    q1, q2, tau = np.asarray(PAPER.wfm), np.asarray(PAPER.rwfm), HORIZONS[:, None]
    found = ts.predict(np.zeros((8000, 3)), DT, HORIZONS, PAPER)
    assert_allclose(
        found.error**2, q1 * tau + np.sqrt(q1 * q2) * tau**2 + q2 * tau**3 / 3, rtol=0.002
    )


def test_a_line_through_white_phase_noise_is_least_squares():
    rng, time = np.random.default_rng(0), np.arange(50.0)
    phase = 1e-3 + 1e-7 * time + 1e-9 * rng.standard_normal(50)
    found = ts.predict(phase, 1, 20.5, ts.Clocks(0, 0, wpm=1e-18))
    assert_allclose(found.phase, np.polyval(np.polyfit(time, phase, 1), 69.5), rtol=0, atol=1e-16)


def test_the_guard_and_breaks():
    clock, k = PAPER.select("H1"), np.arange(600)
    phase = oracles.simulate(0, clock, 600, DT)[:, 0]
    sound = ts.predict(phase, DT, DAY, clock)
    for fault, then in ((k == 599, 0), (k >= 595, 1), (np.maximum(k - 500, 0), 105)):
        found = ts.predict(phase + 1e-7 * fault, DT, DAY, clock, guard=ts.Guard())
        assert abs(found.phase - 1e-7 * then - sound.phase) < 2 * sound.error
    found = ts.predict(phase + 1e-7 * (k >= 599), DT, DAY, clock, breaks=k == 599)
    assert abs(found.phase - 1e-7 - sound.phase) < sound.error


def test_gradients():
    phase = oracles.simulate(0, PAPER, 100, DT)
    phase[[0, 50, 99], [0, 1, 2]] = np.nan

    @jax.jit
    @jax.value_and_grad
    def loss(log):
        found = ts.predict(phase, DT, DAY, MIX.replace(ffm=1e-29 * jnp.exp(log)))
        return jnp.sum(found.phase + found.error) * 1e9

    assert_allclose(loss(0.0)[1], (loss(1e-4)[0] - loss(-1e-4)[0]) / 2e-4, rtol=1e-5)


def test_one_series_is_fitted_with_all_its_terms():
    truth = ts.Clocks(1e-26, 1.5e-36, ffm=1e-30, wpm=1e-21, drift=3e-21)
    found = ts.fit_series(ts.simulate(KEY, truth, 6000, DT)[:, 0], DT)
    taus = DT * 4.0 ** np.arange(5)
    assert_allclose(found.allan_variance(taus), truth.allan_variance(taus), rtol=0.3)
    assert_allclose(
        [found.wpm[0] / 1e-21, found.ffm[0] / 1e-30, found.drift[0] / 3e-21], 1, atol=0.3
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gps_clocks(data):
    record, ahead = ts.read(*data.glob("gps-22-days/*")), np.array([12, 24, 48, 96])
    clocks, errors, stated = ts.fit_clocks(record.readings[:1344], record.dt), [], []
    for end in 96 * np.arange(14, 22):
        found = ts.predict(record.readings[:end], record.dt, ahead * record.dt, clocks)
        missed = record.readings[end - 1 + ahead] - np.asarray(found.phase)
        errors.append(missed - np.nanmedian(missed, axis=1, keepdims=True))
        stated.append(found.error)
    real, ratio = (
        np.nanmedian(np.sqrt(np.nanmean(np.square(x), axis=0)), axis=1)
        for x in (errors, np.divide(errors, stated))
    )
    assert np.all(real < [0.40e-9, 0.55e-9, 0.80e-9, 1.15e-9]) and np.all(
        (ratio > 0.7) & (ratio < 1.4)
    )


def test_refusals():
    with pytest.raises(ValueError, match="`horizons` must be finite and positive"):
        ts.predict(np.zeros(9), DT, [DAY, 0], PAPER.select("H1"))
    with pytest.raises(ValueError, match="3 clocks, for 1 series"):
        ts.predict(np.zeros(9), DT, DAY, PAPER)
    assert np.isnan(
        jax.jit(lambda h: ts.predict(np.zeros(9), DT, h, PAPER.select("H1")).phase)(-1.0)
    )
