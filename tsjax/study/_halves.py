"""A scale's own stability: from the model, and from two halves of the ensemble."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax.clocks import Clocks, with_noise_scaled, without_term
from tsjax.engine import SETTLE, AbstractAlgorithm, Marks, form_marked, without_detection
from tsjax.stability import (
    ESTIMATORS,
    bound_rms,
    bridge,
    calibration_steps,
    degrees_of_freedom,
    factors,
    host_variance,
    paces,
)
from tsjax.study._ensemble import trial
from tsjax.study._expected import expect_deviations, expectation, settling

# A clock with this many times its noise is as good as absent, and leaves the compiled code alone.
_ABSENT = 1e8
# The pass back through a Kalman filter costs N³ an epoch. Above this N it gets fewer epochs.
_FEW_CLOCKS = 12
# A step of this many times the usual variance is that of other clocks than usual.
_WEAK, _BRIDGED = 9, 4
# With fewer degrees of freedom, a deviation may well be a fifth of the truth.
_FEWEST_FREEDOM = 4


def split_evenly(clocks: Clocks, readings: np.ndarray, dt: float) -> Bool[np.ndarray, "2 clocks"]:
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


def expect_own(
    algorithm: AbstractAlgorithm,
    dt: float,
    taus: np.ndarray,
    among: np.ndarray | None = None,
    kind: str = "oadev",
    calibration: float | None = None,
) -> Float[np.ndarray, " taus"] | None:
    """What its own model expects of the scale of the clocks `among`; `None` if it is not linear."""
    return expect_with_shares(algorithm, dt, taus, among, kind, calibration)[0]


def expect_with_shares(
    algorithm: AbstractAlgorithm,
    dt: float,
    taus: np.ndarray,
    among: np.ndarray | None = None,
    kind: str = "oadev",
    calibration: float | None = None,
) -> tuple[Float[np.ndarray, " taus"], Float[np.ndarray, " clocks"]] | tuple[None, None]:
    """`expect_own`, and each clock's share in the long term."""
    believed = algorithm.clocks
    # Random run has no settled Allan deviation.
    truth = without_term(believed, "rrfm") if ESTIMATORS[kind].order == 2 else believed
    if among is not None:
        on_host = jax.tree.map(np.asarray, believed)
        without = with_noise_scaled(on_host, np.where(among, 1, _ABSENT)).replace()
        if without.drift_error is not None:
            unknown = np.where(among, 1, _ABSENT**0.5) * np.asarray(without.drift_error)
            without = without.replace(drift_error=unknown)
        algorithm = eqx.tree_at(lambda a: a.clocks, algorithm, without)
    longest = round(max(taus.max(), calibration or 0) / dt)
    epochs = max(4 * longest, int(settling(longest) * min(_FEW_CLOCKS / len(truth), 1) ** 2))
    setup = trial(
        algorithm, dt, factors(taus, dt), kind, None, calibration_steps(kind, calibration, dt)
    )
    found = expect_deviations(setup, expectation(setup, truth, epochs))
    if found is None or np.isnan(found[0]).any():
        return None, None
    return np.asarray(found[0])[0], np.asarray(found[1])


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
    parts = [expect_own(one, dt, taus, half) for one, half in zip(scales, members, strict=True)]
    return whole / np.hypot(*np.array(parts))


def for_sound_readings(algorithm: AbstractAlgorithm) -> AbstractAlgorithm:
    """With no more of its guard than the cap."""
    guard = without_detection(algorithm.guard)
    return eqx.tree_at(lambda a: a.guard, algorithm, guard, is_leaf=lambda x: x is None)


def form_difference(
    scales: Sequence[AbstractAlgorithm],
    members: Bool[np.ndarray, "2 clocks"],
    readings: np.ndarray,
    weights: np.ndarray,
    dt: float,
    marks: Marks,
    inputs: Any = None,
) -> tuple[Float[np.ndarray, " epochs"], Bool[np.ndarray, " epochs"]]:
    """One half's scale minus the other's, which holds no reference; and where that breaks.

    A half may lose its good clocks while the whole, with these `weights`, hardly notices. That
    says nothing of the whole. A few such steps are bridged. After more, the half has another rate.
    """
    noise = np.asarray(scales[0].clocks.allan_variance(dt))

    def over_usual(shares: Any) -> Float[np.ndarray, " epochs"]:
        variance = np.asarray(shares) ** 2 @ noise
        return np.where(variance > 0, variance / np.quantile(variance[variance > 0], 0.1), np.inf)

    first, second = (
        form_marked(algorithm, np.where(half, readings, np.nan), dt, None, marks, inputs)
        for algorithm, half in zip(scales, members, strict=True)
    )
    worse = np.maximum(over_usual(first.weights), over_usual(second.weights))
    weak = ~(worse <= _WEAK * over_usual(weights))
    # A half that has no settled clock left falls back on one whose rate it does not know.
    shares = np.abs(first.weights) + np.abs(second.weights)
    unknown = (shares * _young(readings, marks)).any(axis=1)
    lasting = unknown | scipy.ndimage.binary_opening(weak, np.ones(_BRIDGED + 1))
    return bridge(np.asarray(first.phase) - np.asarray(second.phase), weak | unknown), lasting


def _young(readings: np.ndarray, marks: Marks) -> Bool[np.ndarray, "epochs clocks"]:
    """The first readings of a clock, and those after a standby or a long gap."""
    read = np.isfinite(readings)
    count, epoch = np.cumsum(read, axis=0), np.arange(len(read))[:, None]
    last = np.maximum.accumulate(np.where(read, epoch, -1), axis=0)
    away = epoch - last > SETTLE * paces(readings)
    restart = np.where(away if marks.standby is None else away | marks.standby, count, 0)
    return count - np.maximum.accumulate(restart, axis=0) <= _BRIDGED


def measure_difference(
    phase: Float[np.ndarray, " epochs"], breaks: np.ndarray, dt: float, taus: np.ndarray
) -> Float[np.ndarray, "4 taus"]:
    """The Allan deviation, its 68% bounds and its degrees of freedom; NaN where those are few."""
    found, stretch = np.full((4, len(taus)), np.nan), np.cumsum(breaks)
    for k, m in enumerate(np.rint(taus / dt).astype(int).tolist()):
        variance, terms = host_variance(ESTIMATORS["oadev"], phase, m, stretch)
        # Those of random walk, which has the fewest.
        freedom = degrees_of_freedom("oadev", m, -2, terms) if terms else 0
        if freedom >= _FEWEST_FREEDOM:
            found[:, k] = *bound_rms(np.sqrt(variance) / dt, freedom), freedom
    return found
