"""A fault becomes part of its clock's filter, and leaves the evidence against the other clocks."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import tsjax.filters as filters
from tsjax._base.arrays import only_if
from tsjax.engine.guard._differences import SIZE, without_faults, without_size
from tsjax.engine.guard._others import Others
from tsjax.filters import Fault, Hypotheses, Posterior, Track


class LargeStep(NamedTuple):
    """A step of rate that the test of one epoch has found, and its size by the last increment."""

    found: Bool[Array, " clocks"]
    size: Float[Array, " clocks"]
    variance: Float[Array, " clocks"]
    # The most steps that can have passed since it began.
    oldest: Float[Array, " clocks"]


def commit(
    track: Track,
    hypotheses: Hypotheses,
    posterior: Posterior,
    due: Bool[Array, ""],
    large: LargeStep,
    ready: Bool[Array, " clocks"],
    others: Others,
) -> tuple[Track, Hypotheses, Fault]:
    """The `large` steps, if there are any. Otherwise the likeliest slow fault, if that is `due` and
    its clocks are `ready`.

    A large step takes the place of its hypotheses, so it is named once.
    """

    def with_fault() -> tuple[Track, tuple[Array, Array], Fault]:
        slow = filters.likeliest(posterior)
        waits = large.found.any() | (slow.any(axis=(0, 1)) & ~ready).any()
        onsets = filters.onsets_of_step(hypotheses, large.size, large.oldest)
        fault = filters.estimate_fault(
            hypotheses._replace(errors=hypotheses.errors.at[:, :, SIZE].set(1)),
            jnp.where(large.found, onsets, slow * (due & ~waits)),
            jnp.where(large.found, large.size, posterior.size),
            jnp.where(large.found, large.variance, posterior.variance),
        )
        after = filters.add_fault(without_size(track, fault.found), fault)
        # A slow fault was in the mean of the others, and their filters have taken in part of it.
        blamed = fault.found & ~large.found
        absorbed = others.mean(blamed * without_faults(fault.shift).at[SIZE].set(0))
        after = after._replace(mean=after.mean - absorbed)
        return after, _exonerate(hypotheses, blamed), fault

    nothing = filters.no_fault(jnp.zeros_like(track.mean))
    unchanged = track, (hypotheses.score, hypotheses.prior), nothing
    after, (score, prior), fault = only_if(due | large.found.any(), with_fault, unchanged)
    suspected = hypotheses.suspected * ~fault.found.any()
    return after, hypotheses._replace(score=score, prior=prior, suspected=suspected), fault


def without_common(
    drift: Float[Array, " clocks"], seen: Bool[Array, " clocks"]
) -> Float[Array, " clocks"]:
    """The drifts of faults, less what all the clocks that were `seen` have in common.

    No reading shows that part. Once every clock has been blamed, nothing else would bound it.
    """
    least, most = jnp.where(seen, drift, jnp.inf).min(), jnp.where(seen, drift, -jnp.inf).max()
    return drift - jnp.where(seen, jnp.maximum(least, 0) + jnp.minimum(most, 0), 0)


def _exonerate(
    hypotheses: Hypotheses, blamed: Bool[Array, " clocks"]
) -> tuple[Float[Array, "2 slots clocks"], Float[Array, "2 slots clocks"]]:
    """The scores and the priors without the evidence so far, if some clocks are `blamed`.

    Their fault is in every clock's evidence. Whatever was left of it would be taken for a fault.
    """
    prior = hypotheses.prior
    least = jnp.where(prior > 0, prior, jnp.inf).min(axis=-1, keepdims=True)
    return ~blamed.any() * hypotheses.score, jnp.where(blamed.any() & (prior > 0), least, prior)
