"""The scan of one run, and the pass back that gives its gradient: each in JAX, and as a program.

A program takes further operands after those of its pass, all zero. It has one more result: a mask
that is true if the run took a branch that could not be written out.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree import leaves

from tsjax._kernel.arithmetic import Unknown, total
from tsjax._kernel.forms import check_program
from tsjax._kernel.graph import Graph
from tsjax._kernel.program import Leaf, Loop, Program, list_nodes
from tsjax._kernel.scalars import Scalars
from tsjax._kernel.steps import Pullback, TracedStep

# A pass back has about so many times the operations of the scan, and a graph so many times as
# many nodes as a program needs.
_BACK, _SPARE = 4, 2


class _Written(NamedTuple):
    """A step in a graph. Its outputs are the next state, and then its results."""

    graph: Graph
    inputs: list[Leaf]
    outputs: list[Leaf]
    escapes: list[int]


@dataclasses.dataclass(frozen=True, eq=False)
class Forward:
    """From the arrays of the settings, the first state and the rows, to those of the last state
    and the results. `scan` is `lax.scan`, or equals it."""

    scan: Callable[..., Any]
    step: TracedStep

    def __call__(self, *operands: Any) -> list[Any]:
        settings, start, rows = self.step.split(operands)
        return leaves(self.scan(partial(self.step.take, settings), start, rows))

    def shapes(self, epochs: int) -> list[jax.ShapeDtypeStruct]:
        return _stack(self.step.program.out_avals, self.step.state, epochs)

    def write(self, used: Sequence[int], most: int) -> Program:
        """With the `used` results. Raises `Unknown` if it has none of at `most` that size."""
        graph, inputs, outputs, escapes = self.write_step(most)
        graph, (_, state, row), carried = graph.copy(), self.step.split(inputs), self.step.state
        escaped = Leaf(np.dtype(bool), np.array(graph.input(bool)))
        results = [*(state[i] if i < carried else outputs[i] for i in used), escaped]
        after = [
            *list_nodes(outputs[:carried]),
            total(graph, "or", list_nodes([escaped]) + escapes),
        ]
        loop = _loop(graph, list_nodes([*state, escaped]), list_nodes(row), after, results)
        return _within(most, Program(graph, [*inputs, escaped], results, loop))

    def write_step(self, most: int) -> _Written:
        if most not in self._written:
            step, scalars = self.step, Scalars(Graph(), _SPARE * most)
            check_program(step.program)
            given = list(map(scalars.input, step.program.in_avals))
            found = scalars.call(step.program, *given)
            inputs = _leaves(step.program.in_avals, given, step.settings + step.state)
            outputs = _leaves(step.program.out_avals, found, step.state)
            self._written[most] = _Written(scalars.graph, inputs, outputs, scalars.escapes)
        return self._written[most]

    @functools.cached_property
    def _written(self) -> dict[int, _Written]:
        return {}


@dataclasses.dataclass(frozen=True, eq=False)
class Backward:
    """From the operands of `forward` and the cotangents of its `given` results, to the cotangents
    of its `wanted` operands."""

    forward: Forward
    pullback: Pullback
    given: tuple[int, ...]
    wanted: tuple[int, ...]

    @property
    def step(self) -> TracedStep:
        return self.forward.step

    def __call__(self, *operands: Any) -> list[Any]:
        primals, cotangents = operands[: -len(self.given)], operands[-len(self.given) :]

        def of_wanted(*some: Any) -> tuple[Any, ...]:
            whole = dict(enumerate(primals)) | dict(zip(self.wanted, some, strict=True))
            found = self.forward(*whole.values())
            return tuple(found[i] for i in self.given)

        return list(jax.vjp(of_wanted, *(primals[i] for i in self.wanted))[1](cotangents))

    def shapes(self, epochs: int) -> list[jax.ShapeDtypeStruct]:
        every = _stack(self.step.program.in_avals, self.step.settings + self.step.state, epochs)
        return [every[i] for i in self.wanted]

    def write(self, used: Sequence[int], most: int) -> Program:
        """The state of the loop back is the cotangent of the step's state, and the running sum of
        the cotangents of its settings."""
        step, pullback = self.step, self.pullback
        check_program(pullback.program)
        graph, inputs, outputs, escapes = self.forward.write_step(most)
        scalars = Scalars(graph := graph.copy(), _SPARE * _BACK * most)

        def blank(like: Leaf) -> Leaf:
            shape = jax.ShapeDtypeStruct(like.nodes.shape, like.dtype)
            return like._replace(nodes=scalars.input(shape))

        of_outputs = {i: blank(outputs[i]) for i in pullback.outputs}
        sums = {i: blank(inputs[i]) for i in self.wanted if i < step.settings}
        escaped = blank(Leaf(np.dtype(bool), np.array(0)))
        found = scalars.call(pullback.program, *(x.nodes for x in [*inputs, *of_outputs.values()]))
        of_inputs = dict(zip(pullback.inputs, found, strict=True))

        after: dict[int, int] = {}
        for i, leaf in of_outputs.items():
            if not leaf.by_epoch:
                nothing = np.full(leaf.nodes.shape, graph.constant(0, leaf.dtype))
                new = of_inputs.get(step.settings + i, nothing).ravel().tolist()
                after.update(zip(list_nodes([leaf]), new, strict=True))
        for i, leaf in sums.items():
            terms = zip(list_nodes([leaf]), of_inputs[i].ravel().tolist(), strict=True)
            after |= {so_far: graph.apply("add", so_far, term) for so_far, term in terms}
        flags = list_nodes([escaped]) + escapes + scalars.escapes
        after[flags[0]] = total(graph, "or", flags)

        def cotangent(i: int) -> Leaf:
            if inputs[i].by_epoch:
                return inputs[i]._replace(nodes=of_inputs[i])
            return sums[i] if i in sums else of_outputs[i - step.settings]

        results = [*(cotangent(self.wanted[i]) for i in used), escaped]
        state, row = (list_nodes(some) for some in step.split(inputs)[1:])
        by_epoch = list_nodes(leaf for leaf in of_outputs.values() if leaf.by_epoch)
        back = _loop(graph, list(after), state + row + by_epoch, list(after.values()), results)
        there = Loop(state, row, list_nodes(outputs[: step.state]), []).prune(graph, back.row)
        given = [of_outputs[i] for i in self.given]
        carried = [leaf for i, leaf in of_outputs.items() if i not in self.given]
        operands = [*inputs, *given, *carried, *sums.values(), escaped]
        return _within(_BACK * most, Program(graph, operands, results, there, back))


def _stack(avals: Sequence[Any], once: int, epochs: int) -> list[jax.ShapeDtypeStruct]:
    """All but the first so many have an axis of epochs."""
    return [
        jax.ShapeDtypeStruct((epochs,) * (i >= once) + x.shape, x.dtype)
        for i, x in enumerate(avals)
    ]


def _leaves(avals: Sequence[Any], nodes: Sequence[np.ndarray], once: int) -> list[Leaf]:
    return [Leaf(like.dtype, nodes[i], by_epoch=i >= once) for i, like in enumerate(avals)]


def _loop(
    graph: Graph, state: list[int], row: list[int], after: list[int], results: list[Leaf]
) -> Loop:
    whole = Loop(state, row, after, list_nodes(leaf for leaf in results if leaf.by_epoch))
    return whole.prune(graph, list_nodes(leaf for leaf in results if not leaf.by_epoch))


def _within(most: int, program: Program) -> Program:
    if program.size > most:
        raise Unknown("too many operations")
    return program
