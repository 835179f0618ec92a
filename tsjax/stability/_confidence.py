"""Confidence intervals and corrections of bias, from the type of noise."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy
import scipy.special
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from tsjax._base.checks import Numbers, floats, numpy_for, static_duration
from tsjax._base.errors import InputError
from tsjax.stability._beyond_allan import WINDOW_TERMS
from tsjax.stability._clean import bridge
from tsjax.stability._deviations import Deviation, deviation
from tsjax.stability._estimators import host_variance
from tsjax.stability._freedom import degrees_of_freedom
from tsjax.stability._holdover import holdover_freedom
from tsjax.stability._kinds import ESTIMATORS
from tsjax.stability._noise_type import noise_type
from tsjax.stability._taus import factors

_STANDS_FOR = {"theo1": "oadev", "mtotdev": "mdev", "htotdev": "ohdev"}
BIASED = ("totdev", *_STANDS_FOR)
# A longer τ takes the ratio of this averaging factor, and flicker remembers this many spans.
_LONGEST, _MEMORY = {"theo1": 2048, "mtotdev": 64, "htotdev": 64}, 4
# The total variance lacks this share, times τ over the length of the record (NIST SP 1065).
_TOTAL = {-1: 1 / (3 * math.log(2)), -2: 0.75}
WITHOUT_INTERVAL = ("mtie", "tierms")


def bias(kind: str, m: int, alpha: int, terms: int) -> float:
    if kind == "totdev":
        return 1 - _TOTAL.get(alpha, 0) * m / (terms + 1)
    return _ratio(kind, min(m, _LONGEST[kind]), alpha) if kind in _STANDS_FOR else 1.0


@functools.cache
def _ratio(kind: str, m: int, alpha: int) -> float:
    """A term is quadratic, so its mean under a noise is its sum along the impulse response."""
    size, plain = ESTIMATORS[kind].span(m) + 1, ESTIMATORS[_STANDS_FOR[kind]]
    k = np.arange(1, _MEMORY * size + 64)
    response = np.r_[np.zeros(2 * size), np.cumprod(np.r_[1, (k - alpha / 2) / k])]
    raw = WINDOW_TERMS[kind](sliding_window_view(response, size)).sum()
    tau = m * ESTIMATORS[kind].stretch
    whole = [math.floor(tau), math.floor(tau) + 1]
    sums = [math.prod(host_variance(plain, response, each, None)) for each in whole]
    return float(raw / np.exp(np.interp(np.log(tau), np.log(whole), np.log(sums))))


class Bounded(NamedTuple):
    """Values with their bounds of 68% confidence. NaN stands where the record gives none."""

    value: Float[np.ndarray, "*n"]
    lower: Float[np.ndarray, "*n"]
    upper: Float[np.ndarray, "*n"]


class Interval(eqx.Module):
    """A confidence interval for each value of a `Deviation`.

    Attributes:
        lower, upper: the bounds.
        alpha: the exponent of the frequency spectrum that was taken: 2 for white phase noise,
            0 for white frequency noise, −2 for random walk.
        edf: the equivalent degrees of freedom.
    """

    lower: Float[np.ndarray, "taus *series"]
    upper: Float[np.ndarray, "taus *series"]
    alpha: Int[np.ndarray, "taus *series"]
    edf: Float[np.ndarray, "taus *series"]


def confidence_interval(
    deviation: Deviation, dt: Numbers, alpha: Numbers, *, level: float = 0.683
) -> Interval:
    """χ² bounds on a deviation, for the noise type `alpha` that `noise_type` finds or you know.

    Returns:
        The lower and upper bounds, in the shape of the deviation.

    Raises:
        InputError: the statistic has no interval, or `level` is not between 0 and 1.
    """
    if not 0 < level < 1:
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
    if deviation.kind in WITHOUT_INTERVAL:
        raise InputError(f"{deviation.kind} has no method for a confidence interval.")
    value, freedom = np.asarray(deviation.value, float), partial(degrees_of_freedom, deviation.kind)
    if deviation.calibration is not None:
        freedom = partial(
            holdover_freedom, round(deviation.calibration / static_duration("dt", dt))
        )
    edf, alpha = for_each_value(freedom, deviation, dt, alpha)
    return Interval(*bound_rms(value, edf, level)[1:], alpha, edf)


def bound_rms(rms: Any, freedom: Any, level: float = 0.683) -> Bounded:
    """χ² bounds on a root mean square that has so many degrees of `freedom`."""
    tails = 0.5 - level / 2, 0.5 + level / 2
    return Bounded(rms, *(rms * np.sqrt(freedom / scipy.special.chdtri(freedom, p)) for p in tails))


def for_each_value(
    function: Callable[[int, int, int], float], deviation: Deviation, dt: Numbers, alpha: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """`function` of the averaging factor, the noise type and the count of terms; and that type."""
    estimator, shape = ESTIMATORS[deviation.kind], np.shape(deviation.value)
    if not np.isin(np.asarray(alpha), range(-4, 3)).all():
        raise InputError(f"`alpha` must hold whole numbers from -4 to 2, not {alpha}.")

    def by_tau(x: Numbers) -> np.ndarray:
        array = np.asarray(x, dtype=int)
        return np.broadcast_to(array.reshape(array.shape + (1,) * (len(shape) - array.ndim)), shape)

    # Below this exponent the variance does not converge.
    alpha = np.maximum(by_tau(alpha), 2 - 2 * max(estimator.order, 2))
    steps = by_tau(factors(deviation.tau, static_duration("dt", dt) * estimator.stretch))
    cases = np.stack([steps, alpha, np.asarray(deviation.terms)], axis=-1).reshape(-1, 3)
    distinct, where = np.unique(cases, axis=0, return_inverse=True)
    return np.array([function(*case) for case in distinct.tolist()])[where].reshape(shape), alpha


def with_interval(
    kind: str,
    phase: np.ndarray,
    dt: float,
    taus: Sequence[float] | None,
    level: float = 0.683,
    breaks: np.ndarray | None = None,
    unbiased: bool = False,
    calibration: float | None = None,
) -> tuple[Deviation, Any]:
    """A deviation of measured phase, and its bounds, if it has any, for the noise that it shows."""
    result = deviation(kind, phase, dt, taus, breaks=breaks, calibration=calibration)
    if kind in WITHOUT_INTERVAL:
        return result, None
    # The terms of a holdover are tied to each other by the noise of its longer stretch.
    alpha = noise_type(
        bridge(phase, breaks), dt, np.maximum(np.asarray(result.tau), calibration or 0)
    )
    result = correct_bias(result, dt, alpha) if unbiased else result
    return result, confidence_interval(result, dt, alpha, level=level)


def correct_bias(deviation: Deviation, dt: Numbers, alpha: Numbers) -> Deviation:
    """Scale a raw `totdev`, `theo1`, `mtotdev` or `htotdev` to the deviation that it estimates.

    That is Allan's, Allan's, the modified and Hadamard's, under the noise type `alpha` that
    `noise_type` finds or you know. Other kinds come back as they are.

    Returns:
        The deviation, with corrected values.
    """
    ratio, _ = for_each_value(partial(bias, deviation.kind), deviation, dt, alpha)
    value = numpy_for(deviation.value).asarray(deviation.value) / np.sqrt(ratio)
    return dataclasses.replace(deviation, value=floats("value", value))
