"""What a user asks of the guard."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import cast
from tsjax._base.checks import Numbers, duration, is_traced, positive
from tsjax._base.errors import InputError
from tsjax.filters import FAULT_RATE, Criteria, Search


class Guard(eqx.Module):
    """Keeps faults out of the scale.

    Args:
        threshold: a prediction error beyond this many standard deviations is a fault.
        max_weight: the most weight that a clock may have. Where too few clocks are left for
            that, they weigh the same.
        memory: the longest averaging time at which to look for faults, in seconds. With it, the
            guard also finds steps of frequency and of drift that no single epoch shows. A scale
            needs three clocks for that. It then gives back the frequency that it took from such a
            step, and follows each clock's noise. `None` tests one epoch at a time.
    """

    threshold: Float[Array, ""]
    max_weight: Float[Array, ""] | None
    memory: Float[Array, ""] | None

    def __init__(
        self,
        threshold: Numbers = 5.0,
        max_weight: Numbers | None = None,
        memory: Numbers | None = None,
    ) -> None:
        self.memory = None if memory is None else duration("memory", memory)
        self.threshold = positive("threshold", threshold)
        most = None if max_weight is None else positive("max_weight", max_weight)
        if most is not None and is_traced(most):
            most = jnp.where(most <= 1, most, jnp.nan)
        elif most is not None and np.max(np.asarray(most)) > 1:
            raise InputError(f"`max_weight` is a share of one, such as 0.3, not {max_weight}.")
        self.max_weight = most

    def __check_init__(self) -> None:
        if any(leaf.ndim for leaf in jax.tree.leaves(self)):
            raise InputError("`threshold` and `max_weight` are each one number for all clocks.")


class CapAlone(Guard):
    """A guard on a record with no faults, where only its cap acts."""


def limits(guard: Guard, dtype: Any) -> tuple[Float[Array, ""], Float[Array, ""] | None]:
    """The threshold and the cap. `eqx.tree_at` can have put in a float, or a wrong value."""
    checked = Guard(guard.threshold, guard.max_weight)
    return cast((checked.threshold, checked.max_weight), dtype)


def criteria(guard: Guard, dt: Float[Array, ""]) -> Criteria:
    """What the guard asks of a filter whose step is `dt`."""
    # These settings act through decisions, so any slope in them would be only a part of the truth.
    guard = jax.lax.stop_gradient(guard)
    limit = limits(guard, dt.dtype)[0] ** 2
    if guard.memory is None:
        return Criteria(limit, None)
    # An averaging time compares two stretches of that length.
    reach = 2 * duration("memory", guard.memory) / dt
    return Criteria(limit, Search(reach.astype(dt.dtype), FAULT_RATE * dt))


def most_weight(guard: Guard | None, dtype: Any) -> Float[Array, ""] | None:
    return None if guard is None else limits(guard, dtype)[1]


def without_detection(guard: Guard | None) -> Guard | None:
    """The guard as it acts while there are no faults."""
    if guard is None or guard.max_weight is None:
        return None
    return CapAlone(guard.threshold, guard.max_weight, None)


def detects(guard: Guard | None) -> bool:
    return guard is not None and not isinstance(guard, CapAlone)
