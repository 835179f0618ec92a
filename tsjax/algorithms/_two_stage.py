"""The two-stage Kalman time scale (Wu et al. 2016, section 4)."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.arrays import divide
from tsjax._base.checks import Numbers, count, duration
from tsjax._base.errors import InputError, warn
from tsjax.clocks import (
    Clocks,
    process_noise,
    reading_noise,
    step_variance,
)
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, MeanRates, Step


class Pairs(NamedTuple):
    """Estimated minus measured phase, the rate, and their covariance."""

    x: Float[Array, " clocks"]
    y: Float[Array, " clocks"]
    pxx: Float[Array, " clocks"]
    pxy: Float[Array, " clocks"]
    pyy: Float[Array, " clocks"]


def update_pairs(
    pairs: Pairs,
    increments: Float[Array, " clocks"],
    noise: Float[Array, "2 2 clocks"],
    wpm: Float[Array, " clocks"],
    epoch: Epoch,
) -> Pairs:
    """One prediction and update of a two-state filter on each difference, element by element."""
    x, y, pxx, pxy, pyy = pairs
    moved = Pairs(
        x + y, y, pxx + 2 * pxy + pyy + noise[0, 0], pxy + pyy + noise[0, 1], pyy + noise[1, 1]
    )
    x, y, pxx, pxy, pyy = jax.tree.map(lambda a, b: jnp.where(epoch.first, a, b), pairs, moved)
    innovations, s = jnp.where(epoch.read, increments, 0) - x, pxx + wpm
    # The limit of a diffuse prior: a first reading sets the phase, and a second the rate.
    left = jnp.where(epoch.measured, divide(wpm, s), ~epoch.read)
    kx, ky = 1 - left, jnp.where(epoch.measured, divide(pxy, s), epoch.fresh / epoch.span)
    return Pairs(
        x=-left * innovations,
        y=y + ky * innovations,
        pxx=left**2 * pxx + kx**2 * wpm,
        pxy=left * (pxy - ky * pxx) + kx * ky * wpm,
        pyy=pyy - 2 * ky * pxy + ky**2 * s,
    )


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
            raise InputError(
                f"`reference` is {self.reference!r}, but must be 'ensemble', an index below "
                f"{len(names)}, or one of {list(names)}."
            )
        if self.idealised and self.reference != 0:
            raise InputError("The idealised form has ideal time as its `reference`. Give none.")
        capped = self.guard is not None and self.guard.max_weight is not None
        if capped and self.reference != "ensemble" and not self.idealised:
            warn(
                f"max_weight caps stage two alone: {self._reference_name()}, the reference, still "
                "carries every step of the scale. To cap that too, use reference='ensemble' "
                "(two-stage-ensemble)."
            )

    def init(self, clocks: Clocks) -> _Stages:
        zero = jnp.zeros(len(clocks))
        return _Stages(Pairs(*[zero] * 5), zero[0], MeanRates(zero, zero), zero)

    def step(self, state: _Stages, epoch: Epoch) -> tuple[_Stages, Step]:
        # The reference is a mean of the clocks with the weights u, which may be one clock alone.
        u = self._reference_weights(epoch)
        reference = state.reference.after(epoch, u)
        expected = state.expected + reference.rates
        moved = u @ (epoch.increments if epoch.complete else epoch.increments - expected)

        pairs = _stage_one(state.pairs, epoch, u, moved)  # (46)
        weights = epoch.weights(
            epoch.covariance(lambda clocks: clocks.rwfm)
        )  # (45), for random walk
        rate = state.rate + weights @ (pairs.y - state.pairs.y)
        # The first increment of unknown rates has no earlier estimate to be rebuilt from.
        starting = (epoch.usable & epoch.fresh).any()
        advance = moved + jnp.where(starting, rate, state.rate)  # (47)

        # A clock that was not read moves with the scale, and so against the reference.
        behind = moved - advance
        pairs = pairs._replace(x=jnp.where(epoch.read, pairs.x, pairs.x + behind))
        expected = jnp.where(epoch.read, 0, expected + behind)
        return _Stages(pairs, rate, reference, expected), Step(advance, weights)

    def _settings(self) -> dict[str, Any]:
        return {"reference": self._reference_name(), "idealised": self.idealised}

    def _reference_name(self) -> str:
        index = self.reference
        return index if isinstance(index, str) else self.clocks.names[index]

    def _reference_weights(self, epoch: Epoch) -> Float[Array, " clocks"]:
        clocks = epoch.clocks
        ensemble = epoch.weights(epoch.covariance(partial(step_variance, readings=3)))
        if self.idealised:
            return jnp.zeros_like(ensemble)
        if self.reference == "ensemble":
            return ensemble
        index = self.clocks.names.index(self._reference_name())
        return jnp.where(epoch.usable[index], jnp.arange(len(clocks)) == index, ensemble)


def _stage_one(
    pairs: Pairs, epoch: Epoch, u: Float[Array, " clocks"], moved: Float[Array, ""]
) -> Pairs:
    """Filter each clock minus the reference, which has the weights `u` and has `moved` so far."""
    clocks = epoch.clocks
    noise = epoch.covariance(partial(process_noise, states=2)).against_mean(u)
    wpm = epoch.covariance(reading_noise).against_mean(u)
    pairs = update_pairs(pairs, epoch.increments - moved, noise, wpm, epoch)
    if clocks.frequency is None:
        return pairs
    given = epoch.read.any() * (clocks.frequency - u @ clocks.frequency)
    return pairs._replace(y=jnp.where(epoch.first, given, pairs.y))
