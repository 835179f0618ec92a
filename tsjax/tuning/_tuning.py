"""Tuning on a batch of runs, judged on another."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import FLOAT64, constant, count, is_traced, positive
from tsjax._base.errors import InputError, warn
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.jax.contexts import kernel_limit
from tsjax.engine import AbstractAlgorithm, check_algorithm
from tsjax.study import Expectation, Trial
from tsjax.tuning._descent import Descent, Optimizer, begin, descend, search_without_gradient
from tsjax.tuning._evidence import Evidence, Runs, measure_on
from tsjax.tuning._loss import log_variance
from tsjax.tuning._result import Tuning, advice_on_tv, doubt_of_gain

_GRID = 33
# The upper end of an interval of 95%.
_CONFIDENCE = 0.975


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


class Search(NamedTuple):
    """Which leaves are tuned, and how. `tune` describes the fields."""

    where: Callable[[Any], Any]
    log: bool
    optimizer: Optimizer | None
    steps: int


class _Problem(NamedTuple):
    """The loss as a function of the parameters: the chosen leaves, or their logarithms."""

    setup: Trial
    training: Evidence
    weights: Float[Array, " taus"]
    search: Search
    # The most operations of its kernel, or 0 if it has none.
    limit: int

    @property
    def start(self) -> Any:
        chosen = eqx.filter(self.search.where(self.setup.algorithm), eqx.is_inexact_array)
        return jax.tree.map(jnp.log, chosen) if self.search.log else chosen

    @property
    def units(self) -> Any:
        return jax.tree.map(jnp.ones_like if self.search.log else _size, self.start)

    @property
    def exact(self) -> bool:
        return isinstance(self.training, Expectation)

    def trial(self, params: Any) -> Trial:
        where, log = self.search[:2]
        leaves = jax.tree.map(jnp.exp, params) if log else params
        leaves = eqx.combine(leaves, where(self.setup.algorithm))
        return eqx.tree_at(lambda s: where(s.algorithm), self.setup, leaves)

    def measure(self, evidence: Evidence, params: Any) -> tuple[Array, Array]:
        with kernel_limit(self.limit):
            return measure_on(evidence, self.trial(params))

    def loss(self, params: Any) -> Float[Array, ""]:
        return log_variance(self.setup, self.measure(self.training, params)[0], self.weights)

    def descent(self) -> Callable[..., Descent]:
        return partial(
            descend,
            self.loss,
            optimizer=self.search.optimizer,
            units=self.units,
            tolerance=0.05 if self.exact else 1.0,
            by_kernel=self.limit > 0,
        )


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
    limit = _limit_kernel(training, setup) if isinstance(training, Runs) else 0
    problem, of_tv = _Problem(setup, training, weights, search, limit), search.where is the_tv
    record, curve = _best_tv(problem) if of_tv and search.log else (_best_leaves(problem), None)
    result = _judge(problem, held_out, record, curve)
    if is_traced(result):
        return result
    losses = np.asarray(result.loss)[: int(record.taken)]
    if not np.isfinite(losses[0]):
        raise InputError(
            "The loss is not a number. Either the gaps leave no term at this τ, an exact "
            "loss meets a step that varies in time, or the run is in "
            f"float32 and needs float64, after {FLOAT64}."
        )
    for advice in filter(None, (advice_on_tv(result), doubt_of_gain(result))):
        warn(advice)
    return eqx.tree_at(lambda r: r.loss, result, constant(losses))


_limit_kernel = compiled(Runs.limit_kernel)


@compiled
def _best_tv(problem: _Problem) -> tuple[Descent, Float[Array, "2 grid"]]:
    start, dt = problem.start, problem.setup.dt
    low = jnp.minimum(jnp.log(dt / 10), start)
    high = jnp.maximum(jnp.log(1000 * dt * jnp.array(problem.setup.factors).max()), start)
    grid = jnp.linspace(low, high, _GRID)
    profile = jax.lax.map(problem.loss, grid)

    def within(log_tv: Array) -> Array:
        return log_tv.clip(low, high)

    # The loss can have several minima: descend again if the grid knows a better place.
    def again(record: Descent, origin: Array) -> tuple[Descent, None]:
        wanted = (record.taken == 0) | (profile.min() < record.least - 1e-3)
        return problem.descent()(origin, record, within, wanted), None

    origins = jnp.stack([start, grid[profile.argmin()]])
    record, _ = meshes.scan(again, begin(start, problem.search.steps), origins)
    record = record._replace(converged=record.converged & (record.least < profile.min() + 1e-3))
    return record, jnp.stack([jnp.exp(grid), jnp.exp((profile - record.least) / 2)])


def _best_leaves(problem: _Problem) -> Descent:
    """Descend; search along the leaves that had no gradient; and then let the others follow."""
    record = _descend(problem, begin(problem.start, problem.search.steps), jnp.array(True))
    sloped = jnp.stack(jax.tree.leaves(record.sloped))
    if not is_traced(sloped) and sloped.all():
        return record
    record = _search(problem, record)
    return _descend(problem, record, sloped.any() & ~sloped.all() & record.converged)


@compiled
def _descend(problem: _Problem, record: Descent, wanted: Bool[Array, ""]) -> Descent:
    return problem.descent()(record.params, record, lambda params: params, wanted)


@compiled
def _search(problem: _Problem, record: Descent) -> Descent:
    return search_without_gradient(problem.loss, record, problem.units)


@compiled
def _judge(problem: _Problem, held_out: Evidence, record: Descent, curve: Array | None) -> Tuning:
    """The best parameters beside the first, on runs that the descent did not see."""
    setup, steps = problem.setup, len(record.losses)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), record.params, problem.start)
    whole, samples = jax.lax.map(partial(problem.measure, held_out), both)
    deviation, before = jnp.sqrt(jnp.nanmean(whole, axis=1)) * setup.per_second()
    # Each sample over the mean of all, as a variance.
    samples = jnp.where(jnp.isnan(samples).any(axis=0), jnp.nan, samples)
    after, earlier = samples / jnp.nanmean(samples, axis=1, keepdims=True)
    spreads = after, earlier - after, (earlier - after) @ problem.weights
    error, gain_error, overall = (0 * x[0] if problem.exact else _error(x) for x in spreads)
    student = scipy.special.stdtrit(max(len(after) - 1, 1), _CONFIDENCE)

    found = jax.tree.map(lambda x: jnp.where(jnp.isfinite(record.least), x, jnp.nan), record.params)
    algorithm = problem.trial(found).algorithm
    return Tuning(
        algorithm=algorithm,
        loss=jnp.where(jnp.arange(steps) < record.taken, record.losses, record.least),
        converged=record.converged,
        tau=jnp.array(setup.factors) * setup.dt,
        deviation=deviation,
        error=deviation * error,
        before=before,
        curve=curve,
        source="spectra" if problem.exact else "simulations",
        gain_error=before / deviation * gain_error,
        beyond_chance=problem.weights @ jnp.log(before / deviation) > student * overall,
        tried_tv=None if curve is None else the_tv(algorithm),
        kind=setup.kind,
        calibration=setup.calibration * setup.dt or None,
    )


def _error(shares: Float[Array, "samples *taus"]) -> Float[Array, "*taus"]:
    """Relative, of a deviation, from samples of its variance over their mean."""
    return jnp.nanstd(shares, axis=0, ddof=1) / (2 * jnp.sqrt(jnp.sum(~jnp.isnan(shares), axis=0)))


def _size(leaf: Array) -> Array:
    """Levels each have their own size. Numbers of either sign, or zero, share that of the leaf."""
    largest = jnp.max(jnp.abs(leaf))
    return jnp.where(jnp.all(leaf > 0), leaf, jnp.where(largest > 0, largest, 1))
