"""Simulated faults have the rate and the size that were asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import DT, FIVE, KEY
from tsjax.clocks._faults import draw_faults

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("numpy_promotion")]


def test_rare_faults_have_their_rate():
    faults = ts.Faults(phase_steps=2e-7, dropouts=1e-8)

    def counts(key):
        jumps, present = draw_faults(key, faults, jnp.ones(10, jnp.float32), 100_000)
        return jnp.count_nonzero(jumps), jnp.sum(~present)

    steps, gaps = np.sum(jax.lax.map(counts, jax.random.split(KEY, 200)), axis=1)
    # Poisson counts about 40 and 2.
    assert 22 <= steps <= 60 and gaps <= 7


def added(**faults):
    return np.asarray(
        ts.simulate(KEY, FIVE, 4000, DT, faults=ts.Faults(**faults))
        - ts.simulate(KEY, FIVE, 4000, DT)
    )


def test_drift_steps():
    drift = np.diff(added(drift_steps=1e-3, drift_size=2e-21), 2, axis=0) / DT**2 / 2e-21
    # The step at which it changes has the mean of the two drifts.
    assert_allclose(2 * drift, np.rint(2 * drift), atol=1e-3)
    assert 10 <= np.abs(np.diff(drift, axis=0)).sum() <= 35


def test_noise_changes():
    more = np.diff(added(noise_changes=2e-3, noise_factor=3), axis=0)
    assert (np.abs(more[:3]) < 1e-18).all()
    assert_allclose(more[-1000:].var(axis=0), 8 * FIVE.phase_variance(DT), rtol=0.15)


def test_a_drift_is_drawn_from_its_error():
    clocks = ts.Clocks(np.full(2000, 1e-40), 0, drift=1e-21, drift_error=3e-21)
    drift = np.diff(ts.simulate(KEY, clocks, 3, DT), 2, axis=0) / DT**2
    assert_allclose([drift.mean(), drift.std()], [1e-21, 3e-21], atol=2e-22)
