"""Flicker, periodic terms and drift are found where they are, and only there."""

import jax
import numpy as np
import pytest
import scipy.signal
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
def test_a_bump_that_the_model_lacks_does_not_pass_for_random_walk():
    truth, dt, tau = ts.Clocks([2e-24] * 8, 2e-34), 900.0, 2 * ts.DAY
    white = np.random.default_rng(0).normal(size=(2112, 8))
    # Phase that rings at six hours, as the temperature of a satellite makes it.
    ringing = scipy.signal.lfilter([3e-11], [1, -1.8 * np.cos(2 * np.pi / 24), 0.81], white, axis=0)
    readings = np.asarray(ts.simulate(jax.random.key(0), truth, 2112, dt)) + ringing
    found = ts.fit_clocks(readings, dt, flicker=False, period=False)
    fitted = found.replace(drift=None, drift_error=None).allan_variance(tau)
    measured = ts.oadev(readings, dt, tau).value ** 2
    assert 0.7 < np.mean(fitted) / np.mean(measured) < 1.4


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
    (found,) = fits(LAB, 1, 2160, 3600.0, drift_free=["Cs*"])
    # No estimate can be surer than the random walk of two masers allows.
    least_error = np.sqrt(2 * LAB.rwfm[0] / (2160 * 3600))
    assert_allclose(np.diff(found.drift[:3]), np.diff(LAB.drift[:3]), atol=3 * least_error)
