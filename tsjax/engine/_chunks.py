"""An eager run, a chunk of epochs at a time, so that one compiled program serves any length."""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from tsjax._checks import constant
from tsjax._progress import report
from tsjax.engine._equations import AbstractEquations
from tsjax.engine._forming import form
from tsjax.engine._result import TimeScale

_MOST_EPOCHS, _FEWEST_EPOCHS, _READINGS = 4096, 64, 2**16
# Seconds that a step of a Kalman filter takes, for each clock and entry of its covariance; and a
# long wait.
_CUBIC_COST, _LONG = 5e-10, 60.0


def in_chunks(
    algorithm: AbstractEquations,
    readings: Float[Array, "epochs clocks"],
    dt: Float[Array, ""],
    state: Any,
    gaps: bool | None,
    breaks: np.ndarray | None,
) -> TimeScale:
    record, parts = np.asarray(readings), []
    length = int(np.clip(_READINGS // record.shape[1], _FEWEST_EPOCHS, _MOST_EPOCHS))
    for start in range(0, len(record), length):
        rows = record[start : start + length]
        padding = (0, length - len(rows)), (0, 0)
        padded = constant(np.pad(rows, padding, constant_values=np.nan))
        cuts = None if breaks is None else np.pad(breaks[start : start + length], padding)
        epochs = constant(np.array(len(rows), np.int32))
        scale, _ = form(algorithm, padded, dt, None, state, gaps, cuts, epochs)
        state, series = scale.state, (scale.phase, scale.offsets, scale.weights, scale.events)
        parts.append(jax.tree.map(np.asarray, series))
        report("Forming the scale", (start + len(rows)) / len(record))
    whole = jax.tree.map(lambda *some: constant(np.concatenate(some)[: len(record)]), *parts)
    phase, offsets, weights, events = whole
    return TimeScale(phase, offsets, weights, events, state)


def warn_if_slow(algorithm: AbstractEquations, state: Any, steps: int) -> None:
    """Before `steps` epochs of a filter whose `state` holds a covariance of all the clocks."""
    size = len(algorithm.clocks)
    squares = (math.prod(x.shape) for x in jax.tree.leaves(state) if x.shape.count(size) > 1)
    seconds = _CUBIC_COST * steps * max(squares, default=0) * size
    if seconds > _LONG:
        warnings.warn(
            f"This {type(algorithm).__name__} filter costs N³ a step, so {size} clocks may take "
            f"some {seconds / 60:,.0f} minutes on a CPU. Minimax (--algorithm minimax) costs N a "
            "step, with measurement noise too.",
            stacklevel=3,
        )
