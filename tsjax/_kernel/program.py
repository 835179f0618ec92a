"""What a kernel computes: a loop over epochs, and for a gradient a second loop back."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tsjax._kernel.graph import Graph, evaluate


class Leaf(NamedTuple):
    """An array of a scan, with the node of each of its numbers."""

    dtype: np.dtype
    nodes: np.ndarray
    # Whether it has such numbers for each epoch, and not just once.
    by_epoch: bool = False


def list_nodes(leaves: Iterable[Leaf]) -> list[int]:
    return [number for leaf in leaves for number in leaf.nodes.ravel().tolist()]


@dataclasses.dataclass(frozen=True)
class Loop:
    """A step of a scan. Each list holds the numbers of nodes, and the first two are inputs."""

    state: list[int]
    row: list[int]
    # The state after the step, and what the step gives for each row.
    after: list[int]
    results: list[int]

    def prune(self, graph: Graph, wanted: Iterable[int]) -> "Loop":
        """With only what the results and the `wanted` part of the state depend on."""
        after = dict(zip(self.state, self.after, strict=True))
        state = after.keys() & wanted
        while True:
            needed = set(graph.list_needed([*self.results, *state, *(after[n] for n in state)]))
            if state == (state := after.keys() & needed):
                break
        kept, row = sorted(state), sorted(needed.intersection(self.row))
        return Loop(kept, row, [after[n] for n in kept], self.results)

    def operations(self, graph: Graph) -> list[int]:
        """What one step computes."""
        needed = graph.list_needed([*self.after, *self.results])
        return [number for number in needed if graph.nodes[number].operands]

    def evaluate(
        self, graph: Graph, first: dict[int, Any], rows: Iterable[dict[int, Any]]
    ) -> Iterator[dict[int, Any]]:
        """The value of every node at each epoch, by NumPy. `first` has the settings and state."""
        steps = [(number, graph.nodes[number]) for number in self.operations(graph)]
        for row in rows:
            values = graph.constants | first | row
            with np.errstate(all="ignore"):
                for number, node in steps:
                    values[number] = evaluate(node, *[values[n] for n in node.operands])
            yield values
            first = first | dict(zip(self.state, (values[n] for n in self.after), strict=True))


@dataclasses.dataclass(frozen=True)
class Program:
    """The loops, with the arrays that they take and give.

    A result that is not `by_epoch` is the last value of a state. The rows of the `backward` loop
    include the state that the `forward` one had before each epoch.
    """

    graph: Graph
    operands: list[Leaf]
    results: list[Leaf]
    forward: Loop
    backward: Loop | None = None

    @property
    def loops(self) -> list[Loop]:
        return [self.forward] if self.backward is None else [self.forward, self.backward]

    @property
    def size(self) -> int:
        """The operations of one epoch."""
        return sum(len(loop.operations(self.graph)) for loop in self.loops)

    def may_change(self, state: Leaf) -> bool:
        after = dict(zip(self.loops[-1].state, self.loops[-1].after, strict=True))
        return any(after[number] != number for number in list_nodes([state]))

    def count_shared(self, own: Iterable[int]) -> int:
        """The operations of an epoch that are alike in runs which differ in the `own` operands."""
        graph, loop = self.graph, self.forward
        operations = loop.operations(graph)

        def following(inputs: Iterable[int]) -> set[int]:
            reached, size = set(inputs), -1
            while size != (size := len(reached)):
                for number in operations:
                    if not reached.isdisjoint(graph.nodes[number].operands):
                        reached.add(number)
                pairs = zip(loop.state, loop.after, strict=True)
                reached.update(old for old, new in pairs if new in reached)
            return reached.intersection(operations)

        differing = following(list_nodes(self.operands[i] for i in own))
        return len(following(loop.state + loop.row) - differing)

    def evaluate(self, given: dict[int, np.ndarray], epochs: int) -> list[np.ndarray]:
        """The results of one batch, by NumPy. Inputs are `(runs,)`, or `(runs, epochs)` in a row.
        Each result is `(runs, numbers)` or `(runs, epochs, numbers)`."""
        first = {n: x for n, x in given.items() if x.ndim == 1}
        rows = [{n: x[:, k] for n, x in given.items() if x.ndim == 2} for k in range(epochs)]
        history = list(self.forward.evaluate(self.graph, first, rows))
        last = history[-1]
        if self.backward is not None:
            rows = [
                row | {n: values[n] for n in self.forward.state}
                for row, values in zip(rows, history, strict=True)
            ]
            history = list(self.backward.evaluate(self.graph, first, rows[::-1]))[::-1]
            last = history[0]
        loop, runs = self.loops[-1], len(next(iter(given.values())))
        final = {old: last[new] for old, new in zip(loop.state, loop.after, strict=True)}

        def gather(leaf: Leaf, values: dict[int, Any]) -> np.ndarray:
            columns = [np.broadcast_to(values[n], runs) for n in list_nodes([leaf])]
            return np.array(columns, leaf.dtype).reshape(-1, runs).T

        return [
            np.stack([gather(leaf, values) for values in history], axis=1)
            if leaf.by_epoch
            else gather(leaf, final)
            for leaf in self.results
        ]
