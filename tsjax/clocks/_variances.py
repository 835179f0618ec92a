"""What filters ask of a model's noise, so that none of them needs to know its terms.

`reading_noise` and `step_variance` hold what a clock shares. For the rest, see `_shared.py`.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax.clocks._model import (
    Clocks,
    gather_variance,
    is_standard,
    noise_levels,
    or_zero,
    share_out,
    with_terms,
)
from tsjax.clocks._terms import NOISE, line_power


def zeros_for(clocks: Clocks) -> Float[Array, " clocks"]:
    """A zero for each clock, in the model's precision."""
    return jnp.zeros_like(clocks.wfm)


def reading_noise(clocks: Clocks) -> Any:
    """The variance of one reading about the clock's phase; a plain zero if there is none."""
    if clocks.shared is None or clocks.shared.wpm is None:
        return or_zero(clocks.wpm)
    return or_zero(clocks.wpm) + share_out(clocks, clocks.shared.wpm)


def step_variance(clocks: Clocks, time: Any = 1.0, readings: int = 1) -> Any:
    """What the phase gathers in `time`, and the noise of so many `readings`."""
    return gather_variance(clocks, time) + readings * reading_noise(clocks)


def white_noise(model: Clocks) -> Float[Array, " clocks"]:
    """White frequency noise, with what stands in for the terms that a filter has no state for."""
    shares = ((term.as_white, level) for term, level in noise_levels(model) if term.as_white)
    return model.wfm + sum(share * level for share, level in shares)


def rate_wander(model: Clocks, span: Any) -> Float[Array, " clocks"]:
    """What one step adds to the variance of a rate that was last measured `span` steps ago."""
    shares = ((term.as_walk, level) for term, level in noise_levels(model) if term.as_walk)
    return model.rwfm + span * or_zero(model.rrfm) + sum(share * level for share, level in shares)


def process_noise(model: Clocks, states: int) -> Float[Array, "states states clocks"]:
    """The covariance of one step on phase, rate and drift, for a filter with no other states."""
    total = jnp.zeros((states, states, len(model)), model.wfm.dtype)
    for term, level in noise_levels(model):
        covariance = term.covariance + np.diag([term.as_white, 0, 0])
        if covariance.any():
            total += covariance.astype(level.dtype)[:states, :states, None] * level
    return total


def with_noise_scaled(clocks: Clocks, factor: Any) -> Clocks:
    """Every noise level of each clock, times its `factor`."""
    names = [name for name in NOISE if getattr(clocks, name) is not None]
    return eqx.tree_at(
        lambda c: [getattr(c, name) for name in names], clocks, replace_fn=lambda x: x * factor
    )


def without_drift(clocks: Clocks) -> Clocks:
    """The clocks once their drift is taken out. It stays known, as zero, and keeps its error."""
    if clocks.drift is None:
        return clocks
    return eqx.tree_at(lambda c: c.drift, clocks, jnp.zeros_like(clocks.drift))


def for_a_step(model: Clocks) -> Clocks:
    """The model as an algorithm is given it: without drift, and with no leaf but its terms.

    It never reads a standard, which may be perfect, so that has the noise of the worst clock.
    """
    model = without_drift(model)
    if model.standard is not None:
        worst = step_variance(model).max()
        model = with_terms(model, wfm=jnp.where(is_standard(model), worst, model.wfm))
    return model if model._unit is None else eqx.tree_at(lambda c: c._unit, model, None)


def against_mean(variance: Any, weights: Any) -> Any:
    """The variance of each clock minus a weighted mean that may hold it. Clocks stand last."""
    return (1 - 2 * weights) * variance + (weights**2 * variance).sum(axis=-1, keepdims=True)


def phase_covariances(
    clocks: Clocks, dt: float, time: Float[np.ndarray, " points"], columns: list[int]
) -> Float[np.ndarray, "columns points points"]:
    """Of some clocks' readings at these steps, for sums in which a line cancels. The drift is the
    model's at the middle, as far as that is known."""
    middle = time - (time[0] + time[-1]) / 2
    lag, bent = np.abs(time[:, None] - time), middle**2 / 2

    def of_columns(level: Any, power: int) -> np.ndarray:
        return np.asarray(level)[columns, None, None] * dt**power

    total = np.zeros((len(columns), *lag.shape))
    for term, level in noise_levels(clocks):
        if term is not NOISE["rrfm"]:
            total += of_columns(level, term.power) * term.autocovariance(lag)
    if clocks.rrfm is not None:
        # Random run, less the parabola of its drift at the middle; and the way of that drift there.
        across = np.outer(bent, np.abs(middle) ** 3 / 12)
        run = across + across.T - lag**5 / 240 + np.ptp(time) * np.outer(bent, bent)
        total += of_columns(clocks.rrfm, 5) * run
    if clocks.drift_error is not None:
        total += of_columns(clocks.drift_error, 2) ** 2 * np.outer(bent, bent)
    if clocks.period is not None:
        period, amplitudes = (np.asarray(x)[columns] for x in (clocks.period, clocks.amplitudes))
        total -= np.moveaxis(line_power(period, amplitudes, dt * lag[..., None], 1), -1, 0) / 2
    return total
