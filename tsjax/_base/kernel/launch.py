"""From the arrays of a batch of scans to the buffers of a kernel, and back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from tsjax._base.kernel.graph import Loop
from tsjax._base.kernel.source import Buffer, buffers
from tsjax._base.kernel.warp import InVectors, in_threads


class Leaf(NamedTuple):
    """An array of a scan: the `Buffer.role` that holds it, and the node of each of its numbers."""

    role: str
    dtype: np.dtype
    nodes: np.ndarray


class Scalarised(NamedTuple):
    """A loop, with the arrays that it takes and gives."""

    loop: Loop
    operands: list[Leaf]
    results: list[Leaf]


def run_loop(
    scan: Scalarised,
    operands: Sequence[Shaped[Array, "runs ..."]],
    epochs: int,
    callback: Callable[..., Any] | None,
) -> list[Shaped[Array, "runs ..."]]:
    """The results of each run. A CPU needs JAX's `callback` on buffers; `None` is for a GPU."""
    (read, written), runs = buffers(scan.loop), len(operands[0])

    def length(buffer: Buffer) -> int:
        return epochs if buffer.by_epoch else 1

    def packed(buffer: Buffer) -> Shaped[Array, "runs numbers length"]:
        pairs = zip(scan.operands, operands, strict=True)
        mine = [(leaf, x) for leaf, x in pairs if leaf[:2] == buffer[:2]]
        nodes = [n for leaf, _ in mine for n in leaf.nodes.ravel().tolist()]
        parts = [x.reshape(runs, length(buffer), leaf.nodes.size).mT for leaf, x in mine]
        return _columns(jnp.concatenate(parts, axis=1), nodes, buffer.nodes)

    given = list(map(packed, read))
    shapes = [jax.ShapeDtypeStruct((runs, len(b.nodes), length(b)), b.dtype) for b in written]
    if callback is None:
        flat = in_threads(scan.loop, runs, epochs)(*(x.transpose(1, 2, 0).ravel() for x in given))
        found = [
            x.reshape(*like.shape[1:], runs).transpose(2, 0, 1)
            for x, like in zip(flat, shapes, strict=True)
        ]
    else:
        found = callback(InVectors(scan.loop, epochs), shapes)(*given)
    held = {buffer[:2]: (buffer, x) for buffer, x in zip(written, found, strict=True)}

    def unpacked(leaf: Leaf) -> Array:
        shape = runs, *[epochs] * (leaf.role == "results"), *leaf.nodes.shape
        if not leaf.nodes.size:
            return jnp.zeros(shape, leaf.dtype)
        buffer, x = held[leaf[:2]]
        return _columns(x, buffer.nodes, leaf.nodes.ravel().tolist()).mT.reshape(shape)

    return list(map(unpacked, scan.results))


def _columns(x: Array, nodes: list[int], wanted: list[int]) -> Array:
    """Axis 1 has these `nodes`. A slice costs less than a gather."""
    place = {node: i for i, node in enumerate(nodes)}
    places = np.array([place[node] for node in wanted])
    return x[:, places[0] : places[-1] + 1] if (np.diff(places) == 1).all() else x[:, places]
