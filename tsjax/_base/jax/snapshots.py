"""A user's function, with what it computes now.

`jit` knows a function by its identity, and would go on running its old trace after a variable that
it reads has changed. Those who hand us a function have not asked for that.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tsjax._base.checks import is_traced
from tsjax._base.errors import InputError


class Snapshot(eqx.Module):
    function: Callable[..., Any]
    digest: str = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def snapshot(name: str, function: Any, *arguments: Any) -> tuple[Snapshot, Any]:
    """Trace the argument of this `name` afresh. Also returns the shapes of its results.

    Arrays that the function holds as a pytree stay arguments, so new values compile nothing.
    """
    if not callable(function):
        raise InputError(f"`{name}` must be a function, not {function!r:.60}.")

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.tree.map(jnp.asarray, function(*arguments))

    try:
        program, shapes, _ = eqx.filter_make_jaxpr(call)(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"`{name}` runs under jit and vmap, so use JAX in it. {cause}") from error
    digest = hashlib.sha256(str(program).encode())
    for value in program.consts:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if not is_traced(value):
            digest.update(np.asarray(value).tobytes())
    return Snapshot(function, digest.hexdigest()), shapes
