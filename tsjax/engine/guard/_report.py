"""The events of one epoch. Each clock has room for one."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from tsjax._base.arrays import root
from tsjax.clocks import EventKind
from tsjax.engine._result import Estimates, Events
from tsjax.engine.guard._differences import SIZE
from tsjax.engine.guard._noise import Noise, measure_deviation
from tsjax.filters import Fault, Track

# A clock's filter refines the size of a fault only if that is surely the clock's own.
_SURE = 0.99


def no_estimates(zero: Array) -> Estimates:
    return Estimates(zero.astype(jnp.int8), zero, zero.astype(jnp.int32), zero)


def refine(
    latest: Estimates, fault: Fault, delay: Int[Array, " clocks"], track: Track
) -> Estimates:
    """One epoch on, in which a new `fault` may have been found."""
    return Estimates(
        kind=jnp.where(fault.found, fault.kind * (fault.blame > _SURE), latest.kind),
        size=track.mean[SIZE],
        delay=jnp.where(fault.found, delay, latest.delay + 1),
        error=root(jnp.maximum(track.covariance[SIZE, SIZE], 0)),
    )


def with_findings(
    events: Events, fault: Fault, latest: Estimates, noise: Noise, turned: Bool[Array, " clocks"]
) -> Events:
    """The `events` of the screening, with a `fault` and with clocks that have `turned` noisy."""
    deviation, error = measure_deviation(noise)
    certain = jnp.ones_like(deviation)
    screened = events.kind, events.size, events.delay, events.error, certain * (events.kind > 0)
    noisy = jnp.int8(EventKind.NOISE_CHANGE), deviation, 0, error, certain
    stepped = fault.kind, fault.size, latest.delay, root(fault.variance), fault.blame

    def pick(of_step: Any, of_noise: Any, of_screening: Any) -> Array:
        return jnp.where(fault.found, of_step, jnp.where(turned, of_noise, of_screening))

    kind, size, delay, error, blame = map(pick, stepped, noisy, screened)
    return Events(kind=kind, size=size, delay=delay, error=error, blame=blame, _latest=latest)
