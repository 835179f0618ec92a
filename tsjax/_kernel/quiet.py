"""A shorter step for the usual epoch, in which nothing is missing and no test fails.

A rehearsal shows which nodes always have the same value there. The step is folded for those
values, and checks them. A guess changes no result: where it fails, the whole step runs.
"""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import numpy as np

from tsjax._kernel.graph import BOOL, Graph
from tsjax._kernel.program import Loop, Program

# The start of a rehearsal is not usual, and is left out.
_RUNS, _EPOCHS, _START = 32, 48, 32
_DISTURBED, _GAPS = range(2, 8), 0.2


class Quiet(NamedTuple):
    """The short form of a loop's step."""

    loop: Loop
    # Whether the state after a whole step suits the quiet one.
    ready: int
    # Whether the quiet step was right, and left the state ready for the next.
    held: int


def rehearse(program: Program, given: dict[int, np.ndarray]) -> dict[int, Any]:
    """The nodes that keep one whole value, given each input as `(runs,)` or `(runs, epochs)`.

    The rows lose their extremes, which are the faults. But the first few get gaps, since like
    clocks tie, and terms cancel, only until a first fault. A loop back runs beside the other, on
    cotangents that are made up: the real ones may be zero just here.
    """
    graph, forward, rng = program.graph, program.forward, np.random.default_rng(0)
    first = {n: np.resize(x, _RUNS) for n, x in given.items() if x.ndim == 1}
    series = {n: _without_extremes(x) for n, x in given.items() if x.ndim == 2}
    # A matrix among the settings is a network's. Which of its units are idle changes as it learns.
    for leaf in (leaf for leaf in program.operands if leaf.nodes.ndim == 2):
        for number in sorted(first.keys() & set(leaf.nodes.flat) - {*forward.state}):
            if leaf.dtype.kind == "f":
                first[number] = first[number] * rng.normal(0, 4, _RUNS).astype(leaf.dtype)
    both = forward
    if (backward := program.backward) is not None:
        cotangents = sorted({*backward.row} - {*forward.state, *forward.row})
        for number in (n for n in [*backward.state, *cotangents] if graph.dtype(n).kind == "f"):
            made_up = rng.standard_normal((_EPOCHS, _RUNS)).astype(graph.dtype(number))
            if number in first:
                first[number] = made_up[0]
            else:
                series[number] = made_up
        state, after = forward.state + backward.state, forward.after + backward.after
        both = Loop(state, forward.row + cotangents, after, backward.results)

    def row(epoch: int) -> dict[int, np.ndarray]:
        values = {number: series[number][epoch % len(series[number])] for number in both.row}
        for number in both.row:
            if epoch in _DISTURBED and graph.dtype(number) == BOOL:
                values[number] = values[number] & (rng.random(_RUNS) > _GAPS)
        return values

    watched = [*both.state, *both.row, *both.operations(graph)]
    history = itertools.islice(both.evaluate(graph, first, map(row, range(_EPOCHS))), _START, None)
    seen = np.empty((len(watched), _EPOCHS - _START, _RUNS))
    for k, values in enumerate(history):
        for i, number in enumerate(watched):
            seen[i, k] = values[number]
    # A fraction that stays the same is a number of this model, such as a filter's coefficient.
    steady = (seen == np.rint(seen[:, :1, :1])).all(axis=(1, 2))
    return {number: seen[i, 0, 0] for i, number in enumerate(watched) if steady[i]}


def _without_extremes(series: np.ndarray) -> np.ndarray:
    sample = series[np.arange(_RUNS) % len(series), : 4 * _EPOCHS].T
    ordered = np.sort(sample, axis=None)
    return np.clip(sample, ordered[sample.size // 20], ordered[-1 - sample.size // 20])


def shorten(graph: Graph, loop: Loop, usual: dict[int, Any]) -> Quiet:
    """Adds the nodes of the quiet step to the graph."""
    varying = {*loop.state, *loop.row}
    folded = {n: graph.like(n, usual[n]) for n in loop.state if n in usual}
    # The checks that the folded form of each node relies on, as the bits of a number.
    checks: list[int] = []
    relies: dict[int, int] = {}
    for number in [*loop.row, *loop.operations(graph)]:
        operation, dtype, operands, _ = graph.nodes[number]
        new = [folded.get(n, n) for n in operands]
        node = graph.apply(operation, *new, dtype=dtype) if operands else number
        deciding = _deciding(graph, operation, new)
        relies[number] = _union(relies.get(operands[i], 0) for i in deciding)
        if varying.intersection(graph.nodes[node].operands):
            varying.add(node)
        # A test of the settings alone costs no time, and the next study may answer it otherwise.
        worth_it = node in varying or (operation == "mul" and graph.like(number, 0) in new)
        if number in usual and worth_it:
            relies[number] |= 1 << len(checks)
            checks.append(_equals(graph, node, usual[number]))
            node = graph.like(node, usual[number])
        folded[number] = node

    def test_settled(after: list[int]) -> list[int]:
        pairs = zip(loop.state, after, strict=True)
        return [_equals(graph, new, usual[old]) for old, new in pairs if old in usual]

    after, results = ([folded.get(n, n) for n in some] for some in (loop.after, loop.results))
    needed = _union(relies.get(n, 0) for n in [*loop.after, *loop.results])
    checks = [check for i, check in enumerate(checks) if needed >> i & 1]
    # The rest of the state keeps its usual values.
    moving = {old: new for old, new in zip(loop.state, after, strict=True) if old not in usual}
    return Quiet(
        Loop(list(moving), loop.row, list(moving.values()), results),
        _all(graph, test_settled(loop.after)),
        _all(graph, _cheapen(graph, checks) + test_settled(after)),
    )


def _deciding(graph: Graph, operation: str, operands: list[int]) -> Any:
    """The places of the operands that the result depends on."""
    values = list(map(graph.constants.get, operands))
    if operation == "select" and values[0] is not None:
        return 0, 1 if values[0] else 2
    final = {"and": np.False_, "or": np.True_}.get(operation, ...)
    return [i for i, value in enumerate(values) if value is final][:1] or range(len(values))


def _union(sets: Any) -> int:
    return functools.reduce(operator.or_, sets, 0)


def _equals(graph: Graph, number: int, value: Any) -> int:
    if graph.dtype(number) == BOOL:
        return graph.apply("xor", number, graph.like(number, not value))
    return graph.apply("eq", number, graph.like(number, value))


def _cheapen(graph: Graph, checks: list[int]) -> list[int]:
    """Checks that imply these. That `0 x` or `x − x` is zero says only that x is finite, and a sum
    is finite only if all its terms are. That `0 / x` is zero takes no division to tell."""
    others, finite = [], dict[np.dtype, set[int]]()
    for check in checks:
        test, _, sides, _ = graph.nodes[check]
        if test != "eq" or graph.constants.get(sides[1]) != 0 or graph.dtype(sides[0]).kind != "f":
            others.append(check)
            continue
        operation, dtype, operands, _ = graph.nodes[sides[0]]
        zeros = [graph.constants.get(number) == 0 for number in operands]
        if (operation == "mul" and zeros[1]) or (operation == "sub" and len({*operands}) == 1):
            finite.setdefault(dtype, set()).add(operands[0])
        elif operation == "div" and zeros[0]:
            others.append(graph.apply("lt", sides[1], graph.apply("fabs", operands[1])))
        else:
            others.append(check)
    for terms in finite.values():
        total = functools.reduce(functools.partial(graph.apply, "add"), sorted(terms))
        others.append(_equals(graph, graph.apply("sub", total, total), 0))
    return others


def _all(graph: Graph, masks: list[int]) -> int:
    """Each is joined in as soon as it is known, so that few are alive at once."""
    both = functools.partial(graph.apply, "and")
    return functools.reduce(both, sorted(set(masks)), graph.constant(True, BOOL))
