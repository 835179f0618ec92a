"""A user's own algorithm in a run. The folder keeps its arrays, and the user keeps its code."""

import functools
import hashlib
import io
import os
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import numpy as np

from tsjax._base.errors import InputError
from tsjax.algorithms import ALGORITHMS
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, check_algorithm
from tsjax.io import Record

FILE, _OWN = "algorithm.eqx", "own "
# One that brings its clocks; or a factory, which makes one for each model that the run has.
Own: TypeAlias = AbstractAlgorithm | Callable[[Clocks], AbstractAlgorithm]
Arrays: TypeAlias = Literal["same", "saved", "given"]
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


def name_of(own: Own) -> str:
    """What stands for it in the run's options."""
    return _OWN + label_of(own)


def label_of(own: Own) -> str:
    maker = own.func if isinstance(own, functools.partial) else own
    return getattr(maker, "__name__", type(maker).__name__)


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


def module_bytes(module: AbstractAlgorithm) -> bytes:
    """Its numbers, as NumPy arrays one after another. Its clocks are in clocks.toml."""
    eqx.tree_serialise_leaves(buffer := io.BytesIO(), _without_clocks(module))
    return buffer.getvalue()


def fingerprint(module: AbstractAlgorithm) -> str:
    return hashlib.sha256(module_bytes(module)).hexdigest()


def read_module(folder: Path, own: Own, first: Clocks, name: str, arrays: Arrays) -> Own:
    """What the run in `folder` goes on with. Its arrays were saved for its `first` model."""
    if arrays not in ("same", "saved", "given"):
        raise InputError(f'`arrays` must be "same", "saved" or "given", not {arrays!r}.')
    given = make_own(own, first)
    if name_of(given) != name:
        raise InputError(f"The run is of the algorithm {name}, not {type(given).__name__}.")
    try:
        saved = eqx.tree_deserialise_leaves(folder / FILE, _without_clocks(given))
    except (RuntimeError, ValueError, EOFError):
        saved = None
    if saved is None or len(module_bytes(saved)) != (folder / FILE).stat().st_size:
        raise InputError(
            f"`algorithm` is not built like the one that {folder / FILE} was saved from. Give one "
            "with the same shapes and the same kind of guard."
        )
    if arrays == "saved":
        return eqx.tree_at(lambda a: a.clocks, saved, first)
    if arrays == "same" and not _are_alike(saved, _without_clocks(given)):
        raise InputError(
            f"`algorithm` has other numbers than those that formed the run in {folder}. To go on "
            'with yours, give `arrays="given"`; or with those of the run, `arrays="saved"`.'
        )
    return own


def _are_alike(one: AbstractAlgorithm, other: AbstractAlgorithm) -> bool:
    ours, theirs = (jax.tree.leaves(eqx.filter(x, eqx.is_array_like)) for x in (one, other))
    return all(
        np.allclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )


def _without_clocks(module: AbstractAlgorithm) -> AbstractAlgorithm:
    return eqx.tree_at(lambda a: a.clocks, module, "")
