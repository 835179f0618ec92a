"""Going on from the state of an earlier run."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import is_traced
from tsjax._base.errors import InputError, warn
from tsjax.engine._result import State
from tsjax.engine.guard._memory import with_states_of


def check_state(
    state: object,
    algorithm: str,
    settings: dict[str, Any],
    names: tuple[str, ...],
    dt: Float[Array, ""],
) -> None:
    if not isinstance(state, State) or state._algorithm != algorithm:
        raise InputError(f"`state` must be the `state` of an earlier result of {algorithm}.")
    if names[: len(state._names)] != state._names:
        raise InputError(
            f"The state is of the clocks {list(state._names)}, but the algorithm has "
            f"{list(names)}. Keep their order, and put new clocks last."
        )
    if not is_traced((dt, state._dt)) and not np.isclose(dt, state._dt, rtol=1e-6, atol=0):
        raise InputError(f"The state is of a run with dt = {state._dt} s, not {dt} s.")
    for name, before in state._settings:
        if settings.get(name, before) != before:
            warn(
                f"The state is of a run with {name}={before!r}, and goes on with "
                f"{name}={settings[name]!r}. Its estimates mean something else there, so the "
                "scale can step in frequency. Start a new run, unless that is meant."
            )


def continued(new: State, earlier: State) -> State:
    """`earlier`, with the initial state of `new` for the clocks that it lacks."""

    def embed(whole: Array, part: Array) -> Array:
        if (whole.shape, whole.dtype) == (part.shape, part.dtype):
            return part
        return whole.at[tuple(slice(size) for size in part.shape)].set(part.astype(whole.dtype))

    memory, empty = earlier._carry[0].memory, new._carry[0].memory
    if memory is not None and empty is not None:
        earlier = eqx.tree_at(lambda s: s._carry[0].memory, earlier, with_states_of(memory, empty))
    if not _fits(new, earlier):
        raise InputError("The state is of a run with other settings of this algorithm.")
    return jax.tree.unflatten(
        jax.tree.structure(new), map(embed, jax.tree.leaves(new), jax.tree.leaves(earlier))
    )


def _fits(new: State, earlier: State) -> bool:
    grown = len(earlier._names), len(new._names)
    layout: Any = jax.tree.structure(new._carry)
    return layout == jax.tree.structure(earlier._carry) and all(
        old.ndim == leaf.ndim
        and all(a == b or (a, b) == grown for a, b in zip(old.shape, leaf.shape, strict=True))
        for old, leaf in zip(jax.tree.leaves(earlier), jax.tree.leaves(new), strict=True)
    )
