"""Tuning on a batch of runs, judged on another."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import FLOAT64, constant, count, is_traced, positive
from tsjax._base.errors import InputError, warn
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.units import format_duration
from tsjax.algorithms import TwoStage
from tsjax.engine import AbstractAlgorithm, Row, check_algorithm
from tsjax.study import Expectation, Trial, not_linear
from tsjax.tuning._descent import Optimizer, begin, descend
from tsjax.tuning._loss import log_variance, measure_left_out

_GRID = 33
_AS_GOOD = 1.01


class Tuning(eqx.Module):
    """The result of tuning.

    Attributes:
        algorithm: the tuned algorithm.
        loss: its value at each step. Under `jit` or `vmap`, the best value pads it to `steps`.
        converged: whether it reached a minimum before the steps ran out.
        tau: the averaging times, in seconds.
        deviation: of the tuned scale at each, on runs that the descent did not see.
        error: the standard error of `deviation`.
        before: the deviation of the algorithm as it was given, on the same runs.
        curve: if Tv was tuned, a row of Tv and a row of the deviation there, over the best.
        source: what the descent ran on: "simulations", "spectra", "measurements", or
            "a fitted model".
    """

    algorithm: AbstractAlgorithm
    loss: Float[Array, " steps"]
    converged: Bool[Array, ""]
    tau: Float[Array, " taus"]
    deviation: Float[Array, " taus"]
    error: Float[Array, " taus"]
    before: Float[Array, " taus"]
    curve: Float[Array, "2 grid"] | None
    source: str = eqx.field(static=True, default="simulations")

    def __repr__(self) -> str:
        name = type(self.algorithm).__name__
        if not isinstance(self.deviation, jax.Array) or is_traced(self) or self.deviation.ndim > 1:
            return f"<Tuning of {name}, of shape {np.shape(self.deviation)}>"
        tv = "" if self.curve is None else f"Tv = {format_duration(float(self.tv))}, "
        return (
            f"<Tuning of {name}: {tv}{float(self.before[0]):.2e} to {float(self.deviation[0]):.2e} "
            f"at {format_duration(float(self.tau[0]))}, "
            f"{'' if self.converged else 'not '}converged>"
        )

    @property
    def tv(self) -> Any:
        """The tuned Tv, in seconds."""
        return getattr(self.algorithm, "tv", None)

    @property
    def tv_range(self) -> Float[Array, "... 2"] | None:
        """The least and the greatest Tv, of those searched, within 1% of the best deviation."""
        if self.curve is None:
            return None
        return _good_range(self.curve, self.tv)


@compiled
@functools.partial(jnp.vectorize, signature="(2,n),()->(2)")
def _good_range(curve: Float[Array, "2 grid"], tv: Float[Array, ""]) -> Float[Array, "2"]:
    grid = jnp.log(jnp.append(curve[0], tv))
    # The root of the excess is nearly straight on each side of the minimum.
    excess = jnp.sqrt(jnp.maximum(jnp.append(curve[1], 1) - 1, 0))
    fine, order = jnp.linspace(grid.min(), grid.max(), 1000), jnp.argsort(grid)
    good = jnp.interp(fine, grid[order], excess[order]) <= (_AS_GOOD - 1) ** 0.5
    inside = jnp.where(good, fine, grid[-1])
    return jnp.exp(jnp.stack([inside.min(), inside.max()]))


def the_tv(algorithm: Any) -> Any:
    return algorithm.tv


def with_tv(algorithm: AbstractAlgorithm, dt: float) -> AbstractAlgorithm:
    """The algorithm, with its Tv spelled out so that there is a leaf to tune."""
    check_algorithm(algorithm)
    if not hasattr(algorithm, "tv"):
        raise InputError(
            f"{type(algorithm).__name__} has no Tv. Use tsjax.tune, with `where` for its leaves."
        )
    if algorithm.tv is not None:
        return algorithm
    return eqx.tree_at(the_tv, algorithm, jnp.asarray(dt, float), is_leaf=lambda x: x is None)


# What a scale is measured on: records, perhaps for each judge, or the spectra that they would have.
Evidence: TypeAlias = Row | Expectation


def _measure(setup: Trial, evidence: Evidence) -> Float[Array, "runs taus"]:
    if isinstance(evidence, Row) and evidence.change.ndim == 4:
        # Each judge's variances count relative to their mean, as in `leave_one_out_loss`.
        variances = measure_left_out(setup, evidence)
        means = jnp.nanmean(variances, axis=1, keepdims=True)
        return jnp.mean(variances / means, axis=0) * jnp.exp(jnp.log(means).mean(axis=0))
    if isinstance(evidence, Row):
        return setup.measure(evidence)
    if (expected := evidence.variances(setup)) is None:
        raise InputError(f"{not_linear(setup.algorithm)} Tune it without exact=True.")
    return expected[:1]


class Search(NamedTuple):
    """Which leaves are tuned, and how. `tune` describes the fields."""

    where: Callable[[Any], Any]
    log: bool
    optimizer: Optimizer | None
    steps: int


@promoting
def optimise(
    setup: Trial,
    training: Evidence,
    held_out: Evidence,
    weights: Float[Array, " taus"],
    search: Search,
) -> Tuning:
    chosen = eqx.filter(search.where(setup.algorithm), eqx.is_inexact_array)
    if not jax.tree.leaves(chosen):
        raise InputError("`where` selects no array of floats. A term that is None cannot be tuned.")
    if search.log:
        for leaf in jax.tree.leaves(chosen):
            positive("a leaf that is tuned with log=True", leaf)
    search = search._replace(steps=count("steps", search.steps, 1))
    result, taken = _optimise(setup, training, held_out, weights, search)
    if is_traced(taken):
        return result
    result = eqx.tree_at(lambda r: r.loss, result, constant(np.asarray(result.loss)[: int(taken)]))
    _advise(result)
    return result


@compiled
def _optimise(
    setup: Trial,
    training: Evidence,
    held_out: Evidence,
    weights: Float[Array, " taus"],
    search: Search,
) -> tuple[Tuning, Array]:
    where, log, optimizer, steps = search
    chosen, rest = eqx.partition(where(setup.algorithm), eqx.is_inexact_array)
    start = jax.tree.map(jnp.log, chosen) if log else chosen

    exact = isinstance(training, Expectation)
    units = jax.tree.map(jnp.ones_like if log else _size, start)
    down = partial(descend, optimizer=optimizer, units=units, tolerance=0.05 if exact else 1.0)

    def with_params(params: Any) -> Trial:
        leaves = eqx.combine(jax.tree.map(jnp.exp, params) if log else params, rest)
        return eqx.tree_at(lambda s: where(s.algorithm), setup, leaves)

    def loss(params: Any) -> Float[Array, ""]:
        return log_variance(setup, _measure(with_params(params), training), weights)

    tau, curve = jnp.array(setup.factors) * setup.dt, None
    if where is the_tv and log:
        low = jnp.minimum(jnp.log(setup.dt / 10), start)
        high = jnp.maximum(jnp.log(1000 * tau.max()), start)
        grid = jnp.linspace(low, high, _GRID)
        profile = jax.lax.map(loss, grid)

        def within(log_tv: Array) -> Array:
            return log_tv.clip(low, high)

        # The loss can have several minima: descend again if the grid knows a better place.
        def again(record: Any, origin: Array) -> Any:
            wanted = (record.taken == 0) | (profile.min() < record.least - 1e-3)
            return down(loss, origin, record, within, wanted), None

        origins = jnp.stack([start, grid[profile.argmin()]])
        record, _ = meshes.scan(again, begin(start, steps), origins)
        record = record._replace(converged=record.converged & (record.least < profile.min() + 1e-3))
        curve = jnp.stack([jnp.exp(grid), jnp.exp((profile - record.least) / 2)])
    else:
        record = down(loss, start, begin(start, steps), lambda x: x, jnp.array(True))

    both = jax.tree.map(lambda *pair: jnp.stack(pair), record.params, start)
    variances = jax.lax.map(lambda params: _measure(with_params(params), held_out), both)
    mean, runs = jnp.nanmean(variances, axis=1), jnp.sum(~jnp.isnan(variances[0]), axis=0)
    deviation, before = jnp.sqrt(mean) * setup.per_second()
    error = deviation * jnp.nanstd(variances[0] / mean[0], axis=0, ddof=1) / (2 * jnp.sqrt(runs))
    losses = jnp.where(jnp.arange(steps) < record.taken, record.losses, record.least)
    found = jax.tree.map(lambda x: jnp.where(jnp.isfinite(record.least), x, jnp.nan), record.params)
    tuned = with_params(found).algorithm
    error, source = (0 * deviation, "spectra") if exact else (error, "simulations")
    result = Tuning(tuned, losses, record.converged, tau, deviation, error, before, curve, source)
    return result, record.taken


def _size(leaf: Array) -> Array:
    """Levels each have their own size. Numbers of either sign, or zero, share that of the leaf."""
    largest = jnp.max(jnp.abs(leaf))
    return jnp.where(jnp.all(leaf > 0), leaf, jnp.where(largest > 0, largest, 1))


def _advise(result: Tuning) -> None:
    if not np.isfinite(np.asarray(result.loss)[0]):
        raise InputError(
            "The loss is not a number. Either the gaps leave no term at this τ, an exact "
            "loss meets a step that varies in time, or the run is in "
            f"float32 and needs float64, after {FLOAT64}."
        )
    span, curve = result.tv_range, result.curve
    if span is None or curve is None:
        return
    low, high = (format_duration(tv) for tv in span.tolist())
    open_below, open_above = np.asarray(curve)[1, [0, -1]] <= _AS_GOOD
    if isinstance(result.algorithm, TwoStage):
        advice = "Tv has no effect on the two-stage filter, whose weights are ∝ 1/rwfm for any Tv."
    elif open_below and open_above:
        advice = "The loss hardly depends on Tv: any value is within about 1% of the best."
    elif open_below or open_above:
        side = f"below {high}" if open_below else f"above {low}"
        advice = f"The loss hardly depends on Tv {side}: any such value is within 1% of the best."
    else:
        return
    warn(advice)
