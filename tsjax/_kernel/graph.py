"""A step as a graph of scalar operations."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

BOOL = np.dtype(bool)
TESTS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
}
# What each operation means. Those from `sqrt` on have these names in C too.
OPERATIONS: dict[str, Callable[..., Any]] = TESTS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    # Of whole numbers that are not negative.
    "quotient": np.floor_divide,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "select": np.where,
    **{name: getattr(np, name) for name in ("sqrt", "fabs", "fmod", "floor", "ceil", "rint")},
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tanh")},
    "pow": np.power,
}
_COMMUTING = {"eq", "ne", "add", "mul", "and", "or", "xor", "max", "min"}


class Node(NamedTuple):
    """An operation on earlier nodes, a `"cast"`, a `"constant"` or an `"input"`."""

    operation: str
    dtype: np.dtype
    operands: tuple[int, ...] = ()
    # A constant's bytes, by which NaN equals NaN; or an input's number.
    label: bytes | int | None = None


class Graph:
    """Nodes in an order in which they can be computed, known by their numbers.

    Equal nodes are one node. Constants are folded only where that changes no value, so a float
    times zero stays: the float may be infinite. As in XLA, adding zero keeps a zero's sign.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, Any] = {}
        self._numbers: dict[Node, int] = {}

    def copy(self) -> "Graph":
        other = Graph()
        other.nodes, other.constants = list(self.nodes), dict(self.constants)
        other._numbers = dict(self._numbers)
        return other

    def input(self, dtype: Any) -> int:
        return self._number(Node("input", np.dtype(dtype), label=len(self.nodes)))

    def constant(self, value: Any, dtype: Any) -> int:
        scalar = np.asarray(value).astype(dtype)[()]
        number = self._number(Node("constant", scalar.dtype, label=scalar.tobytes()))
        self.constants[number] = scalar
        return number

    def like(self, number: int, value: Any) -> int:
        return self.constant(value, self.dtype(number))

    def dtype(self, number: int) -> np.dtype:
        return self.nodes[number].dtype

    def apply(self, operation: str, *operands: int, dtype: np.dtype | None = None) -> int:
        """`dtype` is for a cast."""
        if operation in _COMMUTING:
            operands = tuple(sorted(operands, key=lambda n: (n in self.constants, n)))
        if dtype is None:
            dtype = BOOL if operation in TESTS else self.dtype(operands[-1])
        node, values = Node(operation, dtype, operands), list(map(self.constants.get, operands))
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant(evaluate(node, *values), dtype)
        simpler = self._simplify(node, values)
        return self._number(node) if simpler is None else simpler

    def list_needed(self, results: Iterable[int]) -> list[int]:
        """These nodes and all that they depend on, in order."""
        needed = set(results)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].operands)
        return sorted(needed)

    def _number(self, node: Node) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def _simplify(self, node: Node, values: list[Any]) -> int | None:
        first, last = node.operands[0], node.operands[-1]
        match node.operation, *values:
            case "select", None, yes, no:
                if node.dtype == BOOL and no is np.False_:
                    return self.apply("and", first, node.operands[1])
                if node.dtype == BOOL and yes is np.True_:
                    return self.apply("or", first, last)
                return last if node.operands[1] == last else None
            case "select", which, _, _:
                return node.operands[1] if which else last
            case (("add" | "sub" | "or" | "xor"), _, 0) | (("mul" | "div"), _, 1):
                return first
            case "and", _, mask if node.dtype == BOOL and mask is not None:
                return first if mask else last
            case "or", _, np.True_ if node.dtype == BOOL:
                return last
            case (("and" | "or" | "max" | "min"), _, _) if first == last:
                return first
            case "min", _, np.inf:
                return first
        return None


def evaluate(node: Node, *operands: Any) -> Any:
    if node.operation == "cast":
        return operands[0].astype(node.dtype)
    return OPERATIONS[node.operation](*operands)
