"""Going on from the state of an earlier run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import constant, is_traced
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import Clocks, bound_noise, has_term, or_zero, per_step, zeros_for
from tsjax.engine import _standards as standards
from tsjax.engine._equations import AbstractEquations, is_only_watched
from tsjax.engine._result import State
from tsjax.engine.guard._memory import match_states, with_model
from tsjax.engine.guard._settings import criteria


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
    if not is_traced((dt, state._dt)) and not np.allclose(dt, state._dt, rtol=1e-6, atol=0):
        raise InputError(f"The state is of a run with dt = {state._dt} s, not {dt} s.")
    for name, before in state._settings:
        if settings.get(name, before) != before:
            warn(
                f"The state is of a run with {name}={before!r}, and goes on with "
                f"{name}={settings[name]!r}. Its estimates mean something else there, so the "
                "scale can step in frequency. Start a new run, unless that is meant."
            )


def states_in(state: Any, algorithm: AbstractEquations, records: int, dt: float) -> bool:
    """Whether `state` holds one for each of so many `records`, rather than one for all."""
    name, names = type(algorithm).__name__, algorithm.clocks.names
    check_state(state, name, {}, names, constant(np.array(dt)))
    if (shape := np.shape(state._phase)) not in ((), (records,)):
        raise InputError(f"`state` holds {shape} runs, and `readings` {records}.")
    return bool(shape)


def continue_state(new: State, earlier: State, clocks: Clocks) -> State:
    """`earlier`, with the initial state of `new` for those of its `clocks` that it lacks."""

    def embed(whole: Array, part: Array) -> Array:
        if (whole.shape, whole.dtype) == (part.shape, part.dtype):
            return part
        return whole.at[tuple(slice(size) for size in part.shape)].set(part.astype(whole.dtype))

    memory, empty = earlier._carry[0].memory, new._carry[0].memory
    if memory is not None and empty is not None:
        earlier = eqx.tree_at(lambda s: s._carry[0].memory, earlier, match_states(memory, empty))
    earlier = _with_standards(earlier, clocks)
    if not _fits(new, earlier):
        raise InputError("The state is of a run with other settings of this algorithm.")
    return jax.tree.unflatten(
        jax.tree.structure(new), map(embed, jax.tree.leaves(new), jax.tree.leaves(earlier))
    )


def _with_standards(state: State, clocks: Clocks) -> State:
    """For these `clocks`. A scale that loses its standards keeps the rate that they gave it."""
    if clocks.standard is not None:
        empty = standards.start_holding(len(state._names), has_term(clocks, "ffm"))
        holding = standards.match_states(state._holding or empty, empty)
        return dataclasses.replace(state, _holding=holding)
    if state._holding is None:
        return state
    gain = state._gain - state._unit * standards.get_rate(state._holding)
    return dataclasses.replace(state, _holding=None, _gain=gain)


def take_over(
    state: State, algorithm: AbstractEquations, old: Clocks, measured: Bool[np.ndarray, " clocks"]
) -> State:
    """The state of a run on the `old` model, for this `algorithm` to go on from with no step.

    Its model has the same clocks first. The drifts of the `measured` ones hold what faults added.
    """
    names, state = state._names, _with_standards(state, algorithm.clocks)
    old, new = old.select(*names), algorithm.clocks.select(*names)
    return _take_over(state, algorithm, old, new, constant(measured[: len(names)]))


@compiled
def _take_over(
    state: State, algorithm: AbstractEquations, old: Clocks, new: Clocks, measured: Array
) -> State:
    old, new = (per_step(model, state._dt, state._unit) for model in (old, new))
    (tracking, own), absorbed = state._carry, zeros_for(new)
    if tracking.memory is not None and algorithm.guard is not None:
        search = criteria(algorithm.guard, state._dt).search
        assert search is not None
        singly = bound_noise(old), bound_noise(new)
        memory, absorbed = with_model(tracking.memory, *singly, measured, search)
        tracking = tracking._replace(memory=memory)
    drift = or_zero(new.drift) - or_zero(old.drift) - absorbed
    if is_only_watched(algorithm):
        own = own[0], algorithm._take_over(own[1], old, new, drift + absorbed)
    else:
        own = algorithm._take_over(own, old, new, drift)
    holding = (
        None
        if state._holding is None
        else standards.with_new_drifts(state._holding, drift, old, new)
    )
    return dataclasses.replace(state, _carry=(tracking, own), _holding=holding)


def get_long_term(state: State, algorithm: AbstractEquations) -> Float[Array, " clocks"] | None:
    """Each clock's share in the long term, if the algorithm keeps that."""
    own = state._carry[1]
    return algorithm._share_long_term(own[1] if is_only_watched(algorithm) else own)


def _fits(new: State, earlier: State) -> bool:
    grown = len(earlier._names), len(new._names)
    layouts = {jax.tree.structure(state._carry) for state in (new, earlier)}
    return len(layouts) == 1 and all(
        old.ndim == leaf.ndim
        and all(a == b or (a, b) == grown for a, b in zip(old.shape, leaf.shape, strict=True))
        for old, leaf in zip(jax.tree.leaves(earlier), jax.tree.leaves(new), strict=True)
    )
