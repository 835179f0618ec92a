"""What a user's algorithm is given beside the readings. A run keeps a row of it for each epoch."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.engine import checked_inputs
from tsjax.io import Flags, Record

FILE = "inputs.npz"
# An array, or dicts and tuples of them, with the epochs on axis 0; or `None`.
Inputs: TypeAlias = Any


class Dated(NamedTuple):
    """The inputs that came with a record."""

    mjd: Float[np.ndarray, " epochs"]
    inputs: Inputs

    @staticmethod
    def of(record: Record, inputs: Any) -> "Dated":
        arrays = jax.tree.map(np.asarray, checked_inputs(inputs, record.mjd.shape))
        try:
            again = _from_layout(json.loads(_layout(arrays)), jax.tree.leaves(arrays))
        except TypeError:
            again = None
        if len({jax.tree.structure(tree) for tree in (again, arrays)}) > 1:
            raise InputError(
                "A run saves its `inputs`, so they must be an array, or plain tuples of arrays, "
                "or dicts with names as keys."
            )
        return Dated(record.mjd, arrays)

    def flags(self) -> Flags:
        """What tells them from other inputs, in the options of a command."""
        if self.inputs is None:
            return {}
        data = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(self.inputs))
        return {"inputs": hashlib.sha256(data).hexdigest()}

    def after(self, stored: Inputs, mjd: np.ndarray, dt: float) -> Inputs:
        """`stored`, and a row for each of the next dates. A gap holds the row before it."""
        if self.inputs is None:
            return None
        latest = np.searchsorted(self.mjd, mjd + dt / DAY / 2) - 1
        new = rows_of(self.inputs, latest.clip(0))
        if stored is None:
            return new

        def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            new[latest < 0] = old[-1]
            return np.concatenate([old, new])

        return jax.tree.map(joined, stored, new)

    def in_place_of(self, stored: Inputs, mjd: np.ndarray, dt: float) -> tuple[Inputs, np.ndarray]:
        """`stored`, on the dates `mjd`, with these rows in it; and where it has changed."""
        if _shapes(self.inputs) != _shapes(stored):
            raise InputError(
                f"The run's `inputs` have rows like {_shapes(stored)}, and those that go on with "
                f"it {_shapes(self.inputs)}."
            )
        near = np.searchsorted(self.mjd, mjd - dt / DAY / 8).clip(max=len(self.mjd) - 1)
        given, changed = np.abs(self.mjd[near] - mjd) < dt / DAY / 8, np.zeros(len(mjd), bool)

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            right = np.where(given, new[near].T, old.T).T
            changed[(right != old).reshape(len(old), -1).any(axis=1)] = True
            return right

        right = jax.tree.map(merged, stored, self.inputs)
        return right, changed


def rows_of(inputs: Inputs, rows: slice | np.ndarray) -> Inputs:
    return jax.tree.map(lambda leaf: leaf[rows], inputs)


def inputs_bytes(inputs: Inputs) -> bytes:
    np.savez(buffer := io.BytesIO(), *jax.tree.leaves(inputs), layout=_layout(inputs))
    return buffer.getvalue()


def read_inputs(folder: Path) -> Inputs:
    with np.load(folder / FILE, allow_pickle=False) as archive:
        leaves = [archive[f"arr_{i}"] for i in range(len(archive) - 1)]
        return _from_layout(json.loads(str(archive["layout"])), leaves)


def _layout(inputs: Inputs) -> str:
    """As JSON, with the number of each array in its place."""
    leaves, structure = jax.tree.flatten(inputs)
    return json.dumps(jax.tree.unflatten(structure, range(len(leaves))))


def _from_layout(layout: Any, leaves: list[np.ndarray]) -> Inputs:
    if isinstance(layout, dict):
        return {name: _from_layout(part, leaves) for name, part in layout.items()}
    if isinstance(layout, list):
        return tuple(_from_layout(part, leaves) for part in layout)
    return None if layout is None else leaves[layout]


def _shapes(inputs: Inputs) -> Any:
    return jax.tree.map(lambda leaf: f"shape {leaf.shape[1:]}", inputs)
