"""A deferred-time scale in the style of the BIPM's ALGOS."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, inverse_weights
from tsjax._base.checks import Numbers, static_duration
from tsjax._base.jax import meshes
from tsjax._base.units import DAY
from tsjax.clocks import Clocks, step_variance
from tsjax.engine import (
    AbstractAlgorithm,
    Epoch,
    Guard,
    Step,
    cap,
    most_weight,
)

_HISTORY, _PROBATION, _ITERATIONS = 12, 5, 4
_RECENCY = np.arange(_HISTORY, 0, -1, dtype=np.float32)[:, None]


class _Trace(NamedTuple):
    """Each clock's movement against a provisional scale."""

    moved: Float[Array, "*epochs clocks"]
    span: Float[Array, "*epochs clocks"]
    fresh: Bool[Array, "*epochs clocks"]
    # `None` for a complete record, in which all clocks are usable together.
    usable: Bool[Array, "*epochs clocks"] | None


class _Past(NamedTuple):
    # The mean rate against the scale in the last interval, and its change per interval.
    rate: Float[Array, " clocks"]
    drift: Float[Array, " clocks"]
    intervals: Float[Array, " clocks"]
    # Squared errors of prediction, newest first, and which of them exist.
    squares: Float[Array, "history clocks"]
    known: Bool[Array, "history clocks"]


class Algos(AbstractAlgorithm):
    """ALGOS-style: fixed weights within each interval, from how predictable each frequency was.

    The weights of an interval depend on its own readings, so the scale is deferred. They are
    capped at 4/N. No agreement with the BIPM's own code is claimed. `weights` are each clock's
    share of a step, against its predicted frequency.

    Args:
        clocks: the noise model. It gives a clock's weight during its first five intervals.
        interval: the length of an interval, in seconds, taken to the nearest whole step.
        guard: handles outliers and steps, and caps the weights further.
    """

    clocks: Clocks
    interval: float = eqx.field(static=True)
    guard: Guard | None

    causal: ClassVar[bool] = False

    def __init__(
        self, clocks: Clocks, *, interval: Numbers = 30 * DAY, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        self.interval = static_duration("interval", interval)
        self.guard = guard

    def step(self, state: None, epoch: Epoch) -> tuple[None, Step]:
        weights = epoch.weights(epoch.clocks.phase_variance())
        advance = weights @ epoch.errors
        moved, span = (
            jnp.where(epoch.linked, x, 0) for x in (epoch.increments - advance, epoch.span)
        )
        usable = None if epoch.complete else epoch.usable & epoch.linked
        return None, Step(advance, weights, info=_Trace(moved, span, epoch.fresh, usable))

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        epochs, size = steps.weights.shape
        length = max(round(self.interval / static_duration("dt", dt)), 1)
        rows = min(length, epochs)
        # The Allan variance, twice, is that of a frequency predicted by the one before.
        modelled = 2 * (step_variance(clocks, float(length), readings=3)) / length**2
        dtype = steps.weights.dtype
        most = most_weight(self.guard, dtype)

        def interval(past: _Past, trace: _Trace) -> tuple[_Past, Any]:
            return _interval(past, trace, modelled, 1.0 if most is None else most, length)

        def split(x: Array) -> Array:
            return jnp.pad(x, ((0, -epochs % rows), (0, 0))).reshape(-1, rows, size)

        zero, history = jnp.zeros(size, dtype), jnp.zeros((_HISTORY, size), dtype)
        start = _Past(zero, zero, zero, history, history.astype(bool))
        _, (ahead, weights) = meshes.scan(interval, start, jax.tree.map(split, steps.info))
        ahead, weights = ahead.ravel()[:epochs], weights.reshape(-1, size)[:epochs]
        formed = weights.any(axis=1, keepdims=True)
        return Step(steps.advance + ahead, jnp.where(formed, weights, steps.weights))


def _interval(
    past: _Past, trace: _Trace, modelled: Float[Array, " clocks"], most: Array | float, length: int
) -> tuple[_Past, tuple[Float[Array, " rows"], Float[Array, "rows clocks"]]]:
    """How far the scale runs ahead of the provisional one at each epoch, and its weights."""
    rows, dtype = len(trace.moved), modelled.dtype
    time = ((jnp.arange(rows, dtype=dtype) - (rows - 1) / 2) / length)[:, None]
    # Only what follows a clock's latest fresh start says anything about its rate.
    current = jnp.cumsum(trace.fresh[::-1], axis=0)[::-1] - trace.fresh == 0
    restarted = trace.fresh.any(axis=0)
    drift = jnp.where(restarted, 0, past.drift)
    observed = jnp.sum(current * trace.span, axis=0)
    rate = divide(jnp.sum(current * (trace.moved - trace.span * drift * time), axis=0), observed)

    here = observed > 0
    predictable = here & ~restarted & (past.intervals > 0)
    errors = jnp.where(predictable, rate - past.rate - drift, 0)
    known = jnp.concatenate([predictable[None], past.known[:-1]])
    among = jnp.where(predictable.any(), predictable, here)

    def weigh(variance: Array, among: Array) -> Array:
        limit = jnp.minimum(most, 4 / jnp.maximum(among.sum(dtype=dtype), 1))
        return cap(inverse_weights(variance, among), limit, among)

    def review(variance: Array) -> tuple[Array, Array]:
        weights = weigh(variance, among)
        # Against a scale that holds it, a clock looks better than it is by 1 − w in variance.
        newest = divide((errors - weights @ errors) ** 2, 1 - weights)
        squares = jnp.concatenate([newest[None], past.squares[:-1]])
        return mean_square(squares, known), squares

    def mean_square(squares: Array, known: Array) -> Array:
        mean = divide(
            jnp.sum(_RECENCY * known * squares, axis=0), jnp.sum(_RECENCY * known, axis=0)
        )
        return jnp.where((past.intervals >= _PROBATION) & (mean > 0), mean, modelled)

    variance, squares = mean_square(past.squares, past.known), past.squares
    for _ in range(_ITERATIONS):
        variance, squares = review(variance)

    shares = weigh(variance, among)
    # A clock with no prediction starts from this interval's own mean rate.
    rate -= shares @ errors
    predicted = jnp.where(predictable, past.rate + drift, rate) + drift * time
    departures = trace.moved - trace.span * predicted
    if trace.usable is None:
        weights, ahead = (trace.span > 0) * shares, departures @ shares
    else:
        usable = trace.usable & current
        usable = jnp.where((usable & among).any(axis=1, keepdims=True), usable & among, usable)
        weights = jax.vmap(weigh, (None, 0))(variance, usable)
        ahead = jnp.sum(weights * departures, axis=1)

    intervals = jnp.where(predictable, past.intervals + 1, here)
    learnt = (rate - past.rate - drift) / jnp.clip(past.intervals, 1, _HISTORY)
    drift = jnp.where(predictable, drift + learnt, 0)
    return _Past(rate, drift, intervals, squares, known & predictable), (ahead, weights)
