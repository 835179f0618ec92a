"""The state of the one-state filter under measurement noise, through changes of the ensemble."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax.algorithms._kalman import Estimate
from tsjax.algorithms._rates import MeanRates
from tsjax.clocks import or_zero
from tsjax.engine import Epoch


class PhaseFilter(NamedTuple):
    estimate: Estimate
    learnt: MeanRates
    # Whether every clock has been usable at every epoch.
    unbroken: Bool[Array, ""]


def phase_filter(size: int) -> PhaseFilter:
    zero = jnp.zeros(size)
    estimate = Estimate(zero[None], jnp.zeros((1, size, 1, size)))
    return PhaseFilter(estimate, MeanRates(zero, zero), jnp.array(True))


def with_rates(
    state: PhaseFilter, epoch: Epoch, weights: Float[Array, " clocks"]
) -> tuple[PhaseFilter, Epoch]:
    """Move the phases by their rates, and tell the update which of those count as known.

    The paper predicts no rates, so its estimates lag behind clocks that have one. That is
    harmless until the set of clocks changes. From then on the rates are predicted, and the
    estimates start again from the last readings.
    """
    learnt = state.learnt.after(epoch, weights)
    unbroken = state.unbroken & epoch.usable.all()
    given = jnp.where(epoch.first, 0, or_zero(epoch.clocks.frequency) + jnp.zeros_like(weights))
    mean, rates, age = state.estimate.mean, given - weights @ given, jnp.full_like(given, jnp.inf)
    if not epoch.complete:
        mean = jnp.where(state.unbroken & ~unbroken, 0, mean)
        rates, age = jnp.where(unbroken, rates, learnt.rates), jnp.where(unbroken, age, epoch.age)
    moved = PhaseFilter(state.estimate._replace(mean=mean + rates), learnt, unbroken)
    return moved, dataclasses.replace(epoch, age=age)
