"""A cornered hat that outliers and steps do not disturb, in O(N) pairs. Time is in steps."""

import itertools
import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from tsjax.stability._hat import separate, typical_square
from tsjax.stability._trend import second_differences

_PARTNERS, _MOST_TERMS = 8, 4000


def robust_hat(
    readings: Float[np.ndarray, "epochs clocks"], steps: Sequence[int]
) -> tuple[Float[np.ndarray, "steps clocks"], Bool[np.ndarray, " clocks"]]:
    """The mean square of each clock's second differences, with NaN where too few readings tell;
    and which clocks repeat an earlier one."""
    size = readings.shape[1]
    first, second = _pairs(readings, min(steps, default=1))
    differences = readings[:, first] - readings[:, second]
    rounding = (8 * np.finfo(float).eps * np.nanmax(np.abs(readings), axis=0, initial=0)) ** 2
    variances, copies = [], np.zeros(size, bool)
    for m in steps:
        terms = second_differences(differences, m)
        terms = terms[np.isfinite(terms).any(axis=1)]
        squares = typical_square(terms[:: 1 + len(terms) // _MOST_TERMS])
        copies[second[squares <= rounding[first] + rounding[second]]] = True
        table = np.full((size, size), np.nan)
        table[first, second] = table[second, first] = np.where(
            copies[first] | copies[second], np.nan, squares
        )
        # A variance that comes out negative is below what the pairs can resolve.
        variances.append(np.maximum(separate(jnp.asarray(table)), np.fmin.reduce(table) / 20))
    return np.reshape(variances, (len(steps), size)), copies


def _pairs(readings: Float[np.ndarray, "epochs clocks"], m: int) -> tuple[np.ndarray, np.ndarray]:
    """Each clock with each of a few that are steady and seldom missing."""
    terms = second_differences(readings, m)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        noise = typical_square(terms - np.nanmedian(terms, axis=1, keepdims=True))
    coverage = np.isfinite(readings).mean(axis=0)
    partners = np.lexsort((noise, coverage < 0.9 * coverage.max()))[:_PARTNERS]
    pairs = {(min(pair), max(pair)) for pair in itertools.product(partners, range(len(noise)))}
    first, second = np.array(sorted(pair for pair in pairs if pair[0] != pair[1])).T
    return first, second
