"""XLA's operations on scalars, in those of a `Graph`. C leaves many of their cases undefined."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tsjax._kernel.graph import BOOL, OPERATIONS, Graph


class Unknown(Exception):
    """The step holds something that a kernel cannot compute."""


def cast(g: Graph, x: int, dtype: np.dtype) -> int:
    if (old := g.dtype(x)) == dtype:
        return x
    if old == BOOL:
        return g.apply("select", x, g.constant(1, dtype), g.constant(0, dtype))
    if dtype == BOOL:
        return g.apply("ne", x, g.like(x, 0))
    if old.kind != "f" or dtype.kind == "f":
        return g.apply("cast", x, dtype=dtype)
    # A float saturates, and NaN is zero.
    limits = np.iinfo(dtype)
    low, high = g.like(x, float(limits.min)), g.like(x, float(limits.max + 1))
    inside = g.apply("and", g.apply("le", low, x), g.apply("lt", x, high))
    whole = g.apply("cast", g.apply("select", inside, x, g.like(x, 0)), dtype=dtype)
    whole = g.apply("select", g.apply("lt", x, low), g.like(whole, limits.min), whole)
    return g.apply("select", g.apply("le", high, x), g.like(whole, limits.max), whole)


def select_n(g: Graph, which: int, *cases: int) -> int:
    """An index beyond the cases takes the nearest."""
    chosen = cases[0]
    most = 1 if g.dtype(which) == BOOL else np.iinfo(g.dtype(which)).max
    for index, case in enumerate(cases[1 : most + 1], 1):
        picked = which if g.dtype(which) == BOOL else g.apply("le", g.like(which, index), which)
        chosen = g.apply("select", picked, case, chosen)
    return chosen


def integer_pow(g: Graph, x: int, power: int) -> int:
    if power < 0:
        return _div(g, g.like(x, 1), integer_pow(g, x, -power))
    if power == 0:
        return g.like(x, 1)
    even = integer_pow(g, g.apply("mul", x, x), power // 2)
    return g.apply("mul", x, even) if power % 2 else even


def arg_least(g: Graph, terms: list[int], dtype: np.dtype) -> int:
    """The index of the first NaN, or else of the first of the least."""
    least, index = terms[0], g.constant(0, dtype)
    for place, term in enumerate(terms[1:], 1):
        not_above = _not(g, SCALAR["le"](g, least, term))
        better = g.apply("and", not_above, g.apply("eq", least, least))
        least = g.apply("select", better, term, least)
        index = g.apply("select", better, g.like(index, place), index)
    return index


def arg_most(g: Graph, terms: list[int], dtype: np.dtype) -> int:
    mirror = [g.apply("neg", x) if _is_float(g, x) else _not(g, x) for x in terms]
    return arg_least(g, mirror, dtype)


def total(g: Graph, name: str, terms: list[int]) -> int:
    if not terms:
        raise Unknown("an empty array")
    return functools.reduce(functools.partial(SCALAR[name], g), terms)


def _is_float(g: Graph, x: int) -> bool:
    return g.dtype(x).kind == "f"


def _not(g: Graph, x: int) -> int:
    return g.apply("xor", x, g.like(x, -1))


def _negative(g: Graph, x: int) -> int:
    return g.apply("lt", x, g.like(x, 0))


def _abs(g: Graph, x: int) -> int:
    if _is_float(g, x):
        return g.apply("fabs", x)
    return g.apply("select", _negative(g, x), g.apply("neg", x), x)


def _sign(g: Graph, x: int) -> int:
    rest = g.apply("select", _negative(g, x), g.like(x, -1), x)
    return g.apply("select", g.apply("lt", g.like(x, 0), x), g.like(x, 1), rest)


def _div(g: Graph, a: int, b: int) -> int:
    """Whole numbers round towards zero, and give −1 over zero."""
    if _is_float(g, a):
        return g.apply("div", a, b)
    dtype, by_zero = g.dtype(a), g.apply("eq", b, g.like(b, 0))
    sizes = (_abs(g, x) for x in (a, g.apply("select", by_zero, g.like(b, 1), b)))
    unsigned = np.dtype(f"u{dtype.itemsize}")
    size = cast(g, g.apply("quotient", *(cast(g, x, unsigned) for x in sizes)), dtype)
    opposed = g.apply("xor", _negative(g, a), _negative(g, b))
    signed = g.apply("select", opposed, g.apply("neg", size), size)
    return g.apply("select", by_zero, g.like(a, -1), signed)


def _rem(g: Graph, a: int, b: int) -> int:
    if _is_float(g, a):
        return g.apply("fmod", a, b)
    return g.apply("sub", a, g.apply("mul", _div(g, a, b), b))


def _pow(g: Graph, x: int, power: int) -> int:
    return g.apply("pow", x, cast(g, power, g.dtype(x)))


def _log1p(g: Graph, x: int) -> int:
    """The rounding of 1 + x cancels in the ratio (Goldberg 1991)."""
    one = g.like(x, 1)
    rounded = g.apply("add", one, x)
    part = g.apply("sub", rounded, one)
    ratio = g.apply("select", g.apply("eq", part, x), one, g.apply("div", x, part))
    small = g.apply("eq", rounded, one)
    return g.apply("select", small, x, g.apply("mul", g.apply("log", rounded), ratio))


def _expm1(g: Graph, x: int) -> int:
    one, grown = g.like(x, 1), g.apply("exp", x)
    near_zero = g.apply(
        "mul", g.apply("tanh", _div(g, x, g.like(x, 2))), g.apply("add", grown, one)
    )
    return g.apply("select", g.apply("lt", _abs(g, x), one), near_zero, g.apply("sub", grown, one))


def _logistic(g: Graph, x: int) -> int:
    one = g.like(x, 1)
    return g.apply("div", one, g.apply("add", one, g.apply("exp", g.apply("neg", x))))


def _one_minus_square(g: Graph, x: int) -> int:
    one = g.like(x, 1)
    return g.apply("mul", g.apply("add", one, x), g.apply("sub", one, x))


def _plain(name: str, of_masks: str | None = None) -> Callable[..., int]:
    """The graph's own operation. Of masks, which are not numbers in C, it may be another."""

    def operation(g: Graph, *operands: int) -> int:
        if g.dtype(operands[0]) != BOOL or name in ("and", "or", "xor", "eq", "ne"):
            return g.apply(name, *operands)
        if of_masks is not None:
            return g.apply(of_masks, *operands)
        return g.apply(name, *(cast(g, x, np.dtype("i1")) for x in operands))

    return operation


SCALAR: dict[str, Callable[..., Any]] = {name: _plain(name) for name in OPERATIONS} | {
    "add": _plain("add", "or"),
    "mul": _plain("mul", "and"),
    "max": _plain("max", "or"),
    "min": _plain("min", "and"),
    "gt": lambda g, a, b: SCALAR["lt"](g, b, a),
    "ge": lambda g, a, b: SCALAR["le"](g, b, a),
    "clamp": lambda g, low, x, high: SCALAR["min"](g, SCALAR["max"](g, x, low), high),
    "square": lambda g, x: integer_pow(g, x, 2),
    "rsqrt": lambda g, x: integer_pow(g, g.apply("sqrt", x), -1),
    "is_finite": lambda g, x: g.apply("lt", _abs(g, x), g.like(x, np.inf)),
    "select_n": select_n,
    "not": _not,
    "abs": _abs,
    "sign": _sign,
    "div": _div,
    "rem": _rem,
    "pow": _pow,
    "one_minus_square": _one_minus_square,
    "log1p": _log1p,
    "expm1": _expm1,
    "logistic": _logistic,
}
