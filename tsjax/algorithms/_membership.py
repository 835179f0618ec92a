"""Which clocks a design is for, and designing again when that changes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import seldom
from tsjax.algorithms._design import design, pole_gains
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import Epoch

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
    every, zero = jnp.ones(len(clocks), bool), jnp.zeros_like(clocks.wfm)
    return Plan(
        design(clocks, taus, every, most),
        pole_gains(taus),
        every,
        *_variances(clocks, taus),
        zero[0],
        zero,
    )


def reviewed(plan: Plan, epoch: Epoch, taus: Array) -> Plan:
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


def _variances(clocks: Clocks, taus: Array) -> tuple[Array, Array]:
    return clocks.phase_variance() + or_zero(clocks.wpm), clocks.phase_variance(taus.mean())
