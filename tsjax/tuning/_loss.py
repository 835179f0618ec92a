"""The differentiable loss."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._arrays import by_gaps, has_gaps, resolves, rms
from tsjax._checks import Numbers, floats, is_traced, non_negative, resolved, static_duration
from tsjax._compiling import compiled, promoting
from tsjax.clocks import or_zero
from tsjax.engine import AbstractAlgorithm, changes_of, check_algorithm, checked_readings
from tsjax.stability import choose_factors
from tsjax.study import Runs, Trial, trial


@promoting
def allan_loss(
    algorithm: AbstractAlgorithm,
    readings: Numbers,
    dt: Numbers,
    tau: Numbers,
    *,
    weights: Numbers | None = None,
    kind: str = "oadev",
) -> Float[Array, ""]:
    """The logarithm of the Allan variance of the scale against the reference of the readings.

    Args:
        algorithm: what forms the scale. Differentiate with respect to it, or anything in it.
        readings: `(epochs, clocks)`, or a batch of such records, whose variances are averaged.
        dt: the sampling interval, in seconds.
        tau: one averaging time or several, whose logarithms are averaged.
        weights: of the averaging times in that mean.
        kind: the variance. `"ohdev"`, Hadamard's, is blind to drift.
    """
    check_algorithm(algorithm)
    batch = floats("readings", readings)
    batch = batch if batch.ndim == 3 else batch[None]
    checked_readings(batch, algorithm.clocks, batched=True)
    setup = prepare(algorithm, dt, tau, kind, batch.shape[1], batch.dtype)
    loss, enough = _loss(setup, batch, shares(weights, len(setup.factors)), has_gaps(batch))
    return resolved("the readings", loss, enough)


def prepare(
    algorithm: AbstractAlgorithm, dt: Numbers, tau: Numbers, kind: str, epochs: int, dtype: Any
) -> Trial:
    dt = static_duration("dt", dt)
    if not is_traced(tau):
        return trial(algorithm, dt, choose_factors(kind, epochs, dt, tau), kind, dtype)
    choose_factors(kind, epochs, dt, None)
    steps = jnp.rint(jnp.atleast_1d(floats("tau", tau)) / dt).astype(int)
    return trial(algorithm, dt, jnp.maximum(steps, 0), kind, dtype)


def shares(weights: Numbers | None, taus: int) -> Float[Array, " taus"]:
    given = jnp.ones(taus) if weights is None else jnp.atleast_1d(non_negative("weights", weights))
    if given.shape != (taus,) or (not is_traced(given) and not given.any()):
        raise ValueError(
            f"`weights` needs one entry for each of {taus} τ, not all zero: {weights}."
        )
    return given / given.sum()


def as_runs(setup: Trial, batch: Float[Array, "runs epochs clocks"], complete: bool) -> Runs:
    if complete:
        changes = jnp.diff(batch, axis=1, prepend=batch[:, :1])
    else:
        changes = jax.vmap(changes_of, (0, None))(batch, jnp.zeros_like(batch[0, 0]))[0]
    return Runs(changes / setup.unit.astype(batch.dtype), None if complete else ~jnp.isnan(batch))


def log_variance(
    setup: Trial, variances: Float[Array, "runs taus"], weights: Float[Array, " taus"]
) -> Float[Array, ""]:
    return weights @ (jnp.log(variances.mean(axis=0)) + 2 * jnp.log(setup.per_second()))


@compiled
def _loss(
    setup: Trial, batch: Array, weights: Float[Array, " taus"], gaps: bool | None
) -> tuple[Float[Array, ""], Array]:
    variances = by_gaps(
        gaps,
        lambda batch: setup.measure(as_runs(setup, batch, True)),
        lambda batch: setup.measure(as_runs(setup, batch, False)),
        batch,
    )
    enough = jnp.array(True)
    if batch.dtype == jnp.float32:
        clocks = setup.algorithm.clocks
        noise = jnp.sqrt(clocks.phase_variance(setup.dt) + or_zero(clocks.wpm))
        enough = resolves(rms(batch.swapaxes(0, 1)), noise).all()
    return log_variance(setup, variances, weights), enough
