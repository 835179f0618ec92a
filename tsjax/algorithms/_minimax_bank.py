"""Minimax at work: one bank of low-pass filters for all clocks, fed with what the driver did not
predict, and designed again when the clocks change.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import seldom
from tsjax.algorithms._minimax_design import POLES, design, pole_gains
from tsjax.clocks import Clocks, is_standard, step_variance, zeros_for
from tsjax.engine import SETTLE, Epoch, Guard, Step, most_weight

# The members are reviewed after this many epochs. One that was of no use for as many of its own
# readings has gone.
_REVIEW = 32


class Plan(NamedTuple):
    coefficients: Float[Array, "clocks poles"]
    gains: Float[Array, " poles"]
    # The clocks that the coefficients are for, and their variances over a step and over the mean τ.
    members: Bool[Array, " clocks"]
    short: Float[Array, " clocks"]
    long: Float[Array, " clocks"]
    # Epochs since the last review, and how many more each clock may be of no use for.
    since: Float[Array, ""]
    grace: Float[Array, " clocks"]


def first_plan(clocks: Clocks, taus: Array, most: Array | None) -> Plan:
    every, zero = jnp.asarray(~is_standard(clocks)), zeros_for(clocks)
    return Plan(
        design(clocks, taus, every, most),
        pole_gains(taus),
        every,
        *_variances(clocks, taus),
        zero[0],
        zero,
    )


def review(plan: Plan, epoch: Epoch, taus: Array) -> Plan:
    if epoch.complete:
        return plan
    running, variances = epoch.read.any(), _variances(epoch.clocks, taus)
    grace = jnp.where(
        epoch.usable, _REVIEW * jnp.where(epoch.linked, epoch.span, 1), plan.grace - running
    )
    members, due = grace > 0, running & (plan.since == 0)
    same_model = jnp.allclose(
        jnp.stack([plan.short, plan.long]), jnp.stack(variances), rtol=1e-4, atol=0
    )
    wanted = due & members.any() & ((members != plan.members).any() | ~same_model)
    coefficients = seldom(
        wanted, design, plan.coefficients, epoch.clocks, taus, members, epoch.max_weight
    )
    plan = plan._replace(since=(plan.since + running) % _REVIEW, grace=grace)
    new = plan._replace(
        gains=pole_gains(taus), members=members, short=variances[0], long=variances[1]
    )
    return jax.tree.map(partial(jnp.where, wanted), new, plan)._replace(coefficients=coefficients)


def outdate(plan: Plan) -> Plan:
    """It is for no model, and its review is due."""
    return plan._replace(short=0 * plan.short, since=0 * plan.since)


def _variances(clocks: Clocks, taus: Array) -> tuple[Array, Array]:
    return step_variance(clocks), clocks.phase_variance(taus.mean())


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
    # The changes of the rates.
    learnt: Float[Array, "*epochs clocks"]
    # What the filters add to the weighted mean, and its part that is that mean's drift.
    ahead: Float[Array, "*epochs"]
    shared: Float[Array, "*epochs"]
    members: Bool[Array, "*epochs clocks"]


def new_bank(clocks: Clocks, taus: Float[Array, " taus"], guard: Guard | None) -> Bank:
    most = most_weight(guard, taus.dtype)
    empty, zero = jnp.zeros(POLES, taus.dtype), zeros_for(clocks)
    return Bank(first_plan(clocks, taus, most), empty, zero[0], zero, zero, zero > 0, zero)


def filter_errors(
    bank: Bank, epoch: Epoch, taus: Float[Array, " taus"]
) -> tuple[Bank, Step, Movement]:
    plan = review(bank.plan, epoch, taus)
    c, gains = plan.coefficients, plan.gains
    weights = _usable_weights(c @ gains, epoch)
    # The driver moves a clock that is away with the scale, and its rate is against the mean.
    errors = epoch.errors if epoch.complete else epoch.errors + epoch.read * bank.missed
    mean = weights @ errors
    settled = epoch.usable & epoch.linked & (epoch.age >= SETTLE)
    errors = jnp.where(settled, errors - mean, 0)

    change = epoch.rates - bank.rates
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
    weights, noise = designed * epoch.usable, epoch.covariance(partial(step_variance, readings=3))
    weights += (1 - weights.sum()) * epoch.weights(noise)
    if epoch.max_weight is None:
        return weights
    return jnp.where(weights.max() > epoch.max_weight, epoch.cap(weights), weights)
