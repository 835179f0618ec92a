"""Every term of the model, from the readings less their faults. Time is in steps."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax.clocks import NOISE, Clocks, line_frequencies, quadrature
from tsjax.fitting._levels import FITTED, fit_levels
from tsjax.fitting._moments import measured, octaves_of
from tsjax.fitting._periods import find_periods, fit_lines
from tsjax.fitting._segments import without_faults
from tsjax.fitting._trends import against_zero, drifts, first_rates

TOO_LITTLE = (
    "A fit needs two clocks that differ by more than rounding, and share some ten evenly spaced "
    "readings. Give the clock model instead."
)
# A measured deviation counts against the curve if it has this many degrees of freedom.
_TELLING = 10


class Estimates(NamedTuple):
    # The values and the standard errors of each term.
    terms: dict[str, tuple[np.ndarray, np.ndarray]]
    unsettled: Bool[np.ndarray, " clocks"]
    m: Float[np.ndarray, " octaves"]
    measured: Float[np.ndarray, "octaves clocks"]
    misfit: Float[np.ndarray, " clocks"]


def estimate(
    readings: Float[np.ndarray, "epochs clocks"],
    breaks: np.ndarray | None,
    start: Float[np.ndarray, "clocks terms"],
    flicker: bool,
    periods: list[float] | None,
    drift_free: np.ndarray | None,
) -> Estimates:
    model, time = Clocks(*start.T[:2], wpm=start[:, 2]), np.arange(len(readings))[:, None]
    parabolas = np.zeros(readings.shape)
    # The guard takes a strong drift for faults, so it looks again without that.
    for _ in range(2):
        series = without_faults(model, readings - parabolas, breaks).less(-parabolas)
        if not (found := octaves_of(series)):
            raise InputError(TOO_LITTLE)
        parabolas = against_zero(*drifts(found, start), None)[0] * time**2 / 2
    levels, lines, noise = (
        fit_levels(series.less(parabolas).joined(start), start, flicker),
        None,
        series,
    )
    periods = find_periods(series, levels.values) if periods is None else periods
    # Lines inflate the noise that they are judged against. So first take out the likely ones.
    for options in ({"shown": 2.0}, {}) if periods else ():
        lines = fit_lines(series, levels.values, periods, **options)
        noise = series.less(lines.own() + lines.common)
        levels = fit_levels(noise.less(parabolas).joined(start), levels.values, flicker)
    found = found if lines is None else octaves_of(noise)

    terms = {name: (levels.values[:, k], levels.errors[:, k]) for k, name in enumerate(FITTED)}
    drift, error, zero = against_zero(*drifts(found, levels.values), drift_free)
    terms["frequency"], terms["drift"] = (
        first_rates(noise, levels.values, drift + zero),
        (drift, error),
    )
    if lines is not None and lines.amplitudes.any():
        harmonics = np.flatnonzero(lines.amplitudes.any(axis=0))[-1] + 1
        # Noise adds its own power to that of a line.
        power = np.maximum(np.abs(lines.amplitudes) ** 2 - 2 * lines.errors**2, 0)
        terms["period"] = lines.period, lines.period_error
        terms["amplitudes"] = np.sqrt(power)[:, :harmonics], lines.errors[:, :harmonics]
        series = series.less(lines.common)

    curve = partial(_allan_variance, {name: value for name, (value, _) in terms.items()})
    m, variance, freedom = measured(series.less(zero * time**2 / 2), curve)
    ratio = np.sqrt(np.where((freedom >= _TELLING) & (variance > 0), variance / curve(m), 1))
    misfit = ratio[np.abs(np.log(ratio)).argmax(axis=0), np.arange(len(drift))]
    return Estimates(
        terms,
        levels.unsettled,
        m,
        variance,
        np.where(freedom.max(axis=0) < _TELLING, np.nan, misfit),
    )


def _allan_variance(
    terms: dict[str, np.ndarray], m: np.ndarray
) -> Float[np.ndarray, "octaves clocks"]:
    grid = quadrature(m.max())
    s = 2 * np.sin(np.pi * grid.frequency)
    variance = sum(
        np.outer(grid.allan(m) @ NOISE[name].spectrum(s), terms[name]) for name in FITTED
    )
    if "period" in terms:
        cycles = line_frequencies(terms["period"], terms["amplitudes"]) * m[:, None, None]
        variance += (
            np.sum(4 * terms["amplitudes"] ** 2 * np.sin(np.pi * cycles) ** 4, axis=2)
            / m[:, None] ** 2
        )
    return variance + np.outer(m, terms["drift"]) ** 2 / 2
