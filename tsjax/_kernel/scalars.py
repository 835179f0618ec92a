"""A traced function, written out on arrays that hold the numbers of a graph's nodes."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from tsjax._kernel import arithmetic, indexing
from tsjax._kernel.arithmetic import SCALAR, Unknown, cast, select_n, total
from tsjax._kernel.dependence import scan_layout
from tsjax._kernel.forms import CALLS, ELEMENTWISE, check_program
from tsjax._kernel.graph import BOOL, Graph

# These move data alone.
_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("stop_gradient", "copy", "reshard"), lambda x, **_: x),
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
    "pad": indexing.pad,
}
_SUMS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


class Scalars:
    """`escapes` are masks, each true where a branch is taken that could not be written out."""

    def __init__(self, graph: Graph, most: int) -> None:
        self.graph, self.most, self.escapes = graph, most, list[int]()

    def input(self, like: Any) -> np.ndarray:
        self._make_room(math.prod(like.shape))
        nodes = [self.graph.input(like.dtype) for _ in range(math.prod(like.shape))]
        return np.array(nodes, int).reshape(like.shape)

    def call(self, program: Any, *arguments: np.ndarray) -> list[np.ndarray]:
        """A program that has passed `check_program`."""
        jaxpr, fixed = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        given = [*map(self._constant, fixed, (v.aval.dtype for v in jaxpr.constvars)), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(v: Any) -> np.ndarray:
            kind = v.aval.dtype
            return self._constant(v.val, kind) if isinstance(v, Literal) else known[v]

        for equation in jaxpr.eqns:
            self._make_room(sum(variable.aval.size for variable in equation.outvars))
            results = self._apply(equation, *map(read, equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for variable, nodes in zip(equation.outvars, map(np.asarray, results), strict=True):
                like = variable.aval
                kinds = {self.graph.dtype(number) for number in nodes.flat}
                if nodes.shape != like.shape or kinds - {like.dtype}:
                    raise Unknown(f"a form of the operation {equation.primitive.name}")
                known[variable] = nodes
        return list(map(read, jaxpr.outvars))

    def _make_room(self, nodes: int) -> None:
        if len(self.graph.nodes) + nodes > self.most:
            raise Unknown("too many operations")

    def _constant(self, value: Any, dtype: Any) -> np.ndarray:
        if isinstance(value, jax.core.Tracer):
            raise Unknown("a traced constant")
        array = np.asarray(value, dtype)
        self._make_room(array.size)
        numbers = [self.graph.constant(x, array.dtype) for x in array.flat]
        return np.array(numbers, int).reshape(array.shape)

    def _each(self, function: Callable[..., int], *arrays: Any) -> np.ndarray:
        columns = np.broadcast_arrays(*arrays)
        self._make_room(columns[0].size)
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        return np.array([function(self.graph, *row) for row in rows], int).reshape(columns[0].shape)

    def _along(self, function: Callable[..., int], x: np.ndarray, axes: Any) -> np.ndarray:
        rest = np.delete(x.shape, axes).astype(int)
        rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(rest), -1).tolist()
        return np.array([function(self.graph, terms=row) for row in rows], int).reshape(rest)

    def _apply(self, equation: Any, *x: np.ndarray) -> Any:
        name, p = equation.primitive.name.replace("add_any", "add"), equation.params
        if name in CALLS:
            return self.call(p[CALLS[name]], *x)
        if name in _MOVES:
            return _MOVES[name](*x, **p)
        if name in ELEMENTWISE:
            return self._each(SCALAR[name], *x)
        if name.removeprefix("reduce_") in _SUMS:
            summed = partial(total, name=_SUMS[name.removeprefix("reduce_")])
            return self._along(summed, x[0], p["axes"])
        if name.removeprefix("cum") in _SUMS:
            return self._running(SCALAR[_SUMS[name.removeprefix("cum")]], x[0], **p)
        if name == "cond":
            return self._branches(p["branches"], int(x[0]), x[1:], equation.outvars)
        if name == "scan":
            return self._scan(equation, x)
        result = equation.outvars[0].aval
        match name:
            case "unvmap_any":
                return total(self.graph, "or", x[0].ravel().tolist())
            case "convert_element_type":
                return self._each(partial(cast, dtype=result.dtype), *x)
            case "integer_pow":
                return self._each(partial(arithmetic.integer_pow, power=p["y"]), *x)
            case "round":
                return self._each(SCALAR["rint"], *x)
            case "iota":
                return self._constant(np.indices(result.shape)[p["dimension"]], result.dtype)
            case "empty2":
                return self._constant(np.zeros(result.shape), result.dtype)
            case "argmin" | "argmax":
                best = arithmetic.arg_least if name == "argmin" else arithmetic.arg_most
                return self._along(partial(best, dtype=result.dtype), x[0], p["axes"])
            case "dot_general":
                a, b = (self._each(partial(cast, dtype=result.dtype), one) for one in x)
                return self._product(a, b, *p["dimension_numbers"])
            case "dynamic_slice":
                return self._slice(x[0], x[1:], result.shape)
            case "dynamic_update_slice":
                return self._update(x[0], x[1], x[2:])
            case "platform_index":
                return self._constant(len(p["platforms"]) - 1, result.dtype)
        return self._index(name, p, *x)

    def _running(self, join: Any, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
        order = -1 if reverse else 1
        sums = itertools.accumulate(np.moveaxis(x, axis, 0)[::order], partial(self._each, join))
        return np.stack(list(sums)[::order], axis)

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

    def _update(self, x: np.ndarray, new: np.ndarray, starts: Any, axis: int = 0) -> np.ndarray:
        if axis == x.ndim:
            return new
        size, cases = new.shape[axis], []
        for k in range(x.shape[axis] - size + 1):
            part = (*[slice(None)] * axis, slice(k, k + size))
            cases.append(x.copy())
            cases[-1][part] = self._update(x[part], new, starts, axis + 1)
        return self._each(select_n, starts[axis], *cases)

    def _index(self, name: str, p: Any, x: np.ndarray, at: np.ndarray, *rest: np.ndarray) -> Any:
        """A gather or a scatter, whose indices must be constants."""
        if None in (known := [self.graph.constants.get(n) for n in at.flat]):
            raise Unknown("an index that varies")
        indices, numbers = np.array(known, np.int64).reshape(at.shape), p["dimension_numbers"]
        if name == "gather":
            return x.flat[indexing.locate_gather(x.shape, indices, numbers, p["slice_sizes"])]
        places = indexing.locate_scatter(x.shape, indices, numbers, rest[0].shape).ravel().tolist()
        if name == "scatter" and len(set(places)) < len(places):
            raise Unknown("indices that repeat")
        join, found = SCALAR.get(name.removeprefix("scatter-")), x.copy()
        for place, new in zip(places, rest[0].ravel().tolist(), strict=True):
            found.flat[place] = (
                new if join is None else join(self.graph, int(found.flat[place]), new)
            )
        return found

    def _branches(self, branches: Any, which: int, x: Any, results: Any) -> list[np.ndarray]:
        g, cases = self.graph, []
        if which in g.constants:
            check_program(branches[g.constants[which]])
            return self.call(branches[g.constants[which]], *x)
        for index, branch in enumerate(branches):
            inner, taken = Scalars(g, self.most), g.apply("eq", which, g.like(which, index))
            try:
                check_program(branch)
                cases.append(inner.call(branch, *x))
            except Unknown:
                cases.append(
                    [self._constant(np.zeros(v.aval.shape), v.aval.dtype) for v in results]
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
