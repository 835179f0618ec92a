"""Each clock's noise levels, by maximum likelihood, with only the terms that the record shows.

The spectrum of a clock's second differences is linear in its levels θ: S(f) = Σ θₖ Sₖ(f). The
periodogram is averaged in bands of a quarter octave. A band with n degrees of freedom gives the
ratio r of the measured power to S, with the variance 2/n. Fisher scoring then maximises Whittle's
likelihood. Each step is a weighted least-squares fit of the ratios, with no level below zero:

    I Δθ = Σ w a (r − 1)        I = Σ w a aᵀ        aₖ = Sₖ / S        w = 1 / (2/n + μ²)

Here r and w are corrected for the other clocks, since only differences are measured: see `score`.

μ² is the model's error: the variance of r that is left however long the record. With μ = 0 this is
the plain likelihood. That has thousands of degrees of freedom at high frequencies and a handful at
low ones, so a small error of the model at short τ would decide the random walk. So a first fit
measures μ for each clock. Where it is significant, a second fit also uses the clock's Allan
variances at each octave of τ, as further bands, and gives them most of the weight.

Terms are then kept or dropped by their evidence: the estimate over its standard error.
All of this runs on the host in some ten steps, and compiles nothing.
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
# Added to the information, once that has a unit diagonal. A combination of levels that the record
# does not determine then stays where it is.
_RIDGE = 1e-8
# The estimates of the clocks with most weight are correlated, so this many are solved for together.
_CORE = 12
# Scoring stops after so many steps, or once a step lowers χ² by less than `_SETTLED`. The steps
# after the first few are halved, which ends an oscillation.
_ITERATIONS, _FULL_STEPS, _SETTLED = 40, 8, 0.05
# The model's error μ in the power of one octave, for a real clock: its prior, and its largest.
_MISFIT, _WORST = 0.15, 0.3
# Where μ is significant, the Allan variances have this share of the weight.
_BY_ALLAN = 0.75
# The degrees of freedom of one Fourier frequency: two, less the tenth that the taper costs.
_FREEDOM = 2 / 1.1
# An estimate is significant at so many standard errors.
_SIGNIFICANT = 3.0
# A band's ratio r counts as at least this, so that its logarithm stays finite.
_LEAST_RATIO = 0.02
# Where a clock has flicker and no significant random walk, its random walk is set to this share of
# the least that the record could have shown.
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
    # μ² of each band, and a factor on its weight.
    misfit: Any = _BANDS_PER_OCTAVE * _MISFIT**2
    share: Any = 1.0
    # Where μ² is large beside 2/n, the residual is (rᵖ − 1)/p for this power p; at zero, log r.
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
    bands = _temper(bands, levels.values, phase)
    levels = _maximise(bands, levels.values, free)
    # If a term is dropped, its error is about zero: so it includes the estimate that it had.
    errors = np.hypot(levels.values, levels.errors)
    # Filters pay O(N³) for measurement noise, so it must be significant.
    free[:, _WPM] = _beyond_chance(levels.evidence[:, _WPM]) > 0
    free[:, RRFM] &= _beyond_chance(levels.evidence[:, RRFM]) > 0
    most_random_run = levels.values[:, RRFM] + levels.errors[:, RRFM]
    levels = _maximise(bands, levels.values, free)
    resolution = levels.resolution
    if flicker:
        free[:, _FFM] = _shows_flicker(levels)
        # The two are anticorrelated, so a random walk that is not there would bias flicker low.
        free[:, _RWFM] = ~free[:, _FFM] | (levels.evidence[:, _RWFM] > 1.5)
        resolution[:, _RWFM] *= np.where(free[:, _RWFM], 1, _hidden_share(levels))
        levels = _maximise(bands, levels.values, free)
    # White noise and random walk are no less than the least that the record could have shown.
    least = np.nan_to_num(resolution, posinf=0) * (np.arange(len(FITTED)) < _WPM)
    # A standard error is proportional to the level, and so too small where the estimate is low. It
    # is taken half an error higher.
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

    def add_up(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(heard * x, edges[:-1])

    number = add_up(np.ones(1))[..., None]
    curves = np.stack([add_up(found.expected(term)) for term in FITTED.values()], axis=2)
    curves = np.where(number > 0, curves / np.maximum(number, 1), 1)
    return _Bands(rows, curves, _FREEDOM * add_up(found.response))


def _temper(bands: _Bands, values: np.ndarray, phase: np.ndarray) -> _Bands:
    """The bands with each clock's μ²; and with its Allan variances, where that is significant.

    A band's (r − 1)² has the mean 2/n + μ², so μ² is a weighted mean of (r − 1)² − 2/n, less the
    part of that which could be chance. `sharpness` is n/2.
    """
    above, own, _ = _scores(bands, values, np.arange(0))
    sharpness = bands.freedom * own / 2
    weight = sharpness / (1 / _MISFIT**2 + sharpness) ** 2
    scatter = np.sqrt(2 * np.sum(weight**2, axis=0)) + np.finfo(float).tiny
    clear = scatter * _beyond_chance(np.sum(weight * (sharpness * above**2 - 1), axis=0) / scatter)
    misfit = np.divide(clear, np.sum(weight * sharpness, axis=0), where=clear > 0, out=0 * clear)
    misfit = _BANDS_PER_OCTAVE * np.minimum(_BANDS_PER_OCTAVE * misfit, _WORST**2)
    share = _BY_ALLAN * (misfit > 0)
    steps = steps_within(phase, len(phase) // 4) if share.any() else []
    parts = [
        bands._replace(misfit=misfit, share=1 - share),
        *(_octave(phase, m, share) for m in steps),
    ]
    columns = zip(*(np.broadcast_arrays(*part[2:]) for part in parts), strict=True)
    rows, curves = [row for part in parts for row in part.rows], [part.curves for part in parts]
    return _Bands(rows, np.vstack(curves), *map(np.vstack, columns))


def _octave(phase: Float[np.ndarray, "epochs clocks"], m: int, share: np.ndarray) -> _Bands:
    """The terms of the Allan variance at `m` steps as one wide band, with the `share` of weight.

    Their mean is taken out, which removes drift, and the model's curve loses that part too.
    """
    terms = without_polynomial(second_differences(phase, m), 0) / (math.sqrt(2) * m)
    size, grid = len(terms), quadrature(float(len(phase)))
    freedom = np.minimum(0.75 * np.isfinite(terms).sum(axis=0), 1.3 * size / m)
    # Overlapping terms are correlated, so 16 for each span of m steps hold nearly all information.
    terms = terms[np.random.default_rng(m).permutation(size)[: max(16 * size // m, 4000)]]
    in_the_mean = grid.lobes(np.array(size), 2) / (size * np.sin(np.pi * grid.frequency)) ** 2
    shapes = spectrum(np.eye(len(FITTED)), grid.frequency)
    curves = grid.allan(np.array(m)) * (1 - in_the_mean) @ shapes
    rows = np.nan_to_num(terms), 1.0 * np.isfinite(terms)
    return _Bands(
        [rows], np.tile(curves, (1, len(share), 1)), freedom[None], _MISFIT**2, share, 1.0
    )


def _beyond_chance(evidence: Float[np.ndarray, " clocks"]) -> Float[np.ndarray, " clocks"]:
    """By how many standard errors each clock's `evidence` passes its threshold. That is three; or
    one, if the median over the clocks shows that the ensemble has the effect."""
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
    """The random walk of a clock with flicker, over the least that the record could have shown.

    It is `_UNDER_FLICKER` for a typical clock, more for a noisier one, and at least the chance that
    the flicker is not real. With less, a filter that has no states for flicker would take that
    clock for the best in the long term. For a pair, whose model serves for prediction, it is one.
    """
    resolution, doubt = levels.resolution[:, _RWFM], scipy.special.ndtr(-levels.evidence[:, _FFM])
    least = np.maximum(doubt, 1 if len(doubt) == 2 else _UNDER_FLICKER)
    return np.clip(_UNDER_FLICKER * resolution / np.median(resolution), least, 1)


def _maximise(bands: _Bands, start: np.ndarray, free: np.ndarray) -> Levels:
    values, highest = start * free, bands.curves[-1]
    # What the absent terms explained at the highest frequencies goes to white noise, as a start.
    values[:, _WFM] += np.sum(highest * (start - values), axis=1) / highest[:, _WFM]
    for iteration in range(_ITERATIONS):
        found = _step(bands, _tie(values), free)
        if found.gain.max() < _SETTLED:
            break
        values = found.values if iteration < _FULL_STEPS else (values + found.values) / 2
    return found


def _step(bands: _Bands, values: np.ndarray, free: np.ndarray) -> Levels:
    """One step of scoring from `values`: I Δθ = g, by non-negative least squares. White noise may
    fall to a tenth at most, so that every band keeps some variance."""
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
    move, errors, resolution, unbounded, gain = map(_tie, found)
    evidence = (values + unbounded) / errors
    return Levels(values + move, errors, resolution, evidence, np.abs(gain.sum(axis=1)))


def _tie(values: np.ndarray) -> np.ndarray:
    """Two clocks show only the sum of their noise, so the second has what the first has."""
    return values[[0, 0]] if len(values) == 2 else values


def _scores(bands: _Bands, values: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, ...]:
    variances = np.sum(bands.curves * values, axis=2)
    scores = [score(*rows, v, core) for rows, v in zip(bands.rows, variances, strict=True)]
    return tuple(map(np.array, zip(*scores, strict=True)))


def _parabolas(bands: _Bands, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For the core of clocks, and then for each other one: the gradient g and the information I."""
    variance = np.sum(bands.curves * values, axis=2)
    precision = (bands.freedom > 0) / variance
    shares = precision / np.maximum(precision.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    core, others = np.split(np.argsort(-shares.max(axis=0)), [_CORE])
    excess, own, joint = _scores(bands, values, core)
    weight = np.sqrt(bands.share * bands.freedom / (2 + bands.freedom * bands.misfit))
    design = bands.curves / variance[..., None] * weight[..., None]
    # A model's error is as likely to halve r as to double it, while sampling error is linear in r.
    # So the residual goes from r − 1 to log r as the share of sampling error, `chance`, falls.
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
