"""XLA's gather, scatter and pad, in NumPy. JAX would compile each that it was asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tsjax._kernel.arithmetic import Unknown

_Axes = Sequence[Any]


def locate_gather(shape: _Axes, indices: np.ndarray, numbers: Any, sizes: _Axes) -> np.ndarray:
    """For each number of the result, its flat place in an operand of this shape."""
    windows, collapsed, mapped, batched, _ = numbers
    sizes = [size for axis, size in enumerate(sizes) if axis not in collapsed]
    return _locate(shape, indices, sizes, windows, collapsed, mapped, batched)


def locate_scatter(shape: _Axes, indices: np.ndarray, numbers: Any, update: _Axes) -> np.ndarray:
    """For each number of an `update` of that shape, its flat place in an operand of this one."""
    windows, collapsed, mapped, batched, _ = numbers
    return _locate(
        shape, indices, [update[i] for i in windows], windows, collapsed, mapped, batched
    )


def _locate(
    shape: _Axes,
    indices: np.ndarray,
    sizes: _Axes,
    windows: _Axes,
    collapsed: _Axes,
    mapped: _Axes,
    batched: _Axes,
) -> np.ndarray:
    """Each vector of `indices` is the corner of a window, on the `mapped` axes of the operand.
    A window has these `sizes` on those that are not `collapsed`, and ends up on the `windows`."""
    if batched:
        raise Unknown("indices for each of a batch")
    corners = indices.reshape(*indices.shape[:-1], *[1] * len(sizes), -1)
    offsets, coordinates = iter(np.indices(sizes, sparse=True)), []
    for axis in range(len(shape)):
        corner = corners[..., mapped.index(axis)] if axis in mapped else 0 * corners[..., 0]
        coordinates.append(corner if axis in collapsed else corner + next(offsets))
    try:
        places = np.ravel_multi_index(np.broadcast_arrays(*coordinates), shape)
    except ValueError:
        raise Unknown("an index out of range") from None
    return np.moveaxis(np.asarray(places), range(-len(sizes), 0), windows)


def pad(x: np.ndarray, value: np.ndarray, padding_config: Sequence[_Axes]) -> np.ndarray:
    """Before, after and between the numbers of each axis. A negative amount cuts."""
    for axis, (low, high, between) in enumerate(padding_config):
        size = x.shape[axis]
        length = size + max(size - 1, 0) * between
        source, gap = np.divmod(np.arange(-low, length + high), between + 1)
        inside = (gap == 0) & (source >= 0) & (source < size)
        filling = np.full((*x.shape[:axis], 1, *x.shape[axis + 1 :]), value)
        x = np.concatenate([x, filling], axis).take(np.where(inside, source, size), axis)
    return x
