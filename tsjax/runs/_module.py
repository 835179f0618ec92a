"""A user's own algorithm in a run. The folder keeps its arrays, and the user keeps its code."""

import hashlib
import io
from pathlib import Path

import equinox as eqx

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, check_algorithm
from tsjax.io import Record

FILE, _OWN = "algorithm.eqx", "own "


def name_of(module: AbstractAlgorithm) -> str:
    """What stands for it in the run's options."""
    return _OWN + type(module).__name__


def is_own(name: str) -> bool:
    return name.startswith(_OWN)


def for_module(record: Record, module: AbstractAlgorithm) -> tuple[Record, Clocks]:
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


def with_model(module: AbstractAlgorithm, model: Clocks, guarded: bool) -> AbstractAlgorithm:
    module = eqx.tree_at(lambda a: a.clocks, module, model)
    return (
        module if guarded or module.guard is None else eqx.tree_at(lambda a: a.guard, module, None)
    )


def module_bytes(module: AbstractAlgorithm) -> bytes:
    """Its numbers, as NumPy arrays one after another. Its clocks are in clocks.toml."""
    eqx.tree_serialise_leaves(buffer := io.BytesIO(), _without_clocks(module))
    return buffer.getvalue()


def fingerprint(module: AbstractAlgorithm) -> str:
    return hashlib.sha256(module_bytes(module)).hexdigest()


def read_module(folder: Path, like: AbstractAlgorithm, name: str, sha256: str) -> AbstractAlgorithm:
    """`like`, with the numbers that the run was formed with."""
    check_algorithm(like)
    if name_of(like) != name:
        raise InputError(f"The run is of the algorithm {name}, not {type(like).__name__}.")
    try:
        stored = eqx.tree_deserialise_leaves(folder / FILE, _without_clocks(like))
    except (RuntimeError, ValueError, EOFError):
        stored = None
    if stored is None or fingerprint(stored) != sha256:
        raise InputError(
            f"`algorithm` is not built like the one that {folder / FILE} was saved from. Give one "
            "with the same shapes and the same kind of guard."
        )
    return eqx.tree_at(lambda a: a.clocks, stored, like.clocks)


def _without_clocks(module: AbstractAlgorithm) -> AbstractAlgorithm:
    return eqx.tree_at(lambda a: a.clocks, module, "")
