"""Every term of the model, from the readings less their faults. Time is in steps."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks, line_power, quadrature
from tsjax.engine import Marks
from tsjax.fitting._ageing import Ageing, fit_ageing
from tsjax.fitting._independence import Dependence, find_dependence
from tsjax.fitting._levels import FITTED, fit_levels, spectrum
from tsjax.fitting._likelihood import score
from tsjax.fitting._periods import find_periods, fit_lines
from tsjax.fitting._segments import TOO_LITTLE, Segments, without_faults
from tsjax.fitting._trends import against_zero, drifts, first_rates
from tsjax.stability import robust_hat, second_differences, steps_within

# A measured Allan variance enters the reported misfit if it has so many degrees of freedom.
_TELLING = 10
# A fit whose last step gained this much χ² has not converged.
_UNSETTLED = 0.5
# If the guard drops more than this share of a clock's readings, the cause may be a periodic term.
_MANY_DROPPED = 0.01


class Estimates(NamedTuple):
    # The values and the standard errors of each term.
    terms: dict[str, tuple[np.ndarray, np.ndarray]]
    unsettled: Bool[np.ndarray, " clocks"]
    m: Float[np.ndarray, " octaves"]
    measured: Float[np.ndarray, "octaves clocks"]
    misfit: Float[np.ndarray, " clocks"]
    dependence: Dependence | None


def first_levels(readings: np.ndarray) -> tuple[Float[np.ndarray, "clocks terms"], np.ndarray]:
    """Over one step, in s², with NaN where too few readings tell; and which clocks are copies."""
    steps = steps_within(readings, max(len(readings) // 32, min(4, len(readings) // 4)))
    squares, copies = robust_hat(readings, steps)
    levels, m = np.full((len(copies), len(FITTED)), np.nan), np.array(steps, float)
    for clock in np.flatnonzero((squares > 0).any(axis=0)):
        seen = squares[:, clock] > 0
        curves = np.c_[2 * m, 2 * m**3 / 3, 6 + 0 * m][seen] / squares[seen, clock, None]
        # The longer τ, the fewer independent terms.
        weights, largest = m[seen] ** -0.25, curves.max(axis=0)
        found = scipy.optimize.nnls(curves / largest * weights[:, None], weights)[0]
        # Start well inside the positive levels, and let the guard allow for some random walk.
        levels[clock] = *np.maximum(found, [0.1, 0.1, 0]) / largest, 0, 0
    return levels, copies


def estimate(
    readings: Float[np.ndarray, "epochs clocks"],
    marks: Marks,
    start: Float[np.ndarray, "clocks terms"],
    flicker: bool,
    periods: list[float] | None,
    drift_free: np.ndarray | None,
    ageing: Ageing | None,
) -> Estimates:
    time, scale = np.arange(len(readings))[:, None], None if ageing is None else ageing.scale
    series, removed = _screen(readings, marks, start, scale, np.zeros(readings.shape))
    dropped = _count_dropped(series, readings)
    # The guard takes strong periodic terms for faults too. If so, it drops far less without them.
    if periods != [] and dropped.max() > _MANY_DROPPED:
        waves = _fit_unscreened_lines(readings, marks, start, flicker, periods)
        again = _screen(readings, marks, start, scale, waves) if waves.any() else None
        if again is not None and _count_dropped(again[0], readings).sum() < dropped.sum() / 2:
            series, removed = again
    parabolas = removed * time**2 / 2
    phase, noise = series.less(parabolas).join(start), series
    levels, lines, rest = fit_levels(phase, start, flicker, ageing is not None), None, phase
    periods = find_periods(phase, levels.values) if periods is None else periods
    # Lines inflate the noise that they are judged against. So first take out the likely ones.
    for options in ({"shown": 2.0}, {}) if periods else ():
        lines = fit_lines(phase, levels.values, periods, **options)
        noise = series.less(lines.phase)
        rest = noise.less(parabolas).join(start)
        levels = fit_levels(rest, levels.values, flicker, ageing is not None)

    terms = {name: (levels.values[:, k], levels.errors[:, k]) for k, name in enumerate(FITTED)}
    drift, error = drifts(noise, levels.values)
    drift, error, zero = against_zero(drift, error, drift_free)
    rate, rate_error = first_rates(noise, levels.values, drift + zero)
    terms |= {"frequency": (rate, rate_error), "drift": (drift, error)}
    if ageing is None:
        del terms["rrfm"]
    else:
        found, run = fit_ageing(noise.less(parabolas), removed, levels, ageing, drift_free)
        terms |= {"drift": (found.value, found.error), "rrfm": (run, terms["rrfm"][1])}
    m, grid = np.array(steps_within(readings, len(time) // 4)), quadrature(len(time) / 4)
    curve = grid.allan(m) @ spectrum(levels.values, grid.frequency) + np.outer(m, drift) ** 2 / 2
    if lines is not None and lines.amplitudes.any():
        harmonics = np.flatnonzero(lines.amplitudes.any(axis=0))[-1] + 1
        terms["period"] = lines.period, lines.period_error
        terms["amplitudes"] = lines.amplitudes[:, :harmonics], lines.errors[:, :harmonics]
        curve += line_power(lines.period, lines.amplitudes, m[:, None], 2, m[:, None]) / 2
    measured, misfit = _measure(series.less(zero * time**2 / 2), m, curve)
    dependence = find_dependence(rest, levels.values, lines)
    return Estimates(terms, levels.gain > _UNSETTLED, m, measured, misfit, dependence)


def _screen(
    readings: np.ndarray,
    marks: Marks,
    start: np.ndarray,
    scale: np.ndarray | None,
    waves: np.ndarray,
) -> tuple[Segments, Float[np.ndarray, " clocks"]]:
    """The series without its faults, and its drifts. The guard does not see the `waves`."""
    model, hidden = Clocks(*start.T[:2], wpm=start[:, 2]), waves
    # The guard takes a strong drift for faults, so it looks again without that.
    for _ in range(2):
        series = without_faults(model, readings - hidden, marks, scale).less(-hidden)
        drift, error = drifts(series.less(waves), start)
        if np.isfinite(error).sum() < 2:
            raise InputError(TOO_LITTLE)
        removed = against_zero(drift, error, None)[0]
        hidden = waves + removed * np.arange(len(readings))[:, None] ** 2 / 2
    return series, removed


def _count_dropped(series: Segments, readings: np.ndarray) -> Float[np.ndarray, " clocks"]:
    """The share of each clock's readings."""
    return 1 - np.isfinite(series.phase).sum(axis=0) / np.isfinite(readings).sum(axis=0).clip(1)


def _fit_unscreened_lines(
    readings: np.ndarray,
    marks: Marks,
    start: np.ndarray,
    flicker: bool,
    periods: list[float] | None,
) -> Float[np.ndarray, "epochs clocks"]:
    """The periodic terms of the readings as they stand, or zeros."""
    trusted, none = marks._replace(trusted=np.ones(readings.shape, bool)), np.zeros(readings.shape)
    series, removed = _screen(readings, trusted, start, None, none)
    phase = series.less(removed * np.arange(len(readings))[:, None] ** 2 / 2).join(start)
    levels = fit_levels(phase, start, flicker, False).values
    periods = periods or find_periods(phase, levels)
    return fit_lines(phase, levels, periods, shown=2.0).phase if periods else none


def _measure(series: Segments, steps: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each clock's Allan variance; and its deviation over the `curve`, where they differ most."""
    ratio, freedom = np.zeros((2, *curve.shape))
    for k, m in enumerate(steps.tolist()):
        terms = second_differences(series.phase, m, series.segment) / (np.sqrt(2) * m)
        present = np.isfinite(terms) & (np.isfinite(terms).sum(axis=1, keepdims=True) > 1)
        excess, own, _ = score(np.where(present, terms, 0), 1.0 * present, curve[k], np.arange(0))
        ratio[k] = np.where(own > 0, 1 + excess, np.nan)
        freedom[k] = own * np.minimum(0.75 * present.sum(axis=0), 1.3 * len(terms) / m)
    telling = (freedom >= _TELLING) & (ratio > 0)
    worst = np.abs(np.log(np.where(telling, ratio, 1))).argmax(axis=0)
    return ratio * curve, np.sqrt(np.where(telling, ratio, np.nan)[worst, np.arange(len(worst))])
