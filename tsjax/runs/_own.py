"""A user's own algorithm in a run, and the inputs that it is given beside the readings.

The folder keeps the arrays of both, and the user keeps the code.
"""

import functools
import hashlib
import io
import json
import os
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.algorithms import ALGORITHMS
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, check_algorithm, check_inputs
from tsjax.io import Flags, Record

# In a run's options, this comes before the name of such an algorithm.
OWN = "own "
# One that brings its clocks; or a factory, which makes one for each model that the run has.
Own: TypeAlias = AbstractAlgorithm | Callable[[Clocks], AbstractAlgorithm]
Arrays: TypeAlias = Literal["same", "saved", "given"]
# An array, or dicts and tuples of them, with the epochs on axis 0; or `None`.
Inputs: TypeAlias = Any
# Arrays that are worked out anew on another machine may differ by so much.
_ROUNDING = 1e-9


def import_own(spec: str | None) -> Own | None:
    """What a command's `module:factory` names, or `None` for one of tsjax's algorithms."""
    if spec is None or ":" not in spec or spec.partition(":")[0] in ALGORITHMS:
        return None
    # Last, so that no file here takes the place of an installed module.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(spec)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{spec!r} cannot be imported: {error}. For `make` in mine.py, write mine:make."
        ) from None


def name_own(own: Own) -> str:
    maker = own.func if isinstance(own, functools.partial) else own
    return getattr(maker, "__name__", type(maker).__name__)


def match_module(record: Record, module: AbstractAlgorithm) -> tuple[Record, Clocks]:
    """The record with its clocks in the module's order, and their model. Clocks that were given no
    names are matched by their places."""
    check_algorithm(module)
    clocks = module.clocks
    if set(clocks.names) == set(record.names):
        in_order = record.names == clocks.names
        return record if in_order else record.select(*clocks.names), clocks
    if clocks.names != Clocks([1.0] * len(record.names), 0).names:
        raise InputError(
            f"The algorithm is for the clocks {list(clocks.names)}, and the record has "
            f"{list(record.names)}. Select the same from both."
        )
    return record, clocks.replace(names=record.names)


def make_own(own: Own, model: Clocks, guarded: bool = True) -> AbstractAlgorithm:
    if isinstance(own, AbstractAlgorithm):
        module = eqx.tree_at(lambda a: a.clocks, own, model)
    else:
        module = own(model) if callable(own) else own
        check_algorithm(module)
        if module.clocks.names != model.names:
            raise InputError(
                f"The factory was given the clocks {list(model.names)}, and made an algorithm for "
                f"{list(module.clocks.names)}. It must use those that it is given."
            )
    return (
        module if guarded or module.guard is None else eqx.tree_at(lambda a: a.guard, module, None)
    )


def encode_module(module: AbstractAlgorithm) -> bytes:
    """Its numbers, as NumPy arrays one after another. Its clocks are in clocks.toml."""
    eqx.tree_serialise_leaves(buffer := io.BytesIO(), _remove_clocks(module))
    return buffer.getvalue()


def hash_module(module: AbstractAlgorithm) -> str:
    return hashlib.sha256(encode_module(module)).hexdigest()


def read_module(path: Path, own: Own, first: Clocks, name: str, arrays: Arrays) -> Own:
    """What a run goes on with. Its arrays are in `path`, as saved for its `first` model."""
    if arrays not in ("same", "saved", "given"):
        raise InputError(f'`arrays` must be "same", "saved" or "given", not {arrays!r}.')
    given = make_own(own, first)
    if OWN + name_own(given) != name:
        raise InputError(f"The run is of the algorithm {name}, not {type(given).__name__}.")
    try:
        saved = eqx.tree_deserialise_leaves(path, _remove_clocks(given))
    except (RuntimeError, ValueError, EOFError):
        saved = None
    if saved is None or len(encode_module(saved)) != path.stat().st_size:
        raise InputError(
            f"`algorithm` is not built like the one that {path} was saved from. Give one "
            "with the same shapes and the same kind of guard."
        )
    if arrays == "saved":
        return eqx.tree_at(lambda a: a.clocks, saved, first)
    if arrays == "same" and not _are_alike(saved, _remove_clocks(given)):
        raise InputError(
            f"`algorithm` has other numbers than those that formed the run in {path.parent}. To go "
            'on with yours, give `arrays="given"`; or with those of the run, `arrays="saved"`.'
        )
    return own


def _are_alike(one: AbstractAlgorithm, other: AbstractAlgorithm) -> bool:
    ours, theirs = (jax.tree.leaves(eqx.filter(x, eqx.is_array_like)) for x in (one, other))
    return all(
        np.allclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )


def _remove_clocks(module: AbstractAlgorithm) -> AbstractAlgorithm:
    return eqx.tree_at(lambda a: a.clocks, module, "")


class DatedInputs(NamedTuple):
    """The inputs that came with a record."""

    mjd: Float[np.ndarray, " epochs"]
    inputs: Inputs

    @staticmethod
    def check(record: Record, inputs: Any) -> "DatedInputs":
        arrays = jax.tree.map(np.asarray, check_inputs(inputs, record.mjd.shape))
        try:
            again = _fill_layout(json.loads(_describe_layout(arrays)), jax.tree.leaves(arrays))
        except TypeError:
            again = None
        if len({jax.tree.structure(tree) for tree in (again, arrays)}) > 1:
            raise InputError(
                "A run saves its `inputs`, so they must be an array, or plain tuples of arrays, "
                "or dicts with names as keys."
            )
        return DatedInputs(record.mjd, arrays)

    def flags(self) -> Flags:
        """What tells them from other inputs, in the options of a command."""
        if self.inputs is None:
            return {}
        data = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(self.inputs))
        return {"inputs": hashlib.sha256(data).hexdigest()}

    def append_to(self, stored: Inputs, mjd: np.ndarray, dt: float) -> Inputs:
        """`stored`, and a row for each of the next dates. A gap holds the row before it."""
        if self.inputs is None:
            return None
        latest = np.searchsorted(self.mjd, mjd + dt / DAY / 2) - 1
        new = take_rows(self.inputs, latest.clip(0))
        if stored is None:
            return new

        def join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            new[latest < 0] = old[-1]
            return np.concatenate([old, new])

        return jax.tree.map(join, stored, new)

    def merge_into(self, stored: Inputs, mjd: np.ndarray, dt: float) -> tuple[Inputs, np.ndarray]:
        """`stored`, on the dates `mjd`, with these rows in it; and where it has changed."""
        if _describe_shapes(self.inputs) != _describe_shapes(stored):
            raise InputError(
                f"The run's `inputs` have rows like {_describe_shapes(stored)}, and those that go "
                f"on with it {_describe_shapes(self.inputs)}."
            )
        near = np.searchsorted(self.mjd, mjd - dt / DAY / 8).clip(max=len(self.mjd) - 1)
        given, changed = np.abs(self.mjd[near] - mjd) < dt / DAY / 8, np.zeros(len(mjd), bool)

        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            right = np.where(given, new[near].T, old.T).T
            changed[(right != old).reshape(len(old), -1).any(axis=1)] = True
            return right

        right = jax.tree.map(merge, stored, self.inputs)
        return right, changed


def take_rows(inputs: Inputs, rows: slice | np.ndarray) -> Inputs:
    return jax.tree.map(lambda leaf: leaf[rows], inputs)


def encode_inputs(inputs: Inputs) -> bytes:
    np.savez(buffer := io.BytesIO(), *jax.tree.leaves(inputs), layout=_describe_layout(inputs))
    return buffer.getvalue()


def read_inputs(path: Path) -> Inputs:
    with np.load(path, allow_pickle=False) as archive:
        leaves = [archive[f"arr_{i}"] for i in range(len(archive) - 1)]
        return _fill_layout(json.loads(str(archive["layout"])), leaves)


def _describe_layout(inputs: Inputs) -> str:
    """As JSON, with the number of each array in its place."""
    leaves, structure = jax.tree.flatten(inputs)
    return json.dumps(jax.tree.unflatten(structure, range(len(leaves))))


def _fill_layout(layout: Any, leaves: list[np.ndarray]) -> Inputs:
    if isinstance(layout, dict):
        return {name: _fill_layout(part, leaves) for name, part in layout.items()}
    if isinstance(layout, list):
        return tuple(_fill_layout(part, leaves) for part in layout)
    return None if layout is None else leaves[layout]


def _describe_shapes(inputs: Inputs) -> Any:
    return jax.tree.map(lambda leaf: f"shape {leaf.shape[1:]}", inputs)
