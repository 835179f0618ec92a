"""Equations that know nothing of sharding, under an explicit mesh or inside `shard_map`.

Both put the sharding into the type of each array, and a loop or a branch must keep its types.
Under an explicit mesh the compiler is left to place what happens inside a call. Inside `shard_map`
the loops here mark all that they carry as varying over the devices, as the call's arguments do.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from tsjax._base.jax.contexts import varying_axes


def on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        static = []

        def of_arrays(arrays: Any) -> Any:
            args, kwargs = eqx.combine(arrays, rest)
            results, others = eqx.partition(function(*args, **kwargs), eqx.is_array)
            static.append(others)
            return results

        run: Callable[[Any], Any] = of_arrays
        if mesh.explicit_axes:
            run = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
        with varying_axes(varying_axes.value.union(*map(_find_axes, jax.tree.leaves(arrays)))):
            return eqx.combine(run(arrays), static[-1])

    return call


def in_the_types(arrays: Any = ()) -> bool:
    """Whether a mesh is set, other than that of a `shard_map` which tracks nothing."""
    mesh, tracked = (
        jax.sharding.get_abstract_mesh(),
        varying_axes.value.union(*map(_find_axes, arrays)),
    )
    return bool(tracked) or set(mesh.axis_names) != set(mesh.manual_axes)


def scan(step: Callable[..., Any], start: Any, rows: Any = None, **options: Any) -> Any:
    def take_step(carry: Any, row: Any) -> Any:
        carry, result = step(carry, row)
        return vary(carry), result

    return jax.lax.scan(take_step, vary(start), rows, **options)


def fori_loop(stop: Any, body: Callable[..., Any], start: Any) -> Any:
    return jax.lax.fori_loop(0, stop, varying(body), vary(start))


def while_loop(going: Callable[..., Any], body: Callable[..., Any], start: Any) -> Any:
    return jax.lax.while_loop(going, varying(body), vary(start))


def cond(which: Any, yes: Callable[..., Any], no: Callable[..., Any], *operands: Any) -> Any:
    return jax.lax.cond(which, varying(yes), varying(no), *operands)


def varying(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with varying results, also where JAX traces it after the call has returned."""
    if not (axes := varying_axes.value):
        return function

    def call(*args: Any) -> Any:
        with varying_axes(axes):
            return vary(function(*args))

    return call


def vary(tree: Any) -> Any:
    def one(x: Any) -> Any:
        missing = tuple(varying_axes.value - _find_axes(x))
        return jax.lax.pcast(jnp.asarray(x), missing, to="varying") if missing else x

    return jax.tree.map(one, tree) if varying_axes.value else tree


def _find_axes(x: Any) -> frozenset:
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
