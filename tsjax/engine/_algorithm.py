"""The base of every algorithm, and the checks on what it is given."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import check_gaps, has_gaps, own_breaks, unless_gaps
from tsjax._base.checks import (
    Numbers,
    check_digits,
    duration,
    floats,
    instance,
    is_traced,
    no_infinity,
    numpy_for,
)
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import is_eager
from tsjax.clocks import Clocks, is_standard, noise_levels
from tsjax.engine._driver import Marks
from tsjax.engine._equations import AbstractEquations, revises
from tsjax.engine._forming import form, in_chunks, initial_state, warn_if_slow
from tsjax.engine._idle import find_idle, warn_of_idle
from tsjax.engine._result import State, TimeScale
from tsjax.engine._resuming import check_state, continue_state
from tsjax.engine.guard._settings import Guard


class AbstractAlgorithm(AbstractEquations):
    """A time-scale algorithm. A subclass has `clocks` and `guard`, and defines `step`.

    Examples:
        >>> class Equal(AbstractAlgorithm):
        ...     clocks: Clocks
        ...     guard: Guard | None = None
        ...
        ...     def step(self, state, epoch):
        ...         weights = epoch.weights(jnp.ones(len(self.clocks)))
        ...         return state, Step(weights @ epoch.errors, weights)
        >>> Equal(Clocks(wfm=[1, 4], rwfm=0))([[0, 2], [2, 4]], dt=1).phase
        Array([1., 3.], dtype=float64)
    """

    def __check_init__(self) -> None:
        clocks = self.clocks
        instance("clocks", clocks, Clocks)
        instance("guard", self.guard, Guard, optional=True)
        if len(clocks) < 2:
            only = f"only {clocks.names[0]}" if clocks.names else "none"
            raise InputError(f"A time scale needs two clocks or more, not {only}.")
        if not (free := ~is_standard(clocks)).any():
            raise InputError("Standards keep no time by themselves. Add a clock that is none.")
        levels = [level for term, level in noise_levels(clocks) if term.gathered]
        if not is_traced(levels) and (perfect := free & ~np.any(np.asarray(levels), axis=0)).any():
            raise InputError(
                f"{clocks.names[np.argwhere(perfect)[0, -1]]} has no frequency noise of its "
                "own, so it would be the scale by itself. Give it a positive `wfm` or `rwfm`."
            )

    def __call__(
        self,
        readings: Numbers,
        dt: Numbers,
        *,
        state: State | None = None,
        breaks: Numbers | None = None,
        inputs: Any = None,
        standby: Numbers | None = None,
        gaps: bool | None = None,
    ) -> TimeScale:
        """Form the scale.

        Args:
            readings: `(epochs, clocks)`: each clock minus one common reference, in seconds.
                NaN is a missing reading.
            dt: the sampling interval, in seconds.
            state: the state of the run that these readings continue. Clocks that are new since
                then stand last; one that has gone keeps its column, of NaN.
            breaks: as in `Record.breaks`. A clock takes a new offset after one. The scale runs
                through a change of reference.
            inputs: an array, or a pytree of them, with the epochs on axis 0. Your own `step` finds
                each row in `epoch.inputs`.
            standby: booleans, `(clocks,)` or `(epochs, clocks)`. Such a clock has its offset, but
                no weight and no test, unless no other is read. Afterwards it settles as a new one.
            gaps: `False` promises that traced readings are complete, so that less is compiled. A
                NaN then makes the whole scale NaN.

        Returns:
            The scale, with each clock's offset and weight, the events, and the state to go on from.

        Raises:
            InputError: the readings do not suit the clocks, or the state is of another run.
        """
        readings = check_readings(readings, self.clocks)
        marks = Marks(own_breaks(breaks, readings), _check_standby(standby, readings.shape))
        scale = self._form(readings, dt, state, marks, inputs, check_gaps(gaps, readings))
        if not is_traced((scale.weights, readings, marks)):
            read = ~np.isnan(np.asarray(readings)) & (marks.standby is None or ~marks.standby)
            warn_of_idle(find_idle(self.clocks, read, np.asarray(scale.weights) != 0))
        if gaps is None or gaps:
            return scale
        series = operator.attrgetter("phase", "offsets", "weights")
        return eqx.tree_at(series, scale, unless_gaps(series(scale), readings))

    def _form(
        self,
        readings: Array,
        dt: Numbers,
        state: State | None,
        marks: Marks,
        inputs: Any,
        gaps: bool | None = None,
    ) -> TimeScale:
        name, seconds = type(self).__name__, duration("dt", dt)
        if not is_traced(seconds):
            self._check_interval(float(seconds))
        if state is not None and not self.causal:
            raise InputError(f"{name} looks ahead, so it cannot resume. Run the whole record.")
        if state is not None:
            check_state(state, name, self._settings(), self.clocks.names, seconds)
        inputs = check_inputs(inputs, readings.shape[:1])
        complete = state is None and self.guard is None and all(mark is None for mark in marks)
        complete &= self.clocks.standard is None
        gaps = True if not complete else has_gaps(readings) if gaps is None else gaps
        start = initial_state(self, seconds, readings.dtype, inputs)
        start = start if state is None else continue_state(start, state, self.clocks)
        warn_if_slow(self, start, len(readings))
        if is_eager() and not revises(self) and readings.dtype == np.float64 and inputs is None:
            return in_chunks(self, readings, seconds, start, gaps, marks)
        # A scale that looks ahead may need the value of dt to lay out its intervals.
        known = None if self.causal or is_traced(dt) else float(np.asarray(dt))
        scale, enough = form(self, readings, seconds, known, start, gaps, marks, inputs)
        return eqx.tree_at(
            lambda s: s.phase, scale, check_digits("the readings", scale.phase, enough)
        )


def form_marked(
    algorithm: AbstractAlgorithm,
    readings: Numbers,
    dt: float,
    state: State | None,
    marks: Marks,
    inputs: Any = None,
    gaps: bool | None = None,
) -> TimeScale:
    """A call of the algorithm, with all that is known of the readings."""
    readings = check_readings(readings, algorithm.clocks)
    marks = marks._replace(breaks=own_breaks(marks.breaks, readings))
    return algorithm._form(readings, dt, state, marks, inputs, gaps)


def _check_standby(standby: Any, shape: tuple[int, ...]) -> Any:
    if standby is None:
        return None
    xp = numpy_for(standby)
    given = xp.asarray(standby)
    if given.dtype != bool or given.shape not in (shape, shape[1:]):
        raise InputError(
            f"`standby` must be booleans of shape {shape[1:]} or {shape}, not {given.dtype} of "
            f"shape {given.shape}."
        )
    return xp.broadcast_to(given, shape) if is_traced(given) or given.any() else None


def check_algorithm(algorithm: object) -> None:
    if not isinstance(algorithm, AbstractAlgorithm):
        raise InputError(
            f"`algorithm` must be one such as tsjax.OneState(clocks), not {algorithm!r:.60}."
        )


def check_readings(
    readings: Numbers, clocks: Clocks, *, batched: bool = False
) -> Float[Array, "*batch epochs clocks"]:
    readings = floats("readings", readings)
    levels = [level for _, level in noise_levels(clocks)]
    if np.ndim(levels[0]) > 1:
        raise InputError("The algorithm holds a batch of ensembles. Call it under jax.vmap.")
    if any(np.shape(level) != (len(clocks),) for level in levels[:2]):
        raise InputError("Every term needs one entry per clock. Set one with clocks.replace(...).")
    shape = readings.shape[batched:]
    if len(shape) != 2 or shape[1] != len(clocks) or not readings.size:
        raise InputError(
            f"`readings` must have shape (epochs, {len(clocks)}), a column for each clock, not "
            f"{shape}. Use jax.vmap for a batch of ensembles."
        )
    no_infinity("readings", readings)
    return readings


def check_inputs(inputs: Any, leading: tuple[int, ...]) -> Any:
    """Each leaf as an array that starts with the `leading` axes. A list is one array."""

    def check(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        if array.shape[: len(leading)] != leading:
            raise InputError(
                f"Each array of `inputs` must start with the axes {leading} of the readings, but "
                f"one has shape {array.shape}."
            )
        if not is_traced(array) and not np.isfinite(np.asarray(array)).all():
            raise InputError("`inputs` must be finite. Fill their gaps, and add a mask if need be.")
        return array

    return jax.tree.map(check, inputs, is_leaf=lambda x: isinstance(x, list))
