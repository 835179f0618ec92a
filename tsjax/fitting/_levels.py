"""The noise levels of greatest likelihood, with only the terms that the record shows.

The frequencies are gathered in bands, and the maximum is found by Fisher scoring on the host. That
takes some ten steps, and compiles nothing for a record of a new length.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.optimize
import scipy.special
from jaxtyping import Bool, Float

from tsjax.clocks import NOISE
from tsjax.fitting._likelihood import LEFT_OUT, periodogram
from tsjax.fitting._moments import score

FITTED = ("wfm", "rwfm", "wpm", "ffm")
_WFM, _RWFM, _WPM, _FFM = range(4)
_BANDS_PER_OCTAVE = 4
# Keeps what the record cannot determine where it is, on an information of unit diagonal.
_RIDGE = 1e-8
# The clocks of most weight disturb each other's estimates, and are solved for together.
_CORE = 12
_ITERATIONS, _SETTLED = 40, 0.05
# An octave of a real clock's spectrum is off by a share, however long the record: typically, and
# at most.
_MISFIT, _WORST = 0.15, 0.25
# The degrees of freedom of a frequency, less what the taper costs.
_FREEDOM = 2 / 1.1
_SIGNIFICANT, _LEAST_RATIO = 3.0, 0.02
# Random walk that a flicker floor hides is set to this share of what could have been seen.
_UNDER_FLICKER = 0.05


class Levels(NamedTuple):
    values: Float[np.ndarray, "clocks terms"]
    errors: Float[np.ndarray, "clocks terms"]
    # The standard error of each, were all the others known.
    resolution: Float[np.ndarray, "clocks terms"]
    # The estimates without their bound at zero, in standard errors.
    evidence: Float[np.ndarray, "clocks terms"]
    unsettled: Bool[np.ndarray, " clocks"]


class _Bands(NamedTuple):
    # Of each band: the real and the imaginary parts as rows, and which of them count.
    rows: list[tuple[np.ndarray, np.ndarray]]
    # Their variance for a level of one.
    curves: Float[np.ndarray, "bands clocks terms"]
    freedom: Float[np.ndarray, "bands clocks"]
    misfit: Any = _MISFIT


class _Quadratic(NamedTuple):
    """The likelihood near the present levels of some clocks, in levels of unit information."""

    clocks: Any
    free: Bool[np.ndarray, "clocks terms"]
    scale: Float[np.ndarray, " free"]
    gradient: Float[np.ndarray, " free"]
    information: Float[np.ndarray, "free free"]


def fit_levels(
    phase: Float[np.ndarray, "epochs clocks"],
    start: Float[np.ndarray, "clocks terms"],
    flicker: bool,
) -> Levels:
    bands, free = _bands(phase), np.ones(start.shape, bool)
    free[:, _FFM] = flicker
    levels = _maximise(bands, start, free)
    # The many high frequencies would outvote the few low ones wherever the model is a little wrong.
    bands = bands._replace(misfit=_misfit(bands, levels.values))
    levels = _maximise(bands, levels.values, free)
    errors = levels.errors
    # Filters pay O(N³) for measurement noise, so it needs clear evidence.
    free[:, _WPM] = levels.evidence[:, _WPM] > _SIGNIFICANT
    levels = _maximise(bands, levels.values, free)
    errors, resolution = np.where(free, levels.errors, errors), levels.resolution
    if flicker:
        free[:, _FFM] = _shows_flicker(levels)
        # Beside flicker, random walk needs evidence of its own, or it would take a part of that.
        free[:, _RWFM] = ~free[:, _FFM] | (levels.evidence[:, _RWFM] > 1.5)
        resolution[:, _RWFM] *= np.where(free[:, _RWFM], 1, _hidden_share(resolution[:, _RWFM]))
        levels = _maximise(bands, levels.values, free)
    values = levels.values.copy()
    least = np.nan_to_num(resolution[:, :_WPM], posinf=0)
    values[:, :_WPM] = np.maximum(values[:, :_WPM], least)
    # An error grows with its level, so that of a low estimate would be too small.
    higher = levels.values + free * np.minimum(levels.errors, levels.values) / 2
    errors = np.where(free, _errors(bands, higher, free)[0], errors)
    return levels._replace(values=values, errors=errors)


def _bands(phase: Float[np.ndarray, "epochs clocks"]) -> _Bands:
    found = periodogram(phase)
    heard = found.response > 0
    heard &= heard.sum(axis=1, keepdims=True) > 1
    lowest = (
        np.rint(LEFT_OUT * 2 ** (np.arange(_BANDS_PER_OCTAVE * 40) / _BANDS_PER_OCTAVE)) - LEFT_OUT
    )
    edges = np.unique(np.minimum(lowest, len(heard)).astype(int))
    rows = []
    for band in itertools.starmap(slice, itertools.pairwise(edges)):
        values = math.sqrt(2) * heard[band] * found.values[band]
        rows.append((np.vstack([values.real, values.imag]), np.tile(1.0 * heard[band], (2, 1))))

    def summed(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(heard * x, edges[:-1])

    number = summed(np.ones(1))[..., None]
    curves = np.stack([summed(found.expected(NOISE[name])) for name in FITTED], axis=2)
    curves = np.where(number > 0, curves / np.maximum(number, 1), 1)
    return _Bands(rows, curves, _FREEDOM * summed(found.response))


def _misfit(bands: _Bands, values: np.ndarray) -> Float[np.ndarray, " clocks"]:
    """By what share each clock's bands scatter about the model, beyond chance."""
    gradient, own, _ = _scores(bands, values, np.arange(0))
    sharpness = bands.freedom * own / 2
    weight = (1 / _MISFIT**2 + sharpness) ** -2 * sharpness
    excess = bands.freedom / 2 * gradient**2 / np.where(own > 0, own, 1) - 1
    by_chance = 2 * np.sqrt(2 * np.sum(weight**2, axis=0))
    clear = np.maximum(np.sum(weight * excess, axis=0) - by_chance, 0)
    total = np.sum(weight * sharpness, axis=0)
    return np.sqrt(np.minimum(_BANDS_PER_OCTAVE * clear / np.where(total > 0, total, 1), _WORST**2))


def _shows_flicker(levels: Levels) -> Bool[np.ndarray, " clocks"]:
    """A floor that a record barely reaches is hard to tell from random walk. Where the ensemble
    clearly has flicker, such a clock gets it too if flicker explains its floor the better."""
    flicker, walk = levels.evidence[:, _FFM], levels.evidence[:, _RWFM]
    by_chance = scipy.special.ndtri(1 - 0.002 / len(flicker))
    clearly = flicker.max() > by_chance or flicker.sum() > _SIGNIFICANT * math.sqrt(len(flicker))
    has_floor = levels.values[:, _FFM] > 1.5 * levels.resolution[:, _FFM]
    return clearly & ((flicker > _SIGNIFICANT) | (has_floor & (flicker > walk)))


def _hidden_share(resolution: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    """A floor far above the ensemble's keeps all the random walk that it could hide. A filter
    that knows no flicker would otherwise take that clock for the best in the long term. So does a
    pair, whose model serves for prediction."""
    if len(resolution) == 2:
        return np.ones(2)
    return np.clip(_UNDER_FLICKER * resolution / np.median(resolution), _UNDER_FLICKER, 1)


def _maximise(bands: _Bands, start: np.ndarray, free: np.ndarray) -> Levels:
    values, highest = _tied(start * free), bands.curves[-1]
    # What the absent terms explained at the highest frequencies goes to white noise, as a start.
    values[:, _WFM] += np.sum(highest * (start - values), axis=1) / highest[:, _WFM]
    for iteration in range(_ITERATIONS):
        lowest = np.where(np.arange(len(FITTED)) == _WFM, -0.9 * values, -values)
        move, gain = np.zeros((2, *values.shape))
        for clocks, among, scale, gradient, information in _quadratics(bands, values, free):
            at = clocks[among.nonzero()[0]], among.nonzero()[1]
            bound, root = lowest[at] / scale, np.linalg.cholesky(information)
            target = np.linalg.solve(root, gradient) - root.T @ bound
            best = bound + scipy.optimize.nnls(root.T, target, maxiter=100 * len(bound))[0]
            move[at], gain[at] = np.maximum(best * scale, lowest[at]), best * (information @ best)
        values = _tied(values + move * (1 if iteration < 8 else 0.5))
        if (gains := np.abs(gain.sum(axis=1))).max() < _SETTLED:
            break
    errors, resolution, unbounded = _errors(bands, values, free)
    return Levels(values, errors, resolution, (values + unbounded) / errors, gains > 10 * _SETTLED)


def _errors(
    bands: _Bands, values: np.ndarray, free: np.ndarray
) -> Float[np.ndarray, "3 clocks terms"]:
    """Standard errors, the same were all other levels known, and the change with no bound."""
    errors, resolution, unbounded = (np.full(values.shape, x) for x in (np.inf, np.inf, 0.0))
    for clocks, among, scale, gradient, information in _quadratics(bands, values, free):
        at, inverse = (clocks[among.nonzero()[0]], among.nonzero()[1]), np.linalg.inv(information)
        errors[at], resolution[at] = scale * np.sqrt(np.diag(inverse)), scale
        unbounded[at] = scale * (inverse @ gradient)
    return np.array([_tied(errors), _tied(resolution), _tied(unbounded)])


def _tied(values: np.ndarray) -> np.ndarray:
    """Two clocks show only the sum of their noise, so the second has what the first has."""
    return values[[0, 0]] if len(values) == 2 else values


def _scores(bands: _Bands, values: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, ...]:
    variances = np.sum(bands.curves * values, axis=2)
    scores = [score(*rows, v, core) for rows, v in zip(bands.rows, variances, strict=True)]
    return tuple(map(np.array, zip(*scores, strict=True)))


def _quadratics(bands: _Bands, values: np.ndarray, free: np.ndarray) -> list[_Quadratic]:
    variance = np.sum(bands.curves * values, axis=2)
    precision = (bands.freedom > 0) / variance
    shares = precision / np.maximum(precision.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    core, others = np.split(np.argsort(-shares.max(axis=0)), [_CORE])
    gradient, own, joint = _scores(bands, values, core)
    # Bands of one octave are off together.
    weight = bands.freedom / (2 + bands.freedom * _BANDS_PER_OCTAVE * bands.misfit**2)
    design = bands.curves / variance[..., None] * np.sqrt(weight)[..., None]
    # Misfit is as likely to halve a band as to double it. So where it outweighs chance, what counts
    # is the logarithm of the measured power over the model's.
    power = 2 / (2 + own * bands.freedom * _BANDS_PER_OCTAVE * bands.misfit**2)
    ratio = np.maximum(1 + gradient / np.where(own > 0, own, 1), _LEAST_RATIO)
    gradient = gradient + own * (scipy.special.boxcox(ratio, power) - (ratio - 1))

    def quadratic(clocks: np.ndarray, joint: np.ndarray) -> _Quadratic:
        some = design[:, clocks]
        slope = np.einsum("bik,bi->ik", some, (np.sqrt(weight) * gradient)[:, clocks]).ravel()
        whole = np.einsum("bik,bij,bjl->ikjl", some, joint, some).reshape(len(slope), -1)
        among = free[clocks].ravel() & (np.diag(whole) > 0)
        scale = np.diag(whole)[among] ** -0.5
        sizes, axes = np.linalg.eigh(whole[np.ix_(among, among)] * np.outer(scale, scale))
        information = axes * (np.maximum(sizes, 0) + _RIDGE) @ axes.T
        among = among.reshape(len(clocks), -1)
        return _Quadratic(clocks, among, scale, slope[among.ravel()] * scale, information)

    if len(values) == 2:
        gradient = gradient.sum(axis=1, keepdims=True) + 0 * gradient
        groups = [(np.arange(1), joint.sum(axis=(1, 2), keepdims=True))]
    else:
        groups = [(core, joint), *((np.array([i]), own[:, i, None, None]) for i in others)]
    return [found for found in itertools.starmap(quadratic, groups) if found.free.any()]
