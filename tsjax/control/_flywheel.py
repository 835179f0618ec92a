"""The time that a clock gains on a frequency standard that runs part of the time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import root
from tsjax._base.checks import FLOAT64, Numbers, duration, floats, instance, is_traced, no_infinity
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import Clocks
from tsjax.engine import Guard, criteria
from tsjax.filters import build_comparison, filter_comparison, smooth_comparison


class Flywheel(eqx.Module):
    """A clock against a standard. There is one more epoch than there are frequencies.

    In real time, all is NaN until the standard has first run.

    Attributes:
        phase: the time that the clock has gained since the first epoch, in seconds.
        error: one standard deviation of it.
        frequency: the clock's frequency from each epoch to the next, as it is estimated there.
        used: for each reading, whether it is there and the guard accepts it.
    """

    phase: Float[Array, " epochs"]
    error: Float[Array, " epochs"]
    frequency: Float[Array, " epochs"]
    used: Bool[Array, " steps"]


@promoting
def flywheel(
    frequency: Numbers,
    dt: Numbers,
    clocks: Clocks,
    *,
    standard: Clocks | None = None,
    smooth: bool = False,
    guard: Guard | None = None,
    uptime: Numbers | None = None,
) -> Flywheel:
    """The time that a maser or a scale has gained on a standard, through the standard's dead time.

    Args:
        frequency: the clock's mean fractional frequency against the standard, from each epoch to
            the next, and NaN while the standard is down.
        dt: the sampling interval, in seconds.
        clocks: the model of that one clock, with its drift and `drift_error`. Its rate is learnt.
        standard: the standard's own noise. `None` is none.
        smooth: let each epoch use the later readings too.
        guard: drops a reading that jumps. Three that jump alike are a step of frequency. With
            a `memory`, it also finds steps of frequency and of drift that no single reading shows.
        uptime: the share of each step that its reading covers. By default all of it.

    Returns:
        The time gained and its error.

    Raises:
        InputError: there is no reading, or the model is not of one clock.

    Examples:
        >>> flywheel([2.0, jnp.nan, 4.0], 1, Clocks(wfm=1.0, rwfm=0), smooth=True).phase.round(6)
        Array([0., 2., 5., 9.], dtype=float64)
    """
    readings, shares = check_frequency(frequency, clocks, standard, uptime)
    instance("guard", guard, Guard, optional=True)
    return _flywheel(readings, shares, duration("dt", dt), clocks, standard, guard, bool(smooth))


def check_frequency(
    frequency: Numbers, clocks: Clocks, standard: Clocks | None, uptime: Numbers | None
) -> tuple[Array, Array]:
    readings = floats("frequency", frequency)
    if readings.dtype != np.float64:
        raise InputError(f"A flywheel needs float64 frequencies, after {FLOAT64}.")
    if readings.ndim != 1:
        raise InputError(f"`frequency` is one series, not {readings.shape}. Use jax.vmap for more.")
    no_infinity("frequency", readings)
    for name, model in {"clocks": clocks, "standard": standard}.items():
        instance(name, model, Clocks, optional=name == "standard")
        if model is not None and len(model) != 1:
            raise InputError(f"`{name}` must hold one clock, not {len(model)}. Use its `select`.")
    shares = floats("uptime", np.ones(len(readings)) if uptime is None else uptime)
    if shares.shape != readings.shape or not (is_traced(shares) or _are_shares(shares)):
        raise InputError("`uptime` needs a share from 0 to 1 for each frequency.")
    if not is_traced((readings, shares)) and not np.any(
        np.isfinite(readings) & (np.asarray(shares) > 0)
    ):
        raise InputError("The standard never ran: `frequency` holds no reading.")
    return readings, shares


def _are_shares(values: Array) -> bool:
    return bool(np.all((np.asarray(values) >= 0) & (np.asarray(values) <= 1)))


@compiled
def _flywheel(
    frequency: Array,
    uptime: Array,
    dt: Array,
    clocks: Clocks,
    standard: Clocks | None,
    guard: Guard | None,
    smooth: bool,
) -> Flywheel:
    with jax.default_matmul_precision("highest"):
        comparison = build_comparison(frequency, uptime, dt, clocks, standard)
        estimates, findings = filter_comparison(
            comparison, None if guard is None else criteria(guard, dt)
        )
        if smooth:
            estimates = smooth_comparison(comparison, findings)
    unit = comparison.unit
    phase, error = unit * estimates.phase, unit * root(jnp.maximum(estimates.variance, 0))
    phase, error = (x.at[0].set(0) for x in (phase, error))
    return Flywheel(phase, error, estimates.step * unit / dt, findings.used)


@compiled
def flywheel_likelihood(frequency: Array, uptime: Array, dt: Array, clocks: Clocks) -> Array:
    """The logarithm, up to a constant, of the likelihood of the readings at any first rate."""
    comparison = build_comparison(frequency, uptime, dt, clocks, None)
    _, findings = filter_comparison(comparison, None)
    predicted = findings.precision > 0
    variances = comparison.unit**2 / jnp.where(predicted, findings.precision, 1)
    misfits = findings.precision * findings.innovation**2 + jnp.log(variances)
    return -jnp.sum(jnp.where(predicted, misfits, 0)) / 2
