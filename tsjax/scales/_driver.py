"""The scan over epochs, and the one place that handles gaps and faults.

It works on increments rather than readings, which keeps the detail of a large phase. A clock
without an accepted reading holds its offset from the scale until it has one again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._arrays import divide
from tsjax.clocks._model import Clocks, or_zero, phase_variance
from tsjax.scales._epoch import Epoch, Step, inverse_weights
from tsjax.scales._events import Events
from tsjax.scales._guard import Guard, Suspects, Verdict, judge, remember
from tsjax.scales._roster import Roster, usable


class Watch(NamedTuple):
    """What the driver knows of each clock. The sums run from its last accepted reading."""

    roster: Roster
    suspects: Suspects
    span: Float[Array, " clocks"]
    age: Float[Array, " clocks"]
    rates: Float[Array, " clocks"]
    rate_variance: Float[Array, " clocks"]
    increments: Float[Array, " clocks"]
    expected: Float[Array, " clocks"]
    # How far the steadiest mean of the clocks has run ahead of the scale.
    slip: Float[Array, " clocks"]


def start(clocks: Clocks) -> Watch:
    zero, never = jnp.zeros_like(clocks.wfm), jnp.zeros(len(clocks), jnp.int32)
    age = zero if clocks.frequency is None else zero + jnp.inf
    roster = Roster(never.astype(bool), never, never)
    return Watch(roster, Suspects(zero, zero, zero, zero), zero, age, zero, zero, zero, zero, zero)


def changes_of(
    readings: Float[Array, "epochs clocks"], last: Float[Array, " clocks"]
) -> tuple[Float[Array, "epochs clocks"], Float[Array, " clocks"]]:
    """Each reading less the clock's previous one, or zero in a gap; and the last readings."""

    def hold(last: Array, row: Array) -> tuple[Array, Array]:
        now = jnp.where(jnp.isnan(row), last, row)
        return now, now - last

    return jax.lax.scan(hold, last, readings)[::-1]


def drive(
    step: Callable[[Any, Epoch], tuple[Any, Step]],
    guard: Guard | None,
    clocks: Clocks,
    dt: Float[Array, ""],
    carry: tuple[Watch, Any],
    changes: Float[Array, "epochs clocks"],
    present: Bool[Array, "epochs clocks"] | None,
) -> tuple[tuple[Watch, Any], tuple[Step, Events]]:
    """Run `step` over the `changes` of the readings. `present=None` is a complete, new run."""
    dtype, complete = changes.dtype, present is None and guard is None
    most = None if guard is None or guard.max_weight is None else guard.max_weight.astype(dtype)

    def epoch(carry: Any, row: Any) -> Any:
        (watch, state), (change, here) = carry, row
        here = jnp.ones(len(clocks), bool) if here is None else here
        roster, span = watch.roster, watch.span + 1
        increments, expected = watch.increments + change, watch.expected + watch.rates
        errors = increments - expected - watch.slip
        noise = phase_variance(clocks, span) + 3 * or_zero(clocks.wpm)
        variance = noise + span**2 * watch.rate_variance

        regular = roster.regular(here)
        verdict = _acquit(errors)
        if guard is not None:
            tested = regular & (watch.age > 0)
            verdict = judge(guard, watch.suspects, errors, variance, span, tested)
        read = here & ~verdict.dropped
        linked = regular & read & (guard is None or watch.suspects.strikes == 0)
        age = jnp.where(roster.forgotten(here) | verdict.relearn, 0, watch.age)

        now = Epoch(
            clocks=clocks,
            dt=dt,
            increments=jnp.where(read, increments, 0),
            expected=expected,
            rates=watch.rates,
            span=span,
            age=age,
            read=read,
            linked=linked,
            usable=usable(read, linked, roster.seen, age),
            first=~roster.seen.any(),
            max_weight=most,
            complete=complete,
        )
        new_state, answer = step(state, now)
        rates, rate_variance, centre = _learn(watch, now, answer.weights, errors, noise)
        watch = Watch(
            roster=roster.after(here),
            suspects=watch.suspects
            if guard is None
            else remember(watch.suspects, verdict, span, read),
            span=jnp.where(read, 0, span),
            age=age + linked,
            rates=rates,
            rate_variance=rate_variance,
            increments=jnp.where(read, 0, increments - answer.advance),
            expected=jnp.where(read, 0, expected),
            slip=jnp.where(read, 0, watch.slip + centre - answer.advance),
        )
        events = Events(
            verdict.events.kind + roster.events(here), verdict.events.size, verdict.events.delay
        )
        return jax.tree.map(_like, (watch, new_state), carry), (answer, events)

    # A GPU would otherwise multiply float32 matrices with fewer digits.
    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(epoch, carry, (changes, present))


def _learn(
    watch: Watch,
    epoch: Epoch,
    weights: Float[Array, " clocks"],
    errors: Float[Array, " clocks"],
    noise: Float[Array, " clocks"],
) -> tuple[Float[Array, " clocks"], Float[Array, " clocks"], Float[Array, ""]]:
    """A scalar Kalman filter on each rate, against the steadiest mean of the clocks.

    Their common part is then chosen so that the weighted rates keep their sum, which starts at
    zero. So the rates leave a weighted mean of a complete record as it is, and keep its
    frequency when the set of clocks changes.
    """
    clocks, span, variance = epoch.clocks, epoch.span, watch.rate_variance
    steadiest = inverse_weights(noise + span**2 * variance, epoch.usable)
    centre = steadiest @ errors
    scatter = (noise + steadiest**2 @ noise) / span**2
    gain = jnp.where(epoch.measured, divide(variance, variance + scatter), epoch.fresh)
    drift = or_zero(clocks.drift)
    given = epoch.read.any() * (or_zero(clocks.frequency) + drift / 2)
    change = jnp.where(epoch.first, given, gain * (errors - centre) / span + drift)
    wander = clocks.rwfm + span * or_zero(clocks.rrfm) + or_zero(clocks.ffm) / 4
    variance = (
        jnp.where(epoch.fresh, scatter, (1 - gain) * variance) + wander + steadiest**2 @ wander
    )
    return watch.rates + change - weights @ change, variance, centre


def _acquit(errors: Float[Array, " clocks"]) -> Verdict:
    no = jnp.zeros(errors.shape, bool)
    return Verdict(
        no, no, Events(no.astype(jnp.int8), no.astype(errors.dtype), no.astype(jnp.int32))
    )


def _like(new: Any, old: Array) -> Array:
    return jnp.asarray(new, old.dtype)
