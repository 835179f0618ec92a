"""The result of tuning, and what a user should know of it."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import is_traced
from tsjax._base.jax.compiling import compiled
from tsjax._base.units import format_duration
from tsjax._base.words import with_error
from tsjax.algorithms import TwoStage
from tsjax.clocks import or_zero
from tsjax.engine import AbstractAlgorithm
from tsjax.stability import format_value

_AS_GOOD = 1.01


class Tuning(eqx.Module):
    """The result of tuning.

    Attributes:
        algorithm: the tuned algorithm.
        loss: its value at each step. Under `jit` or `vmap`, the best value pads it to `steps`.
        converged: whether it reached a minimum before the steps ran out.
        tau: the averaging times, in seconds.
        deviation: of the tuned scale at each, on runs that the descent did not see.
        error: the standard error of `deviation`.
        before: the deviation of the algorithm as it was given, on the same runs.
        curve: if Tv was tuned, a row of Tv and a row of the deviation there, over the best.
        source: what the descent ran on: "simulations", "spectra", "measurements", or
            "a fitted model".
        gain_error: the standard error of `gain`, from the same runs in pairs.
        beyond_chance: whether those runs show a gain, over all τ, with 95% confidence.
        tried_tv: if Tv was tuned, where the descent ended. That is `tv`, unless the start was kept.
        kind, calibration: of the deviations.
    """

    algorithm: AbstractAlgorithm
    loss: Float[Array, " steps"]
    converged: Bool[Array, ""]
    tau: Float[Array, " taus"]
    deviation: Float[Array, " taus"]
    error: Float[Array, " taus"]
    before: Float[Array, " taus"]
    curve: Float[Array, "2 grid"] | None
    source: str = eqx.field(static=True, default="simulations")
    gain_error: Float[Array, " taus"] | None = None
    beyond_chance: Bool[Array, ""] | None = None
    tried_tv: Float[Array, ""] | None = None
    kind: str = eqx.field(static=True, default="oadev")
    calibration: float | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        name = type(self.algorithm).__name__
        if not isinstance(self.deviation, jax.Array) or is_traced(self) or self.deviation.ndim > 1:
            return f"<Tuning of {name}, of shape {np.shape(self.deviation)}>"
        tv = "" if self.curve is None else f"Tv = {format_duration(float(self.tv))}, "
        before, after = (
            format_value(float(x[0]), self.kind) for x in (self.before, self.deviation)
        )
        return (
            f"<Tuning of {name}: {tv}{before} to {after} "
            f"at {format_duration(float(self.tau[0]))}, "
            f"{'within chance, ' * (doubt_of_gain(self) is not None)}"
            f"{'' if self.converged else 'not '}converged>"
        )

    @property
    def tv(self) -> Any:
        """The tuned Tv, in seconds."""
        return getattr(self.algorithm, "tv", None)

    @property
    def gain(self) -> Float[Array, "*batch taus"]:
        """`before` over `deviation`."""
        return self.before / self.deviation

    @property
    def tv_range(self) -> Float[Array, "... 2"] | None:
        """The least and the greatest Tv, of those searched, within 1% of the best deviation."""
        if self.curve is None:
            return None
        return _good_range(self.curve, self.tried_tv)


@compiled
@functools.partial(jnp.vectorize, signature="(2,n),()->(2)")
def _good_range(curve: Float[Array, "2 grid"], tv: Float[Array, ""]) -> Float[Array, "2"]:
    grid = jnp.log(jnp.append(curve[0], tv))
    # The root of the excess is nearly straight on each side of the minimum.
    excess = jnp.sqrt(jnp.maximum(jnp.append(curve[1], 1) - 1, 0))
    fine, order = jnp.linspace(grid.min(), grid.max(), 1000), jnp.argsort(grid)
    good = jnp.interp(fine, grid[order], excess[order]) <= (_AS_GOOD - 1) ** 0.5
    inside = jnp.where(good, fine, grid[-1])
    return jnp.exp(jnp.stack([inside.min(), inside.max()]))


def keep_start_unless_beaten(result: Tuning, start_tv: Float[Array, ""]) -> Tuning:
    """With the first Tv and its figures, unless the fresh runs show a gain."""
    shown = jnp.asarray(result.beyond_chance)
    tv = jnp.where(shown, result.tv, start_tv)
    return dataclasses.replace(
        result,
        algorithm=eqx.tree_at(lambda algorithm: algorithm.tv, result.algorithm, tv),
        deviation=jnp.where(shown, result.deviation, result.before),
        error=jnp.where(shown, result.error, result.error * result.gain),
        gain_error=jnp.where(shown, or_zero(result.gain_error), 0),
    )


def doubt_of_gain(result: Tuning) -> str | None:
    """Words for a gain that the fresh runs do not bear out."""
    if result.beyond_chance is None or result.beyond_chance or result.source == "spectra":
        return None
    gains, errors = np.asarray(result.gain), np.asarray(result.gain_error)
    if (gains == 1).all():
        return "Nothing was gained: no other value that was tried gives a lower loss."
    figures = ", ".join(
        f"{with_error(gain, error)} at {format_duration(tau)}"
        for gain, error, tau in zip(gains, errors, result.tau.tolist(), strict=True)
    )
    return (
        f"On readings that the tuning did not see, the deviation before it over that after it is "
        f"{figures}. Any gain is within chance, so there is no reason to leave the start."
    )


def advice_on_tv(result: Tuning) -> str | None:
    span, curve = result.tv_range, result.curve
    if span is None or curve is None:
        return None
    low, high = (format_duration(tv) for tv in span.tolist())
    open_below, open_above = np.asarray(curve)[1, [0, -1]] <= _AS_GOOD
    if isinstance(result.algorithm, TwoStage):
        return "Tv has no effect on the two-stage filter, whose weights are ∝ 1/rwfm for any Tv."
    if open_below and open_above:
        return "The loss hardly depends on Tv: any value is within about 1% of the best."
    if open_below or open_above:
        side = f"below {high}" if open_below else f"above {low}"
        return f"The loss hardly depends on Tv {side}: any such value is within 1% of the best."
    return None
