"""Whittle's likelihood of the differences between clocks. Time is in steps.

A gap is filled with a straight line, which keeps the phase and so the low frequencies. The
spectrum that is expected is then that of the filled series (Sykulski et al., Biometrika 106, 251,
2019). The fit calls the same functions with NumPy arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import cast, divide, namespace, power_of_two, resolves, rms
from tsjax._base.checks import Numbers, check_digits, duration, floats, instance
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import (
    Clocks,
    Term,
    line_frequencies,
    noise_levels,
    per_step,
    phase_unit,
    step_variance,
)
from tsjax.engine import SETTLE, check_readings

FEWEST_EPOCHS = 10
# The share of the record that is tapered.
_TAPER = 0.15
# Filling gaps with lines is a low-pass filter. Where its gain is below this, a clock is left out.
_PASSED = 0.4


class Periodogram(NamedTuple):
    """The Fourier transform of each clock's second differences, with its gaps filled."""

    # Over `response`, so that what the clocks share is the same in all.
    values: Any
    # The share of a signal that the filling passes, and zero where a clock is left out.
    response: Any
    # For each span from one reading to the next: 2 sin πf at that interval, with the leak of the
    # taper; its length; and the share of each clock's record that lies in such spans.
    s: Any
    lengths: Any
    shares: Any

    def expected(self, term: Term) -> Any:
        """The mean square of `values`, for a level of one."""
        filled = (term.spectrum(self.s) * self.lengths ** (term.power - 3)) @ self.shares
        return namespace(filled).where(self.response > 0, filled, 1) / _or_one(self.response) ** 2


@promoting
def log_likelihood(clocks: Clocks, readings: Numbers, dt: Numbers) -> Float[Array, ""]:
    """How likely the readings are under this noise model, up to a constant.

    It takes differences between clocks alone, so the reference may be anything. Rates and drifts
    do not enter. It costs O(N), and works under `jit`, `vmap`, `grad` and `hessian`. It knows no
    outliers or steps: `fit` takes those out first.

    Args:
        clocks: the noise levels and the periodic terms.
        readings: `(epochs, clocks)`, in seconds, with NaN for a missing reading.
        dt: the sampling interval, in seconds.

    Returns:
        The logarithm of Whittle's likelihood, a scalar.

    Raises:
        InputError: the readings do not suit the clocks, or are too few.

    Examples:
        >>> truth = Clocks(wfm=[1e-24, 2e-24, 4e-24], rwfm=1e-35)
        >>> readings = simulate(jax.random.key(0), truth, 1000, HOUR)
        >>> wrong = truth.replace(wfm=2 * truth.wfm)
        >>> bool(log_likelihood(truth, readings, HOUR) > log_likelihood(wrong, readings, HOUR))
        True
    """
    instance("clocks", clocks, Clocks)
    if clocks.shared is not None or clocks.standard is not None:
        raise InputError(
            "The likelihood is that of independent clocks whose phase goes on through a gap, so "
            "`clocks` can have no `shared` noise and no `standard`."
        )
    record = check_readings(floats("readings", readings), clocks)
    if len(record) < FEWEST_EPOCHS or len(clocks) < 2:
        raise InputError(
            f"A likelihood needs {FEWEST_EPOCHS} epochs of two clocks or more, not {record.shape}."
        )
    return check_digits("the readings", *_log_likelihood(clocks, record, duration("dt", dt)))


@compiled
def _log_likelihood(clocks: Clocks, readings: Array, dt: Array) -> tuple[Array, Array]:
    unit = phase_unit(clocks, dt)
    model, unit = cast((per_step(clocks, dt, unit), unit), readings.dtype)
    found = periodogram(_against_a_mean(readings / unit))
    variance = sum(level * found.expected(term) for term, level in noise_levels(model))
    if model.period is not None:
        variance += _line_power(model, len(readings))

    heard = found.response > 0
    precision = heard / variance
    total = _or_one(precision.sum(axis=1))
    apart = found.values - (jnp.sum(precision * found.values, axis=1) / total)[:, None]
    own = heard * jnp.log(variance) + precision * (apart.real**2 + apart.imag**2)
    # The unit follows the model, and must not show in the result.
    differences = jnp.maximum(heard.sum(axis=1) - 1, 0)
    cost = own.sum(axis=1) + jnp.log(total) + 2 * differences * jnp.log(unit)
    enough = resolves(rms(readings / unit), jnp.sqrt(step_variance(model))).all()
    return -jnp.sum(found.response.max(axis=1) * cost), enough | (unit.dtype != jnp.float32)


def score(
    terms: Float[np.ndarray, "rows clocks"],
    present: Float[np.ndarray, "rows clocks"],
    variance: Float[np.ndarray, " clocks"],
    core: Int[np.ndarray, " core"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score of the likelihood of differences, for rows of one `variance` S for each clock.

    With the weights w = (1/S) / Σ 1/S and the weighted mean m of a row, a clock's (d − m)² / S has
    the mean 1 − w. Its excess over that is the score for log S, whose information is (1 − w)².

    Returns:
        For each clock, r − 1: the score over its information, or the share by which S is too low.
        The mean information of a row. And the matrix of that for the `core` clocks, with wᵢ wⱼ off
        its diagonal.
    """
    precision, number = 1 / variance, _or_one(present.sum(axis=0))
    share = 1 / _or_one(present @ precision)
    apart = terms - present * (terms @ precision * share)[:, None]
    weights = present * np.outer(share, precision)
    gradient = precision * np.sum(apart**2, axis=0) - np.sum(present - weights, axis=0)
    own = np.sum((present - weights) ** 2, axis=0)
    heavy = weights[:, core] / np.sqrt(number[core])
    joint = heavy.T @ heavy
    np.fill_diagonal(joint, (own / number)[core])
    return gradient / _or_one(own), own / number, joint


def periodogram(phase: Any) -> Periodogram:
    """Of `(epochs, clocks)`, against a scale that is about as steady as the best of them."""
    xp, (rates, spans) = namespace(phase), fill_rates(phase)
    taper = _taper(len(phase) - 2).astype(phase.dtype)
    values = _transform(xp.diff(rates, axis=0), taper)

    # Spans beyond 32 steps are rounded, by a tenth at most.
    ladder = np.unique(np.r_[1:32, np.rint(32 * 1.2 ** np.arange(100))])
    ladder = ladder[ladder < 1.2 * len(phase)].astype(phase.dtype)
    rung = xp.searchsorted(np.sqrt(np.r_[0.1, ladder[:-1]] * ladder), spans[1:]) - 1
    used = np.unique(rung[rung >= 0]) if xp is np else np.arange(len(ladder))
    shares = xp.sum(taper[:, None, None] ** 2 * (rung[:, None] == used[:, None]), axis=0)

    lengths, frequency = ladder[used], np.fft.rfftfreq(len(taper))[1:].astype(phase.dtype)
    squares = (2 * xp.sin(np.pi * xp.outer(frequency, lengths))) ** 2
    leak = np.minimum(lengths**2 * np.sum(np.diff(np.pad(taper, 1)) ** 2), 2)
    response = squares / lengths**2 @ shares / (2 * np.sin(np.pi * frequency)[:, None]) ** 2
    response = xp.where(response > _PASSED * shares.sum(axis=0), response, 0)
    s = xp.sqrt(squares * (1 - leak / 2) + leak)
    return Periodogram(values * (response > 0) / _or_one(response), response, s, lengths, shares)


def bend_transform(phase: Float[np.ndarray, "epochs series"]) -> np.ndarray:
    """The `values` of the periodogram, with no correction for the gaps."""
    return _transform(np.diff(fill_rates(phase)[0], axis=0), _taper(len(phase) - 2))


def fill_rates(phase: Any) -> tuple[Any, Any]:
    """The mean rate from each reading to the next, less a line; and the steps between the two.
    Both are zero before a clock's first reading and after its last."""
    xp, last = namespace(phase), len(phase) - 1
    index, read = np.arange(len(phase))[:, None], xp.isfinite(phase)

    def running_max(x: Any) -> Any:
        return np.maximum.accumulate(x) if xp is np else jax.lax.cummax(x)

    before = running_max(xp.where(read, index, -1))[:-1]
    after = last - running_max(xp.where(read[::-1], index, -1))[::-1][1:]
    inside = (before >= 0) & (after <= last)
    phase = xp.where(read, phase, 0)
    start, end = (xp.take_along_axis(phase, at.clip(0, last), axis=0) for at in (before, after))
    spans, middle = (x.astype(phase.dtype) for x in (inside * (after - before), after + before))

    def centre(x: Any) -> Any:
        number = _or_one(inside.sum(axis=0, dtype=x.dtype))
        return inside * (x - xp.sum(inside * x, axis=0) / number)

    rates, time = centre((end - start) / _or_one(spans)), centre(middle)
    slope = xp.sum(rates * time, axis=0) / _or_one(xp.sum(time**2, axis=0))
    return rates - slope * time, spans


def _taper(size: int) -> Float[np.ndarray, " terms"]:
    """Tukey's, of unit power."""
    from_an_end = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(from_an_end / (_TAPER / 2 * size), 1)) ** 2
    return taper / np.linalg.norm(taper)


def _transform(terms: Any, taper: np.ndarray) -> Any:
    tapered = taper[:, None] * (terms - taper @ terms / taper.sum())
    return namespace(terms).fft.rfft(tapered, axis=0)[1:]


def _line_power(model: Any, epochs: int) -> Float[Array, "frequencies clocks"]:
    """What periodic terms of unknown phase add to the periodogram."""
    cycles = line_frequencies(model.period, model.amplitudes)
    time, taper = (x.astype(cycles.dtype) for x in (np.arange(epochs - 2), _taper(epochs - 2)))
    angles = 2 * np.pi * cycles.ravel() * time[:, None]
    waves = jnp.stack([_transform(wave(angles), taper) for wave in (jnp.sin, jnp.cos)])
    power = jnp.sum(waves.real**2 + waves.imag**2, axis=0).reshape(-1, *cycles.shape)
    return jnp.sum(power * (model.amplitudes * 4 * jnp.sin(np.pi * cycles) ** 2) ** 2, axis=2) / 2


def _against_a_mean(readings: Float[Array, "epochs clocks"]) -> Float[Array, "epochs clocks"]:
    """The readings less a weighted mean that runs on through the gaps. Its weights come from the
    readings, so that what fills a gap depends on neither the model nor the reference."""
    bends = jnp.diff(jax.lax.stop_gradient(readings), 2, axis=0)
    known, bends = jnp.isfinite(bends), jnp.nan_to_num(bends)
    weights = jnp.ones_like(bends[0])
    for _ in range(2):
        centre = divide(bends @ weights, known @ weights)
        squares = jnp.sum(known * (bends - centre[:, None]) ** 2, axis=0)
        weights = divide(known.sum(axis=0, dtype=bends.dtype), squares)
        weights = weights / power_of_two(weights.max()) + 1e-6

    def epoch(carry: Any, row: Array) -> tuple[Any, Array]:
        (offsets, rates, span, count), read = carry, jnp.isfinite(row)
        row = jnp.where(read, row, 0)
        errors = row - offsets - span * rates
        standing = jnp.where(read, jnp.minimum(count, 2), -1)
        shares = weights * (standing == standing.max()) * read / span**2
        mean = divide(shares @ errors, shares.sum())
        gain = read * (count > 0) / jnp.clip(count, 1, SETTLE)
        rates += gain * (errors - mean) / span
        offsets, span = jnp.where(read, row - mean, offsets), jnp.where(read, 1, span + 1)
        return (offsets, rates, span, count + read), jnp.where(read, offsets, jnp.nan)

    return meshes.scan(epoch, (0 * weights, 0 * weights, weights**0, 0 * weights), readings)[1]


def _or_one(x: Any) -> Any:
    return namespace(x).where(x == 0, 1, x)
