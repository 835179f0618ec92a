"""The deviation of a linear scale, from its frequency response and the clocks' spectra."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.arrays import integrate
from tsjax._base.checks import (
    Numbers,
    count,
    floats,
    instance,
    is_traced,
    numpy_for,
    static_duration,
)
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import Clocks, line_frequencies, or_zero, spectra
from tsjax.engine import AbstractAlgorithm, is_sound, responses
from tsjax.stability import ESTIMATORS, Estimator, calibration_steps, factors, holdover_gain
from tsjax.study._ensemble import Trial, check_truth, trial

_TAUS_PER_RECORD, _FEWEST_EPOCHS = 16, 2**14
# The share of the deviation that the responses may miss of a simulated record.
_MISSED = 0.02
_KINDS = "oadev", "adev", "ohdev", "hdev", "holdover"


class _Statistic(NamedTuple):
    """What it makes of a phase, at each of the averaging factors `m`."""

    m: Float[Array, " taus"]
    estimator: Estimator

    def of_waves(self, frequency: Float[Array, "*waves"]) -> Float[Array, "*waves taus"]:
        """Its variance for each unit of the phase's, at a `frequency` in cycles a step."""
        frequency, m, order = frequency[..., None], self.m, self.estimator.order
        if self.estimator.calibration:
            return holdover_gain(frequency, m, self.estimator.calibration)
        return (2 * jnp.sin(jnp.pi * frequency * m)) ** (2 * order) / (math.factorial(order) * m**2)

    def of_drift(self) -> Float[Array, " taus"]:
        """Its variance for a drift of one."""
        if self.estimator.calibration:
            return (self.m * (self.m + self.estimator.calibration) / 2) ** 2
        return self.m**2 / 2 * (self.estimator.order == 2)


class Expectation(eqx.Module):
    """What stands in for a batch of runs: the true clocks, and how long a filter may settle."""

    truth: Clocks
    epochs: int = eqx.field(static=True)

    def variances(self, setup: Trial) -> Float[Array, "2 taus"] | None:
        """In the units of `setup`; and the same without the furthest quarter of the response."""
        return None if (found := self.with_shares(setup)) is None else found[0]

    def with_shares(
        self, setup: Trial
    ) -> tuple[Float[Array, "2 taus"], Float[Array, " clocks"]] | None:
        """The `variances`, and each clock's share in the long term."""
        model, truth = setup.model, setup.in_steps(self.truth)
        if (found := responses(setup.algorithm, model, truth, setup.dt, self.epochs)) is None:
            return None
        statistic = _Statistic(jnp.array(setup.factors, setup.dtype), setup.estimator)
        lag = np.arange(len(found.weights))[::-1] - (
            0 if setup.algorithm.causal else self.epochs // 2
        )
        near = np.abs(lag) <= 0.75 * np.abs(lag).max()
        both = jnp.stack([found.weights, found.weights * near[:, None]])
        variances = _pass_through(both, truth, statistic, 2 * self.epochs)
        variances += found.drift**2 * statistic.of_drift()
        sound = is_sound(setup.algorithm, model) & jnp.all(statistic.m >= 1)
        if found.missed is not None:
            missed = setup.estimate(integrate(integrate(found.missed)), gaps=False)
            sound &= ~jnp.any(missed > _MISSED**2 * variances[0])
        return jnp.where(sound, variances, jnp.nan), found.weights.sum(axis=0)


@promoting
def expected_deviation(
    algorithm: AbstractAlgorithm,
    clocks: Clocks,
    taus: Numbers,
    *,
    dt: Numbers,
    kind: str = "oadev",
    calibration: Numbers | None = None,
    epochs: int | None = None,
) -> Float[Array, "*taus"]:
    """The settled deviation of a linear scale against ideal time, with no simulation.

    It has no sampling error, and can be differentiated. There are no faults, so of a guard only
    the cap acts, and a standard never stops.

    Args:
        algorithm: what forms the scale. One that is not linear, or varies in time, needs
            `monte_carlo`.
        clocks: the truth, which may differ from what the algorithm believes.
        taus: averaging times, in seconds.
        dt: the sampling interval, in seconds.
        kind: `"oadev"`, `"ohdev"` for Hadamard's deviation, or `"holdover"`.
        calibration: for holdover, whose horizon is τ: the seconds that the rate is taken from.
        epochs: how long the algorithm may settle. By default 16 τ, and at least 16,384.

    Returns:
        A deviation for each of `taus`. Under `jit`, NaN for a step that varies in time.

    Raises:
        InputError: the step is not linear, varies in time, or has a custom derivative.

    Examples:
        >>> paper = presets.paper()
        >>> expected_deviation(OneState(paper, 5 * DAY), paper, 5 * DAY, dt=4 * HOUR).round(18)
        Array(1.635e-15, dtype=float64)
    """
    dt = static_duration("dt", dt)
    setup = trial(
        algorithm, dt, factors(taus, dt), kind, None, calibration_steps(kind, calibration, dt)
    )
    truth = expectation(setup, clocks, epochs)
    if (found := expect_deviations(setup, truth)) is None:
        raise InputError(not_linear(algorithm))
    both, _ = found
    whole, near = numpy_for(both).asarray(both)
    if not is_traced(both) and np.isnan(whole).any():
        raise InputError(
            f"{type(algorithm).__name__} gives NaN, varies in time, or has not settled after "
            f"{truth.epochs:,} epochs, so no one response describes it. Use monte_carlo."
        )
    if not is_traced(both) and not np.allclose(whole, near, rtol=0.01, atol=0):
        warn(f"The scale has not settled after {truth.epochs:,} epochs. Give more `epochs`.")
    return floats("the result", whole.reshape(np.shape(np.asarray(taus))))


def settling(longest: int) -> int:
    return max(_TAUS_PER_RECORD * longest, _FEWEST_EPOCHS)


def has_exact_value(clocks: Clocks, kind: str) -> bool:
    levels = [part.rrfm for part in (clocks, clocks.shared) if part is not None]
    runs = is_traced(levels) or any(np.any(np.asarray(or_zero(level))) for level in levels)
    return kind in _KINDS and not (runs and ESTIMATORS[kind].order == 2)


def expectation(setup: Trial, clocks: Clocks, epochs: int | None) -> Expectation:
    instance("clocks", clocks, Clocks)
    check_truth(setup.algorithm, clocks)
    if setup.kind not in _KINDS:
        raise InputError(
            f"Only oadev, ohdev and holdover have an exact value, not {setup.kind!r}. Use "
            "monte_carlo."
        )
    if not has_exact_value(clocks, setup.kind):
        raise InputError(
            'Random-run noise has no settled Allan deviation or holdover. Use kind="ohdev".'
        )
    if epochs is None:
        epochs = settling(max(int(max(setup.factors)), setup.calibration))
    return Expectation(clocks, max(1 << (count("epochs", epochs, 1) - 1).bit_length(), 128))


@compiled
def expect_deviations(
    setup: Trial, truth: Expectation
) -> tuple[Float[Array, "2 taus"], Float[Array, " clocks"]] | None:
    """With each clock's share in the long term."""
    if (found := truth.with_shares(setup)) is None:
        return None
    variances, shares = found
    return jnp.sqrt(variances) * setup.per_second(), shares


def not_linear(algorithm: AbstractAlgorithm) -> str:
    return (
        f"{type(algorithm).__name__} is not linear in the readings, or has a custom derivative, so "
        "its deviation has no exact form. Simulate it with monte_carlo."
    )


def _pass_through(
    weights: Float[Array, "2 epochs clocks"], truth: Clocks, statistic: _Statistic, size: int
) -> Float[Array, "2 taus"]:
    """What the clocks add to the variance through these responses, and then their sources."""
    # A clock's unknown drift enters by its share in the long term.
    unknown = jnp.sum((weights.sum(axis=1) * or_zero(truth.drift_error)) ** 2, axis=1)
    variances = _noise(weights, truth, statistic, size) + _lines(weights, truth, statistic)
    variances += unknown[:, None] * statistic.of_drift()
    if truth.shared is None or truth.coupling is None:
        return variances
    of_sources = jnp.matmul(weights, truth.coupling, precision="highest")
    return variances + _pass_through(of_sources, truth.shared, statistic, size)


def _noise(
    weights: Array, truth: Clocks, statistic: _Statistic, size: int
) -> Float[Array, "2 taus"]:
    # The trapezoid rule, which is exact for a response and a kernel that fit in `size`.
    frequency = (jnp.arange(size // 2 + 1, dtype=weights.dtype) / size).at[0].set(1e-2 / size)
    response = weights if weights.shape[1] == 1 else jnp.fft.rfft(weights, size, axis=1)
    spectrum = jnp.sum((response.real**2 + response.imag**2) * spectra(truth, frequency), axis=2)
    spectrum = spectrum.at[:, [0, -1]].multiply(0.5) * (2 / size)
    # The spectrum is that of second differences.
    kernel = statistic.of_waves(frequency) / (2 * jnp.sin(jnp.pi * frequency[:, None])) ** 4
    return jnp.matmul(spectrum, kernel, precision="highest")


def _lines(weights: Array, truth: Clocks, statistic: _Statistic) -> Any:
    if truth.period is None or truth.amplitudes is None:
        return 0.0
    frequency = line_frequencies(truth.period, truth.amplitudes)
    lags = jnp.arange(weights.shape[1], dtype=weights.dtype)[:, None, None]
    power = sum(
        jnp.einsum("bki,kih->bih", weights, wave(2 * jnp.pi * frequency * lags)) ** 2
        for wave in (jnp.cos, jnp.sin)
    )
    return jnp.einsum("bih,ihm->bm", power * truth.amplitudes**2 / 2, statistic.of_waves(frequency))
