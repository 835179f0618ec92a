"""The operations of JAX that a kernel takes, each in the forms that its tests cover.

Any other operation, parameter or type leaves the step to the scan.
"""

from typing import Any

import jax
import numpy as np

from tsjax._kernel.arithmetic import Unknown
from tsjax._kernel.statements import TYPES

ELEMENTWISE = (
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"),
    *("pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tanh", "floor", "ceil", "one_minus_square"),
)
# The parameter that holds what each calls. Derivatives are taken before, so no rule counts.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr"}
CALLS |= dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "closed_call"), "call_jaxpr")
_INDEXING = "dimension_numbers mode indices_are_sorted unique_indices"
# The parameters that each may have. Any further one must be empty, as `accuracy=None` is.
PARAMETERS = dict.fromkeys(ELEMENTWISE, "") | {
    **dict.fromkeys(("stop_gradient", "copy", "unvmap_any", "dynamic_update_slice"), ""),
    **{f"reduce_{name}": "axes" for name in ("sum", "prod", "max", "min", "and", "or")},
    **dict.fromkeys(("argmin", "argmax"), "axes index_dtype"),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), "axis reverse"),
    **dict.fromkeys(("squeeze", "rev"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    **dict.fromkeys(("scatter-add", "scatter-mul"), f"{_INDEXING} update_jaxpr"),
    "scatter": _INDEXING,
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "dynamic_slice": "slice_sizes",
    "slice": "start_indices limit_indices strides",
    "reshard": "dst_sharding concrete_mesh",
    "pad": "padding_config",
    "transpose": "permutation",
    "reshape": "new_sizes dimensions sharding",
    "broadcast_in_dim": "shape broadcast_dimensions sharding",
    "concatenate": "dimension",
    "split": "sizes axis",
    "iota": "dtype shape dimension sharding",
    "empty2": "dtype memory_space",
    "convert_element_type": "new_dtype weak_type sharding",
    "integer_pow": "y",
    "round": "rounding_method",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "platform_index": "platforms",
    "cond": "branches branches_platforms",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
}
# Of the others, only these work on empty arrays.
_MAY_BE_EMPTY = {"slice", "pad", "concatenate", "reshape", "broadcast_in_dim", *ELEMENTWISE}


def check_program(program: Any) -> None:
    """Raises `Unknown`. It looks into no branch of a `cond`: a kernel may do without one."""
    jaxpr = getattr(program, "jaxpr", program)
    for variable in [*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars]:
        _check_type(variable)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in CALLS and name not in PARAMETERS:
            raise Unknown(f"the operation {name}")
        for variable in [*equation.invars, *equation.outvars]:
            _check_type(variable)
        if name not in CALLS:
            _check_form(equation)
        if name in CALLS or name == "scan":
            check_program(equation.params[CALLS.get(name, "jaxpr")])


def _check_type(variable: Any) -> None:
    if (dtype := getattr(variable.aval, "dtype", None)) not in TYPES:
        raise Unknown(f"numbers of the type {dtype}")


def _check_form(equation: Any) -> None:
    name, given = equation.primitive.name, equation.params
    for parameter in given.keys() - PARAMETERS[name].split():
        if given[parameter]:
            raise Unknown(f"the operation {name} with {parameter}")
    if name not in _MAY_BE_EMPTY and not all(v.aval.size for v in equation.invars):
        raise Unknown(f"the operation {name} on an empty array")
    if not _is_usual(name, given, [v.aval.dtype for v in [*equation.invars, *equation.outvars]]):
        raise Unknown(f"a form of the operation {name}")


def _is_usual(name: str, given: dict[str, Any], types: list[Any]) -> bool:
    match name:
        case "round":
            return given["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        case "dot_general":
            # Anything else names an algorithm, which may round its operands.
            plain = given["precision"] is None or isinstance(given["precision"], tuple)
            widened = types[-1] == np.float64 or len(set(types)) == 1
            return plain and widened and types[-1].kind != "b"
        case "platform_index":
            return not {"cpu", "cuda"}.intersection(sum(given["platforms"][:-1], ()))
        case "clamp":
            return types[0].kind != "b"
        case "scan":
            return given["length"] > 0
        case "gather" | "scatter" | "scatter-add" | "scatter-mul":
            return types[1].itemsize >= 4
    return True
