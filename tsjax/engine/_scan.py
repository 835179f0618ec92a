"""The scan over epochs, which runs every algorithm. Its units are those of `Epoch`."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import cast
from tsjax._base.checks import FLOAT64
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.contexts import on_cpu
from tsjax._kernel.loops import kernel_scan, plain_scan
from tsjax._kernel.small_loops import as_one_kernel
from tsjax.clocks import Clocks, for_a_step, has_term, zeros_for
from tsjax.engine._driver import Row, start, take_epoch, watch_epoch
from tsjax.engine._epoch import Step
from tsjax.engine._equations import AbstractEquations, is_only_watched, needs_float64, revises
from tsjax.engine._result import Events
from tsjax.engine._standards import Holding, holding_function, start_holding
from tsjax.engine.guard._settings import criteria, detects, without_detection

_UNROLL, _SHORT, _SMALL_CARRY = 8, 256, 160


def scan(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    rows: Row,
    carry: Any = None,
    stop: Int[Array, ""] | None = None,
) -> tuple[Any, Step, Events]:
    """The last carry, and the stacked steps and events, from `carry` on or from the start.

    With `stop` it takes only so many rows, which spares a growing record its compilation. It then
    has no gradient, and the later results are zero.
    """
    carry = initial_carry(algorithm, model, dt, rows.inputs) if carry is None else carry
    epoch = epoch_function(algorithm, model, dt)
    if stop is not None:
        loop = partial(plain_scan, partial(_until, stop), epoch, carry, rows)
        carry, (steps, events) = as_one_kernel(loop, len(model))
        return carry, steps, events

    # The gains of complete records are shared, so a batch of them keeps little for each epoch.
    complete = rows.present is None and not detects(algorithm.guard)
    small = complete and sum(leaf.size for leaf in jax.tree.leaves(carry)) <= _SMALL_CARRY
    # A kernel would give each of them its own copy of the gains that a smoother keeps.
    shares_gains = complete and revises(algorithm)
    run = kernel_scan if algorithm.suits_a_kernel and not shares_gains else plain_scan
    carry, (steps, events) = run(partial(_in_stretches, small=small), epoch, carry, rows)
    with jax.default_matmul_precision("highest"):
        return carry, algorithm.finish(steps, for_a_step(model), dt), events


def hold(
    algorithm: AbstractEquations,
    model: Clocks,
    dt: Array | float,
    free: tuple[Row, Step, Events],
    holding: Holding | None = None,
    stop: Int[Array, ""] | None = None,
) -> tuple[Holding, Float[Array, " epochs"], Events]:
    """The second scan, for a model with standards. From the rows and what `scan` has made of them:
    the last `Holding`, the time that the free scale gains in each step, and all the events."""
    guard, tests = algorithm.guard, None
    if guard is not None and detects(guard):
        tests = criteria(guard, jnp.asarray(dt, float))._replace(search=None)
    rows, steps, events = free
    free = rows._replace(inputs=None), Step(steps.advance, steps.weights), events
    loop = partial(_in_stretches, small=False) if stop is None else partial(_until, stop)
    holding = start_holding(len(model), has_term(model, "ffm")) if holding is None else holding
    with jax.default_matmul_precision("highest"):
        holding, (gained, events) = plain_scan(loop, holding_function(model, tests), holding, free)
    return holding, gained, events


def form_advances(
    algorithm: AbstractEquations, model: Clocks, dt: Array | float, rows: Row, carry: Any = None
) -> Float[Array, " epochs"]:
    """Of a new scale, held to its standards if it has any."""
    _, steps, events = scan(algorithm, model, dt, rows, carry)
    if model.standard is None:
        return steps.advance
    return steps.advance - hold(algorithm, model, dt, (rows, steps, events))[1]


def epoch_function(algorithm: AbstractEquations, model: Clocks, dt: Array | float) -> Callable:
    """The body of the scan: from the carry and a `Row` to the carry, the step and the events."""
    take = _choose_driver(algorithm, model, jnp.asarray(dt, zeros_for(model).dtype))

    def epoch(carry: Any, row: Row) -> Any:
        # A GPU would otherwise multiply float32 matrices with fewer digits.
        with jax.default_matmul_precision("highest"):
            after, results = take(carry, row)
        return jax.tree.map(_cast_like, carry, after), results

    return epoch


def _choose_driver(algorithm: AbstractEquations, model: Clocks, dt: Float[Array, ""]) -> Callable:
    step, guard, believed = algorithm.step, algorithm.guard, algorithm._believe(model)
    if not is_only_watched(algorithm):
        return partial(take_epoch, step, guard, believed, dt)
    unguarded = partial(take_epoch, step, without_detection(guard), believed, dt)
    return partial(watch_epoch, unguarded, guard, model, dt)


def first_carry(algorithm: AbstractEquations, model: Clocks, dt: Array | float) -> Any:
    """As the driver and the algorithm begin it, with no step tried."""
    dtype = zeros_for(model).dtype
    with jax.default_matmul_precision("highest"):
        state = algorithm._begin(for_a_step(model), jnp.asarray(dt, dtype))
    state = cast(jax.tree.map(jnp.asarray, state), dtype)
    if is_only_watched(algorithm):
        state = start(model, None), state
    return start(model, algorithm.guard), state


def initial_carry(
    algorithm: AbstractEquations, model: Clocks, dt: Array | float, inputs: Any = None
) -> Any:
    zero = zeros_for(model)
    if needs_float64(algorithm) and zero.dtype != jnp.float64:
        raise InputError(
            f"In float32, a covariance of this {type(algorithm).__name__} scale loses the "
            f"digits that decide its gains. Use float64 arrays, after {FLOAT64}."
        )
    seconds, (tracking, state) = jnp.asarray(dt, zero.dtype), first_carry(algorithm, model, dt)

    def take_step(state: Any) -> Any:
        first = jax.tree.map(lambda x: x[0], inputs)
        carry, row = (tracking, state), Row(zero, zero == 0, inputs=first)
        (_, state), _ = _choose_driver(algorithm, model, seconds)(carry, row)
        return state

    def widen(old: Array, new: Any) -> Array:
        wider = jnp.promote_types(old.dtype, new.dtype) if _is_whole(old) else old.dtype
        return old if wider == old.dtype else cast(old.astype(wider), zero.dtype)

    # `init` may give 0 for what `step` makes a fraction. A counter stays a whole number.
    while any(_is_whole(leaf) for leaf in jax.tree.leaves(state)):
        before, state = state, jax.tree.map(widen, state, jax.eval_shape(take_step, state))
        if all(map(operator.is_, jax.tree.leaves(before), jax.tree.leaves(state))):
            break
    return tracking, state


def take_changes(
    readings: Float[Array, "epochs clocks"], last: Float[Array, " clocks"], unit: Float[Array, ""]
) -> tuple[Float[Array, "epochs clocks"], Float[Array, " clocks"]]:
    """Each reading less the clock's previous one, in this `unit`, or zero in a gap; and the last
    readings."""

    def keep(last: Array, row: Array) -> tuple[Array, Array]:
        now = jnp.where(jnp.isnan(row), last, row)
        return now, (now - last) / unit

    return kernel_scan(meshes.scan, keep, last, readings)[::-1]


def _cast_like(old: Array, new: Any) -> Array:
    return jnp.asarray(new, old.dtype)


def _is_whole(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer)


def _in_stretches(epoch: Callable, carry: Any, rows: Any, small: bool) -> Any:
    """`lax.scan`. A gradient keeps the carry of each stretch alone, and runs the stretch again, so
    its memory grows as the root of the epochs. A `small` carry is kept for each epoch instead,
    which compiles sooner."""
    epochs = len(jax.tree.leaves(rows)[0])
    # A GPU pays for each launch, and fuses across the epochs that are written out.
    unroll = _UNROLL if on_cpu.value is False else 1
    if epochs <= _SHORT:
        return meshes.scan(epoch, carry, rows, unroll=unroll)
    if small:
        return meshes.scan(jax.checkpoint(epoch, prevent_cse=False), carry, rows, unroll=unroll)
    near_root = range(math.isqrt(epochs) // 2, math.isqrt(epochs) + 1)
    length = min(near_root, key=lambda n: (-epochs % n, n % unroll))
    spare = -epochs % length

    def real_epoch(carry: Any, row: Any) -> Any:
        after, results = epoch(carry, row[0])
        return jax.tree.map(partial(jnp.where, row[1]), after, carry) if spare else after, results

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), "edge") if spare else x
        return padded.reshape(-1, length, *x.shape[1:])

    real = (jnp.arange(epochs + spare) < epochs).reshape(-1, length)
    stretch = jax.checkpoint(partial(meshes.scan, real_epoch, unroll=unroll), prevent_cse=False)
    carry, results = meshes.scan(stretch, carry, (jax.tree.map(split, rows), real))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:epochs], results)


def _until(stop: Int[Array, ""], epoch: Callable, carry: Any, rows: Any) -> Any:
    epoch, epochs = jax.jit(epoch), len(jax.tree.leaves(rows)[0])

    def row(k: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, k, 0, False), rows)

    def one(k: Array, state: Any) -> Any:
        carry, result = epoch(state[0], row(k))
        put = partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return carry, jax.tree.map(put, state[1], result)

    shapes = jax.eval_shape(epoch, carry, row(0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((epochs, *x.shape), x.dtype), shapes)
    return meshes.fori_loop(stop, one, (carry, blank))
