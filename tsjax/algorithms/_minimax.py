"""The real-time scale that is nearest to the best at every τ of a band."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import Numbers, floats, is_traced, numpy_for, positive
from tsjax._base.errors import InputError
from tsjax._base.units import format_duration
from tsjax.algorithms._minimax_bank import Bank, filter_errors, new_bank, outdate
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step


class Minimax(AbstractAlgorithm):
    """Pass each clock through a causal filter of its own. The filters sum to one.

    They are designed from the clocks' whole spectra, so that the worst ratio of the scale's Allan
    deviation to the envelope is least. The model's drift is taken out. A step costs O(N), and
    when clocks join or leave for good the filters are designed again. `weights` are each clock's
    share of a step, and may be negative.

    Args:
        clocks: the noise model.
        taus: the averaging times that matter, in seconds. `None` is twelve octaves from `dt`.
        guard: handles outliers and steps. Its cap bounds each clock's long-term share too.

    Examples:
        >>> paper = presets.paper()
        >>> scale = expected_deviation(Minimax(paper), paper, 100 * DAY, dt=4 * HOUR)
        >>> (scale / envelope(paper, 100 * DAY)).round(1)
        Array(1.1, dtype=float64)
    """

    clocks: Clocks
    taus: Float[Array, " taus"] | None
    guard: Guard | None

    def __init__(
        self, clocks: Clocks, taus: Numbers | None = None, *, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        given = None if taus is None else positive("taus", taus)
        if given is not None and (given.ndim > 1 or not given.size):
            raise InputError(f"`taus` must be a list of seconds, but has shape {given.shape}.")
        self.taus = None if given is None else floats("taus", numpy_for(given).ravel(given))
        self.guard = guard

    def _begin(self, clocks: Clocks, dt: Float[Array, ""]) -> Bank:
        return new_bank(clocks, band(self.taus, dt), self.guard)

    def step(self, state: Bank, epoch: Epoch) -> tuple[Bank, Step]:
        state, step, _ = filter_errors(state, epoch, band(self.taus, epoch.dt))
        return state, step

    def _take_over(
        self, state: Bank, old: Clocks, new: Clocks, drift: Float[Array, " clocks"]
    ) -> Bank:
        return state._replace(plan=outdate(state.plan))

    def _check_interval(self, dt: float) -> None:
        if self.taus is None or is_traced(self.taus):
            return
        if (shortest := float(np.min(np.asarray(self.taus)))) < 0.999 * dt:
            raise InputError(
                f"τ = {format_duration(shortest)} is shorter than the sampling interval, "
                f"{format_duration(dt)}. Averaging times are in seconds."
            )


def band(taus: Float[Array, " taus"] | None, dt: Float[Array, ""]) -> Float[Array, " taus"]:
    """The averaging times, in whole steps."""
    if taus is None:
        return 2 ** jnp.arange(12, dtype=dt.dtype)
    return jnp.where(taus > 0.999 * dt, jnp.rint(taus / dt), jnp.nan).astype(dt.dtype)
