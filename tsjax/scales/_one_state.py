"""The one-state Kalman time scale (Wu et al. 2016, section 3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax._checks import Numbers, duration
from tsjax.clocks._model import Clocks, or_zero, phase_variance
from tsjax.scales import _kalman as kalman
from tsjax.scales._algorithm import AbstractAlgorithm
from tsjax.scales._complete import filter_complete
from tsjax.scales._epoch import Epoch, Step, in_steps, inverse_weights
from tsjax.scales._guard import Guard
from tsjax.scales._rates import MeanRates

_SHORTCUT_CLOCKS = 12


class _Filter(NamedTuple):
    estimate: kalman.Estimate
    learnt: MeanRates
    unbroken: Bool[Array, ""]


class OneState(AbstractAlgorithm):
    """A Kalman filter on the phases alone, steadiest at the averaging time `tv`.

    Without measurement noise the gain has a closed form, with weights ∝ 1/Q (equations 44 and
    45), and a step costs O(N). With `clocks.wpm` the full filter runs.

    Args:
        clocks: the noise model.
        tv: the virtual sampling interval Tv, in seconds. `None` is the real one.
        guard: handles outliers and steps, and caps the weights.

    >>> clocks = Clocks(wfm=[5e-25, 5e-25, 4.8e-23], rwfm=[3e-35, 3e-35, 1e-36])
    >>> OneState(clocks, tv=100 * 86400)(jnp.zeros((1, 3)), dt=14400).weights.round(4)
    Array([[0.0816, 0.0816, 0.8367]], dtype=float64)
    """

    clocks: Clocks
    tv: Float[Array, ""] | None
    guard: Guard | None

    def __init__(
        self, clocks: Clocks, tv: Numbers | None = None, *, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        self.tv = None if tv is None else duration("tv", tv)
        self.guard = guard

    def init(self, clocks: Clocks) -> _Filter | None:
        if clocks.wpm is None:
            return None
        size, zero = len(clocks), jnp.zeros(len(clocks))
        estimate = kalman.Estimate(zero[None], jnp.zeros((1, size, 1, size)))
        return _Filter(estimate, MeanRates(zero, zero), jnp.array(True))

    def step(self, state: _Filter | None, epoch: Epoch) -> tuple[_Filter | None, Step]:
        q = self._process_noise(epoch.clocks, epoch.dt)
        weights = epoch.weights(q)
        if state is None:
            return None, Step(weights @ epoch.errors, weights)

        # The paper predicts no rates, so its estimates lag behind clocks that have one. That is
        # harmless until the set of clocks changes. From then on the rates are predicted, and
        # the estimates start again from the last readings.
        learnt = state.learnt.after(epoch, weights)
        unbroken = state.unbroken & epoch.usable.all()
        given = jnp.where(epoch.first, 0, or_zero(epoch.clocks.frequency) + jnp.zeros_like(q))
        rates = given - weights @ given
        if not epoch.complete:
            rates = jnp.where(unbroken, rates, learnt.rates)
        mean = jnp.where(state.unbroken & ~unbroken, 0, state.estimate.mean) + rates
        estimate = kalman.predict(state.estimate._replace(mean=mean), q[None, None], epoch)
        paper = eqx.tree_at(lambda e: e.age, epoch, jnp.where(unbroken, jnp.inf, epoch.age))
        estimate, step, _ = kalman.update(estimate, paper, weights)
        # P grows without bound in the common phase, which the gain does not depend on (35).
        common = kalman.common_covariance(estimate.covariance, weights)
        return _Filter(kalman.without_common(estimate, common), learnt, unbroken), step

    def _shortcut(self, clocks: Clocks, dt: Float[Array, ""], changes: Array) -> Any:
        q = self._process_noise(clocks, dt)
        weights = inverse_weights(q)
        if clocks.wpm is None:
            return weights, jnp.broadcast_to(weights, changes.shape), None
        # A matrix for every epoch is too much memory for many clocks.
        if len(clocks) > _SHORTCUT_CLOCKS:
            return None
        if clocks.frequency is not None:
            rates = clocks.frequency - jnp.sum(weights * clocks.frequency)
            changes -= (jnp.arange(len(changes)) > 0)[:, None] * rates
        with jax.default_matmul_precision("highest"):
            return weights, *filter_complete(q, clocks.wpm, changes)

    def _means(self, state: _Filter) -> Any:
        return state.estimate.mean

    def _process_noise(self, clocks: Clocks, dt: Float[Array, ""]) -> Float[Array, " clocks"]:
        return phase_variance(clocks, 1.0 if self.tv is None else in_steps(self.tv, dt))

    def _fixed_weights(
        self, clocks: Clocks, dt: Float[Array, ""]
    ) -> Float[Array, " clocks"] | None:
        plain = clocks.wpm is None and self.guard is None
        return inverse_weights(self._process_noise(clocks, dt)) if plain else None
