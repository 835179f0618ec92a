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

from tsjax._base.arrays import cast
from tsjax._base.checks import FLOAT64, constant
from tsjax._base.errors import InputError
from tsjax.algorithms import JonesTryon
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, State, memory_of_format_3, state_layout
from tsjax.io.store._atomic import write_whole

FORMAT = 4
# The names that format 1 had for the driver's arrays.
_FORMAT_1 = {
    "carry.0.roster.seen": "carry.0.availability.seen",
    "carry.0.roster.missed": "carry.0.availability.missed",
    "carry.0.roster.habit": "carry.0.availability.usual_gap",
    "carry.0.suspects.strikes": "carry.0.rejections.number",
    "carry.0.suspects.jump": "carry.0.rejections.jump",
    "carry.0.suspects.first_span": "carry.0.rejections.first_span",
    "carry.0.suspects.last_span": "carry.0.rejections.last_span",
    "carry.0.slip": "carry.0.lag",
}


def save_state(path: str | os.PathLike, state: State | None) -> None:
    """Save `TimeScale.state`, so that another process can resume the run.

    Raises:
        InputError: the algorithm looks ahead, and so has no state.
    """
    if state is None:
        raise InputError("This algorithm looks ahead, so its result has no state to save.")
    write_whole(Path(path), state_bytes(state))


def load_state(path: str | os.PathLike, algorithm: AbstractAlgorithm) -> State:
    """The saved state of a run of this `algorithm`.

    Returns:
        What `state=` takes.

    Raises:
        InputError: the file is damaged, or of another algorithm or a later release.
    """
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays.pop("about")))
        version, names, kind = about["format"], tuple(about["names"]), about["algorithm"]
    except (ValueError, KeyError, EOFError, TypeError, RecursionError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a saved state of tsjax, or is damaged.") from None
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has format {version}, and this tsjax reads up to {FORMAT}. Upgrade tsjax."
        )
    if version == 1:
        # Before NumPy 2.2, an option of `savez` was stored as an array.
        arrays.pop("allow_pickle", None)
        arrays = {_FORMAT_1.get(name, name): array for name, array in arrays.items()}
        arrays["gain"] = np.zeros_like(arrays.get("phase", 0.0))
    if version < 3 and "carry.0.rates" in arrays:
        _from_format_2(arrays, algorithm)
    if any(constant(array).dtype == jnp.float32 != array.dtype for array in arrays.values()):
        raise InputError(f"{path} holds a run in float64. Turn it on with {FLOAT64}.")
    if version == 3 and "carry.0.memory.drift" in arrays and len(algorithm.clocks) >= len(names):
        _from_format_3(arrays, algorithm.clocks.select(*algorithm.clocks.names[: len(names)]))
    like = state_layout(algorithm)
    if kind != like._algorithm or _named(like).keys() != arrays.keys():
        raise InputError(f"{path} is the state of another algorithm ({kind}), or other settings.")
    leaves = [constant(arrays[name]) for name in _named(like)]
    state = jax.tree.unflatten(jax.tree.structure(like), leaves)
    settings = tuple(about.get("settings", {}).items())
    return dataclasses.replace(state, _names=names, _settings=settings)


def state_bytes(state: State) -> bytes:
    about = {"format": FORMAT, "algorithm": state._algorithm, "names": state._names}
    buffer = io.BytesIO()
    np.savez(buffer, about=json.dumps(about | {"settings": dict(state._settings)}), **_named(state))
    return buffer.getvalue()


def _named(state: object) -> dict:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").lstrip("_"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _from_format_2(arrays: dict[str, np.ndarray], algorithm: AbstractAlgorithm) -> None:
    """Its rates held what the drift had done so far. The driver takes out what comes on top."""
    arrays["carry.0.ramp"] = np.zeros_like(arrays["carry.0.rates"])
    mean, drift = arrays.get("carry.1.mean"), algorithm.clocks.drift
    if (
        isinstance(algorithm, JonesTryon)
        and drift is not None
        and mean is not None
        and len(mean) == 3
    ):
        # Its drift states held the model's drift too.
        in_steps = np.asarray(drift)[: mean.shape[1]] * arrays["dt"] ** 2 / arrays["unit"]
        mean += np.outer([0, 0.5, -1], in_steps)


def _from_format_3(arrays: dict[str, np.ndarray], clocks: Clocks) -> None:
    """Its guard had another kind of memory."""
    prefix = "carry.0."
    driver = {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    driver, dt, unit = jax.tree.map(constant, (driver, arrays["dt"], arrays["unit"]))
    try:
        memory, rate, broken = memory_of_format_3(driver, clocks, dt, unit)
    except KeyError:
        return
    for name in driver:
        if name.startswith("memory."):
            del arrays[prefix + name]
    dtype = arrays["carry.0.ramp"].dtype
    for name, leaf in _named(cast(memory, dtype)).items():
        arrays[f"{prefix}memory.{name}"] = np.asarray(leaf)
    arrays["carry.0.ramp"] += np.asarray(rate, dtype)
    missed, usual = (arrays[f"carry.0.availability.{name}"] for name in ("missed", "usual_gap"))
    np.maximum(missed, np.asarray(broken) * (usual + 1), out=missed)
