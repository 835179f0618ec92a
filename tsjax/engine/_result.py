"""What an algorithm returns: the scale, what happened to each clock, and where the run stopped."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.checks import constant, is_traced
from tsjax._base.errors import InputError, warn
from tsjax._base.words import listed
from tsjax.clocks import Event, EventKind


class Events(eqx.Module):
    """Every decision about a clock, at the epoch when it was made.

    A reading that jumps is first dropped as an outlier. If the next readings show a step, a
    second decision says so, and reaches back to the first.

    Attributes:
        kind: an `EventKind`.
        size: in seconds; in fractional frequency for a frequency step; in 1/s for a drift step;
            for a change of noise, its deviation over the model's. Zero for joins and departures.
        delay: how many epochs earlier the event began.
    """

    kind: Int[Array, "*epochs_and_clocks"]
    size: Float[Array, "*epochs_and_clocks"]
    delay: Int[Array, "*epochs_and_clocks"]

    def tolist(self) -> list[Event]:
        """The events of one run in order, without the outliers that turned out to be steps.

        A step that began before a resumed run has a negative `epoch`.
        """
        kind, size, delay = np.array(self.kind), np.asarray(self.size), np.asarray(self.delay)
        if kind.ndim != 2:
            raise InputError(f"`tolist` takes the events of one run, not a batch {kind.shape}.")
        for k, clock in np.argwhere(delay > 0):
            if delay[k, clock] <= k and kind[k - delay[k, clock], clock] != EventKind.OUTLIER:
                # A slow fault, which no dropped reading began.
                continue
            earlier = kind[max(k - delay[k, clock], 0) : k, clock]
            earlier[np.flatnonzero(earlier == EventKind.OUTLIER)[:2]] = EventKind.NONE
        return sorted(
            Event(k - int(delay[k, i]), i, EventKind(kind[k, i]), float(size[k, i]), k)
            for k, i in np.argwhere(kind).tolist()
        )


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


def spliced(state: State, phase: float, gain: float) -> State:
    """The state of a scale that is ahead by `phase` now, and by `gain` more with each step."""
    moved = (
        constant(np.asarray(np.add(a, b))) for a, b in ((state._phase, phase), (state._gain, gain))
    )
    return eqx.tree_at(lambda s: (s._phase, s._gain), state, tuple(moved))


class TimeScale(eqx.Module):
    """The result of an algorithm.

    Attributes:
        phase: scale − reference, in seconds. NaN at an epoch with no reading at all.
        offsets: clock − scale, in seconds. NaN where the reading is missing.
        weights: they sum to one at each epoch that has a reading.
        events: joins, departures and the guard's decisions.
        state: resumes the run; `None` from an algorithm that looks ahead.
    """

    phase: Float[Array, " epochs"]
    offsets: Float[Array, "epochs clocks"]
    weights: Float[Array, "epochs clocks"]
    events: Events
    state: State | None

    def __repr__(self) -> str:
        return f"<TimeScale with offsets and weights of shape {np.shape(self.weights)}>"


def standing_of(state: State | None, clocks: int) -> tuple[np.ndarray, np.ndarray]:
    """By a guard's memory: which clocks are on probation; and of each noisy one, its deviation
    over its model's, which is zero for the others."""
    if state is None or (memory := state._carry[0].memory) is None:
        return np.zeros(clocks, bool), np.zeros(clocks)
    level, noisy, length = map(
        np.asarray, (memory.noise.level, memory.noise.noisy, memory.probation.length)
    )
    return length > 0, noisy * np.sqrt(level)
