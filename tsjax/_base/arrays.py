"""Array operations that several folders share."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import check_breaks, is_traced, numpy_for
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.contexts import on_cpu

_T = TypeVar("_T")
_BLOCK = 16
# XLA 0.10 compiles a loop as one function only if its step touches no more numbers than this.
_PIECES = 12


def cast(tree: _T, dtype: Any) -> _T:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def divide(a: Any, b: Array) -> Array:
    """`a / b`, and zero where `b` is zero, in the gradient too."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def inverse_weights(
    variances: Float[Array, " clocks"], among: Bool[Array, " clocks"] | bool = True
) -> Float[Array, " clocks"]:
    """Weights ∝ 1/`variances`. Clocks of variance zero share it all; with no clock, all are 0."""
    least = jax.lax.stop_gradient(jnp.min(jnp.where(among, variances, jnp.inf)))
    relative = jnp.where(among & (least != 0), variances, 1) / jnp.where(least == 0, 1, least)
    shares = jnp.where(least == 0, variances == 0, 1 / jnp.where(among, relative, 1))
    shares = jnp.where(among, shares, 0)
    return divide(shares, shares.sum())


def choose(condition: Array, where_true: _T, where_false: _T) -> _T:
    """`jnp.where` on each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), where_true, where_false)


def once(tree: _T) -> _T:
    """The same values. XLA on a CPU would compute them again for each element of a larger array
    that uses them, even past an `optimization_barrier`. It does not do that to a sum."""

    def add_up(x: Array) -> Array:
        one_and_zero = np.array([1, 0], x.dtype).reshape(2, *[1] * x.ndim)
        return jnp.sum(one_and_zero * x[None], axis=0)

    return jax.tree.map(add_up, tree)


def root(x: Array) -> Array:
    """The square root, with a gradient of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def power_of_two(x: Any) -> Any:
    """A unit near `x` that divides without rounding, and is constant under a gradient."""
    if isinstance(x, np.ndarray | np.generic):
        return np.ldexp(np.ones_like(x), np.frexp(x)[1])
    # `jnp.ldexp` is many operations, and fails under a mesh in JAX 0.12. Infinity has every bit of
    # the exponent, and no other.
    x = jax.lax.stop_gradient(jnp.asarray(x))
    exponent = np.array(np.inf, x.dtype).view(f"i{x.dtype.itemsize}")
    below = (x.view(exponent.dtype) & exponent).view(x.dtype)
    return jnp.where((below > 0) & (below < np.inf), 2 * below, 1)


def integrate(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """The running sum of finite values along the last axis.

    Short blocks go through a triangular matrix, which is faster on a CPU than `jnp.cumsum`.
    """
    *batch, n = x.shape
    size = min(n, _BLOCK)
    blocks = jnp.pad(x, [(0, 0)] * len(batch) + [(0, -n % size)]).reshape(*batch, -1, size)
    triangle = np.triu(np.ones((size, size), x.dtype))
    if n > size:
        before = _sums_before(jnp.matmul(blocks, triangle[0], precision="highest"))
        blocks += before[..., None] * triangle[:, 0]
    return jnp.matmul(blocks, triangle, precision="highest").reshape(*batch, -1)[..., :n]


@jax.custom_jvp
def integrate_record(x: Float[Array, "*clocks n"]) -> Float[Array, "*clocks n"]:
    """`integrate`, for one record of a study. A CPU is twice as fast at that by a loop, which sums
    a few pieces side by side. That serves neither a `vmap` batch nor a gradient."""
    if not on_cpu.value or x.dtype != jnp.float64 or x.size > _PIECES * x.shape[-1]:
        return integrate(x)
    single = jax.custom_batching.custom_vmap(_integrate_in_pieces)
    single.def_vmap(lambda _, __, batch: (integrate(batch), True))
    return single(x)


integrate_record.defjvp(lambda x, change: (integrate(*x), integrate(*change)))


def _integrate_in_pieces(x: Float[Array, "*clocks n"]) -> Float[Array, "*clocks n"]:
    *clocks, n = x.shape
    pieces = 2 ** int(np.log2(_PIECES * n // x.size))
    terms = jnp.pad(x, [(0, 0)] * len(clocks) + [(0, -n % pieces)]).reshape(*clocks, pieces, -1)
    last = terms.ndim - 1

    def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = carry[0] + jax.lax.dynamic_index_in_dim(
            carry[1], k, axis=last, allow_negative_indices=False
        )
        return total, jax.lax.dynamic_update_index_in_dim(
            carry[1], total, k, axis=last, allow_negative_indices=False
        )

    totals, sums = meshes.fori_loop(terms.shape[-1], add, (jnp.zeros_like(terms[..., :1]), terms))
    before = jnp.sum(jnp.where(np.tri(pieces, k=-1, dtype=bool), totals.mT, 0), -1, keepdims=True)
    return (sums + before).reshape(*clocks, -1)[..., :n]


def _sums_before(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """A CPU compiles one loop sooner than further levels of blocks, which float32 needs."""
    if not on_cpu.value or x.dtype != jnp.float64:
        return delay(integrate(x))
    terms = jnp.moveaxis(x, -1, 0)
    sums = meshes.scan(lambda total, term: (total + term, total), jnp.zeros_like(terms[0]), terms)
    return jnp.moveaxis(sums[1], 0, -1)


def delay(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """`x` one epoch later along the last axis, starting from zero."""
    return jnp.pad(x[..., :-1], [(0, 0)] * (x.ndim - 1) + [(1, 0)])


def has_gaps(x: Array) -> bool | None:
    """Whether `x` holds NaN, or `None` if it is traced and nobody knows yet."""
    return None if is_traced(x) else bool(np.isnan(np.asarray(x)).any())


def check_gaps(gaps: Any, x: Array) -> bool | None:
    """`has_gaps(x)`, unless the caller says."""
    if gaps is None:
        return has_gaps(x)
    if not isinstance(gaps, bool | np.bool_):
        raise InputError(f"`gaps` must be True, False or None, not {gaps!r:.60}.")
    if not gaps and has_gaps(x):
        raise InputError("The readings hold NaN, though `gaps=False`. Leave `gaps` out.")
    return bool(gaps)


def unless_gaps(results: _T, x: Array) -> _T:
    """NaN, in the gradient too, if `x` was promised to have no gap and has one."""
    if not is_traced(x):
        return results
    broken = jnp.isnan(x).any()
    return jax.tree.map(lambda y: y * jnp.where(broken, jnp.nan, 1).astype(y.dtype), results)


def by_gaps(
    gaps: bool | None, complete: Callable[[Array], _T], general: Callable[[Array], _T], x: Array
) -> _T:
    """`complete(x)` if `x` has no NaN, else `general(x)`.

    A whole `vmap` batch takes one branch, so that only one runs.
    """
    if gaps is not None:
        return general(x) if gaps else complete(x)
    anywhere = eqxi.unvmap_any(~jnp.isfinite(jnp.sum(x)))
    return meshes.cond(anywhere, general, complete, x)


def resolves(size: Array, detail: Array) -> Bool[Array, "..."]:
    """Whether rounding at `size` adds under 1% to second differences of r.m.s. `detail`."""
    return ~(8 * jnp.finfo(size.dtype).eps * size > detail)


def rms(x: Array) -> Array:
    """The root mean square over axis 0, without NaN, and without underflow in the squares."""
    unit = power_of_two(jnp.nanmax(jnp.abs(x), axis=0, initial=0))
    return unit * jnp.sqrt(jnp.nanmean((x / unit) ** 2, axis=0))


def only_if(wanted: Bool[Array, ""], function: Callable[[], _T], otherwise: _T) -> _T:
    """`function()` if `wanted`. A `vmap` batch skips the work where none of it wants that."""

    def for_all() -> _T:
        return jax.tree.map(partial(jnp.where, wanted), function(), otherwise)

    return meshes.cond(eqxi.unvmap_any(wanted), for_all, lambda: otherwise)


def seldom(
    wanted: Bool[Array, ""], function: Callable[..., Array], kept: Array, *arguments: Any
) -> Array:
    """`function(*arguments)` if `wanted`, else `kept`, for a costly function in a loop.

    Under `vmap` a plain `cond` would always run it. This runs it only for those who want it.
    """
    function = meshes.varying(function)

    def plain(wanted: Array, kept: Array, arguments: Any) -> Array:
        return jax.lax.cond(wanted, lambda: function(*arguments), lambda: kept)

    def for_all(wanted: Array, kept: Array, arguments: Any) -> Array:
        return jnp.where(wanted, function(*arguments), kept)

    # JAX cannot transpose a batched `cond`, so a gradient takes the long way.
    kept = meshes.vary(kept)
    one_by_one = jax.custom_jvp(jax.custom_batching.sequential_vmap(plain))
    one_by_one.defjvp(
        lambda primals, tangents: jax.jvp(partial(for_all, primals[0]), primals[1:], tangents[1:])
    )
    anyone = eqxi.unvmap_any(wanted)
    return meshes.cond(
        anyone, jax.checkpoint(one_by_one), lambda _, kept, __: kept, wanted, kept, arguments
    )


def namespace(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def own_breaks(breaks: Any, readings: Any) -> Any:
    """`breaks` without the changes of reference: those break every clock, and leave it read."""
    if (given := check_breaks(breaks, np.shape(readings))) is None:
        return None
    xp = numpy_for((given, readings))
    read = xp.isfinite(xp.asarray(readings)).any(axis=1, keepdims=True)
    own = given & ~(given.all(axis=1, keepdims=True) & read)
    return own if is_traced(own) or own.any() else None
