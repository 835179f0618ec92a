"""Whittle's likelihood, against a dense Gaussian one and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, KEY, LAB

pytestmark = [pytest.mark.usefixtures("numpy_promotion")]
THREE = ts.Clocks([5e-25, 1e-24, 2e-24], [3e-34, 6e-34, 3e-34])


def model(logs):
    return ts.Clocks(THREE.wfm * jnp.exp(logs[:3]), THREE.rwfm * jnp.exp(logs[3]))


def dense_cost(logs, readings):
    """Of the readings that are there, with a diffuse reference and a diffuse parabola for each."""
    epochs, k = len(readings), np.arange(len(readings), dtype=float)
    low, high = np.minimum.outer(k, k), np.maximum.outer(k, k)
    clocks, read = model(logs), np.isfinite(readings.T.ravel())
    covariance = scipy.linalg.block_diag(
        *(
            1e20 * (q1 * DT * low + q2 * DT**3 * low**2 * (3 * high - low) / 6)
            for q1, q2 in zip(clocks.wfm.tolist(), clocks.rwfm.tolist(), strict=True)
        )
    )
    contrasts = dense_cost.contrasts.setdefault(read.tobytes(), None)
    if contrasts is None:
        unseen = np.c_[
            np.tile(np.eye(epochs), (3, 1)), np.kron(np.eye(3), np.vander(k / epochs, 3))
        ]
        contrasts = dense_cost.contrasts[read.tobytes()] = scipy.linalg.null_space(unseen[read].T)
    root = np.linalg.cholesky(contrasts.T @ covariance[np.ix_(read, read)] @ contrasts)
    white = scipy.linalg.solve_triangular(
        root, 1e10 * readings.T.ravel()[read] @ contrasts, lower=True
    )
    return white @ white / 2 + np.log(np.diag(root)).sum()


dense_cost.contrasts = {}


@jax.jit
def cost(logs, readings):
    return -ts.log_likelihood(model(logs), readings, DT)


def maximum(function, *arguments, **options):
    return scipy.optimize.minimize(function, np.zeros(4), arguments, "L-BFGS-B", **options).x


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_the_maximum_lies_where_the_dense_one_does(gaps):
    readings = oracles.simulate(0, THREE, 250, DT)
    readings[np.random.default_rng(0).random(readings.shape) < gaps] = np.nan
    ours = maximum(jax.jit(jax.value_and_grad(cost)), readings, jac=True)
    errors = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(cost))(ours, readings))))
    dense = maximum(dense_cost, readings, options={"eps": 1e-4, "ftol": 1e-6})
    assert np.all(np.abs(ours - dense) < errors)


def test_the_reference_rates_drifts_and_units_drop_out():
    readings, time = oracles.simulate(1, THREE, 250, DT), DT * np.arange(250)[:, None]
    readings[40:60, 0] = readings[100] = readings[:30, 2] = np.nan
    logs, direction = np.array([0.3, -0.2, 0.1, 0.5]), np.array([1, -2, 3, 1]) * 1e-5
    plain = cost(logs, readings)
    noisy = 1e-7 * np.random.default_rng(1).normal(size=(250, 1))
    assert_allclose(cost(logs, readings + noisy + time * [1e-12, 0, -2e-12]), plain, atol=1e-4)
    drifting = readings + time**2 * [0, 3e-21, -2e-21]
    assert_allclose(
        cost(logs, drifting) - cost(0 * logs, drifting), plain - cost(0 * logs, readings), atol=0.5
    )
    scaled = [cost(x + np.log(1e18), 1e9 * readings) for x in (logs, 0 * logs)]
    assert_allclose(scaled[0] - scaled[1], plain - cost(0 * logs, readings), atol=1e-6)
    difference = (cost(logs + direction, readings) - cost(logs - direction, readings)) / 2
    assert_allclose(jax.grad(cost)(logs, readings) @ direction, difference, rtol=1e-4)


def test_a_batch_finds_flicker_and_a_periodic_term_through_gaps():
    truth = LAB.replace(period=20.3 * DT, amplitudes=[[2e-10]] + [[0.0]] * 6)
    batch = np.array(
        jax.vmap(lambda key: ts.simulate(key, truth, 1000, DT))(jax.random.split(KEY, 60))
    )
    batch[np.random.default_rng(0).random(batch.shape) < 0.05] = np.nan
    batch[:, 400:500, 1] = np.nan

    @jax.jit
    @jax.value_and_grad
    def total(logs):
        terms = ("wfm", "ffm", "rwfm", "amplitudes")
        clocks = truth.replace(
            **{t: getattr(truth, t) * jnp.exp(logs[i]) for i, t in enumerate(terms)}
        )
        return -jax.vmap(lambda readings: ts.log_likelihood(clocks, readings, DT))(batch).mean()

    assert np.all(np.abs(maximum(total, jac=True, tol=1e-12)) < [0.03, 0.12, 0.3, 0.06])


def test_the_fit_is_sharp_and_its_errors_cover():
    ratios, misses = [], []
    for seed in range(12):
        readings = np.array(ts.simulate(jax.random.key(seed), LAB, 6000, DT))
        readings[np.random.default_rng(seed).random(readings.shape) < 0.02] = np.nan
        found = ts.fit(readings, DT, period=False)
        ratios.append([(getattr(found.clocks, t) / getattr(LAB, t))[:3] for t in ("wfm", "ffm")])
        misses.append((found.clocks.wfm - LAB.wfm) / found.errors["wfm"])
    assert np.all(
        np.quantile(np.abs(np.log(np.maximum(ratios, 1e-9))), 0.75, axis=(0, 2))
        < np.log([1.2, 1.5])
    )
    assert 0.55 < np.mean(np.abs(misses) < 1) < 0.8
