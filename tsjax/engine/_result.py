"""What an algorithm returns: the scale, what happened to each clock, and where the run stopped."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.checks import constant
from tsjax._base.errors import InputError
from tsjax._base.jax.exporting import register_types
from tsjax._base.words import recite
from tsjax.clocks import RATE, Event, EventKind


class Estimates(eqx.Module):
    """Each clock's latest step of frequency or of drift, as it is known at each epoch."""

    kind: Int[Array, "*epochs_and_clocks"]
    size: Float[Array, "*epochs_and_clocks"]
    delay: Int[Array, "*epochs_and_clocks"]
    error: Float[Array, "*epochs_and_clocks"]


class Events(eqx.Module):
    """Every decision about a clock, at the epoch when it was made.

    A reading that jumps is first dropped as an outlier. If the next readings show a step, a
    second decision says so, and reaches back to the first.

    Attributes:
        kind: an `EventKind`.
        size: in seconds; in fractional frequency for a frequency step; in 1/s for a drift step;
            for a change of noise, its deviation over the model's. Zero for joins and departures.
        delay: how many epochs earlier the event began.
        error: one standard deviation of `size`, as it was known then.
        blame: the probability that the fault is this clock's and not another's. `None` unless the
            guard has a memory.
    """

    kind: Int[Array, "*epochs_and_clocks"]
    size: Float[Array, "*epochs_and_clocks"]
    delay: Int[Array, "*epochs_and_clocks"]
    error: Float[Array, "*epochs_and_clocks"] | None = None
    blame: Float[Array, "*epochs_and_clocks"] | None = None
    _latest: Estimates | None = None

    def tolist(self) -> list[Event]:
        """The events of one run in order, without the outliers that turned out to be steps.

        A step that began before a resumed run has a negative `epoch`. A guard with a memory goes
        on measuring a step of frequency or of drift, and the list has its last size and error.
        """
        kind, delay = np.array(self.kind), np.asarray(self.delay)
        if kind.ndim != 2:
            raise InputError(f"`tolist` takes the events of one run, not a batch {kind.shape}.")
        for k, clock in np.argwhere(delay > 0):
            if delay[k, clock] <= k and kind[k - delay[k, clock], clock] != EventKind.OUTLIER:
                # A slow fault, which no dropped reading began.
                continue
            earlier = kind[max(k - delay[k, clock], 0) : k, clock]
            earlier[np.flatnonzero(earlier == EventKind.OUTLIER)[:2]] = EventKind.NONE
        size, refined = np.asarray(self.size), {step[:3]: step for step in list_refined_steps(self)}
        error = np.full(kind.shape, np.nan) if self.error is None else np.asarray(self.error)
        blame = np.ones(kind.shape) if self.blame is None else np.asarray(self.blame)

        def event(k: int, i: int) -> Event:
            onset, its_kind = k - int(delay[k, i]), EventKind(kind[k, i])
            first = Event(onset, i, its_kind, float(size[k, i]), k, float(error[k, i]))
            best = refined.get(first[:3], first)
            # Tuples with NaN are equal only if they hold the same object.
            its_error = math.nan if math.isnan(best.error) else best.error
            return first._replace(size=best.size, error=its_error, blame=float(blame[k, i]))

        return sorted(event(k, i) for k, i in np.argwhere(kind).tolist())


def list_refined_steps(events: Events) -> list[Event]:
    """The last estimate of each step that a guard's memory has followed in these epochs. The step
    may have been found in an earlier run; `decided` is the epoch of the estimate."""
    if events._latest is None:
        return []
    latest = jax.tree.map(np.asarray, events._latest)
    onset = np.arange(len(latest.kind))[:, None] - latest.delay
    goes_on = (onset[1:] == onset[:-1]) & (latest.kind[1:] == latest.kind[:-1])
    last = (latest.kind > 0) & ~np.pad(goes_on, ((0, 1), (0, 0)))

    def step(k: int, i: int) -> Event:
        size, error = float(latest.size[k, i]), float(latest.error[k, i])
        return Event(int(onset[k, i]), i, EventKind(latest.kind[k, i]), size, k, error)

    return [step(k, i) for k, i in np.argwhere(last).tolist()]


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
    # The comparison with the standards, if the model has any.
    _holding: Any = None

    def __repr__(self) -> str:
        return f"<State of {self._algorithm} on {recite(self._names)}>"


def is_held(state: State | None) -> bool:
    """Whether a standard has given the scale its rate."""
    holding = None if state is None else state._holding
    return holding is not None and bool(np.asarray(holding.filtering.track.unknown)[RATE, 0] == 0)


def splice(state: State, phase: float, gain: float) -> State:
    """The state of a scale that is ahead by `phase` now, and by `gain` more with each step."""
    moved = (
        constant(np.asarray(np.add(a, b))) for a, b in ((state._phase, phase), (state._gain, gain))
    )
    return eqx.tree_at(lambda s: (s._phase, s._gain), state, tuple(moved))


class TimeScale(eqx.Module):
    """The result of an algorithm.

    Attributes:
        phase: scale − reference, in seconds. NaN where no clock is read, or only standards.
        offsets: clock − scale, in seconds. NaN where the reading is missing.
        weights: they sum to one at each epoch that has a scale. A standard has none.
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


register_types(TimeScale, Events, Estimates)


def get_standing(state: State | None, clocks: int) -> tuple[np.ndarray, np.ndarray]:
    """By a guard's memory: which clocks are on probation; and of each noisy one, its deviation
    over its model's, which is zero for the others."""
    if state is None or (memory := state._carry[0].memory) is None:
        return np.zeros(clocks, bool), np.zeros(clocks)
    level, noisy, length = map(
        np.asarray, (memory.noise.level, memory.noise.noisy, memory.probation)
    )
    return length > 0, noisy * np.sqrt(level)
