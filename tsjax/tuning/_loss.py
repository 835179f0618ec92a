"""What a training loop needs: the differentiable loss, and parameters of order one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import by_gaps, has_gaps, resolves, rms
from tsjax._base.checks import Numbers, floats, is_traced, non_negative, resolved, static_duration
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import (
    NOISE,
    Clocks,
    step_variance,
)
from tsjax.engine import AbstractAlgorithm, Row, changes_of, check_algorithm, checked_readings
from tsjax.stability import choose_factors
from tsjax.study import Trial, trial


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

    Returns:
        A scalar.

    Raises:
        InputError: the readings do not suit the algorithm, or are too short for `tau`.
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
    if given.shape != (taus,) or (not is_traced(given) and not np.asarray(given).any()):
        raise InputError(
            f"`weights` needs one entry for each of {taus} τ, not all zero: {weights}."
        )
    return given / given.sum()


def as_runs(setup: Trial, batch: Float[Array, "runs epochs clocks"], complete: bool) -> Row:
    if complete:
        changes = jnp.diff(batch, axis=1, prepend=batch[:, :1])
    else:
        changes = jax.vmap(changes_of, (0, None))(batch, jnp.zeros_like(batch[0, 0]))[0]
    return Row(changes / setup.unit.astype(batch.dtype), None if complete else ~jnp.isnan(batch))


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
        noise = jnp.sqrt(step_variance(clocks, setup.dt))
        enough = resolves(rms(batch.swapaxes(0, 1)), noise).all()
    return log_variance(setup, variances, weights), enough


def log_parameters(
    model: Any, where: Callable[[Any], Any] | None = None
) -> tuple[Any, Callable[[Any], Any]]:
    """Parameters for any optimiser, and the function that turns them into the model again.

    Each is the logarithm of a factor on a positive leaf, and starts at zero. A step of an
    optimiser on a level itself would be some 1e23 times too large, and make it negative.

    Args:
        model: an algorithm, `Clocks`, or any pytree that holds them.
        where: picks the leaves, as in `eqx.tree_at`. By default the noise levels of all `Clocks`.

    Returns:
        The parameters, all zero, and the function.

    Raises:
        InputError: `where` picks no array, or a negative one.

    Examples:
        >>> logs, rebuild = log_parameters(Clocks(wfm=[1e-24, 1e-22], rwfm=0), lambda c: c.wfm)
        >>> (rebuild(logs + jnp.log(2)).wfm * 1e24).round()
        Array([  2., 200.], dtype=float64)
    """
    pick = where or _levels
    start = pick(model)
    leaves = jax.tree.leaves(start)
    if not leaves:
        raise InputError("There is nothing to train: `where` must pick arrays of the model.")
    for leaf in leaves:
        non_negative("each trained leaf", leaf)

    def rebuild(logs: Any) -> Any:
        values = jax.tree.map(lambda first, log: first * jnp.exp(log), start, logs)
        return eqx.tree_at(pick, model, values)

    return jax.tree.map(
        lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf, float)), start
    ), rebuild


def _levels(model: Any) -> list[Any]:
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Clocks))
    levels = (getattr(part, term) for part in parts if isinstance(part, Clocks) for term in NOISE)
    return [level for level in levels if level is not None]
