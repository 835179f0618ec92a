"""The saved state of an algorithm: a NumPy archive of plain arrays, with no pickle."""

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tsjax._base.checks import FLOAT64, constant
from tsjax._base.errors import InputError
from tsjax.engine import AbstractAlgorithm, State, state_layout

STATE_FORMAT = 5
# The stored name of each part of a state, by where the code has it now. The longest match holds,
# and a part's arrays follow its name. To rename or move a field, add a row that keeps its name.
_NAMES = {
    "_readings": "last.readings",
    "_phase": "last.phase",
    "_gain": "last.gain",
    "_unit": "units.phase",
    "_dt": "units.time",
    "_carry.0": "driver",
    "_carry.0.availability": "gaps",
    "_carry.0.rejections": "jumps",
    "_carry.0.memory": "memory",
    "_carry.0.memory.track": "memory.filter",
    "_carry.1": "algorithm",
    "_holding": "standard",
    "_holding.filtering": "standard",
    "_holding.filtering.track": "standard.filter",
    "_holding.filtering.rejections": "standard.jumps",
}


class Archive(NamedTuple):
    """What a file of a state holds."""

    path: str | os.PathLike
    format: int
    algorithm: str
    names: tuple[str, ...]
    settings: Mapping[str, Any]
    arrays: dict[str, np.ndarray]


def encode_state(state: State) -> bytes:
    about = {"format": STATE_FORMAT, "algorithm": state._algorithm, "names": state._names}
    buffer = io.BytesIO()
    np.savez(
        buffer, about=json.dumps(about | {"settings": dict(state._settings)}), **name_arrays(state)
    )
    return buffer.getvalue()


def read_archive(path: str | os.PathLike) -> Archive:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        about = json.loads(str(arrays.pop("about")))
        archive = Archive(
            path=path,
            format=about["format"],
            algorithm=about["algorithm"],
            names=tuple(about["names"]),
            settings=about.get("settings", {}),
            arrays=arrays,
        )
    except (ValueError, KeyError, EOFError, TypeError, RecursionError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a saved state of tsjax, or is damaged.") from None
    if archive.format not in range(1, STATE_FORMAT + 1):
        raise InputError(
            f"{path} has format {archive.format}, and this tsjax reads up to {STATE_FORMAT}. "
            "Upgrade tsjax."
        )
    if any(constant(array).dtype == jnp.float32 != array.dtype for array in arrays.values()):
        raise InputError(f"{path} holds a run in float64. Turn it on with {FLOAT64}.")
    return archive


def decode_state(archive: Archive, algorithm: AbstractAlgorithm) -> State:
    like = state_layout(algorithm)
    names = name_arrays(like).keys()
    if archive.algorithm != like._algorithm or names != archive.arrays.keys():
        raise InputError(
            f"{archive.path} is the state of another algorithm ({archive.algorithm}), or other "
            "settings."
        )
    state = jax.tree.unflatten(
        jax.tree.structure(like), [constant(archive.arrays[n]) for n in names]
    )
    return dataclasses.replace(
        state, _names=archive.names, _settings=tuple(archive.settings.items())
    )


def name_arrays(tree: object, place: str = "") -> dict[str, Any]:
    """Those of a state, or of the part of one that has this `place`, by their stored names."""
    leaves = jax.tree.leaves_with_path(tree)
    paths = (
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves
    )
    return {rename_part(place + path, _NAMES): leaf for path, leaf in paths}


def rename_part(name: str, parts: Mapping[str, str]) -> str:
    """With a new name for the longest of the `parts` that `name` begins with."""
    part = max((one for one in parts if f"{name}.".startswith(f"{one}.")), key=len, default="")
    return parts.get(part, "") + name.removeprefix(part)
