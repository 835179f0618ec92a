import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, PAPER
from tsjax.clocks import NOISE
from tsjax.clocks._random import normal, threefry


def alike(number=400, **terms):
    return ts.Clocks(**{"wfm": 0, "rwfm": 0} | terms, names=[str(i) for i in range(number)])


def test_threefry_is_that_of_jax():
    key, counts = (
        jnp.array([0xDEADBEEF, 7], jnp.uint32),
        jnp.arange(64, dtype=jnp.uint32) * 1_000_003,
    )
    assert_array_equal(
        jnp.concatenate(threefry(key, counts[:32], counts[32:])), threefry_2x32(key, counts)
    )


def test_draws_are_independent_and_normal():
    draws = np.asarray(normal(KEY, 4, 500_000), float)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 4) == pytest.approx(2 * stats.norm.sf(4), rel=0.3)
    assert_allclose(np.cov(np.r_[draws[:, 1:], draws[:, :-1]]), np.eye(8), atol=0.007)


@pytest.mark.parametrize("levels", [(1, 0, 0), (0, 1, 0), (3, 0.5, 0), (1, 6, 0), (0, 0, 1)])
def test_the_covariance_of_the_phase_is_exact(levels):
    q1, q2, q3, t = *levels, 2.0
    phase = np.asarray(ts.simulate(KEY, alike(20_000, wfm=q1, rwfm=q2, rrfm=q3), 6, t))
    for k in range(1, 6):
        for later in range(k, 6):
            state = oracles.transition((later - k) * t, 3) @ oracles.step_covariance(
                q1, q2, q3, k * t
            )
            assert np.mean(phase[k] * phase[later]) == pytest.approx(state[0, 0], rel=0.06)


@pytest.mark.parametrize("term", ["wfm", "rwfm", "wpm", "ffm", "rrfm"])
def test_simulations_have_the_stated_variance(term):
    clocks, taus = (
        alike(**{term: 1e-26}),
        30.0 * np.array([10, 40, 200] if term == "ffm" else [1, 10, 100]),
    )
    readings = ts.simulate(KEY, clocks, 2000, 30.0)
    pairs = [(ts.ohdev, clocks.hadamard_variance), (ts.oadev, clocks.allan_variance)]
    for deviation, variance in pairs[: 1 if term == "rrfm" else 2]:
        found = np.mean(np.asarray(deviation(readings, 30.0, taus).value) ** 2, axis=1)
        assert_allclose(np.sqrt(found), np.sqrt(variance(taus)[:, 0]), rtol=0.03)


def test_phase_frequency_and_drift():
    clocks, time = ts.Clocks(0, 0, phase=1e-4, frequency=1e-12, drift=1e-20), np.arange(50) * DT
    readings = ts.simulate(KEY, clocks, 50, DT)
    assert_allclose(readings[:, 0], 1e-4 + 1e-12 * time + 1e-20 * time**2 / 2, rtol=1e-13)
    assert_allclose(ts.oadev(readings, DT, DAY).value ** 2, clocks.allan_variance([DAY]), rtol=1e-6)


def test_faults_come_as_often_and_as_large_as_stated():
    clocks = alike(20, wfm=1.0)
    clean = ts.simulate(KEY, clocks, 5000, 1.0)
    stepped = np.diff(
        ts.simulate(KEY, clocks, 5000, 1.0, faults=ts.Faults(phase_steps=0.01)) - clean, axis=0
    )
    assert np.mean(np.isclose(np.abs(stepped), 20)) == pytest.approx(0.01, rel=0.1)
    gappy = ts.simulate(KEY, clocks, 5000, 1.0, faults=ts.Faults(dropouts=0.01, gap=5))
    assert np.isnan(gappy).mean() == pytest.approx(1 - 0.99**5, rel=0.1)


def test_the_gradient_of_a_simulation():
    def size(factor):
        return jnp.log(
            jnp.sum(ts.simulate(KEY, jax.tree.map(lambda x: x * factor, PAPER), 50, DT) ** 2)
        )

    assert jax.jit(jax.grad(size))(1.0) == pytest.approx(1.0)


def test_a_data_sheet():
    sheets = {
        "Cs": {DAY: 2.4e-14, 10 * DAY: 7.5e-15, 100 * DAY: 2.9e-15},
        "floor": {1: 1e-12, 1e2: 1e-13, 1e5: 1e-14, 1e6: 1e-14, 1e7: 1e-14},
    }
    clocks = ts.Clocks.from_adev(sheets)
    for i, sheet in enumerate(sheets.values()):
        assert_allclose(
            np.sqrt(clocks.allan_variance(list(sheet)))[:, i], list(sheet.values()), rtol=0.05
        )
    assert clocks.ffm[0] == 0 < clocks.ffm[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Clocks([1, -2], 1), "`wfm`.*-2"),
        (lambda: ts.Clocks(1, np.nan), "`rwfm`.*nan"),
        (lambda: ts.Clocks([1, 2], [1, 2, 3]), "one entry per clock"),
        (lambda: ts.Clocks([[1, 2]], 1), "jax.vmap"),
        (lambda: ts.Clocks(1, 1, names=["a", "a"]), "distinct"),
        (lambda: PAPER.select("H9"), "no clock.*H9"),
        (lambda: ts.simulate(KEY, PAPER, 0, DT), "`epochs`"),
        (lambda: ts.Faults(outliers=5), "chance"),
        (lambda: ts.from_differences([1.0, 2.0]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["wfm", "rwfm", "wpm", "ffm"])
def test_the_autocovariance_of_a_noise_gives_its_allan_variance(name):
    term, bend = NOISE[name], np.array([1, -2, 1])
    for m in (1, 7, 300):
        lag = m * np.abs(np.arange(3.0)[:, None] - np.arange(3))
        variance = bend @ term.autocovariance(lag) @ bend / (2 * m**2)
        assert_allclose(variance, term.allan * m ** (term.power - 2.0))


def test_no_clocks_at_the_edge_of_a_grid():
    none, two = ts.presets.masers(0), ts.presets.caesiums(2).replace(frequency=0)
    both = ts.Clocks.concatenate(none, two)
    assert len(none) == 0 and both.names == two.names and both.frequency is not None
    with pytest.raises(ts.InputError, match="not none"):
        ts.OneState(ts.Clocks.concatenate(none, ts.presets.caesiums(0)))
    with pytest.raises(ts.InputError, match="no clock"):
        ts.simulate(jax.random.key(0), none, 10, 1)
