"""What tracing shows of a step on a complete record: whether it is linear, or even a mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._kernel.dependence import (
    CONSTANT,
    LINEAR,
    NONLINEAR,
    Dependence,
    join,
    propagate,
    propagate_loop,
)
from tsjax.clocks import Clocks, Covariance, choose_unit, for_a_step, zeros_for
from tsjax.engine._driver import Row
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._equations import AbstractEquations, revises
from tsjax.engine._scan import epoch_function, initial_carry

_READINGS = Dependence(frozenset(), LINEAR)


class Structure(NamedTuple):
    """The leaves of the carry that a linear scale depends on, by their index."""

    # Those that follow the readings.
    means: list[int]
    # Those that do not, such as a covariance.
    gains: list[int]


class _Probe(Epoch):
    """An epoch whose prediction errors are an input of their own, and that notes its weights."""

    _errors: Float[Array, " clocks"]
    _given: list[Array]

    @property
    def errors(self) -> Float[Array, " clocks"]:
        return self._errors

    def weights(self, variances: Float[Array, " clocks"] | Covariance) -> Float[Array, " clocks"]:
        self._given.append(super().weights(variances))
        return self._given[-1]


def find_fixed_weights(
    algorithm: AbstractEquations, model: Clocks, dt: Array | float
) -> Float[Array, " clocks"] | None:
    """The weights, if `step` has no state and answers `weights @ epoch.errors` with the same ones
    at every epoch. They must come from `epoch.weights`, and so sum to one. The driver's rates then
    cancel, and the scale is a mean of the readings."""
    if model.standard is not None:
        return None
    model, unit = for_a_step(model), choose_unit(model)
    one, every = zeros_for(model) + 1, jnp.ones(len(model), bool)
    seconds = jnp.asarray(dt, one.dtype)
    state = algorithm._begin(model, seconds)
    if algorithm.guard is not None or revises(algorithm) or jax.tree.leaves(state):
        return None
    normalised = []

    def answer(errors: Array, varying: Array, linked: Array, first: Array) -> Step:
        fields: dict[str, Any] = dict.fromkeys(("increments", "expected", "rates", "age"), varying)
        fields |= {"clocks": model, "dt": seconds, "span": one, "read": every, "usable": every}
        fields |= {"linked": linked, "first": first, "max_weight": None, "complete": True}
        epoch = _Probe(**fields, unit=unit, _errors=errors, _given=[])
        step = algorithm.step(state, epoch)[1]
        normalised.append(any(step.weights is weights for weights in epoch._given))
        return step

    example = one, one, every, every[0]
    jaxpr = jax.make_jaxpr(answer)(*example).jaxpr
    if len(jaxpr.outvars) != 2 or jaxpr.effects or not all(normalised):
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
    """`None` unless `step` is linear in the readings, with weights that do not depend on them, and
    has no side effect."""

    def epoch(carry: Any, change: Array) -> Any:
        carry, (step, _) = epoch_function(algorithm, model, 1.0)(carry, Row(change))
        return carry, step.weights, step.advance

    carry = jax.eval_shape(lambda: initial_carry(algorithm, model, 1.0))
    program, leaves = jax.make_jaxpr(epoch)(carry, zeros_for(model)), jax.tree.leaves(carry)
    labelled = [Dependence(frozenset([i])) for i in range(len(leaves))]
    found = propagate_loop(program, [], labelled, [_READINGS])
    weights, results = found[len(leaves)], join(found[len(leaves) :])
    if weights.degree != CONSTANT or results.degree == NONLINEAR or program.effects:
        return None
    means = [i for i in sorted(results.inputs) if found[i].degree]
    return Structure(means, sorted(results.inputs - {*means}))


def is_linear(function: Callable[[Array], Array], example: Array) -> bool:
    """Whether `function` is linear, but for a constant."""
    return propagate(jax.make_jaxpr(function)(example), [_READINGS])[0].degree != NONLINEAR
