"""The two-stage Kalman time scale (Wu et al. 2016, section 4)."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._checks import Numbers, count, duration
from tsjax.algorithms._kalman import process_noise
from tsjax.algorithms._pairs import Pairs, against_mean, update_pairs
from tsjax.algorithms._rates import MeanRates
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step


class _Stages(NamedTuple):
    pairs: Pairs
    # The rate of the scale against the reference: Σ w X̂₂, kept through changes of the weights.
    rate: Float[Array, ""]
    reference: MeanRates
    expected: Float[Array, " clocks"]


class TwoStage(AbstractAlgorithm):
    """Filter the white noise out of each difference, then weigh the clocks by random walk.

    Stage one rebuilds the phase of each clock minus the reference from its filtered frequency
    (equations 46 and 47). Stage two is the one-state filter on those, with weights ∝ 1/`rwfm`.
    These are the `weights` of the result, as in the paper: each clock's share in the long term.
    A single step of the scale is that of the reference.

    Args:
        clocks: the noise model.
        tv: Tv of stage two. It has no effect: the rebuilt phases hold random walk alone.
        reference: the index or name of the clock that the differences are taken against, whose
            short-term noise the scale keeps; or `"ensemble"`, for the one-state scale at
            Tv = T. The ensemble also stands in while a reference clock is away.
        idealised: filter each clock against the reference of the readings, taken as perfect.
            That is the paper's figure 4. Only a simulation has such a reference, and no real
            clock can be steered to the result.
        guard: handles outliers and steps, and caps the weights, in an ensemble reference too.
    """

    clocks: Clocks
    tv: Float[Array, ""] | None
    reference: int | str = eqx.field(static=True)
    idealised: bool = eqx.field(static=True)
    guard: Guard | None

    def __init__(
        self,
        clocks: Clocks,
        tv: Numbers | None = None,
        *,
        reference: object = 0,
        idealised: bool = False,
        guard: Guard | None = None,
    ) -> None:
        self.clocks = clocks
        self.tv = None if tv is None else duration("tv", tv)
        self.reference = (
            reference if isinstance(reference, str) else count("reference", reference, 0)
        )
        self.idealised = idealised
        self.guard = guard

    def __check_init__(self) -> None:
        names = self.clocks.names
        if self.reference not in ("ensemble", *names, *range(len(names))):
            raise ValueError(
                f"`reference` is {self.reference!r}, but must be 'ensemble', an index below "
                f"{len(names)}, or one of {list(names)}."
            )
        if self.idealised and self.reference != 0:
            raise ValueError("The idealised form has ideal time as its `reference`. Give none.")
        capped = self.guard is not None and self.guard.max_weight is not None
        if capped and self.reference != "ensemble" and not self.idealised:
            warnings.warn(
                f"max_weight caps stage two alone: {self._reference_name()}, the reference, still "
                "carries every step of the scale. To cap that too, use reference='ensemble' "
                "(two-stage-ensemble).",
                stacklevel=3,
            )

    def init(self, clocks: Clocks) -> _Stages:
        zero = jnp.zeros(len(clocks))
        return _Stages(Pairs(*[zero] * 5), zero[0], MeanRates(zero, zero), zero)

    def step(self, state: _Stages, epoch: Epoch) -> tuple[_Stages, Step]:
        clocks, zero = epoch.clocks, jnp.zeros_like(epoch.clocks.wfm)
        u = self._reference_weights(epoch)
        reference = state.reference.after(epoch, u)
        expected = state.expected + reference.rates
        moved = u @ (epoch.increments if epoch.complete else epoch.increments - expected)

        noise = against_mean(process_noise(clocks, 2), u)
        wpm = against_mean(or_zero(clocks.wpm) + zero, u)
        pairs, _, _ = update_pairs(state.pairs, epoch.increments - moved, noise, wpm, epoch)  # (46)
        if clocks.frequency is not None:
            given = epoch.read.any() * (clocks.frequency - u @ clocks.frequency)
            pairs = pairs._replace(y=jnp.where(epoch.first, given, pairs.y))

        weights = epoch.weights(clocks.rwfm)  # (45), with random walk alone
        rate = state.rate + weights @ (pairs.y - state.pairs.y)
        # (47). The first increment of unknown rates has no earlier estimate to be rebuilt from.
        advance = moved + jnp.where((epoch.usable & epoch.fresh).any(), rate, state.rate)

        # A clock that was not read moves with the scale, and so against the reference.
        pairs = pairs._replace(x=jnp.where(epoch.read, pairs.x, pairs.x + moved - advance))
        expected = jnp.where(epoch.read, 0, expected + moved - advance)
        return _Stages(pairs, rate, reference, expected), Step(advance, weights)

    def _settings(self) -> dict[str, Any]:
        return {"reference": self._reference_name(), "idealised": self.idealised}

    def _reference_name(self) -> str:
        index = self.reference
        return index if isinstance(index, str) else self.clocks.names[index]

    def _reference_weights(self, epoch: Epoch) -> Float[Array, " clocks"]:
        clocks = epoch.clocks
        ensemble = epoch.weights(clocks.phase_variance() + 3 * or_zero(clocks.wpm))
        if self.idealised:
            return jnp.zeros_like(ensemble)
        if self.reference == "ensemble":
            return ensemble
        index = self.clocks.names.index(self._reference_name())
        return jnp.where(epoch.usable[index], jnp.arange(len(clocks)) == index, ensemble)
