"""What each result of a traced function depends on, and whether it is linear in the readings.

The answer comes from the operations alone, so it holds for any values, traced ones too. An
operation that is not known to be linear counts as not linear.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

CONSTANT, LINEAR, NONLINEAR = 0, 1, 2

_JOINTLY_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "real", "imag", "conj"),
    *("reshape", "transpose", "squeeze", "broadcast_in_dim", "rev", "tile", "copy", "complex"),
    *("slice", "pad", "concatenate", "stack", "unstack", "split", "convert_element_type"),
    # Their masks and indices are not floats, and so are constant unless already nonlinear.
    *("select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# These are linear in one operand, while the others are constant.
_LINEAR_IN = {"div": 0, "triangular_solve": 1}
_CALLS = dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr")
_CALLS |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


class Dependence(NamedTuple):
    """The labels of the inputs that a value depends on, and its degree in the readings."""

    inputs: frozenset[Any] = frozenset()
    degree: int = CONSTANT


def joined(parts: Iterable[Dependence]) -> Dependence:
    every = [Dependence(), *parts]
    inputs = frozenset().union(*(part.inputs for part in every))
    return Dependence(inputs, max(part.degree for part in every))


def propagate(program: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    """The dependence of each result of a jaxpr."""
    jaxpr: Jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else known.get(variable, Dependence())

    for operation in jaxpr.eqns:
        results = _through(operation, [read(variable) for variable in operation.invars])
        known.update(zip(operation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def propagate_loop(
    body: Any, before: list[Dependence], carry: list[Dependence], after: list[Dependence]
) -> list[Dependence]:
    """The dependence of a body's results, the carry first, after any number of rounds."""
    while True:
        results = propagate(body, [*before, *carry, *after])
        wider = [joined(pair) for pair in zip(carry, results, strict=False)]
        if wider == carry:
            return [*carry, *results[len(carry) :]]
        carry = wider


def _through(operation: Any, operands: list[Dependence]) -> list[Dependence]:
    name, (inputs, degree) = operation.primitive.name, joined(operands)
    if name in _CALLS and _CALLS[name] in operation.params:
        return propagate(operation.params[_CALLS[name]], operands)
    if name == "scan":
        return _through_scan(operation, operands)
    if name == "cond" and not operands[0].degree:
        branches = (propagate(branch, operands[1:]) for branch in operation.params["branches"])
        return [joined([operands[0], *results]) for results in zip(*branches, strict=True)]
    if name == "custom_linear_solve":
        # The right-hand sides stand last, and the rest describes the matrix.
        degree = NONLINEAR if joined(operands[: -len(operation.outvars)]).degree else degree
    elif name in _PRODUCTS:
        degree = min(sum(operand.degree for operand in operands), NONLINEAR)
    elif name in _LINEAR_IN:
        others = (operand for i, operand in enumerate(operands) if i != _LINEAR_IN[name])
        degree = NONLINEAR if joined(others).degree else degree
    elif name not in _JOINTLY_LINEAR and degree:
        degree = NONLINEAR
    rounded = [not jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in operation.outvars if degree]
    return [Dependence(inputs, NONLINEAR if any(rounded) else degree)] * len(operation.outvars)


def _through_scan(operation: Any, operands: list[Dependence]) -> list[Dependence]:
    body = getattr(operation.params["jaxpr"], "jaxpr", operation.params["jaxpr"])

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The operands are the constants, the carry and the stacked rows, in that order.
    rows = unstacked(operation.invars, body.invars)
    constants = rows - unstacked(operation.outvars, body.outvars)
    return propagate_loop(body, operands[:constants], operands[constants:rows], operands[rows:])
