"""Levels of 1e-25 as parameters of order one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from tsjax._checks import non_negative
from tsjax.clocks import NOISE, Clocks


def log_parameters(
    model: Any, where: Callable[[Any], Any] | None = None
) -> tuple[Any, Callable[[Any], Any]]:
    """Parameters for any optimiser, and the function that turns them into the model again.

    Each is the logarithm of a factor on a positive leaf, and starts at zero. A step of an
    optimiser on a level itself would be some 1e23 times too large, and make it negative.

    Args:
        model: an algorithm, `Clocks`, or any pytree that holds them.
        where: picks the leaves, as in `eqx.tree_at`. By default the noise levels of all `Clocks`.

    Examples:
        >>> logs, rebuild = log_parameters(Clocks(wfm=[1e-24, 1e-22], rwfm=0), lambda c: c.wfm)
        >>> (rebuild(logs + jnp.log(2)).wfm * 1e24).round()
        Array([  2., 200.], dtype=float64)
    """
    pick = where or _levels
    start = pick(model)
    leaves = jax.tree.leaves(start)
    if not leaves:
        raise ValueError("There is nothing to train: `where` must pick arrays of the model.")
    for leaf in leaves:
        non_negative("each trained leaf", leaf)

    def rebuild(logs: Any) -> Any:
        values = jax.tree.map(lambda first, log: first * jnp.exp(log), start, logs)
        return eqx.tree_at(pick, model, values)

    return jax.tree.map(
        lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf, float)), start
    ), rebuild


def _levels(model: Any) -> list[Any]:
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Clocks))
    levels = (getattr(part, term) for part in parts if isinstance(part, Clocks) for term in NOISE)
    return [level for level in levels if level is not None]
