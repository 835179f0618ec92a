"""A traced function, written out on arrays that hold the numbers of a graph's nodes."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from tsjax._base.jax.dependence import scan_layout
from tsjax._base.kernel import arithmetic
from tsjax._base.kernel.arithmetic import SCALAR, Unknown, cast, select_n, total
from tsjax._base.kernel.graph import BOOL, Graph, Loop
from tsjax._base.kernel.launch import Leaf, Scalarised
from tsjax._base.kernel.source import TYPES

# The parameter that holds what each calls. No kernel is differentiated, so no rule counts.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr"}
_CALLS |= dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "closed_call"), "call_jaxpr")
# These move data alone. JAX would compile each, so the common ones are in NumPy.
_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("stop_gradient", "copy", "reshard", "unvmap_any"), lambda x, **_: x),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple({*range(len(shape))} - {*broadcast_dimensions})), shape
    ),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
}
_SUMS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


class TracedStep(NamedTuple):
    """A step of a scan. It takes so many arrays of settings and of state, and then a row."""

    program: Any
    settings: int
    state: int

    def split(self, operands: Any) -> tuple[list[Any], ...]:
        edges = 0, self.settings, self.settings + self.state, None
        return tuple(list(operands[a:b]) for a, b in itertools.pairwise(edges))

    def take(self, settings: list[Any], state: list[Any], row: list[Any]) -> Any:
        found = jaxpr_as_fun(self.program)(*settings, *state, *row)
        return found[: self.state], found[self.state :]


def write_out(step: TracedStep, used: tuple[int, ...], most: int = 100_000) -> Scalarised:
    """The scan of `step`, with these of its results, in a graph of at `most` so many nodes.

    It has one more array of state, as its last operand and result: a mask that turns true when a
    run takes a branch that could not be written out.
    """
    scalars = Scalars(graph := Graph(), most)

    def leaf(role: str, like: Any) -> Leaf:
        scalars.check(like)
        nodes = [graph.input(like.dtype) for _ in range(math.prod(like.shape))]
        return Leaf(role, like.dtype, np.array(nodes, int).reshape(like.shape))

    def flat(leaves: list[Leaf]) -> list[int]:
        return [n for one in leaves for n in one.nodes.ravel().tolist()]

    roles = zip(("first", "first", "row"), step.split(step.program.in_avals), strict=True)
    settings, state, row = ([leaf(role, like) for like in some] for role, some in roles)
    nodes = scalars.call(step.program, *(one.nodes for one in [*settings, *state, *row]))
    pairs = zip(step.program.out_avals, nodes, strict=True)
    found = [Leaf("results", like.dtype, numbers) for like, numbers in pairs]
    escaped = leaf("first", np.False_)
    last = [one._replace(role="last") for one in [*state, escaped]]
    results = [*(last[i] if i < len(state) else found[i] for i in used), last[-1]]
    loop = Loop(
        graph,
        settings=flat(settings),
        state=flat(last),
        row=flat(row),
        after=[*flat(found[: len(state)]), total(graph, "or", flat([escaped]) + scalars.escapes)],
        results=list(dict.fromkeys(flat([one for one in results if one.role == "results"]))),
        last=flat([one for one in results if one.role == "last"]),
    )
    return Scalarised(loop.pruned(), [*settings, *state, *row, escaped], results)


class Scalars:
    """`escapes` are masks, each true where a branch is taken that could not be written out."""

    def __init__(self, graph: Graph, most: int) -> None:
        self.graph, self.most, self.escapes = graph, most, list[int]()

    def call(self, program: Any, *arguments: np.ndarray) -> list[np.ndarray]:
        jaxpr, fixed = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        given = [*map(self._constant, fixed), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(v: Any) -> np.ndarray:
            kind = v.aval.dtype
            return self._constant(v.val, kind) if isinstance(v, Literal) else known[v]

        for equation in jaxpr.eqns:
            for variable in equation.outvars:
                self.check(variable.aval)
            results = self._apply(equation, *map(read, equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for variable, nodes in zip(equation.outvars, map(np.asarray, results), strict=True):
                # A release may give an operation a parameter that changes what it means.
                if nodes.size and self.graph.dtype(nodes.flat[0]) != variable.aval.dtype:
                    raise Unknown(f"a form of the operation {equation.primitive.name}")
                known[variable] = nodes
        return list(map(read, jaxpr.outvars))

    def check(self, array: Any) -> None:
        if array.dtype not in TYPES:
            raise Unknown(f"numbers of the type {array.dtype}")
        if len(self.graph.nodes) + math.prod(array.shape) > self.most:
            raise Unknown("too many operations")

    def _constant(self, value: Any, dtype: Any = None) -> np.ndarray:
        if isinstance(value, jax.core.Tracer):
            raise Unknown("a traced constant")
        self.check(array := np.asarray(value, dtype))
        numbers = [self.graph.constant(x, array.dtype) for x in array.flat]
        return np.array(numbers, int).reshape(array.shape)

    def _each(self, function: Callable[..., int], *arrays: Any) -> np.ndarray:
        columns = np.broadcast_arrays(*arrays)
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        return np.array([function(self.graph, *row) for row in rows], int).reshape(columns[0].shape)

    def _along(self, function: Callable[..., int], x: np.ndarray, axes: Any) -> np.ndarray:
        rest = np.delete(x.shape, axes).astype(int)
        rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(rest), -1).tolist()
        return np.array([function(self.graph, terms=row) for row in rows], int).reshape(rest)

    def _apply(self, equation: Any, *x: np.ndarray) -> Any:
        name, p = equation.primitive.name.replace("add_any", "add"), equation.params
        if name in _CALLS:
            return self.call(p[_CALLS[name]], *x)
        if name in _MOVES:
            return _MOVES[name](*x, **p)
        if name in SCALAR:
            return self._each(SCALAR[name], *x)
        if name.removeprefix("reduce_") in _SUMS:
            summed = partial(total, name=_SUMS[name.removeprefix("reduce_")])
            return self._along(summed, x[0], p["axes"])
        result = equation.outvars[0].aval
        match name:
            case "convert_element_type":
                return self._each(partial(cast, dtype=result.dtype), *x)
            case "integer_pow":
                return self._each(partial(arithmetic.integer_pow, power=p["y"]), *x)
            case "round" if p["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
                return self._each(SCALAR["rint"], *x)
            case "iota":
                return self._constant(np.indices(result.shape)[p["dimension"]], result.dtype)
            case "argmin" | "argmax":
                best = arithmetic.arg_least if name == "argmin" else arithmetic.arg_most
                return self._along(partial(best, dtype=result.dtype), x[0], p["axes"])
            case "dot_general":
                a, b = (self._each(partial(cast, dtype=result.dtype), one) for one in x)
                return self._product(a, b, *p["dimension_numbers"])
            case "dynamic_slice":
                return self._slice(x[0], x[1:], result.shape)
            case "gather" | "scatter" | "scatter-add" | "scatter-mul" | "pad":
                return self._indexed(equation, *x)
            case "platform_index" if not {"cpu", "cuda"} & {*sum(p["platforms"][:-1], ())}:
                return self._constant(len(p["platforms"]) - 1, result.dtype)
            case "cond":
                return self._branches(p["branches"], int(x[0]), x[1:], equation.outvars)
            case "scan" if p["length"]:
                return self._scan(equation, x)
        raise Unknown(f"the operation {name}")

    def _product(self, a: np.ndarray, b: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        lead, tail = len(batch[0]), len(summed[0])
        a, b = (
            np.moveaxis(x, [*first, *last], [*range(lead), *range(-tail, 0)])
            for x, first, last in zip((a, b), batch, summed, strict=True)
        )
        of_a, of_b = a.ndim - lead - tail, b.ndim - lead - tail
        a = np.expand_dims(a, tuple(range(lead + of_a, lead + of_a + of_b)))
        terms = self._each(SCALAR["mul"], a, np.expand_dims(b, tuple(range(lead, lead + of_a))))
        return self._along(partial(total, name="add"), terms, range(terms.ndim - tail, terms.ndim))

    def _slice(self, x: np.ndarray, starts: Any, sizes: tuple[int, ...]) -> np.ndarray:
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            cases = (x.take(range(k, k + size), axis) for k in range(x.shape[axis] - size + 1))
            x = self._each(select_n, start, *cases)
        return x

    def _indexed(self, equation: Any, x: np.ndarray, second: np.ndarray, *rest: np.ndarray) -> Any:
        """JAX moves the numbers itself, if the indices are constants."""
        name, p = equation.primitive.name, equation.params
        if name == "pad":
            return _on_numbers(partial(equation.primitive.bind, **p), x, second)
        if None in (indices := [self.graph.constants.get(n) for n in second.flat]):
            raise Unknown("an index that varies")
        at = np.clip(np.array(indices), -(2**31), 2**31 - 1).reshape(second.shape)
        options = {"dimension_numbers": p["dimension_numbers"], "mode": p["mode"]}
        if name == "gather":
            gather = partial(jax.lax.gather, slice_sizes=p["slice_sizes"], fill_value=-1, **options)
            if ((found := _on_numbers(gather, x, at)) < 0).any():
                raise Unknown("an index out of range")
            return found
        counting = partial(jax.lax.scatter_add, **options)
        if _on_numbers(counting, 0 * x, at, np.ones_like(rest[0])).max(initial=0) > 1:
            raise Unknown("indices that repeat")
        new = _on_numbers(partial(jax.lax.scatter, **options), np.full_like(x, -1), at, *rest)
        join = SCALAR.get(name.removeprefix("scatter-"), lambda _, __, update: update)
        return self._each(lambda g, old, one: old if one < 0 else join(g, old, one), x, new)

    def _branches(self, branches: Any, which: int, x: Any, results: Any) -> list[np.ndarray]:
        g, cases = self.graph, []
        if which in g.constants:
            return self.call(branches[g.constants[which]], *x)
        for index, branch in enumerate(branches):
            inner, taken = Scalars(g, self.most), g.apply("eq", which, g.like(which, index))
            try:
                cases.append(inner.call(branch, *x))
            except Unknown:
                cases.append(
                    [self._constant(np.zeros(v.aval.shape, v.aval.dtype)) for v in results]
                )
                inner.escapes = [g.constant(True, BOOL)]
            self.escapes += [g.apply("and", taken, escape) for escape in inner.escapes]
        return [self._each(select_n, which, *some) for some in zip(*cases, strict=True)]

    def _scan(self, equation: Any, x: Any) -> list[np.ndarray]:
        (fixed, carried), p = scan_layout(equation), equation.params
        order = -1 if p["reverse"] else 1
        carry, rows, results = x[fixed : fixed + carried], x[fixed + carried :], []
        for k in range(p["length"])[::order]:
            found = self.call(p["jaxpr"], *x[:fixed], *carry, *(row[k, ...] for row in rows))
            carry = found[:carried]
            results.append(found[carried:])
        return [*carry, *map(np.stack, zip(*results[::order], strict=True))]


def _on_numbers(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(function(*(x.astype(np.int32) for x in arrays)), int)
