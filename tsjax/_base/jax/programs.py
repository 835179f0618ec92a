"""Traced programs, kept on disk. JAX's own cache spares a command the compiling alone.

A program is known by the name of its function and by its arguments, which is enough only where all
the code is tsjax's own. So nothing but the command line keeps any.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

from tsjax._base.jax.compiling import keeper

# Stands for an array in a tree that is stored.
_ARRAY = ...
_loaded: dict[Path, tuple[Callable[..., Any], Any]] = {}


def keep_traces() -> None:
    """From now on, beside the compiled code."""
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]:
        keeper.set(functools.partial(call_kept, Path(settings["jax_compilation_cache_dir"])))


def call_kept(folder: Path, function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """`function(*args, **kwargs)`, under a `jit` with these `options`."""
    arrays, frame = _apart(arguments)
    shapes = [repr(jax.typeof(x)) for x in arrays]
    name = function.__module__, function.__qualname__
    identity = pickle.dumps((_release(), repr(jax.config.values), name, frame, shapes))
    path = folder / f"traced-{hashlib.sha256(identity).hexdigest()}"
    if path not in _loaded:
        program, results = _read(path) or _write(path, _traced(function, frame, arrays))
        _loaded[path] = jax.jit(jax.export.deserialize(program).call, **options), results
    run, results = _loaded[path]
    return _together(run(*arrays), results)


def _traced(function: Callable[..., Any], frame: Any, arrays: list[Any]) -> tuple[bytearray, Any]:
    """The program, and the frame of its results."""
    frames = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = _together(arrays, frame)
        found, results = _apart(function(*args, **kwargs))
        frames.append(results)
        return found

    flat.__name__ = function.__name__
    return jax.export.export(jax.jit(flat))(*arrays).serialize(), frames[-1]


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        digest, content = data[:32], data[32:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == digest else None
    return None


def _write(path: Path, program: Any) -> Any:
    """A file that is cut short fails its checksum, and is written again."""
    content = pickle.dumps(program)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return program


@functools.cache
def _release() -> Any:
    """What changes with any line of tsjax, or with a library that it traces."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(file.read_bytes())
    versions = [library.__version__ for library in (jax, jaxlib, eqx, np)]
    return source.digest(), versions, sys.version


def _apart(tree: Any) -> tuple[list[Any], Any]:
    arrays = list(filter(eqx.is_array, jax.tree.leaves(tree)))
    return arrays, jax.tree.map(lambda x: _ARRAY if eqx.is_array(x) else x, tree)


def _together(arrays: Any, frame: Any) -> Any:
    rest = iter(arrays)
    return jax.tree.map(lambda x: next(rest) if x is _ARRAY else x, frame)
