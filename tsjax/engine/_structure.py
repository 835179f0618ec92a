"""What tracing shows of an algorithm on a complete record: whether it is linear, or even a mean.

Every faster route rests on this, so an algorithm declares nothing to get one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax.clocks import Clocks
from tsjax.engine._dependence import (
    CONSTANT,
    LINEAR,
    NONLINEAR,
    Dependence,
    joined,
    propagate,
    propagate_loop,
)
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._equations import AbstractEquations, epoch_function, initial_carry, revises
from tsjax.engine._guard import CapAlone, detects

_READINGS = Dependence(frozenset(), LINEAR)


class Structure(NamedTuple):
    """The leaves of the carry that a linear scale depends on, by their index."""

    # Those that follow the readings.
    means: list[int]
    # Those that do not, such as a covariance.
    gains: list[int]


class _Probe(Epoch):
    """An epoch whose prediction errors are an input of their own."""

    @property
    def errors(self) -> Float[Array, " clocks"]:
        return self.increments


def _is_plain(algorithm: AbstractEquations) -> bool:
    return not detects(algorithm.guard) and not revises(algorithm)


def fixed_weights(
    algorithm: AbstractEquations, model: Clocks, dt: Array | float
) -> Float[Array, " clocks"] | None:
    """The weights, if `step` has no state and answers `weights @ epoch.errors` with the same ones
    at every epoch. The driver's rates then cancel, and the scale is a mean of the readings."""
    state = algorithm._begin(model, jnp.asarray(dt, model.wfm.dtype))
    if algorithm.guard is not None or not _is_plain(algorithm) or jax.tree.leaves(state):
        return None
    one, every = jnp.ones_like(model.wfm), jnp.ones(len(model), bool)

    def answer(errors: Array, others: Array, linked: Array, first: Array) -> Step:
        seconds, span, age = jnp.asarray(dt, one.dtype), one, others
        epoch = _Probe(
            model,
            seconds,
            errors,
            others,
            others,
            span,
            age,
            every,
            linked,
            every,
            first,
            None,
            True,
        )
        return algorithm.step(state, epoch)[1]

    example = one, one, every, every[0]
    jaxpr = jax.make_jaxpr(answer)(*example).jaxpr
    if len(jaxpr.outvars) != 2:
        return None
    (advance, weights), errors = jaxpr.outvars, jaxpr.invars[0]
    is_mean = any(
        operation.primitive.name == "dot_general"
        and operation.outvars[0] is advance
        and set(map(id, operation.invars)) == {id(weights), id(errors)}
        for operation in jaxpr.eqns
    )
    varies = propagate(jaxpr, [_READINGS] * len(example))[1].degree
    return answer(*example).weights if is_mean and not varies else None


def structure(algorithm: AbstractEquations, model: Clocks) -> Structure | None:
    """`None` unless `step` is linear in the readings, with weights that do not depend on them."""
    if not _is_plain(algorithm):
        return None

    def epoch(carry: Any, change: Array) -> Any:
        carry, (step, _) = epoch_function(algorithm, model, 1.0)(carry, (change, None))
        return carry, step.weights, step.advance, step.corrections

    carry = initial_carry(algorithm, model, 1.0)
    leaves = [Dependence(frozenset([i])) for i in range(len(jax.tree.leaves(carry)))]
    found = propagate_loop(jax.make_jaxpr(epoch)(carry, model.wfm), [], leaves, [_READINGS])
    weights, results = found[len(leaves)], joined(found[len(leaves) :])
    if weights.degree != CONSTANT or results.degree == NONLINEAR:
        return None
    used = sorted(results.inputs)
    return Structure([i for i in used if found[i].degree], [i for i in used if not found[i].degree])


def linear_states(algorithm: AbstractEquations, model: Clocks) -> int | None:
    """How many numbers a linear `step` remembers of the readings, or `None` for any other."""
    if (found := structure(algorithm, model)) is None:
        return None
    leaves = jax.tree.leaves(initial_carry(algorithm, model, 1.0))
    return sum(leaves[i].size for i in found.means)


def without_detection(algorithm: Any) -> Any:
    """The algorithm as it runs while there are no faults."""
    if (guard := algorithm.guard) is None:
        return algorithm
    capped = None if guard.max_weight is None else CapAlone(guard.threshold, guard.max_weight)
    return eqx.tree_at(lambda a: a.guard, algorithm, capped)


def is_linear(function: Callable[[Array], Array], example: Array) -> bool:
    """Whether `function` is linear, but for a constant."""
    return propagate(jax.make_jaxpr(function)(example), [_READINGS])[0].degree != NONLINEAR
