"""The saved state of a run: a NumPy archive of plain arrays, with no pickle."""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from tsjax._checks import FLOAT64
from tsjax.io._atomic import write_whole
from tsjax.scales._algorithm import AbstractAlgorithm, initial_state
from tsjax.scales._state import State

FORMAT = 1


def save_state(path: str | os.PathLike, state: State | None) -> None:
    """Save `TimeScale.state`, so that another process can resume the run."""
    if state is None:
        raise ValueError("This algorithm looks ahead, so its result has no state to save.")
    write_whole(Path(path), state_bytes(state))


def load_state(path: str | os.PathLike, algorithm: AbstractAlgorithm) -> State:
    """The saved state of a run of this `algorithm`."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays.pop("about")))
        version, names, kind = about["format"], tuple(about["names"]), about["algorithm"]
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ValueError(f"{path} is not a saved state of tsjax, or is damaged.") from None
    if version != FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this tsjax reads {FORMAT}. Upgrade tsjax."
        )
    if any(jnp.asarray(array).dtype == jnp.float32 != array.dtype for array in arrays.values()):
        raise ValueError(f"{path} holds a run in float64. Turn it on with {FLOAT64}.")
    like = jax.eval_shape(lambda: initial_state(algorithm, jnp.ones(()), float))
    if kind != like._algorithm or _named(like).keys() != arrays.keys():
        raise ValueError(f"{path} is the state of another algorithm ({kind}), or other settings.")
    leaves = [jnp.asarray(arrays[name]) for name in _named(like)]
    return dataclasses.replace(jax.tree.unflatten(jax.tree.structure(like), leaves), _names=names)


def state_bytes(state: State) -> bytes:
    about = json.dumps({"format": FORMAT, "algorithm": state._algorithm, "names": state._names})
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, about=about, **_named(state))
    return buffer.getvalue()


def _named(state: State) -> dict:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").lstrip("_"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
