"""The noise levels of greatest likelihood, with only the terms that the record shows.

Fisher scoring on bands of frequency finds them in some ten steps on the host, and compiles nothing.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax.clocks import NOISE, quadrature
from tsjax.fitting._likelihood import periodogram, score
from tsjax.stability import second_differences, steps_within, without_polynomial

FITTED = {name: NOISE[name] for name in ("wfm", "rwfm", "wpm", "ffm", "rrfm")}
_WFM, _RWFM, _WPM, _FFM, RRFM = range(5)
_BANDS_PER_OCTAVE = 4
# Keeps what the record cannot determine where it is, on an information of unit diagonal.
_RIDGE = 1e-8
# The clocks of most weight disturb each other's estimates, and are solved for together.
_CORE = 12
_ITERATIONS, _FULL_STEPS, _SETTLED = 40, 8, 0.05
# An octave of a real clock's spectrum is off by a share, however long the record: typically, and
# at most. Where that shows, the clock's Allan variances take a part of its say from the likelihood.
_MISFIT, _WORST, _BY_ALLAN = 0.15, 0.3, 0.75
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
    # By how much the last step lowered χ².
    gain: Float[np.ndarray, " clocks"]
    # From `fit_levels`: more random run than this would have shown.
    most_random_run: Any = None


class _Bands(NamedTuple):
    # Of each band: the real and the imaginary parts as rows, and which of them count.
    rows: list[tuple[np.ndarray, np.ndarray]]
    # Their variance for a level of one.
    curves: Float[np.ndarray, "bands clocks terms"]
    freedom: Float[np.ndarray, "bands clocks"]
    # The relative variance of a band about the model, beyond chance; and how much the band counts.
    misfit: Any = _BANDS_PER_OCTAVE * _MISFIT**2
    say: Any = 1.0
    # Where misfit outweighs chance, what counts is this power of the ratio; 0 is its logarithm.
    power: Any = 0.0


def spectrum(levels: np.ndarray, frequency: np.ndarray) -> Float[np.ndarray, "frequencies clocks"]:
    """Of the second differences."""
    s = 2 * np.sin(np.pi * frequency)
    return np.transpose([term.spectrum(s) for term in FITTED.values()]) @ levels.T


def stationary_covariance(nodes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of one clock's phase at the `nodes`, for sums in which a line cancels. Without random run."""
    lag = np.abs(nodes[:, None] - 1.0 * nodes)
    terms = list(FITTED.values())[:RRFM]
    return np.dstack([term.autocovariance(lag) for term in terms]) @ levels[:RRFM]


def fit_levels(
    phase: Float[np.ndarray, "epochs clocks"],
    start: Float[np.ndarray, "clocks terms"],
    flicker: bool,
    random_run: bool,
) -> Levels:
    bands, free = _bands(phase), np.ones(start.shape, bool)
    free[:, _FFM], free[:, RRFM] = flicker, random_run
    levels = _maximise(bands, start, free)
    bands = _tempered(bands, levels.values, phase)
    levels = _maximise(bands, levels.values, free)
    # A term that is left out is off by its estimate too.
    errors = np.hypot(levels.values, levels.errors)
    # Filters pay O(N³) for measurement noise, so it needs evidence.
    free[:, _WPM] = _beyond_chance(levels.evidence[:, _WPM]) > 0
    free[:, RRFM] &= _beyond_chance(levels.evidence[:, RRFM]) > 0
    most_random_run = levels.values[:, RRFM] + levels.errors[:, RRFM]
    levels = _maximise(bands, levels.values, free)
    resolution = levels.resolution
    if flicker:
        free[:, _FFM] = _shows_flicker(levels)
        # Beside flicker, random walk needs evidence of its own, or it would take a part of that.
        free[:, _RWFM] = ~free[:, _FFM] | (levels.evidence[:, _RWFM] > 1.5)
        resolution[:, _RWFM] *= np.where(free[:, _RWFM], 1, _hidden_share(levels))
        levels = _maximise(bands, levels.values, free)
    least = np.nan_to_num(resolution, posinf=0) * (np.arange(len(FITTED)) < _WPM)
    # An error grows with its level, so that of a low estimate would be too small.
    higher = levels.values + free * np.minimum(levels.errors, levels.values) / 2
    errors = np.where(free, _step(bands, higher, free).errors, errors)
    values = np.maximum(levels.values, least)
    return levels._replace(values=values, errors=errors, most_random_run=most_random_run)


def _bands(phase: Float[np.ndarray, "epochs clocks"]) -> _Bands:
    found = periodogram(phase)
    heard = found.response > 0
    heard &= heard.sum(axis=1, keepdims=True) > 1
    edges = np.rint(2 ** np.arange(0, np.log2(len(heard)), 1 / _BANDS_PER_OCTAVE)).astype(int) - 1
    edges = np.unique([*edges, len(heard)])
    rows = []
    for band in itertools.starmap(slice, itertools.pairwise(edges)):
        values = math.sqrt(2) * heard[band] * found.values[band]
        rows.append((np.vstack([values.real, values.imag]), np.tile(1.0 * heard[band], (2, 1))))

    def summed(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(heard * x, edges[:-1])

    number = summed(np.ones(1))[..., None]
    curves = np.stack([summed(found.expected(term)) for term in FITTED.values()], axis=2)
    curves = np.where(number > 0, curves / np.maximum(number, 1), 1)
    return _Bands(rows, curves, _FREEDOM * summed(found.response))


def _tempered(bands: _Bands, values: np.ndarray, phase: np.ndarray) -> _Bands:
    """Wherever the model is wrong, the many high frequencies would outvote the few low ones."""
    above, own, _ = _scores(bands, values, np.arange(0))
    sharpness = bands.freedom * own / 2
    weight = sharpness / (1 / _MISFIT**2 + sharpness) ** 2
    scatter = np.sqrt(2 * np.sum(weight**2, axis=0)) + np.finfo(float).tiny
    clear = scatter * _beyond_chance(np.sum(weight * (sharpness * above**2 - 1), axis=0) / scatter)
    misfit = np.divide(clear, np.sum(weight * sharpness, axis=0), where=clear > 0, out=0 * clear)
    misfit = _BANDS_PER_OCTAVE * np.minimum(_BANDS_PER_OCTAVE * misfit, _WORST**2)
    say = _BY_ALLAN * (misfit > 0)
    steps = steps_within(phase, len(phase) // 4) if say.any() else []
    parts = [bands._replace(misfit=misfit, say=1 - say), *(_octave(phase, m, say) for m in steps)]
    columns = zip(*(np.broadcast_arrays(*part[2:]) for part in parts), strict=True)
    rows, curves = [row for part in parts for row in part.rows], [part.curves for part in parts]
    return _Bands(rows, np.vstack(curves), *map(np.vstack, columns))


def _octave(phase: Float[np.ndarray, "epochs clocks"], m: int, say: np.ndarray) -> _Bands:
    """The terms of the Allan variance at `m` steps, less their mean, as one wide band."""
    terms = without_polynomial(second_differences(phase, m), 0) / (math.sqrt(2) * m)
    size, grid = len(terms), quadrature(float(len(phase)))
    freedom = np.minimum(0.75 * np.isfinite(terms).sum(axis=0), 1.3 * size / m)
    # Terms that overlap many times tell little more.
    terms = terms[np.random.default_rng(m).permutation(size)[: max(16 * size // m, 4000)]]
    in_the_mean = grid.lobes(np.array(size), 2) / (size * np.sin(np.pi * grid.frequency)) ** 2
    shapes = spectrum(np.eye(len(FITTED)), grid.frequency)
    curves = grid.allan(np.array(m)) * (1 - in_the_mean) @ shapes
    rows = np.nan_to_num(terms), 1.0 * np.isfinite(terms)
    return _Bands([rows], np.tile(curves, (1, len(say), 1)), freedom[None], _MISFIT**2, say, 1.0)


def _beyond_chance(evidence: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    """In standard errors. What most clocks show needs little evidence in each."""
    usual = np.median(evidence) > 1 + _SIGNIFICANT / math.sqrt(len(evidence))
    return evidence - (1 if usual else _SIGNIFICANT)


def _shows_flicker(levels: Levels) -> Bool[np.ndarray, " clocks"]:
    """A floor that a record barely reaches is hard to tell from random walk. Where the ensemble
    clearly has flicker, such a clock gets it too if flicker explains its floor the better."""
    flicker, walk = levels.evidence[:, _FFM], levels.evidence[:, _RWFM]
    by_chance = scipy.special.ndtri(1 - 0.002 / len(flicker))
    clearly = flicker.max() > by_chance or flicker.sum() > _SIGNIFICANT * math.sqrt(len(flicker))
    has_floor = levels.values[:, _FFM] > 1.5 * levels.resolution[:, _FFM]
    return clearly & ((flicker > _SIGNIFICANT) | (has_floor & (flicker > walk)))


def _hidden_share(levels: Levels) -> Float[np.ndarray, " clocks"]:
    """A floor that is in doubt, or far above the ensemble's, keeps more of the random walk that it
    could hide. A filter that knows no flicker would otherwise take that clock for the best in the
    long term. A pair, whose model serves for prediction, keeps it all."""
    resolution, doubt = levels.resolution[:, _RWFM], scipy.special.ndtr(-levels.evidence[:, _FFM])
    least = np.maximum(doubt, 1 if len(doubt) == 2 else _UNDER_FLICKER)
    return np.clip(_UNDER_FLICKER * resolution / np.median(resolution), least, 1)


def _maximise(bands: _Bands, start: np.ndarray, free: np.ndarray) -> Levels:
    values, highest = start * free, bands.curves[-1]
    # What the absent terms explained at the highest frequencies goes to white noise, as a start.
    values[:, _WFM] += np.sum(highest * (start - values), axis=1) / highest[:, _WFM]
    for iteration in range(_ITERATIONS):
        found = _step(bands, _tied(values), free)
        if found.gain.max() < _SETTLED:
            break
        values = found.values if iteration < _FULL_STEPS else (values + found.values) / 2
    return found


def _step(bands: _Bands, values: np.ndarray, free: np.ndarray) -> Levels:
    """To the maximum of the likelihood's parabola at `values`, with no level below zero."""
    found = np.zeros((5, *values.shape))
    move, errors, resolution, unbounded, gain = found
    errors[:] = resolution[:] = np.inf
    lowest = np.where(np.arange(len(FITTED)) == _WFM, -0.9 * values, -values)
    for clocks, gradient, information in _parabolas(bands, values):
        among = free[clocks].ravel() & (np.diag(information) > 0)
        if not among.any():
            continue
        clock, term = np.divmod(np.flatnonzero(among), len(FITTED))
        at, scale = (clocks[clock], term), np.diag(information)[among] ** -0.5
        sizes, axes = np.linalg.eigh(information[among][:, among] * np.outer(scale, scale))
        # The information is `root.T @ root`.
        root = np.sqrt(np.maximum(sizes, 0) + _RIDGE)[:, None] * axes.T / scale
        inverse = np.linalg.inv(root * scale) * scale[:, None]
        target = gradient[among] @ inverse
        above = scipy.optimize.nnls(root * scale, target - root @ lowest[at], maxiter=9999)[0]
        move[at], unbounded[at] = lowest[at] + above * scale, inverse @ target
        errors[at], resolution[at] = np.linalg.norm(inverse, axis=1), scale
        gain[at] = move[at] * (root.T @ (root @ move[at]))
    move, errors, resolution, unbounded, gain = map(_tied, found)
    evidence = (values + unbounded) / errors
    return Levels(values + move, errors, resolution, evidence, np.abs(gain.sum(axis=1)))


def _tied(values: np.ndarray) -> np.ndarray:
    """Two clocks show only the sum of their noise, so the second has what the first has."""
    return values[[0, 0]] if len(values) == 2 else values


def _scores(bands: _Bands, values: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, ...]:
    variances = np.sum(bands.curves * values, axis=2)
    scores = [score(*rows, v, core) for rows, v in zip(bands.rows, variances, strict=True)]
    return tuple(map(np.array, zip(*scores, strict=True)))


def _parabolas(bands: _Bands, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Each group of clocks, with the gradient and the information of its levels."""
    variance = np.sum(bands.curves * values, axis=2)
    precision = (bands.freedom > 0) / variance
    shares = precision / np.maximum(precision.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    core, others = np.split(np.argsort(-shares.max(axis=0)), [_CORE])
    excess, own, joint = _scores(bands, values, core)
    weight = np.sqrt(bands.say * bands.freedom / (2 + bands.freedom * bands.misfit))
    design = bands.curves / variance[..., None] * weight[..., None]
    # Misfit is as likely to halve a narrow band as to double it.
    ratio = np.maximum(1 + excess, _LEAST_RATIO)
    chance = 2 / (2 + own * bands.freedom * bands.misfit)
    excess += scipy.special.boxcox(ratio, chance + (1 - chance) * bands.power) - (ratio - 1)
    gradient = np.einsum("bik,bi->ik", design, weight * own * excess)
    groups = [(core, joint), *((np.array([i]), own[:, i, None, None]) for i in others)]
    if len(values) == 2:
        gradient, groups = 2 * gradient, [(np.arange(1), joint.sum(axis=(1, 2), keepdims=True))]
    for clocks, among in groups:
        information = np.einsum("bik,bij,bjl->ikjl", design[:, clocks], among, design[:, clocks])
        yield clocks, gradient[clocks].ravel(), information.reshape(gradient[clocks].size, -1)
