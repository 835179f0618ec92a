"""The minimum-variance scale of a finished record."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.arrays import delay, integrate
from tsjax._base.jax import meshes
from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._jones_tryon import greenhall, greenhall_weights, prior
from tsjax.algorithms._minimax import band
from tsjax.algorithms._minimax_bank import Movement, filter_errors, new_bank
from tsjax.clocks import (
    Clocks,
    build_covariance,
    has_term,
    line_frequencies,
    process_noise,
    reading_noise,
    spectra,
    step_variance,
    zeros_for,
)
from tsjax.engine import (
    AbstractAlgorithm,
    Epoch,
    Guard,
    Step,
    cap,
    most_weight,
)


class Smoother(AbstractAlgorithm):
    """Estimate each clock's phase from all differences, past and future.

    The scale reaches `physical_limit` at every τ at once. Without flicker and periodic terms this
    is a Kalman smoother, exact through gaps, whose memory grows as epochs × N². With either,
    `Minimax` runs forward, and each Fourier frequency is then weighted by the clocks' spectra, in
    memory linear in N. Its `weights` are those of the forward pass.
    """

    clocks: Clocks
    _: dataclasses.KW_ONLY
    guard: Guard | None = None

    causal: ClassVar[bool] = False

    def init(self, clocks: Clocks) -> Any:
        if self._is_spectral():
            return new_bank(clocks, band(None, zeros_for(clocks)[0]), self.guard)
        return prior(clocks, 2)

    def step(self, state: Any, epoch: Epoch) -> tuple[Any, Step]:
        if not self._is_spectral():
            return forward(state, epoch)
        state, step, moved = filter_errors(state, epoch, band(None, epoch.dt))
        return state, Step(step.advance, step.weights, info=moved)

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        if not self._is_spectral():
            return backward(steps, clocks)
        most = most_weight(self.guard, steps.advance.dtype)
        return Step(steps.advance + correction(steps.info, clocks, most), steps.weights)

    def _is_spectral(self) -> bool:
        return has_term(self.clocks, "ffm") or has_term(self.clocks, "period")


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
    weights = epoch.weights(epoch.covariance(step_variance))
    predicted = kalman.predict(state, epoch.covariance(partial(process_noise, states=2)), epoch)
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
        phases=reduced.covariance[0] if has_term(clocks, "wpm") else None,
        trust=epoch.covariance(reading_noise).best_weights(epoch.usable),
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
    _, (common, phases) = meshes.scan(back, nothing, steps.info, reverse=True)
    # The scale keeps its start, at the weighted mean of the first readings.
    advance = steps.advance - common.at[0].set(0)
    if phases is None or steps.corrections is None:
        return Step(advance, steps.weights)
    shift = jnp.sum(steps.info.trust * phases, axis=1)
    corrections = steps.corrections + phases - shift[:, None]
    return Step(advance - shift + delay(shift), steps.weights, corrections)


def correction(moved: Movement, clocks: Clocks, most: Array | None) -> Float[Array, " epochs"]:
    """What to add to each step of the causal scale that the clocks `moved` against."""
    # Where a clock is away, its rate against that scale is held, so the scale stands in for it.
    change = moved.learnt + (moved.shared - moved.ahead + delay(moved.ahead))[:, None]
    rates = moved.errors.T + integrate((moved.members * change).T)
    epochs = rates.shape[1]
    frequency = (jnp.arange(epochs + 1, dtype=rates.dtype) / (2 * epochs)).at[0].set(0.1 / epochs)
    noise = build_covariance(clocks, lambda c: spectra(c, frequency) + _lines(c, frequency, epochs))
    used = moved.members.any(axis=0)
    weights = noise.map(lambda at_one_frequency: at_one_frequency.best_weights(used))
    if most is not None:
        weights = jax.vmap(cap, (0, None, None))(weights, most, used)
    # A mirrored record has no step where it wraps round.
    transform = jnp.fft.rfft(jnp.hstack([rates, rates[:, ::-1]]))
    return jnp.fft.irfft(jnp.sum(weights.T * transform, axis=0))[:epochs].at[0].set(0)


def _lines(clocks: Clocks, frequency: Array, epochs: int) -> Any:
    """Periodic terms as peaks of the same power, as narrow as the record can tell."""
    if clocks.period is None or clocks.amplitudes is None:
        return 0.0
    lines, width = line_frequencies(clocks.period, clocks.amplitudes), 1 / epochs
    apart = frequency[:, None, None] - jnp.abs(lines - jnp.rint(lines))
    power = (clocks.amplitudes * (2 * jnp.sin(jnp.pi * lines)) ** 2) ** 2 / 2
    return jnp.sum(power / (jnp.pi * width) / (1 + (apart / width) ** 2) ** 2, axis=2)
