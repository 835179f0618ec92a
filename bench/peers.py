"""What people use today, each written as tightly as its library allows."""

import allantools
import jax
import jax.numpy as jnp
import numpy as np
import simdkalman
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params


def numpy_study(q1, q2, weights, ensembles, epochs, dt, taus):
    """Simulate exactly, apply the closed-form weights, and measure with allantools."""
    rng, deviations = np.random.default_rng(0), []
    walk = weights * np.sqrt(q2 * dt**3)
    white = weights * np.sqrt(q1 * dt + q2 * dt**3 / 12)
    for _ in range(ensembles):
        first, second = rng.standard_normal((2, len(q1), epochs))
        kicks = walk @ first
        phase = np.cumsum(np.cumsum(kicks) - kicks / 2 + white @ second)
        deviations.append(allantools.oadev(phase, rate=1 / dt, taus=taus)[1])
    return np.sqrt(np.mean(np.square(deviations), axis=0))


def allantools_oadev(series, taus):
    return np.array([allantools.oadev(phase, taus=taus)[1] for phase in series])


def _differences(size):
    return np.c_[np.ones(size - 1), -np.eye(size - 1)]


def dynamax_offsets(q, r, readings):
    """Equations 13 to 17 for one ensemble. dynamax adds jitter, so give it variances near one."""
    size = len(q)
    h = jnp.asarray(_differences(size))
    params = make_lgssm_params(
        initial_mean=jnp.zeros(size),
        initial_cov=jnp.diag(q),
        dynamics_weights=jnp.eye(size),
        dynamics_cov=jnp.diag(q),
        emissions_weights=h,
        emissions_cov=h @ jnp.diag(r) @ h.T,
    )
    return lgssm_filter(params, readings @ h.T).filtered_means


dynamax_own_clocks = jax.jit(jax.vmap(lambda q, readings: dynamax_offsets(q, 0 * q, readings)))
dynamax_shared_clocks = jax.jit(jax.vmap(dynamax_offsets, (None, None, 0)))


def simdkalman_offsets(q, readings):
    size = q.shape[1]
    h, noise = _differences(size), q[:, :, None] * np.eye(size)
    kalman = simdkalman.KalmanFilter(np.eye(size), noise, h, np.zeros((size - 1, size - 1)))
    result = kalman.compute(
        readings @ h.T,
        0,
        initial_value=np.zeros(size),
        initial_covariance=noise,
        smoothed=False,
        filtered=True,
        covariances=False,
        observations=False,
    )
    return result.filtered.states.mean
