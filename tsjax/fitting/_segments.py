"""Each clock's phase against a provisional scale, without its faults. Time is in steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import root
from tsjax._base.checks import constant
from tsjax._base.jax.compiling import compiled
from tsjax.clocks import Clocks, step_variance
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Marks, Row, Step, scan, take_changes
from tsjax.stability import paces

TOO_LITTLE = (
    "A fit needs two clocks that differ by more than rounding, and share some ten evenly spaced "
    "readings. Give the clock model instead."
)
# A reading after a gap continues the phase if it lies within this many standard deviations.
# Otherwise a gap of up to so many readings is bridged, and a longer one ends a segment.
_CONTINUES, _BRIDGED = 5, 4


class Segments(NamedTuple):
    phase: Float[np.ndarray, "epochs clocks"]
    # A new segment starts wherever the clock's rate had to be learnt again.
    segment: Int[np.ndarray, "epochs clocks"]

    def join(self, levels: np.ndarray) -> Float[np.ndarray, "epochs clocks"]:
        """The phase in one piece, by the white noise and random walk that `levels` start with."""
        phase = self.phase.copy()
        for column, segment, (wfm, rwfm, *_) in zip(phase.T, self.segment.T, levels, strict=True):
            read = np.flatnonzero(np.isfinite(column))
            if len(read) and segment[read[0]] != segment[read[-1]]:
                column[read] = _join(read, column[read], segment[read], wfm, rwfm)
        return phase

    def less(self, phase: Float[np.ndarray, "epochs #clocks"]) -> "Segments":
        return Segments(self.phase - phase, self.segment)


def _join(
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


class _Provisional(AbstractAlgorithm):
    """The steadiest mean. It passes on each clock's move against it, and if a segment starts."""

    clocks: Clocks
    guard: Guard
    paces: Float[Array, " clocks"]

    def step(self, state: None, epoch: Epoch) -> tuple[None, Step]:
        model, span = epoch.clocks, epoch.span
        weights = epoch.weights(step_variance(model, readings=2))
        advance = weights @ epoch.errors
        # The error of the rate is about that of the walk over the rate's own memory.
        rate = root(model.wfm * model.rwfm) + model.wfm / jnp.maximum(epoch.age, 1)
        variance = step_variance(model, span, readings=3) + rate * span**2
        continues = epoch.linked | ((epoch.errors - advance) ** 2 < _CONTINUES**2 * variance)
        lost = (epoch.age == 0) | (~continues & (span > _BRIDGED * self.paces))
        restart = epoch.read & ~epoch.linked & lost
        moved = jnp.where(continues, epoch.increments - advance, epoch.expected)
        info = jnp.where(epoch.read & ~restart, moved, 0), restart, epoch.read
        return None, Step(advance, weights, info=info)


@compiled
def _screen(mean: _Provisional, readings: Array, marks: Marks, epochs: Array) -> tuple[Array, ...]:
    changes, _ = take_changes(readings, jnp.zeros_like(readings[0]), jnp.ones((), readings.dtype))
    rows = Row(changes, ~jnp.isnan(readings), marks)
    steps = scan(mean, mean.clocks, 1.0, rows, stop=epochs)[1]
    return *steps.info, steps.advance


def without_faults(
    model: Clocks,
    readings: Float[np.ndarray, "epochs clocks"],
    marks: Marks,
    scale: Float[np.ndarray, " epochs"] | None,
) -> Segments:
    """A step is bridged by the clock's prediction. A gap keeps its phase, if that is plausible.

    The provisional scale is steady only in the short term, so a run's own `scale` takes its place.
    """
    # With few lengths, a run that is fitted again as it grows seldom compiles.
    epochs = len(readings)
    padding = (0, max(1 << (epochs - 1).bit_length(), 4096) - epochs), (0, 0)
    padded, cuts = jax.tree.map(lambda x: constant(np.pad(x, padding)), (readings, marks))
    mean = _Provisional(model, Guard(), constant(1.0 * paces(readings)))
    found = _screen(mean, padded, cuts, constant(np.array(epochs)))
    moved, restart, read, advance = (np.asarray(x)[:epochs] for x in found)
    segment = np.cumsum(restart if marks.breaks is None else restart | marks.breaks, axis=0)
    phase = np.where(read, np.cumsum(moved, axis=0), np.nan)
    if scale is not None:
        phase += (np.cumsum(advance) - scale)[:, None]
    return Segments(phase, segment)
