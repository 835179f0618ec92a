"""What an algorithm defines, and the scan that runs it."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsjax._arrays import cast
from tsjax._checks import FLOAT64
from tsjax._loops import as_one_kernel
from tsjax._platform import on_cpu
from tsjax.clocks import Clocks
from tsjax.engine._driver import start, take_epoch
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine._events import Events
from tsjax.engine._guard import Guard, limits

_UNROLL = 8


class AbstractEquations(eqx.Module):
    """The part of `AbstractAlgorithm` that a subclass fills in."""

    clocks: eqx.AbstractVar[Clocks]
    guard: eqx.AbstractVar[Guard | None]

    #: Whether the scale at each epoch depends on earlier readings alone.
    causal: ClassVar[bool] = True

    def init(self, clocks: Clocks) -> Any:
        """The state before the first epoch. `clocks` are in the units of `Epoch`."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, epoch: Epoch) -> tuple[Any, Step]:
        """Take in one epoch."""

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        """Revise the steps of the whole record, stacked. Only what is not `causal` needs it."""
        return steps

    def _begin(self, clocks: Clocks, dt: Float[Array, ""]) -> Any:
        """`init`, for an algorithm whose first state depends on the length of a step."""
        return self.init(clocks)

    def _check_interval(self, dt: float) -> None:
        """Refuse a sampling interval that does not suit the settings."""

    def _needs_float64(self) -> bool:
        return False

    def _settings(self) -> dict[str, Any]:
        """The choices that give the state its meaning."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        static = {field.name for field in dataclasses.fields(self) if field.metadata.get("static")}
        return {
            name: value
            for name, value in values.items()
            if isinstance(value, int | str) or (name in static and isinstance(value, float | None))
        }


def epoch_function(algorithm: AbstractEquations, model: Clocks, dt: Array | float) -> Callable:
    """The body of the scan: from the carry and a row of changes to the carry and the results."""
    seconds = jnp.asarray(dt, model.wfm.dtype)

    def epoch(carry: Any, row: Any) -> Any:
        # A GPU would otherwise multiply float32 matrices with fewer digits.
        with jax.default_matmul_precision("highest"):
            after, results = take_epoch(algorithm.step, algorithm.guard, model, seconds, carry, row)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, carry), results

    return epoch


def initial_carry(algorithm: AbstractEquations, model: Clocks, dt: Array | float) -> Any:
    dtype = model.wfm.dtype
    if algorithm._needs_float64() and dtype != jnp.float64:
        raise ValueError(
            f"In float32, the covariance of this {type(algorithm).__name__} filter loses the "
            f"digits that decide its weights. Use float64 arrays, after {FLOAT64}."
        )
    seconds = jnp.asarray(dt, dtype)
    with jax.default_matmul_precision("highest"):
        state = cast(jax.tree.map(jnp.asarray, algorithm._begin(model, seconds)), dtype)
    tracking = start(model)

    def stepped(state: Any) -> Any:
        carry, row = (tracking, state), (model.wfm, jnp.ones(len(model), bool))
        (_, state), _ = take_epoch(algorithm.step, algorithm.guard, model, seconds, carry, row)
        return state

    def widened(old: Array, new: Any) -> Array:
        wider = jnp.promote_types(old.dtype, new.dtype) if _is_whole(old) else old.dtype
        return old if wider == old.dtype else cast(old.astype(wider), dtype)

    # `init` may give 0 for what `step` makes a fraction. A counter stays a whole number.
    while any(_is_whole(leaf) for leaf in jax.tree.leaves(state)):
        before, state = state, jax.tree.map(widened, state, jax.eval_shape(stepped, state))
        if all(map(operator.is_, jax.tree.leaves(before), jax.tree.leaves(state))):
            break
    return tracking, state


def _is_whole(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer)


def advance(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    changes: Float[Array, "epochs clocks"],
    present: Bool[Array, "epochs clocks"] | None,
    carry: Any = None,
    epochs: Int[Array, ""] | None = None,
    breaks: Bool[Array, "epochs clocks"] | None = None,
) -> tuple[Any, Step, Events]:
    """The scale, from changes of the readings, all in the units of `model`.

    It stops after `epochs` rows, if that is given, and then has no gradient.
    """
    carry = initial_carry(algorithm, model, dt) if carry is None else carry
    epoch = epoch_function(algorithm, model, dt)
    if epochs is not None:
        loop = partial(_scan_some, epoch, carry, (changes, present, breaks), epochs)
        carry, (steps, events) = as_one_kernel(loop, len(model))
        return carry, steps, events

    # A GPU pays for each launch, and fuses across the epochs that are written out.
    unroll = _UNROLL if on_cpu.value is False else 1
    carry, (steps, events) = jax.lax.scan(epoch, carry, (changes, present, breaks), unroll=unroll)
    with jax.default_matmul_precision("highest"):
        return carry, algorithm.finish(steps, model, dt), events


def _scan_some(body: Callable, carry: Any, rows: Any, count: Int[Array, ""]) -> Any:
    """`lax.scan` over the first `count` rows. The results are zero from there on."""
    body, length = jax.jit(body), len(jax.tree.leaves(rows)[0])

    def row(k: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, k, 0, False), rows)

    def one(k: Array, state: Any) -> Any:
        carry, result = body(state[0], row(k))
        put = partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return carry, jax.tree.map(put, state[1], result)

    shapes = jax.eval_shape(body, carry, row(0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, one, (carry, blank))


def is_sound(algorithm: AbstractEquations, model: Clocks) -> Bool[Array, ""]:
    """Whether no traced argument was wrong. A mask could hide its NaN from the result."""
    guard = None if algorithm.guard is None else limits(algorithm.guard, model.wfm.dtype)
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves((algorithm, model, guard)))
    noisy = jnp.all(model.phase_variance() > 0)
    return functools.reduce(jnp.logical_and, (~jnp.isnan(leaf).any() for leaf in leaves), noisy)


def revises(algorithm: AbstractEquations) -> bool:
    """Whether the steps are not final until the whole record is in."""
    return not algorithm.causal or type(algorithm).finish is not AbstractEquations.finish
