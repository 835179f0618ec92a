"""Simulated readings, discretised exactly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsjax._base.arrays import (
    delay,
    divide,
    integrate,
    integrate_record,
    power_of_two,
    resolves,
    rms,
    root,
)
from tsjax._base.checks import Numbers, check_digits, count, duration, floats, instance, numpy_for
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled
from tsjax.clocks._faults import Faults, check_faults, faults_per_step
from tsjax.clocks._model import Clocks, is_standard, noise_levels, or_zero, per_step
from tsjax.clocks._random import normal
from tsjax.clocks._strikes import Strikes
from tsjax.clocks._terms import draw_lines
from tsjax.clocks._variances import step_variance


def simulate(
    key: PRNGKeyArray, clocks: Clocks, epochs: int, dt: Numbers, *, faults: Faults | None = None
) -> Float[Array, "epochs clocks"]:
    """Readings of `clocks` against ideal time, in seconds, every `dt` seconds.

    Returns:
        `(epochs, clocks)`, with NaN for a dropout.

    Raises:
        InputError: float32 cannot hold the record's detail.

    Examples:
        >>> simulate(jax.random.key(0), Clocks(wfm=[1e-24, 1e-22], rwfm=0), 100, dt=60).shape
        (100, 2)
    """
    check_simulation(key, clocks, faults, epochs := count("epochs", epochs, 1))
    readings, enough = _simulate(key, clocks, epochs, duration("dt", dt), faults)
    return check_digits("the simulated phase", readings, enough)


def check_key(key: object) -> None:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"`key` must be a random key, such as jax.random.key(0), not {key!r:.60}.")


def check_simulation(key: object, clocks: Any, faults: Any, epochs: int) -> None:
    check_key(key)
    instance("clocks", clocks, Clocks)
    instance("faults", faults, Faults, optional=True)
    if not len(clocks):
        raise InputError("`clocks` holds no clock to simulate.")
    if faults is not None:
        check_faults(faults, clocks, epochs)


def from_differences(z: Numbers) -> Float[Array, "epochs clocks"]:
    """Readings against clock 1, from the paper's `z[:, j] = clock 1 − clock j+2` (equation 12).

    Returns:
        `(epochs, clocks)`, with zeros in the first column.
    """
    z = floats("z", z)
    if z.ndim != 2:
        raise InputError(f"`z` must have shape (epochs, clocks − 1), not {z.shape}.")
    return jnp.pad(-z, ((0, 0), (1, 0)))


def phase_unit(clocks: Clocks, dt: Any) -> Float[Array, ""]:
    """About the noise of the steadiest clock over one step: the unit that filters work in."""
    xp = numpy_for((clocks, dt))
    clocks, dt = jax.tree.map(xp.asarray, (clocks, dt))
    variance = step_variance(clocks, dt)
    counts = ~is_standard(clocks) | is_standard(clocks).all()
    least = xp.min(xp.where(counts & (variance > 0), variance, np.inf))
    unit = power_of_two(xp.sqrt(xp.where(xp.isfinite(least), least, 1)))
    return floats("the unit", unit)


@compiled
def _simulate(
    key: PRNGKeyArray, clocks: Clocks, epochs: int, dt: Float[Array, ""], faults: Faults | None
) -> tuple[Float[Array, "epochs clocks"], Bool[Array, "..."]]:
    unit = phase_unit(clocks, dt)
    model = per_step(clocks, dt, unit)
    increments, present = draw(key, model, epochs, faults_per_step(faults, model, dt))
    readings = unit * integrate(increments).T + or_zero(clocks.phase)
    enough = jnp.array(True)
    if readings.dtype == jnp.float32:
        noise = unit * jnp.sqrt(step_variance(model))
        enough = resolves(rms(readings), noise) | (noise == 0)
    return readings if present is None else jnp.where(present.T, readings, jnp.nan), enough


def draw(
    key: PRNGKeyArray, model: Clocks, epochs: int, faults: Faults | None
) -> tuple[Float[Array, "clocks epochs"], Bool[Array, "clocks epochs"] | None]:
    """Each clock's change of reading at each epoch, and which readings are present."""
    increments = draw_increments(key, model, epochs)
    if faults is None:
        return increments, None
    jumps, present = _strikes(key, model, epochs, faults).effects()
    return increments + jumps, present


def with_faults(
    key: PRNGKeyArray,
    readings: Float[Array, "epochs clocks"],
    clocks: Clocks,
    dt: Float[Array, ""],
    faults: Faults,
) -> Float[Array, "epochs clocks"]:
    """Any `readings`, with the faults that `simulate` would give these clocks under this key."""
    model = per_step(clocks, dt, unit := phase_unit(clocks, dt))
    strikes = _strikes(key, model, len(readings), faults_per_step(faults, model, dt))
    jumps, present = strikes.effects()
    return jnp.where(present.T, readings + unit * integrate(jumps).T, jnp.nan)


def true_events(
    key: PRNGKeyArray, clocks: Clocks, epochs: int, dt: Float[Array, ""], faults: Faults
) -> tuple[Int[Array, "epochs clocks"], Float[Array, "epochs clocks"]]:
    """The kind and the size of those faults."""
    model = per_step(clocks, dt, phase_unit(clocks, dt))
    kind, size = _strikes(key, model, epochs, faults_per_step(faults, model, dt)).events(model, dt)
    return kind.T, size.T


def _strikes(key: PRNGKeyArray, model: Clocks, epochs: int, faults: Any) -> Strikes:
    return Strikes(jax.random.fold_in(key, 4), faults, root(step_variance(model)), epochs)


def draw_increments(
    key: PRNGKeyArray, model: Clocks, epochs: int, mix: Callable[[Array], Array] = lambda x: x
) -> Float[Array, "*mixed epochs"]:
    """The changes of phase, for a `model` in units of one step.

    `mix` is a linear map over the clocks. It commutes with integration, so it comes first.
    """
    dtype, step = model.wfm.dtype, jnp.arange(epochs, dtype=model.wfm.dtype)

    def white(stream: int, draws: int = 1) -> Float[Array, "draws clocks epochs"]:
        rows = normal(jax.random.fold_in(key, stream), draws * len(model), epochs)
        return rows.astype(dtype).reshape(-1, draws, epochs).swapaxes(0, 1)

    # Nothing has moved at the first epoch, so index k is the step from epoch k − 1 to k.
    moving = step > 0
    spread, kick = _innovations(model.wfm[:, None], model.rwfm[:, None], jnp.maximum(step - 1, 0))
    (shared,) = white(0)
    walk = mix(moving * kick * shared)
    total = mix(spread * shared) + (integrate_record(walk) - walk)
    if model.frequency is not None:
        total += mix(model.frequency[:, None])
    if model.drift is not None:
        total += mix(model.drift[:, None]) * (step - 0.5)
    if model.drift_error is not None:
        unknown = normal(jax.random.fold_in(key, 6), len(model), 1).astype(dtype)
        total += mix(model.drift_error[:, None] * unknown) * (step - 0.5)
    total *= moving
    for term, level in noise_levels(model):
        if term.increments is not None:
            total += term.increments(
                jax.vmap(mix)(root(level)[:, None] * white(term.stream, term.draws))
            )
    if model.period is not None and model.amplitudes is not None:
        lines = mix(draw_lines(jax.random.fold_in(key, 5), model.period, model.amplitudes, epochs))
        total += lines - delay(lines)
    if model.shared is not None and model.coupling is not None:
        couple = partial(jnp.matmul, model.coupling, precision="highest")
        of_sources = jax.random.fold_in(key, 7)
        total += draw_increments(of_sources, model.shared, epochs, lambda x: mix(couple(x)))
    return total


def _innovations(q1: Array, q2: Array, step: Array) -> tuple[Array, Array]:
    """How one draw moves a clock's phase and its expected frequency, at each step.

    White plus random-walk noise is exactly the output of its own Kalman filter, fed with
    independent innovations: one draw a step instead of two. From a known start, that filter's
    frequency variance has a closed form.
    """
    limit = root(q2) * root(q1 + q2 / 12)
    ratio = jnp.minimum(divide(limit, q1 + q2 / 3), 1 - jnp.finfo(q1.dtype).eps)
    variance = limit * jnp.tanh(step * jnp.arctanh(ratio))
    spread = root(variance + q1 + q2 / 3)
    return spread, divide(variance + q2 / 2, spread)
