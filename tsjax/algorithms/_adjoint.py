"""A Kalman smoother: Kred runs forward, and the adjoint of its errors backward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._arrays import delay
from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._reductions import greenhall, greenhall_weights
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import Epoch, Step, inverse_weights


class _Trace(NamedTuple):
    gain: Float[Array, "2 clocks clocks"]
    score: Float[Array, " clocks"]
    # The covariance of each state's error with the common phase error that Kred discards here,
    # and, under measurement noise, with each clock's phase error.
    discarded: Float[Array, "2 clocks"]
    phases: Float[Array, "clocks 2 clocks"] | None
    trust: Float[Array, " clocks"]


def forward(state: kalman.Estimate, epoch: Epoch) -> tuple[kalman.Estimate, Step]:
    clocks = epoch.clocks
    weights = epoch.weights(clocks.phase_variance() + or_zero(clocks.wpm))
    predicted = kalman.predict(state, kalman.process_noise(clocks, 2), epoch)
    predicted = kalman.without_common(
        predicted, kalman.common_covariance(predicted.covariance, weights)
    )
    updated, step, found = kalman.update(predicted, epoch, weights)
    a = greenhall_weights(predicted, epoch, step)
    reduced = greenhall(updated, a)
    trace = _Trace(
        gain=found.gain,
        score=found.score,
        discarded=jnp.tensordot(a, updated.covariance[0], 1),
        phases=None if clocks.wpm is None else reduced.covariance[0],
        trust=inverse_weights(or_zero(clocks.wpm) + 0 * a, epoch.usable),
    )
    return reduced, Step(step.advance, step.weights, step.corrections, trace)


def backward(steps: Step, clocks: Clocks) -> Step:
    def back(adjoint: Array, trace: _Trace) -> tuple[Array, Any]:
        phases = None if trace.phases is None else jnp.sum(trace.phases * adjoint, axis=(1, 2))
        learnt = jnp.sum(trace.discarded * adjoint), phases
        adjoint = adjoint.at[0].add(
            trace.score - adjoint.ravel() @ trace.gain.reshape(-1, len(clocks))
        )
        return kalman.transform(kalman.TRANSITION[:2, :2].T, adjoint), learnt

    nothing = jnp.zeros((2, len(clocks)), steps.advance.dtype)
    _, (common, phases) = jax.lax.scan(back, nothing, steps.info, reverse=True)
    # The scale keeps its start, at the weighted mean of the first readings.
    advance = steps.advance - common.at[0].set(0)
    if phases is None or steps.corrections is None:
        return Step(advance, steps.weights)
    shift = jnp.sum(steps.info.trust * phases, axis=1)
    corrections = steps.corrections + phases - shift[:, None]
    return Step(advance - shift + delay(shift), steps.weights, corrections)
