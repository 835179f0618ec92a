"""Where a run stopped, and how the next one takes it up."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from tsjax._checks import constant, is_traced
from tsjax._words import listed


class State(eqx.Module):
    """Where a run stopped. Pass it as `state=` to go on; its fields are private."""

    _carry: Any
    _readings: Float[Array, " clocks"]
    _phase: Float[Array, ""]
    _unit: Float[Array, ""]
    _dt: Float[Array, ""]
    # What the scale gains on the algorithm's own in each step, in seconds, since a change of model.
    _gain: Float[Array, ""]
    _names: tuple[str, ...] = eqx.field(static=True)
    _algorithm: str = eqx.field(static=True)
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        return f"<State of {self._algorithm} on {listed(self._names)}>"


def check_state(
    state: object,
    algorithm: str,
    settings: dict[str, Any],
    names: tuple[str, ...],
    dt: Float[Array, ""],
) -> None:
    if not isinstance(state, State) or state._algorithm != algorithm:
        raise ValueError(f"`state` must be the `state` of an earlier result of {algorithm}.")
    if names[: len(state._names)] != state._names:
        raise ValueError(
            f"The state is of the clocks {list(state._names)}, but the algorithm has "
            f"{list(names)}. Keep their order, and put new clocks last."
        )
    if not is_traced((dt, state._dt)) and not np.isclose(dt, state._dt, rtol=1e-6, atol=0):
        raise ValueError(f"The state is of a run with dt = {state._dt} s, not {dt} s.")
    for name, before in state._settings:
        if settings.get(name, before) != before:
            warnings.warn(
                f"The state is of a run with {name}={before!r}, and goes on with "
                f"{name}={settings[name]!r}. Its estimates mean something else there, so the "
                "scale can step in frequency. Start a new run, unless that is meant.",
                stacklevel=4,
            )


def continued(new: State, earlier: State) -> State:
    """`earlier`, with the initial state of `new` for the clocks that it lacks."""

    def embed(whole: Array, part: Array) -> Array:
        if (whole.shape, whole.dtype) == (part.shape, part.dtype):
            return part
        return whole.at[tuple(slice(size) for size in part.shape)].set(part.astype(whole.dtype))

    if not _fits(new, earlier):
        raise ValueError("The state is of a run with other settings of this algorithm.")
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


def spliced(state: State, phase: float, gain: float) -> State:
    """The state of a scale that is ahead by `phase` now, and by `gain` more with each step."""
    moved = (
        constant(np.asarray(np.add(a, b))) for a, b in ((state._phase, phase), (state._gain, gain))
    )
    return eqx.tree_at(lambda s: (s._phase, s._gain), state, tuple(moved))
