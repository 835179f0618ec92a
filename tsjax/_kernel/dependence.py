"""What each result of a traced function depends on, and whether it is linear in the readings.

The answer comes from the operations alone, so it holds for any values, traced ones too. An
operation that is not known to be linear counts as not linear. So does one with a derivative of its
own, since the routes read a linear function off its derivative.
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
_CALLS = dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr") | {"closed_call": "call_jaxpr"}


class Dependence(NamedTuple):
    """The labels of the inputs that a value depends on, and its degree in the readings."""

    inputs: frozenset[Any] = frozenset()
    degree: int = CONSTANT


def join(parts: Iterable[Dependence]) -> Dependence:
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
        wider = [join(pair) for pair in zip(carry, results, strict=False)]
        if wider == carry:
            return [*carry, *results[len(carry) :]]
        carry = wider


def _through(operation: Any, operands: list[Dependence]) -> list[Dependence]:
    name, (inputs, degree) = operation.primitive.name, join(operands)
    if name in _CALLS and _CALLS[name] in operation.params:
        return propagate(operation.params[_CALLS[name]], operands)
    if name == "scan":
        return _through_scan(operation, operands)
    if name == "cond" and not operands[0].degree:
        branches = (propagate(branch, operands[1:]) for branch in operation.params["branches"])
        return [join([operands[0], *results]) for results in zip(*branches, strict=True)]
    if name == "custom_linear_solve":
        degree = _through_solve(operation, operands)
    elif name in _PRODUCTS:
        degree = min(sum(operand.degree for operand in operands), NONLINEAR)
    elif name in _LINEAR_IN:
        others = (operand for i, operand in enumerate(operands) if i != _LINEAR_IN[name])
        degree = NONLINEAR if join(others).degree else degree
    elif degree and (name not in _JOINTLY_LINEAR or _applies(operation)):
        degree = NONLINEAR
    if degree and _rounds(operation):
        degree = NONLINEAR
    return [Dependence(inputs, degree)] * len(operation.outvars)


def _applies(operation: Any) -> bool:
    """Whether it is `x.at[i].apply(f)`, which stands in a program as a plain scatter."""
    return operation.primitive.name == "scatter" and operation.params["update_jaxpr"] is not None


def _rounds(operation: Any) -> bool:
    """Whether a result is no float, or has fewer digits than an operand."""

    def digits(variable: Any) -> int:
        dtype = variable.aval.dtype
        return jnp.finfo(dtype).nmant if jnp.issubdtype(dtype, jnp.inexact) else 0

    most = max(map(digits, operation.invars))
    return any(digits(result) < max(most, 1) for result in operation.outvars)


def _through_solve(operation: Any, operands: list[Dependence]) -> int:
    """The right-hand sides stand last, and the rest describes the matrix."""
    solver, sides = operation.params["jaxprs"].solve, len(operation.outvars)
    if join(operands[:-sides]).degree:
        return NONLINEAR
    constants = [Dependence()] * (len(solver.jaxpr.invars) - sides)
    return join(propagate(solver, [*constants, *operands[-sides:]])).degree


def _through_scan(operation: Any, operands: list[Dependence]) -> list[Dependence]:
    fixed, carried = scan_layout(operation)
    body, rows = operation.params["jaxpr"], fixed + carried
    return propagate_loop(body, operands[:fixed], operands[fixed:rows], operands[rows:])


def scan_layout(operation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many its carry. The rows follow."""
    body = getattr(operation.params["jaxpr"], "jaxpr", operation.params["jaxpr"])

    def count_unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = count_unstacked(operation.outvars, body.outvars)
    return count_unstacked(operation.invars, body.invars) - carried, carried
