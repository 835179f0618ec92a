"""Each clock's phase against a provisional scale, without its faults. Time is in steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.arrays import root
from tsjax._base.checks import constant
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import Clocks, step_variance
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Row, Step, changes_of, scan
from tsjax.stability import second_differences

# A reading after a gap continues the phase if it lies within this many standard deviations.
_CONTINUES = 5


class Segments(NamedTuple):
    phase: Float[np.ndarray, "epochs clocks"]
    # A new segment starts wherever the clock's rate had to be learnt again.
    segment: Int[np.ndarray, "epochs clocks"]

    def differences(self, m: int) -> Float[np.ndarray, "terms clocks"]:
        """Second differences over `m` steps, with NaN for those that span two segments."""
        within = self.segment[2 * m :] == self.segment[: -2 * m]
        return np.where(within, second_differences(self.phase, m), np.nan)

    def rates(self) -> Float[np.ndarray, "steps clocks"]:
        """The rate over each step, held through a gap, and NaN outside the segments."""
        steps, found = np.arange(len(self.phase) - 1), []
        for phase, segment in zip(self.phase.T, self.segment.T, strict=True):
            read = np.flatnonzero(np.isfinite(phase))
            rate = np.where(
                np.diff(segment[read]) == 0, np.diff(phase[read]) / np.diff(read), np.nan
            )
            found.append(np.r_[np.nan, rate, np.nan][np.searchsorted(read, steps, side="right")])
        return np.transpose(found)

    def joined(self, levels: np.ndarray) -> Float[np.ndarray, "epochs clocks"]:
        """The phase in one piece, by the white noise and random walk that `levels` start with."""
        phase = self.phase.copy()
        for column, segment, (wfm, rwfm, *_) in zip(phase.T, self.segment.T, levels, strict=True):
            read = np.flatnonzero(np.isfinite(column))
            if len(read) and segment[read[0]] != segment[read[-1]]:
                column[read] = _joined(read, column[read], segment[read], wfm, rwfm)
        return phase

    def less(self, phase: Float[np.ndarray, "epochs #clocks"]) -> "Segments":
        return Segments(self.phase - phase, self.segment)


def _joined(
    time: np.ndarray, phase: np.ndarray, segment: np.ndarray, wfm: float, rwfm: float
) -> np.ndarray:
    """Each segment goes on at the rate before it. Where its own is clearly another, that is taken
    for a step of frequency, and taken out."""
    memory, whole, level = np.sqrt(wfm / rwfm) + 1, np.zeros(len(time)), None
    for own in np.split(np.arange(len(time)), np.flatnonzero(np.diff(segment)) + 1):
        first, last = own[0], max(own[0] - 1, 0)
        earlier = min(np.searchsorted(time, time[last] - memory), max(last - 1, 0))
        later = np.clip(np.searchsorted(time, time[first] + memory), first, own[-1])
        past, ahead = time[last] - time[earlier], time[later] - time[first]
        before = (whole[last] - whole[earlier]) / max(past, 1)
        if ahead:
            step = (phase[later] - phase[first]) / ahead - before
            variance = wfm / max(past, 1) + wfm / ahead + rwfm * (time[later] - time[earlier])
            level = step if level is None or (step - level) ** 2 > 9 * variance else level
        bridge = whole[last] + before * (time[first] - time[last])
        whole[own] = bridge + phase[own] - phase[first] - (level or 0) * (time[own] - time[first])
    return whole


class _Screened(NamedTuple):
    """The fields of each `Epoch`, against a provisional scale."""

    increments: Float[Array, "*epochs clocks"]
    expected: Float[Array, "*epochs clocks"]
    span: Float[Array, "*epochs clocks"]
    age: Float[Array, "*epochs clocks"]
    read: Bool[Array, "*epochs clocks"]
    linked: Bool[Array, "*epochs clocks"]
    # What the model allows of the squared prediction error.
    variance: Float[Array, "*epochs clocks"]


class _Provisional(AbstractAlgorithm):
    """The steadiest mean, which passes on what the guard has left of each reading."""

    clocks: Clocks
    guard: Guard

    def step(self, state: None, epoch: Epoch) -> tuple[None, Step]:
        model, span = epoch.clocks, epoch.span
        weights = epoch.weights(step_variance(model, readings=2))
        advance = weights @ epoch.errors
        moved = jnp.where(epoch.read, epoch.increments - advance, 0)
        # The error of the rate is about that of the walk over the rate's own memory.
        rate = root(model.wfm * model.rwfm) + model.wfm / jnp.maximum(epoch.age, 1)
        variance = step_variance(model, span, readings=3) + rate * span**2
        row = _Screened(moved, epoch.expected, span, epoch.age, epoch.read, epoch.linked, variance)
        return None, Step(advance, weights, info=row)


@compiled
def _screened(mean: _Provisional, readings: Array, breaks: Any, epochs: Array) -> _Screened:
    changes, _ = changes_of(readings, jnp.zeros_like(readings[0]))
    rows = Row(changes, ~jnp.isnan(readings), breaks)
    return scan(mean, mean.clocks, 1.0, rows, stop=epochs)[1].info


def without_faults(
    model: Clocks, readings: Float[np.ndarray, "epochs clocks"], breaks: np.ndarray | None
) -> Segments:
    """A step is bridged by the clock's prediction. A gap keeps its phase, if that is plausible."""
    # With few lengths, a run that is fitted again as it grows seldom compiles.
    epochs = len(readings)
    padding = (0, max(1 << (epochs - 1).bit_length(), 4096) - epochs), (0, 0)
    padded, cuts = jax.tree.map(lambda x: constant(np.pad(x, padding)), (readings, breaks))
    found = _screened(_Provisional(model, Guard()), padded, cuts, constant(np.array(epochs)))
    increments, expected, span, age, read, linked, variance = (
        np.asarray(x)[:epochs] for x in found
    )
    plausible = (increments - expected) ** 2 < _CONTINUES**2 * variance
    moved = np.where(linked | plausible, increments, expected)
    restart = read & ~linked & ((age == 0) | (~plausible & (span > _usual(span, linked) * 4)))
    segment = np.cumsum(restart if breaks is None else restart | breaks, axis=0)
    phase = np.cumsum(np.where(read & ~restart, moved, 0), axis=0)
    return Segments(np.where(read, phase, np.nan), segment)


def _usual(span: np.ndarray, linked: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(span * linked, axis=0) / np.maximum(linked.sum(axis=0), 1), 1)
