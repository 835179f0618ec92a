"""Flicker, periodic terms and drift are found where they are, and only there."""

import jax
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DT, LAB, PAPER


def fits(truth, seeds, epochs=6000, dt=DT, **options):
    records = (ts.simulate(jax.random.key(seed), truth, epochs, dt) for seed in range(seeds))
    return [ts.fit(record, dt, names=truth.names, **options).clocks for record in records]


def test_the_laboratory():
    found = fits(LAB, 15)
    floors = np.median([clocks.ffm for clocks in found], axis=0)
    assert np.abs(np.log(floors / LAB.ffm)).max() < np.log(1.4)
    assert max(np.abs(clocks.drift - LAB.drift).max() for clocks in found) < 7e-22


def test_nothing_is_invented_on_the_papers_clocks():
    assert sum(c.ffm is None and c.period is None for c in fits(PAPER, 20)) >= 19


def test_the_terms_can_be_left_out_and_the_zero_of_drift_named():
    (found,) = fits(LAB, 1, flicker=False, period=False, drift_free=["H1"])
    assert found.ffm is None and found.period is None
    assert_allclose(found.drift, LAB.drift - LAB.drift[0], atol=1e-21)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_high_frequencies_that_the_model_misses_do_not_outvote_the_low_ones(seed):
    truth, dt = ts.Clocks([2e-24] * 8, 2e-34), 900.0
    readings = np.asarray(ts.simulate(jax.random.key(seed), truth, 2112, dt))
    # An instrument that averages three readings empties a band of high frequencies. The plain
    # likelihood then finds 4% of the white noise, and 2,700 times the random walk.
    smoothed = (readings[2:] + readings[1:-1] + readings[:-2]) / 3
    found = ts.fit_clocks(smoothed, dt, flicker=False, period=False)
    assert 0.4 < np.median(found.wfm / truth.wfm) < 1
    assert 0.5 < np.median(found.rwfm / truth.rwfm) < 10


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(10))
def test_a_bump_that_the_model_lacks_does_not_pass_for_random_walk(seed):
    truth, dt, taus = ts.Clocks([2e-24] * 8, 2e-34), 900.0, 900.0 * np.array([1, 4, 16, 64, 192])
    white = np.random.default_rng(seed).normal(size=(2112, 8))
    # Phase that rings at six hours, as the temperature of a satellite makes it.
    ringing = scipy.signal.lfilter([3e-11], [1, -1.8 * np.cos(2 * np.pi / 24), 0.81], white, axis=0)
    readings = np.asarray(ts.simulate(jax.random.key(seed), truth, 2112, dt)) + ringing
    fitted = ts.fit_clocks(readings, dt).replace(drift=None, drift_error=None).allan_variance(taus)
    ratio = np.mean(fitted, axis=1) / np.mean(ts.oadev(readings, dt, taus).value ** 2, axis=1)
    # No term has that shape, so the fit is off by up to 2.7; the plain likelihood by 50 to 90.
    assert ratio.min() > 0.55 and ratio.max() < 3


def test_simulated_orbits():
    # What all clocks share cannot be seen, so the sizes are defined only if most have none.
    gnss = ts.presets.gnss()
    truth = gnss.replace(amplitudes=np.asarray(gnss.amplitudes) * (np.arange(12) < 2)[:, None])
    (found,) = fits(truth, 1, 2112, 900.0)
    assert_allclose(found.period[:2], 43082, rtol=0.003)
    assert_allclose(found.amplitudes[:, :2], truth.amplitudes, atol=2.5e-11)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_gps_orbit(data):
    record = ts.read(*data.glob("gps-22-days/*"))
    found = ts.fit_clocks(record.readings, record.dt)
    shown = np.asarray(found.amplitudes).any(axis=1)
    assert shown.sum() > 20
    assert_allclose(np.asarray(found.period)[shown], 43082, rtol=0.01)


def test_a_vague_zero_keeps_the_differences_of_the_masers():
    found = fits(LAB, 12, 2160, 3600.0, drift_free=["Cs*"])
    missed = [np.diff((clocks.drift - LAB.drift)[:3]) for clocks in found]
    # No estimate can be surer than the random walk of two masers allows.
    least_error = np.sqrt(2 * LAB.rwfm[0] / (2160 * 3600))
    assert np.sqrt(np.mean(np.square(missed))) < 1.5 * least_error


def test_a_drift_is_as_sure_as_a_line_through_white_rates():
    truth, epochs = ts.Clocks([1e-22] * 40, 0, drift=1e-19 * np.arange(40)), 1000
    (found,) = fits(truth, 1, epochs, period=False, drift_free=["C1"])
    least_error = np.sqrt(12 * 1e-22 / (epochs * DT) ** 3)
    assert np.std(found.drift - truth.drift) < 1.3 * least_error


def test_measurement_noise_that_all_clocks_have_is_kept_on_little_evidence():
    # Each clock alone shows it by about two standard errors.
    truth = ts.Clocks([1e-24] * 16, 1e-36, wpm=0.12 * 1e-24 * DT)
    (found,) = fits(truth, 1, 1000, period=False)
    assert np.count_nonzero(found.wpm) >= 10
    assert 0.7 < np.median(found.wpm / truth.wpm) < 1.4
