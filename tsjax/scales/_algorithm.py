"""The base of every algorithm: from readings in seconds to the driver, and back."""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._arrays import by_gaps, cast, has_gaps, integrate, resolves, rms
from tsjax._checks import (
    FLOAT64,
    Numbers,
    duration,
    floats,
    instance,
    is_traced,
    no_infinity,
    resolved,
)
from tsjax.clocks._model import Clocks, or_zero, per_step, phase_variance
from tsjax.clocks._simulate import phase_unit
from tsjax.scales._driver import changes_of, drive, start
from tsjax.scales._epoch import Epoch, Step
from tsjax.scales._events import EventKind, Events
from tsjax.scales._guard import Guard
from tsjax.scales._result import TimeScale
from tsjax.scales._state import State, check_state, continued


class AbstractAlgorithm(eqx.Module):
    """A time-scale algorithm. A subclass has `clocks` and `guard`, and defines `step`.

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

    clocks: eqx.AbstractVar[Clocks]
    guard: eqx.AbstractVar[Guard | None]

    #: Whether the scale at each epoch depends on earlier readings alone.
    causal: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass with equations of its own inherits no faster route for those of its parent."""
        super().__init_subclass__(**options)
        for route in ("_fixed_weights", "_shortcut", "_means"):
            owner = next(base for base in cls.__mro__ if route in vars(base))
            if any(getattr(cls, f) is not getattr(owner, f) for f in ("init", "step", "finish")):
                setattr(cls, route, getattr(AbstractAlgorithm, route))

    def __check_init__(self) -> None:
        clocks = self.clocks
        instance("clocks", clocks, Clocks)
        instance("guard", self.guard, Guard, optional=True)
        if len(clocks) < 2:
            raise ValueError(f"A time scale needs two clocks or more, not only {clocks.names[0]}.")
        levels = jax.tree.leaves([clocks.wfm, clocks.rwfm, clocks.ffm, clocks.rrfm])
        if not is_traced(levels) and (perfect := np.sum(np.asarray(levels), axis=0) == 0).any():
            raise ValueError(
                f"{clocks.names[np.argwhere(perfect)[0, -1]]} has no frequency noise, so it "
                "would be the scale by itself. Give it a positive `wfm` or `rwfm`."
            )

    def init(self, clocks: Clocks) -> Any:
        """The state before the first epoch. `clocks` are in the units of `Epoch`."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, epoch: Epoch) -> tuple[Any, Step]:
        """Take in one epoch."""

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        """Revise the steps of the whole record, stacked. Only what is not `causal` needs it."""
        return steps

    def _fixed_weights(
        self, clocks: Clocks, dt: Float[Array, ""]
    ) -> Float[Array, " clocks"] | None:
        """The weights, if the scale of a complete record is just a weighted mean."""
        return None

    def _shortcut(self, clocks: Clocks, dt: Float[Array, ""], changes: Array) -> Any:
        """For a complete record, if there is a faster way than the driver's: the weights under
        which the offsets sum to zero, the weights at each epoch, and the corrections."""
        return None

    def _means(self, state: Any) -> Any:
        """If the gains do not depend on a complete record: the part of the state that does."""
        return None

    def _needs_float64(self) -> bool:
        return False

    def __call__(self, readings: Numbers, dt: Numbers, *, state: State | None = None) -> TimeScale:
        """Form the scale.

        Args:
            readings: `(epochs, clocks)`: each clock minus one common reference, in seconds.
                NaN is a missing reading.
            dt: the sampling interval, in seconds.
            state: the state of the run that these readings continue. Clocks that are new since
                then stand last; one that has gone keeps its column, of NaN.
        """
        readings = checked_readings(readings, self.clocks)
        name, seconds = type(self).__name__, duration("dt", dt)
        if state is not None and not self.causal:
            raise ValueError(f"{name} looks ahead, so it cannot resume. Run the whole record.")
        if state is not None:
            check_state(state, name, self.clocks.names, seconds)
        # A scale that looks ahead may need the value of dt to lay out its intervals.
        known = None if self.causal or is_traced(dt) else float(np.asarray(dt))
        scale, enough = _run(self, readings, seconds, known, state, has_gaps(readings))
        return eqx.tree_at(lambda s: s.phase, scale, resolved("the readings", scale.phase, enough))


def check_algorithm(algorithm: object) -> None:
    if not isinstance(algorithm, AbstractAlgorithm):
        raise ValueError(
            f"`algorithm` must be one such as tsjax.OneState(clocks), not {algorithm!r:.60}."
        )


def checked_readings(
    readings: Numbers, clocks: Clocks, *, batched: bool = False
) -> Float[Array, "*batch epochs clocks"]:
    readings = floats("readings", readings)
    if clocks.wfm.ndim != 1:
        raise ValueError("The algorithm holds a batch of ensembles. Call it under jax.vmap.")
    shape = readings.shape[batched:]
    if len(shape) != 2 or shape[1] != len(clocks) or not readings.size:
        raise ValueError(
            f"`readings` must have shape (epochs, {len(clocks)}), a column for each clock, not "
            f"{shape}. Use jax.vmap for a batch of ensembles."
        )
    no_infinity("readings", readings)
    return readings


def initial_carry(algorithm: AbstractAlgorithm, model: Clocks) -> Any:
    if algorithm._needs_float64() and model.wfm.dtype != jnp.float64:
        raise ValueError(
            f"In float32, the covariance of this {type(algorithm).__name__} filter loses the "
            f"digits that decide its weights. Use float64 arrays, after {FLOAT64}."
        )
    state = jax.tree.map(jnp.asarray, algorithm.init(model))
    return start(model), cast(state, model.wfm.dtype)


def initial_state(algorithm: AbstractAlgorithm, dt: Float[Array, ""], dtype: Any) -> State:
    clocks = algorithm.clocks
    unit = phase_unit(clocks, dt)
    carry = initial_carry(algorithm, cast(per_step(clocks, dt, unit), dtype))
    zero = jnp.zeros(len(clocks), dtype)
    return State(carry, zero, zero[0], unit, dt, clocks.names, type(algorithm).__name__)


def advance(
    algorithm: AbstractAlgorithm,
    model: Clocks,
    dt: Array | float,
    changes: Float[Array, "epochs clocks"],
    present: Bool[Array, "epochs clocks"] | None,
    carry: Any = None,
) -> tuple[Any, Step, Events]:
    """The scale, from changes of the readings, all in the units of `model`."""
    carry = initial_carry(algorithm, model) if carry is None else carry
    seconds = jnp.asarray(dt, changes.dtype)
    carry, (steps, events) = drive(
        algorithm.step, algorithm.guard, model, seconds, carry, changes, present
    )
    with jax.default_matmul_precision("highest"):
        return carry, algorithm.finish(steps, model, dt), events


def is_sound(algorithm: AbstractAlgorithm, model: Clocks) -> Bool[Array, ""]:
    """Whether no traced argument was wrong. A mask could hide its NaN from the result."""
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves((algorithm, model)))
    noisy = jnp.all(phase_variance(model) > 0)
    return functools.reduce(jnp.logical_and, (~jnp.isnan(leaf).any() for leaf in leaves), noisy)


@eqx.filter_jit
def _run(
    algorithm: AbstractAlgorithm,
    readings: Float[Array, "epochs clocks"],
    dt: Float[Array, ""],
    known_dt: float | None,
    earlier: State | None,
    gaps: bool | None,
) -> tuple[TimeScale, Bool[Array, ""]]:
    dtype = readings.dtype
    state = initial_state(algorithm, dt, dtype)
    if earlier is not None:
        state = continued(state, earlier)
    model = cast(per_step(algorithm.clocks, dt, state._unit), dtype)
    unit = state._unit.astype(dtype)
    sound = is_sound(algorithm, model) & (jnp.abs(state._dt / dt - 1) <= 1e-6)

    def run(readings: Array, complete: bool) -> TimeScale:
        present = None if complete else ~jnp.isnan(readings)
        if complete:
            changes, last = jnp.diff(readings, axis=0, prepend=0), readings[-1]
        else:
            changes, last = changes_of(readings, state._readings)
        carry, steps, events = advance(
            algorithm, model, known_dt or dt, changes / unit, present, state._carry
        )
        weights, corrections = steps.weights, steps.corrections
        if complete and (fast := algorithm._shortcut(model, dt.astype(dtype), changes / unit)):
            # Nothing but the state needs the scan then, and `jit` drops it if nobody asks.
            balance, weights, corrections = fast
            corrected = readings if corrections is None else readings + unit * corrections
            phase = jnp.matmul(corrected, balance, precision="highest")
        else:
            # The first advance holds the whole offset, so it is added last.
            first = state._phase + unit * steps.advance[0]
            phase = first + unit * integrate(steps.advance.at[0].set(0))
        final = State(carry, last, phase[-1], state._unit, dt, state._names, state._algorithm)
        phase = jnp.where(sound & (present is None or present.any(axis=1)), phase, jnp.nan)
        offsets = readings - phase[:, None] + unit * or_zero(corrections)
        per_second = jnp.where(events.kind == EventKind.FREQUENCY_STEP, 1 / dt, 1).astype(dtype)
        events = Events(events.kind, events.size * unit * per_second, events.delay)
        weights = jnp.where(sound, weights, jnp.nan)
        return TimeScale(phase, offsets, weights, events, final if algorithm.causal else None)

    plain = earlier is None and algorithm.guard is None
    scale = by_gaps(
        gaps if plain else True, lambda r: run(r, True), lambda r: run(r, False), readings
    )
    if dtype != jnp.float32:
        return scale, jnp.array(True)
    size = jnp.maximum(rms(scale.phase), rms(jnp.nansum(jnp.abs(readings * scale.weights), axis=1)))
    noise = unit * jnp.sum(1 / (phase_variance(model) + or_zero(model.wpm))) ** -0.5
    enough = resolves(size, jnp.fmin(noise, rms(jnp.diff(scale.phase, 2))))
    offsets = jnp.where(enough, scale.offsets, jnp.nan)
    return eqx.tree_at(lambda s: s.offsets, scale, offsets), enough
