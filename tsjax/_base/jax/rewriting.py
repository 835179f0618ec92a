"""Operations of a traced program that XLA cannot be left to run as they stand."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

# From an equation, and a function that gives the equation of a variable, to what is called in its
# place, and on which variables; or to `None`.
_Rule = Callable[[Any, Callable[[Any], Any]], tuple[Callable[..., Any], list[Any]] | None]
_OF_VECTORS = ((0,), (0,)), ((), ())
_LAPACK = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "geqp3", "householder_product", "qr", "svd"),
    *("eig", "eigh", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve", "ormqr"),
}


def settle_masks(program: Any) -> Any:
    """A false mask times infinity is zero, in a product of two vectors too. Once it has been used
    in any other way it is a number like all others, and its zero times infinity is NaN.

    XLA gives either, as the shapes of a batch happen to suit its optimiser.
    """

    def is_mask(equation: Any) -> bool:
        converts = equation is not None and equation.primitive.name == "convert_element_type"
        return converts and equation.invars[0].aval.dtype == bool and _is_float(equation.outvars[0])

    def rule(equation: Any, source: Callable[[Any], Any]) -> Any:
        if is_mask(equation):
            return partial(_as_number, dtype=equation.outvars[0].aval.dtype), equation.invars
        name, given = equation.primitive.name, equation.params
        of_vectors = name == "dot_general" and given["dimension_numbers"] == _OF_VECTORS
        summed = of_vectors and not equation.outvars[0].aval.ndim
        if (name != "mul" and not summed) or len({v.aval.dtype for v in _variables(equation)}) > 1:
            return None
        for factor, other in (equation.invars, equation.invars[::-1]):
            made, spread = source(factor), ((), ())
            if made is not None and made.primitive.name == "broadcast_in_dim":
                spread = made.params["shape"], made.params["broadcast_dimensions"]
                made = source(made.invars[0])
            if is_mask(made):
                return partial(_masked, spread=spread, summed=summed), [made.invars[0], other]
        return None

    return _rewrite(program, rule)


def _as_number(mask: Any, dtype: Any) -> list[Any]:
    return [jax.lax.select(mask, jnp.ones(mask.shape, dtype), jnp.zeros(mask.shape, dtype))]


def _masked(mask: Any, x: Any, spread: Any, summed: bool) -> list[Any]:
    mask = jax.lax.broadcast_in_dim(mask, *spread) if spread[0] else mask
    terms = jnp.where(mask, x, jnp.zeros((), x.dtype))
    return [terms.sum() if summed else terms]


def _variables(equation: Any) -> list[Any]:
    return [*equation.invars, *equation.outvars]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def calls_lapack(program: Any) -> bool:
    return any(
        equation.primitive.name in _LAPACK
        or any(map(calls_lapack, jaxprs_in_params(equation.params)))
        for equation in getattr(program, "jaxpr", program).eqns
    )


def unbatch_lapack(program: Any) -> Any:
    """Each call of LAPACK takes one matrix.

    jaxlib hands the parts of a batch to XLA's threads, and waits for them on one of those threads.
    So as many such calls at once as there are cores wait for each other, for ever.
    """

    def rule(equation: Any, _: Any) -> Any:
        if equation.primitive.name not in _LAPACK:
            return None
        axes = max(variable.aval.ndim for variable in equation.invars) - 2

        def call(*matrices: Any) -> Any:
            return jax.tree.leaves(equation.primitive.bind(*matrices, **equation.params))

        for _ in range(axes):
            call = partial(lambda one, *batch: jax.lax.map(lambda x: one(*x), batch), call)
        return (call, equation.invars) if axes > 0 else None

    return _rewrite(program, rule)


def _rewrite(program: Any, rule: _Rule) -> Any:
    """A program, or any parameter of an equation. What does not change stays the same object."""
    if isinstance(program, tuple):
        parts = [_rewrite(part, rule) for part in program]
        same = all(new is old for new, old in zip(parts, program, strict=True))
        return program if same else getattr(program, "_make", tuple)(parts)
    if not hasattr(program, "eqns"):
        return program
    if (inner := getattr(program, "jaxpr", program)) is not program:
        return program if (new := _rewrite(inner, rule)) is inner else program.replace(jaxpr=new)
    sources = {variable: one for one in program.eqns for variable in one.outvars}

    def source(variable: Any) -> Any:
        return None if isinstance(variable, Literal) else sources.get(variable)

    def rewrite(equation: Any) -> Any:
        if (found := rule(equation, source)) is not None:
            function, operands = found
            shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in operands)
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
            return call.replace(invars=list(operands), outvars=equation.outvars)
        params = {name: _rewrite(value, rule) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)

    equations = list(map(rewrite, program.eqns))
    same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
    return program if same else program.replace(eqns=equations)
