"""Operations of a traced program that XLA cannot be left to run as they stand."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

# From an equation, and a function that gives the equation of a variable, to the function under
# `jit` that is called in its place, and on which variables; or to `None`. A step has hundreds of
# masks, and those that share a function are traced, differentiated and lowered once.
_Rule = Callable[[Any, Callable[[Any], Any]], tuple[Callable[..., Any], list[Any]] | None]
_LAPACK = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "geqp3", "householder_product", "qr", "svd"),
    *("eig", "eigh", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve", "ormqr"),
}


def settle_masks(program: Any) -> Any:
    """A false mask times infinity is zero, in a product of two vectors too. Once it has been used
    in any other way it is a number like all others, and its zero times infinity is NaN.

    XLA gives either, as the shapes of a batch happen to suit its optimiser.
    """

    def rule(equation: Any, source: Callable[[Any], Any]) -> Any:
        name = equation.primitive.name
        if name not in ("convert_element_type", "mul", "dot_general"):
            return None
        if not jnp.issubdtype(dtype := equation.outvars[0].aval.dtype, jnp.floating):
            return None
        masks = [variable.aval.dtype == bool for variable in equation.invars]
        if name == "convert_element_type":
            return (partial(_as_number, dtype=dtype), equation.invars) if masks[0] else None
        summed = name == "dot_general"
        if not summed or [v.aval.ndim for v in (*equation.invars, *equation.outvars)] == [1, 1, 0]:
            for factor, other in (equation.invars, equation.invars[::-1]):
                mask, spread = _find_mask(factor, source)
                if mask is not None and other.aval.dtype == dtype:
                    return partial(_apply_mask, spread=spread, summed=summed), [mask, other]
        if summed and any(masks):
            return jax.jit(partial(_product, equation)), equation.invars
        return None

    return _rewrite(program, rule)


def _find_mask(variable: Any, source: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The mask that the variable is, or was just made of; and how that was broadcast."""
    made, spread = source(variable), None
    if variable.aval.dtype == bool:
        return variable, None
    if made is not None and made.primitive.name == "broadcast_in_dim":
        spread = made.params["shape"], made.params["broadcast_dimensions"]
        made = source(made.invars[0])
    converted = made is not None and made.primitive.name == "convert_element_type"
    return (made.invars[0] if converted and made.invars[0].aval.dtype == bool else None), spread


def _product(equation: Any, *factors: Any) -> list[Any]:
    dtype = equation.outvars[0].aval.dtype
    numbers = (_as_number(x, dtype)[0] if x.dtype == bool else x for x in factors)
    return [equation.primitive.bind(*numbers, **equation.params)]


@partial(jax.jit, static_argnames="dtype")
def _as_number(mask: Any, dtype: Any) -> list[Any]:
    return [jax.lax.select(mask, jnp.ones(mask.shape, dtype), jnp.zeros(mask.shape, dtype))]


@partial(jax.jit, static_argnames=("spread", "summed"))
def _apply_mask(mask: Any, x: Any, spread: Any, summed: bool) -> list[Any]:
    mask = mask if spread is None else jax.lax.broadcast_in_dim(mask, *spread)
    terms = jnp.where(mask, x, jnp.zeros((), x.dtype))
    return [terms.sum() if summed else terms]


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
        return (jax.jit(call), equation.invars) if axes > 0 else None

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
            (call,) = jax.make_jaxpr(function)(*shapes).eqns
            return call.replace(invars=list(operands), outvars=equation.outvars)
        params = {name: _rewrite(value, rule) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)

    equations = list(map(rewrite, program.eqns))
    same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
    return program if same else program.replace(eqns=equations)
