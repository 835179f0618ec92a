"""One bank of low-pass filters for all clocks, fed with what the driver did not predict."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax.algorithms._design import POLES
from tsjax.algorithms._membership import Plan, first_plan, reviewed
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import SETTLE, Epoch, Guard, Step, limits


class Bank(NamedTuple):
    plan: Plan
    # What each filter holds, and the rate of the scale against the weighted mean of the clocks.
    filters: Float[Array, " poles"]
    rate: Float[Array, ""]
    # The last epoch's rates and weights, and whose rates counted then.
    rates: Float[Array, " clocks"]
    weights: Float[Array, " clocks"]
    settled: Bool[Array, " clocks"]
    # What the filters have added to the scale since each clock's last reading.
    missed: Float[Array, " clocks"]


class Movement(NamedTuple):
    """Of the clocks in one step. A clock that is away, or whose rate is young, has none."""

    errors: Float[Array, "*epochs clocks"]
    # The changes of the rates, less the model's drift.
    learnt: Float[Array, "*epochs clocks"]
    # What the filters add to the weighted mean, and its part that is that mean's drift.
    ahead: Float[Array, "*epochs"]
    shared: Float[Array, "*epochs"]
    members: Bool[Array, "*epochs clocks"]


def new_bank(clocks: Clocks, taus: Float[Array, " taus"], guard: Guard | None) -> Bank:
    most = None if guard is None else limits(guard, taus.dtype)[1]
    empty, zero = jnp.zeros(POLES, taus.dtype), jnp.zeros_like(clocks.wfm)
    return Bank(first_plan(clocks, taus, most), empty, zero[0], zero, zero, zero > 0, zero)


def filtered(bank: Bank, epoch: Epoch, taus: Float[Array, " taus"]) -> tuple[Bank, Step, Movement]:
    plan = reviewed(bank.plan, epoch, taus)
    c, gains = plan.coefficients, plan.gains
    weights = _usable_weights(c @ gains, epoch)
    # The driver moves a clock that is away with the scale, and its rate is against the mean.
    errors = epoch.errors if epoch.complete else epoch.errors + epoch.read * bank.missed
    mean = weights @ errors
    settled = epoch.usable & epoch.linked & (epoch.age >= SETTLE)
    errors = jnp.where(settled, errors - mean, 0)

    change = epoch.rates - bank.rates - or_zero(epoch.clocks.drift)
    shared = bank.weights @ change
    learnt = jnp.where(bank.settled, change - shared, 0)
    rate = bank.rate + shared + learnt @ c.sum(axis=1)
    remembered = (1 - gains) * (bank.filters - learnt @ c)
    ahead = rate + remembered.sum()

    missed = jnp.where(epoch.read, 0, bank.missed + ahead)
    last_weights = jnp.where(epoch.usable.any(), weights, bank.weights)
    after = Bank(
        plan, remembered + gains * (errors @ c), rate, epoch.rates, last_weights, settled, missed
    )
    return after, Step(mean + ahead, weights), Movement(errors, learnt, ahead, shared, plan.members)


def _usable_weights(designed: Float[Array, " clocks"], epoch: Epoch) -> Float[Array, " clocks"]:
    """What the absent would have had goes to the steadiest mean of the rest."""
    if epoch.complete and epoch.max_weight is None:
        return designed
    weights, clocks = designed * epoch.usable, epoch.clocks
    weights += (1 - weights.sum()) * epoch.weights(
        clocks.phase_variance() + 3 * or_zero(clocks.wpm)
    )
    if epoch.max_weight is None:
        return weights
    return jnp.where(weights.max() > epoch.max_weight, epoch.cap(weights), weights)
