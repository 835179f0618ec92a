"""Losses as one would write them with `lax.scan` and without tsjax. Time is in steps.

They have the guard of `loops.py`, which knows only outliers, and keep every epoch for the gradient.
"""

import jax
import jax.numpy as jnp


def screen(errors, variances):
    """Where two clocks disagree by five deviations, drop the one that is further from the third."""
    apart = (jnp.roll(errors, 1) - jnp.roll(errors, 2)) ** 2
    apart = jax.lax.stop_gradient(apart / (jnp.roll(variances, 1) + jnp.roll(variances, 2)))
    worst = jnp.arange(3) == jnp.argmin(apart)
    return ~jnp.isnan(errors) & ~(worst & jnp.any(apart > 25))


def one_state(readings, q1, q2, tv, network=None):
    """The basic equation. A `network` corrects each variance from that clock's recent errors."""

    def step(state, row):
        offsets, rates, variances, recent, last = state
        offsets, variances = offsets + rates, 2 * variances + q1
        good = screen(row - offsets, variances)
        errors, q = jnp.where(good, row - offsets, 0), q1 * tv + q2 * tv**3 / 3
        if network is not None:
            q *= jnp.exp(jax.vmap(network)(jnp.log(recent)))
        weights = good / q
        phase = jnp.where(good.any(), weights @ errors / (weights.sum() + ~good.any()), last)
        errors = jnp.where(good, errors - phase, 0)
        if network is not None:
            recent += 0.05 * good * (errors**2 / (q1 + q2 / 3) - recent)
        variances = jnp.where(good, q1 / 4, variances)
        return (offsets + errors, rates + errors / 8, variances, recent, phase), phase

    return jax.lax.scan(step, (jnp.zeros(3), jnp.zeros(3), q1, jnp.ones(3), 0.0), readings)[1]


def kred(readings, q1, q2):
    """Phases and rates, updated by one difference at a time, and Greenhall's reduction."""
    phi = jnp.kron(jnp.array([[1.0, 1], [0, 1]]), jnp.eye(3))
    noise = jnp.block([[jnp.diag(q1 + q2 / 3), jnp.diag(q2 / 2)], [jnp.diag(q2 / 2), jnp.diag(q2)]])

    def step(state, row):
        x, p, last = state
        x, p = phi @ x, phi @ p @ phi.T + noise
        good = screen(row - x[:3], jnp.diag(p)[:3])
        row, first = jnp.append(jnp.where(good, row, 0), jnp.zeros(3)), jnp.eye(6)[good.argmax()]
        for i in (1, 2):
            h, used = jnp.eye(6)[i] - first, good[i] & (i > good.argmax())
            gain = used * (p @ h) / jnp.where(used, h @ p @ h, 1)
            x, p = x + gain * (h @ (row - x)), p - jnp.outer(gain, p @ h)
        phase = jnp.where(good.any(), first @ (row - x), last)
        reduction = jnp.eye(6) - jnp.outer(jnp.arange(6) < 3, first)
        return (x, reduction @ p @ reduction.T, phase), phase

    return jax.lax.scan(step, (jnp.zeros(6), jnp.zeros((6, 6)), 0.0), readings)[1]


def allan_loss(scale, batch, m):
    phase = jax.vmap(scale)(batch)
    bends = phase[:, 2 * m :] - 2 * phase[:, m:-m] + phase[:, : -2 * m]
    return jnp.log(jnp.mean(bends**2) / (2 * m**2))
