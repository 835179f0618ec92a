"""A scale's own stability: from the model, and from two halves of the ensemble."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from tsjax.clocks import Clocks, with_noise_scaled
from tsjax.engine import AbstractAlgorithm
from tsjax.stability import bridged, factors
from tsjax.study._ensemble import trial
from tsjax.study._expected import expectation, expected_deviations, settling

# A clock with this many times its noise is as good as absent, and leaves the compiled code alone.
_ABSENT = 1e8
# The pass back through a Kalman filter costs N³ an epoch. Above this N it gets fewer epochs.
_FEW_CLOCKS = 12
# A step of this many times the usual variance is that of other clocks than usual.
_WEAK = 9


def halves(clocks: Clocks, readings: np.ndarray, dt: float) -> Bool[np.ndarray, "2 clocks"]:
    """Alike in worth: each clock in turn, the best first, joins the half that has less."""
    coverage = np.isfinite(readings).mean(axis=0)
    taus = dt * np.array([1, 32])
    precision = coverage / np.asarray(clocks.allan_variance(taus))
    worth = np.sum(precision / precision.sum(axis=1, keepdims=True), axis=0)
    members = np.zeros((2, len(clocks)), bool)
    for rank, i in enumerate(np.argsort(-worth, kind="stable")):
        # A scale needs two clocks.
        side = (0, 1, 1, 0)[rank] if rank < 4 else np.argmin(members @ worth)
        members[side, i] = True
    return members


def modelled(
    algorithm: AbstractAlgorithm, dt: float, taus: np.ndarray, among: np.ndarray | None = None
) -> Float[np.ndarray, " taus"] | None:
    """What its own model expects of the scale of the clocks `among`; `None` if it is not linear."""
    believed = algorithm.clocks
    # Random run has no settled Allan deviation.
    truth = believed.replace(rrfm=None)
    if among is not None:
        on_host = jax.tree.map(np.asarray, believed)
        without = with_noise_scaled(on_host, np.where(among, 1, _ABSENT)).replace()
        if without.drift_error is not None:
            unknown = np.where(among, 1, _ABSENT**0.5) * np.asarray(without.drift_error)
            without = without.replace(drift_error=unknown)
        algorithm = eqx.tree_at(lambda a: a.clocks, algorithm, without)
    longest = round(taus.max() / dt)
    epochs = max(4 * longest, int(settling(longest) * min(_FEW_CLOCKS / len(truth), 1) ** 2))
    setup = trial(algorithm, dt, factors(taus, dt), "oadev", None)
    both = expected_deviations(setup, expectation(setup, truth, epochs))
    return None if both is None or np.isnan(both).any() else np.asarray(both)[0]


def share_of_whole(
    whole: np.ndarray | None,
    scales: Sequence[AbstractAlgorithm],
    members: Bool[np.ndarray, "2 clocks"],
    dt: float,
    taus: np.ndarray,
) -> Float[np.ndarray, " taus"]:
    """The deviation of the `whole` scale, over that of the difference of its halves."""
    clocks = scales[0].clocks
    if whole is None:
        # A scale that learns its weights is taken to come near the best ones.
        first, second = members @ (1 / np.asarray(clocks.allan_variance(taus))).T
        return np.sqrt(first * second) / (first + second)
    parts: Any = (modelled(one, dt, taus, half) for one, half in zip(scales, members, strict=True))
    return whole / np.hypot(*parts)


def difference(
    scales: Sequence[AbstractAlgorithm],
    members: Bool[np.ndarray, "2 clocks"],
    readings: np.ndarray,
    weights: np.ndarray,
    dt: float,
    breaks: np.ndarray | None,
) -> Float[np.ndarray, " epochs"]:
    """One half's scale minus the other's, which holds no reference.

    A half may lose its one good clock for a step that the whole, with these `weights`, hardly
    notices. Such a step says nothing of the whole, and is bridged.
    """
    noise = np.asarray(scales[0].clocks.allan_variance(dt))

    def is_weak(shares: Any) -> Bool[np.ndarray, " epochs"]:
        variance = np.asarray(shares) ** 2 @ noise
        return variance > _WEAK * np.median(variance[variance > 0])

    first, second = (
        algorithm(np.where(half, readings, np.nan), dt, breaks=breaks)
        for algorithm, half in zip(scales, members, strict=True)
    )
    weak = (is_weak(first.weights) | is_weak(second.weights)) & ~is_weak(weights)
    return bridged(np.asarray(first.phase) - np.asarray(second.phase), weak)
