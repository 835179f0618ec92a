import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tsjax._base.whitening import whitening


@pytest.mark.parametrize("size", [1, 5, 30], ids=["one", "by elimination", "by LAPACK"])
def test_the_factor_and_its_derivative_equal_numpys(size):
    def expected(covariance):
        return np.linalg.inv(np.linalg.cholesky(covariance))

    draws = np.random.default_rng(size).standard_normal((2, size, 3 * size))
    covariance, change = draws @ draws.mT
    found, slope = jax.jit(lambda *x: jax.jvp(whitening, x[:1], x[1:]))(covariance, change)
    assert_allclose(found, expected(covariance), atol=1e-12)
    above, below = expected(covariance + 1e-6 * change), expected(covariance - 1e-6 * change)
    assert_allclose(slope, (above - below) / 2e-6, atol=1e-8)
    assert np.isnan(jax.jit(whitening)(-covariance)).any()
