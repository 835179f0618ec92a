"""The expected deviation of a linear scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import ALGORITHMS, DAY, DT, KEY, MIX, NINE_TAUS, PAPER

pytestmark = pytest.mark.optimised
ROWS = {
    "kred": [1.003, 1.017, 1.055, 1.229, 1.201, 1.131, 1.141, 1.161, 1.083],
    "two-stage": [1.432, 1.449, 1.496, 1.665, 1.570, 1.368, 1.278, 1.218, 1.094],
    "one-state": [1.034, 1.032, 1.027, 1.000, 1.019, 1.186, 1.612, 2.415, 3.446],
}
RICH = MIX.replace(wpm=[1e-20, 0, 1e-19], period=43082, amplitudes=[[3e-10, 1e-10]])


@pytest.mark.parametrize("name", ROWS)
def test_the_papers_clocks(name):
    found = ts.expected_deviation(ALGORITHMS[name](PAPER), PAPER, NINE_TAUS, dt=DT)
    assert_allclose(found / ts.envelope(PAPER, NINE_TAUS), ROWS[name], rtol=0.005)


def test_it_agrees_with_simulation_under_every_term():
    algorithm, taus = ALGORITHMS["kred"](RICH), NINE_TAUS[:6]
    study = ts.monte_carlo(KEY, algorithm, RICH, ensembles=200, epochs=8000, dt=DT, taus=taus)
    assert_allclose(ts.expected_deviation(algorithm, RICH, taus, dt=DT), study.mean, rtol=0.02)


def test_its_gradient():
    @jax.jit
    @jax.value_and_grad
    def loss(log_wfm):
        believed = ts.Minimax(MIX.replace(wfm=jnp.exp(log_wfm)))
        return jnp.log(ts.expected_deviation(believed, MIX, 5 * DAY, dt=DT, epochs=4096))

    start, nudge = np.log(np.asarray(MIX.wfm) * [3, 1, 0.5]), np.array([1, -0.5, 2]) * 1e-3
    difference = (loss(start + nudge)[0] - loss(start - nudge)[0]) / 2
    assert_allclose(loss(start)[1] @ nudge, difference, rtol=1e-3)


def test_a_scale_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="monte_carlo"):
        ts.expected_deviation(ts.AT1(PAPER), PAPER, DAY, dt=DT)


@pytest.mark.parametrize("tau", [5 * DAY, 100 * DAY])
def test_exact_tuning_finds_tau(tau):
    tuned = ts.tune_tv(KEY, ts.OneState(PAPER), PAPER, tau, dt=DT, exact=True)
    assert tuned.converged and float(tuned.tv) == pytest.approx(tau, rel=0.01)
