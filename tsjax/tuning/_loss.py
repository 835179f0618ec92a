"""What a training loop needs: the differentiable loss, and parameters of order one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import by_gaps, cast, check_gaps, unless_gaps
from tsjax._base.checks import (
    Numbers,
    check_digits,
    floats,
    is_traced,
    non_negative,
    numpy_for,
    positive,
    static_duration,
)
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.words import recite
from tsjax.clocks import (
    NOISE,
    Clocks,
    is_standard,
    or_zero,
)
from tsjax.engine import (
    AbstractAlgorithm,
    Row,
    State,
    check_algorithm,
    check_inputs,
    check_readings,
    initial_carry,
    states_in,
    take_changes,
)
from tsjax.stability import calibration_steps, choose_factors, member_reference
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
    calibration: Numbers | None = None,
    inputs: Any = None,
    state: State | None = None,
    gaps: bool | None = None,
    dtype: Any = None,
) -> Float[Array, ""]:
    """The logarithm of the Allan variance of the scale against the reference of the readings.

    That must be ideal time, or a clock outside the ensemble. A member would win all the weight:
    use `leave_one_out_loss` then.

    Args:
        algorithm: what forms the scale. Differentiate with respect to it, or anything in it.
        readings: `(epochs, clocks)`, or a batch of such records, whose variances are averaged.
        dt: the sampling interval, in seconds.
        tau: one averaging time or several, whose logarithms are averaged.
        weights: of the averaging times in that mean.
        kind: the variance. `"ohdev"`, Hadamard's, is blind to drift. `"holdover"` is the mean
            square error of time at the horizon `tau`, in s².
        calibration: for holdover, the seconds that the rate is taken from.
        inputs: for the algorithm's `step`, with the leading axes of `readings`.
        state: of the run that these readings continue, as in a call of the algorithm. A batch
            takes the states that `jax.vmap` of such a call gives, or one for all its records.
        gaps: `False` promises that traced readings are complete, so that less is compiled. A NaN
            then gives NaN.
        dtype: the precision in which the scale is formed; by default that of the readings.
            `jnp.float32` is faster, and takes the increments of float64 readings whole.

    Returns:
        A scalar.

    Raises:
        InputError: the readings do not suit the algorithm, or are too short for `tau`.
    """
    batch, inputs = _as_batch(algorithm, readings, inputs)
    if not is_traced(batch) and (member := find_members(algorithm.clocks, np.asarray(batch)[0])):
        warn(
            f"The reference is, or follows, {recite(member)}, "
            "and this loss would give that all the weight. Use leave_one_out_loss."
        )
    setup = prepare(algorithm, dt, tau, kind, calibration, batch.shape[1], dtype or batch.dtype)
    parts = shares(weights, len(setup.factors))
    known = check_gaps(gaps, batch)
    if state is not None and dtype is not None:
        raise InputError("A `state` goes on in the precision of the readings. Leave out `dtype`.")
    if state is None:
        found = _loss(setup, batch, inputs, parts, known)
    else:
        batched = states_in(state, algorithm, len(batch), setup.dt)
        found = _resume_loss(setup, batch, inputs, parts, state, batched)
    loss = check_digits("the readings", *found)
    return unless_gaps(loss, batch) if known is False else loss


@promoting
def leave_one_out_loss(
    algorithm: AbstractAlgorithm,
    readings: Numbers,
    dt: Numbers,
    tau: Numbers,
    *,
    weights: Numbers | None = None,
    kind: str = "oadev",
    calibration: Numbers | None = None,
    inputs: Any = None,
    judges: Numbers | None = None,
    gaps: bool | None = None,
) -> Float[Array, ""]:
    """The loss for measured readings: each clock in turn judges the scale of the others.

    A judge adds its own variance, which no weight can change. So the loss is least where
    `allan_loss` against ideal time would be, and the reference may be anything.

    Args:
        algorithm, readings, dt, tau, weights, kind, calibration, inputs, gaps: as in `allan_loss`.
        judges: the indices of the clocks that judge; by default all. Each costs one scale, so of
            many clocks draw a few for each batch.

    Returns:
        The mean over the judges of the logarithm of the Allan variance, a scalar.

    Raises:
        InputError: there are under three clocks, or the readings are too short for `tau`.
    """
    batch, inputs = _as_batch(algorithm, readings, inputs)
    if algorithm.clocks.standard is not None:
        raise InputError(
            "A standard can judge no phase, and gives the others a rate that none of them can "
            "judge. Leave it out of the algorithm and the readings."
        )
    if (size := batch.shape[2]) < 3:
        raise InputError("Leaving one out needs three clocks or more: one of two has no weights.")
    chosen = numpy_for(judges).ravel(np.arange(size) if judges is None else judges)
    outside = not is_traced(chosen) and not np.isin(chosen, np.arange(size)).all()
    if outside or not chosen.size or not jnp.issubdtype(chosen.dtype, jnp.integer):
        raise InputError(f"`judges` must be indices of clocks, 0 to {size - 1}, not {judges}.")
    setup = prepare(algorithm, dt, tau, kind, calibration, batch.shape[1], batch.dtype)
    parts, complete = shares(weights, len(setup.factors)), check_gaps(gaps, batch) is False
    loss = check_digits(
        "the readings", *_left_out_loss(setup, batch, inputs, parts, chosen, complete)
    )
    return unless_gaps(loss, batch) if complete else loss


def find_members(clocks: Clocks, readings: np.ndarray) -> list[str]:
    """The clocks that the reference is, or follows. A standard has no weight to win."""
    free = np.flatnonzero(~is_standard(clocks))
    return [clocks.names[free[i]] for i in member_reference(readings[:, free])]


def _as_batch(algorithm: AbstractAlgorithm, readings: Numbers, inputs: Any) -> tuple[Array, Any]:
    check_algorithm(algorithm)
    batch = floats("readings", readings)
    check_readings(batch, algorithm.clocks, batched=batch.ndim == 3)
    inputs = check_inputs(inputs, batch.shape[:-1])
    if batch.ndim == 3:
        return batch, inputs
    with_axis = floats("readings", numpy_for(batch).expand_dims(batch, 0))
    return with_axis, jax.tree.map(lambda x: x[None], inputs)


def prepare(
    algorithm: AbstractAlgorithm,
    dt: Numbers,
    tau: Numbers,
    kind: str,
    calibration: Numbers | None,
    epochs: int,
    dtype: Any,
) -> Trial:
    dt = static_duration("dt", dt)
    before = calibration_steps(kind, calibration, dt)
    steps: tuple[int, ...] | Array = choose_factors(
        kind, epochs, dt, None if is_traced(tau) else tau, 1, before
    )
    if is_traced(tau):
        steps = jnp.maximum(jnp.rint(jnp.atleast_1d(floats("tau", tau)) / dt).astype(int), 0)
    return trial(algorithm, dt, steps, kind, dtype, before)


def longest_tau(tau: Numbers, calibration: Numbers | None) -> float:
    """In seconds. A holdover needs as long a record as an Allan variance at half its span."""
    longest = float(np.max(np.asarray(positive("tau", tau))))
    if calibration is None:
        return longest
    return max(longest, (longest + static_duration("calibration", calibration)) / 2)


def shares(weights: Numbers | None, taus: int) -> Float[Array, " taus"]:
    given = jnp.ones(taus) if weights is None else jnp.atleast_1d(non_negative("weights", weights))
    if given.shape != (taus,) or (not is_traced(given) and not np.asarray(given).any()):
        raise InputError(
            f"`weights` needs one entry for each of {taus} τ, not all zero: {weights}."
        )
    return given / given.sum()


def as_runs(
    setup: Trial, batch: Float[Array, "runs epochs clocks"], complete: bool, inputs: Any = None
) -> Row:
    unit = setup.unit.astype(batch.dtype)
    if complete:
        changes = jnp.diff(batch, axis=1, prepend=batch[:, :1]) / unit
        return Row(changes.astype(setup.dtype), inputs=inputs)
    changes, _ = jax.vmap(take_changes, (0, None, None))(batch, jnp.zeros_like(batch[0, 0]), unit)
    return Row(changes.astype(setup.dtype), ~jnp.isnan(batch), inputs=inputs)


def left_out(
    setup: Trial, batch: Array, judges: Any, inputs: Any = None, complete: bool = False
) -> Row:
    """For each of the `judges`, the runs of the others against it, once its drift is out."""
    time = setup.dt * jnp.arange(batch.shape[1], dtype=batch.dtype)[:, None]
    steady = batch - cast(or_zero(setup.algorithm.clocks.drift), batch.dtype) * time**2 / 2

    def leave_out(judge: Array) -> Row:
        is_judge = jnp.arange(batch.shape[2]) == judge
        reference = jnp.take(steady, judge[None], axis=2, fill_value=jnp.nan)
        others = jnp.where(is_judge, 0 if complete else jnp.nan, batch - reference)
        runs = as_runs(setup, others, complete, inputs)
        return runs._replace(present=jnp.broadcast_to(~is_judge, batch.shape)) if complete else runs

    return jax.vmap(leave_out)(jnp.asarray(judges))


def log_variance(
    setup: Trial, variances: Float[Array, "runs taus"], weights: Float[Array, " taus"]
) -> Float[Array, ""]:
    mean = jnp.where(jnp.isinf(mean := variances.mean(axis=0)), jnp.nan, mean)
    return weights @ (jnp.log(mean) + 2 * jnp.log(setup.per_second()))


@compiled
def _loss(
    setup: Trial, batch: Array, inputs: Any, weights: Float[Array, " taus"], gaps: bool | None
) -> tuple[Float[Array, ""], Array]:
    # Traced readings need the code for complete records and that for gaps. They share what they
    # can, and under a guard they are nearly the same.
    algorithm, first = setup.algorithm, jax.tree.map(lambda x: x[0], inputs)
    gaps = (
        True
        if gaps is None and (algorithm.guard is not None or algorithm.clocks.standard)
        else gaps
    )
    start = initial_carry(algorithm, setup.model, setup.dt, first)

    def advances(complete: bool, batch: Array) -> Array:
        return setup.advances(as_runs(setup, batch, complete, inputs), start=start)

    steps = by_gaps(gaps, partial(advances, True), partial(advances, False), batch)
    variances = setup.variances(steps, None if gaps is False else ~jnp.isnan(batch))
    return log_variance(setup, variances, weights), setup.has_digits(batch)


@compiled
def _resume_loss(
    setup: Trial, batch: Array, inputs: Any, weights: Array, state: State, batched: bool
) -> tuple[Float[Array, ""], Array]:
    def variances(readings: Array, inputs: Any, state: State) -> Array:
        return setup.measure_scale(setup.form(readings, inputs, True, state), readings)

    found = jax.vmap(variances, (0, 0, 0 if batched else None))(batch, inputs, state)
    return log_variance(setup, found, weights), setup.has_digits(batch)


@compiled
def _left_out_loss(
    setup: Trial,
    batch: Array,
    inputs: Any,
    weights: Float[Array, " taus"],
    judges: Any,
    complete: bool,
) -> tuple[Float[Array, ""], Array]:
    runs = left_out(setup, batch, judges, inputs, complete)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs)
    variances = setup.measure(flat).reshape(*runs.change.shape[:2], -1)
    losses = jax.vmap(lambda of_judge: log_variance(setup, of_judge, weights))(variances)
    return losses.mean(), setup.has_digits(batch)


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
    models = [one for part in parts if isinstance(part, Clocks) for one in (part, part.shared)]
    levels = (getattr(one, term, None) for one in models for term in NOISE)
    return [level for level in levels if level is not None]
