"""A first clock model, from a cornered hat that outliers and steps do not disturb."""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy
import scipy.optimize
from jaxtyping import Bool, Float

from tsjax.stability import octaves, second_differences, separate, typical_square

_PARTNERS, _MOST_TERMS = 8, 4000


def first_levels(
    readings: Float[np.ndarray, "epochs clocks"],
) -> tuple[Float[np.ndarray, "3 clocks"], Bool[np.ndarray, " clocks"]]:
    """White, random-walk and measurement noise over one step, in s², NaN where too few readings
    tell; and which clocks repeat an earlier one."""
    epochs, size = readings.shape
    present = np.isfinite(readings)
    periods = {int(np.median(np.diff(np.flatnonzero(c)))) for c in present.T if c.sum() > 1}
    longest = max(epochs // 32, min(4, epochs // 4))
    steps = sorted({p * m for p in periods for m in octaves(longest // p)})

    first, second = _pairs(readings, min(periods, default=1))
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
    by_clock = np.reshape(variances, (len(steps), size)).T
    return np.transpose([_levels(np.array(steps, float), v) for v in by_clock]), copies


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


def _levels(m: Float[np.ndarray, " taus"], squares: Float[np.ndarray, " taus"]) -> np.ndarray:
    m, squares = m[squares > 0], squares[squares > 0]
    if not len(m):
        return np.full(3, np.nan)
    curves = np.stack([2 * m, 2 * m**3 / 3, 6 + 0 * m], axis=1) / squares[:, None]
    # The longer τ, the fewer independent terms.
    design, target = curves * m[:, None] ** -0.25, m**-0.25
    norms = np.linalg.norm(design, axis=0)
    levels = scipy.optimize.nnls(design / norms, target)[0] / norms
    # Start well inside the positive levels, and let the guard allow for some random walk.
    return np.maximum(levels, [0.1, 0.1, 0] / curves.max(axis=0))
