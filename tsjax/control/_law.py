"""The control law: gains on phase and rate, and the limits of the hardware."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import (
    Numbers,
    duration,
    finite,
    is_traced,
    non_negative,
    numpy_for,
    positive,
)
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled
from tsjax._base.units import format_duration

_DOUBLINGS = 60


class Law(eqx.Module):
    gains: Float[Array, "2"]
    max_step: Float[Array, ""] | None
    max_correction: Float[Array, ""] | None
    resolution: Float[Array, ""] | None

    def next(self, correction: Any, phase: Any, rate: Any) -> Array:
        """The whole correction, for a steered clock that has this phase and rate under the last."""
        change = -self.gains[0] * phase - self.gains[1] * rate
        wanted = correction + self._within(change, self.max_step)
        wanted = self._within(wanted, self.max_correction)
        if self.resolution is None:
            return wanted
        # Rounding has no slope, so a gradient passes it by.
        rounded = self.resolution * jnp.round(wanted / self.resolution)
        return jax.lax.stop_gradient(rounded) + (wanted - jax.lax.stop_gradient(wanted))

    def lead(self, ramp: Any) -> Array:
        """To be added to the rate of a clock that gains `ramp` in each interval. `next` then takes
        all of that out, and the clock does not lag."""
        return ramp * (1 - self.gains[1]) / self.gains[1]

    def _within(self, value: Array, most: Array | None) -> Array:
        if most is None:
            return value
        if self.resolution is not None:
            most = self.resolution * jnp.floor(most / self.resolution + 1e-9)
        return jnp.clip(value, -most, most)


def build_law(
    interval: float, time_constant: Numbers | None, gains: Numbers | None, **bounds: Numbers | None
) -> Law:
    if (time_constant is None) == (gains is None):
        raise InputError("Give either a `time_constant` or the `gains`, such as from lqg_gains.")
    checked: dict[str, Any] = {
        name: None if x is None else positive(name, x) for name, x in bounds.items()
    }
    if any(np.ndim(x) for x in checked.values()):
        raise InputError(f"{', '.join(bounds)} are each one number. Use jax.vmap for a batch.")
    known = {name: float(x) for name, x in checked.items() if x is not None and not is_traced(x)}
    if min(known.values(), default=0) < known.get("resolution", 0):
        raise InputError("A limit that is below the `resolution` allows no correction at all.")
    if gains is not None:
        return Law(_stable(finite("gains", gains), interval), **checked)
    # Critical damping: both poles at r.
    lost = -jnp.expm1(-interval / duration("time_constant", time_constant))
    return Law(jnp.stack([lost**2 / interval, lost * (2 - lost)]), **checked)


def _stable(gains: Array, interval: float) -> Array:
    if gains.shape != (2,):
        raise InputError(
            f"`gains` are two numbers, for phase and rate, not of shape {gains.shape}."
        )
    first, second = numpy_for(gains).asarray(gains)
    stable = (first >= 0) & (second > 0) & (first * interval < 4 - 2 * second)
    if is_traced(gains):
        return jnp.where(stable, gains, jnp.nan)
    if not stable:
        raise InputError(
            f"The gains ({first:g} /s, {second:g}) are unstable at a steering interval Δ of "
            f"{format_duration(interval)}. They need g1 ≥ 0, g2 > 0 and g1 Δ + 2 g2 < 4."
        )
    return gains


def lqg_gains(
    interval: Numbers, phase_cost: Numbers, frequency_cost: Numbers, steer_cost: Numbers
) -> Float[Array, "2"]:
    """The gains that minimise the sum of `W1 x² + W2 y² + W3 u²`, for `steer`.

    Args:
        interval: between corrections, in seconds.
        phase_cost: W1, for the phase x in seconds.
        frequency_cost: W2, for the fractional frequency y.
        steer_cost: W3, for each change u of the correction.

    Returns:
        g1 in 1/s, and g2.

    Raises:
        InputError: a cost is negative.

    Examples:
        >>> lqg_gains(3600, 1e-3, 1e-3, 1e5)[1].round(4)
        Array(0.5771, dtype=float64)
    """
    costs = positive("phase_cost", phase_cost), non_negative("frequency_cost", frequency_cost)
    price = positive("steer_cost", steer_cost)
    if any(x.ndim for x in (*costs, price)):
        raise InputError("Each cost is one number. Use jax.vmap for a batch of them.")
    return _lqg(duration("interval", interval), *costs, price)


@compiled
def _lqg(interval: Array, phase_cost: Array, frequency_cost: Array, steer_cost: Array) -> Array:
    """Riccati's equation by doubling, with time in intervals."""
    motion, push = jnp.array([[1.0, 1.0], [0.0, 1.0]]), jnp.ones(2)
    cost = jnp.diag(jnp.stack([phase_cost * interval**2, frequency_cost]) / steer_cost)

    def double(state: Any, _: None) -> tuple[Any, None]:
        a, g, h = state
        (p, q), (r, s) = jnp.eye(2) + g @ h
        inverse = jnp.array([[s, -q], [-r, p]]) / (p * s - q * r)
        return (a @ inverse @ a, g + a @ inverse @ g @ a.T, h + a.T @ h @ inverse @ a), None

    with jax.default_matmul_precision("highest"):
        start = motion, jnp.outer(push, push), cost
        (*_, value), _ = meshes.scan(double, start, length=_DOUBLINGS)
        gains = push @ value @ motion / (1 + push @ value @ push)
    return gains / jnp.stack([interval, 1])
