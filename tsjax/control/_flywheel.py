"""The time that a clock gains on a frequency standard that runs part of the time.

A Kalman filter has the states of the clock, those of the standard, and the last step between the
two, which is what the standard reads. The clock's first rate is unknown. So the filter runs on the
readings and on a rate of one side by side, and least squares on their innovations gives that rate
(de Jong, Ann. Statist. 19, 1073, 1991). Time is in steps.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import divide, power_of_two, root
from tsjax._base.checks import FLOAT64, Numbers, duration, floats, instance, is_traced, no_infinity
from tsjax._base.errors import InputError
from tsjax._base.jax import meshes
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import Clocks, or_zero, per_step, reading_noise, state_space, step_variance
from tsjax.engine import Guard, limits

# So many readings in a row that jump alike are a step of the clock's frequency.
_A_STEP = 3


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


class _System(NamedTuple):
    transition: Float[Array, "states states"]
    noise: Float[Array, "states states"]
    prior: Float[Array, "states states"]
    # The first means, for the readings and for a rate of one.
    start: Float[Array, "states 2"]
    # What turns the states into the clock's phase, and into its next step.
    asked: Float[Array, "2 states"]


class _Update(NamedTuple):
    """One epoch. Where no reading is used, the precision and the gain are zero."""

    innovations: Float[Array, "*epochs 2"]
    precision: Float[Array, "*epochs"]
    gain: Float[Array, "*epochs states"]
    # Of what is asked: its means, and its covariance with the states.
    means: Float[Array, "*epochs 2 2"]
    covariance: Float[Array, "*epochs 2 states"]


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
        guard: drops a reading that jumps. Three that jump alike are a step of frequency.
        uptime: the share of each step that its reading covers. By default all of it.

    Returns:
        The time gained and its error.

    Raises:
        InputError: there is no reading, or the model is not of one clock.

    Examples:
        >>> flywheel([2.0, jnp.nan, 4.0], 1, Clocks(wfm=1.0, rwfm=0), smooth=True).phase.round(6)
        Array([0., 2., 5., 9.], dtype=float64)
    """
    readings, shares = checked_frequency(frequency, clocks, standard, uptime)
    instance("guard", guard, Guard, optional=True)
    return _flywheel(readings, shares, duration("dt", dt), clocks, standard, guard, bool(smooth))


def checked_frequency(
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
        system, updates, unit = _filtered(frequency, uptime, dt, clocks, standard, guard)
        means, variances = updates.means, updates.covariance[:, 0] @ system.asked[0]
        terms = updates.precision[:, None] * updates.innovations[:, 1:] * updates.innovations
        evidence = jnp.cumsum(terms, axis=0)
        if smooth:
            moves, gains = _smoothed(system, updates)
            means, variances, evidence = means + moves, variances - gains, evidence[-1:] + 0 * terms
    known, rate = evidence[:, 1] > 0, -divide(evidence[:, :1], evidence[:, 1:])
    phase, step = (means[..., 0] + rate * means[..., 1]).T
    error = root(jnp.maximum(variances + divide(means[:, 0, 1] ** 2, evidence[:, 1]), 0))
    phase, error = (jnp.where(known, unit * x, jnp.nan).at[0].set(0) for x in (phase, error))
    return Flywheel(
        phase, error, jnp.where(known, step * unit / dt, jnp.nan), updates.precision[1:] > 0
    )


@compiled
def flywheel_likelihood(frequency: Array, uptime: Array, dt: Array, clocks: Clocks) -> Array:
    """The logarithm, up to a constant, of the likelihood of the readings at any first rate."""
    _, updates, unit = _filtered(frequency, uptime, dt, clocks, None, None)
    used, (own, of_rate), precision = (
        updates.precision > 0,
        updates.innovations.T,
        updates.precision,
    )
    information = precision @ of_rate**2
    squares = precision @ (own - of_rate * (precision @ (own * of_rate)) / information) ** 2
    spread = 2 * (used.sum() - 1) * jnp.log(unit) - jnp.log(jnp.where(used, precision, 1)).sum()
    return -(squares + spread + jnp.log(information)) / 2


def _filtered(
    frequency: Array,
    uptime: Array,
    dt: Array,
    clocks: Clocks,
    standard: Clocks | None,
    guard: Guard | None,
) -> tuple[_System, _Update, Array]:
    """The updates at every epoch, of which the first has no reading; and the unit of phase."""
    unit = power_of_two(jnp.sqrt(step_variance(clocks, dt)[0]))
    models = [per_step(model, dt, unit) for model in (clocks, standard) if model is not None]
    models = jax.tree.map(lambda term: term[0], models)
    system, limit = _system(models), jnp.inf if guard is None else limits(guard, dt.dtype)[0] ** 2
    f, asked = system.transition, system.asked

    # A reading of part of a step is off the mean of the whole step.
    read = ~jnp.isnan(frequency) & (uptime > 0)
    share, white = jnp.where(read, uptime, 1), sum(model.wfm for model in models)
    slow = sum(step_variance(model, readings=0) for model in models) - white
    partial_noise = (1 - share) / share * white + (1 - share) ** 2 * slow

    def epoch(carry: Any, row: Any) -> tuple[Any, _Update]:
        (mean, covariance, evidence, doubts), (reading, read, noise) = carry, row
        mean, covariance = f @ mean, f @ covariance @ f.T + system.noise
        innovations = jnp.array([reading, 0]) - mean[-1]
        if guard is not None:
            variance = covariance[-1, -1] + noise
            doubts, read, added = _screened(doubts, read, innovations, variance, evidence, limit)
            places = np.ix_([0, 1, -1], [0, 1, -1])
            covariance = covariance.at[places].add(added)
        precision = read / (covariance[-1, -1] + noise)
        gain = covariance[-1] * precision
        mean += jnp.outer(gain, innovations)
        covariance -= jnp.outer(gain, covariance[-1])
        covariance = (covariance + covariance.T) / 2
        evidence += precision * innovations[1] * innovations
        update = _Update(innovations, precision, gain, asked @ mean, asked @ covariance)
        return (mean, covariance, evidence, doubts), update

    start = system.start, system.prior, jnp.zeros(2), _Doubts(*jnp.zeros(3))
    rows = jnp.where(read, frequency, 0) * dt / unit, read, partial_noise
    first = _Update(start[2], start[2][0], 0 * f[0], asked @ system.start, asked @ system.prior)
    later = meshes.scan(epoch, start, rows)[1]
    return system, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later), unit


def _system(models: list[Clocks]) -> _System:
    """The states of each model, with one for the noise of a reading; and last the step."""
    parts = [(state_space(model), jnp.asarray(reading_noise(model), float)) for model in models]
    transition = block_diag(*(block_diag(part.transition, 0.0) for part, _ in parts))
    noise = block_diag(*(block_diag(part.noise, wpm) for part, wpm in parts))
    prior = block_diag(*(block_diag(part.prior, wpm) for part, wpm in parts))
    apart = jnp.concatenate(
        [
            sign * jnp.append(part.observed, 1)
            for sign, (part, _) in zip((1, -1), parts, strict=False)
        ]
    )
    eye, own = jnp.eye(len(apart)), parts[0][0].observed

    with_step = jnp.vstack([eye, apart])
    moved = jnp.pad(jnp.vstack([transition, apart @ (transition - eye)]), ((0, 0), (0, 1)))
    phase = jnp.pad(own, (0, len(moved) - len(own)))
    # The phase is counted from the first epoch, whatever the periodic terms hold there.
    from_zero = jnp.pad(eye.at[0].add(-phase[:-1]), ((0, 1), (0, 0)))
    start = jnp.zeros((len(moved), 2)).at[2, 0].set(or_zero(models[0].drift)).at[1, 1].set(1)
    asked = jnp.stack([phase, phase @ moved - phase])
    return _System(
        moved, with_step @ noise @ with_step.T, from_zero @ prior @ from_zero.T, start, asked
    )


class _Doubts(NamedTuple):
    """The readings in a row that jumped alike, the last jump, and the steps since one was used."""

    number: Float[Array, ""]
    jump: Float[Array, ""]
    span: Float[Array, ""]


def _screened(
    doubts: _Doubts, read: Array, innovations: Array, variance: Array, evidence: Array, limit: Any
) -> tuple[_Doubts, Array, Float[Array, "3 3"]]:
    """Whether to use the reading, and what a step of frequency adds to the covariance of phase,
    rate and step. It may have come at any time since the last reading that was used."""
    jump = innovations[0] - innovations[1] * divide(evidence[0], evidence[1])
    jump, variance = jax.lax.stop_gradient(
        (jump, variance + divide(innovations[1] ** 2, evidence[1]))
    )
    jumps = read & (evidence[1] > 0) & (jump**2 > limit * variance)
    alike = (jump - doubts.jump) ** 2 <= 2 * limit * variance
    number = jnp.where(jumps, alike * doubts.number + 1, doubts.number * ~read)
    stepped, span = number >= _A_STEP, doubts.span + 1
    used, since = read & (~jumps | stepped), (span + _A_STEP) / 2
    effect = jnp.array([since, 1, 1])
    added = 100 * jnp.outer(effect, effect) + jnp.diag(
        jnp.array([(span - _A_STEP) ** 2 / 12, 0, 0])
    )
    after = _Doubts(number * ~used, jnp.where(jumps, jump, doubts.jump), span * ~used)
    return after, used, stepped * jump**2 * added


def _smoothed(system: _System, updates: _Update) -> tuple[Array, Array]:
    """What the later readings add to the means, and take off the variance of the phase, by the
    adjoint filter of Bryson and Frazier."""
    f, last = system.transition, jnp.eye(len(system.transition))[-1]

    def back(adjoint: Any, update: _Update) -> Any:
        (score, information), covariance = adjoint, update.covariance
        found = covariance @ score, covariance[0] @ information @ covariance[0]
        kept = jnp.eye(len(f)) - jnp.outer(update.gain, last)
        score = kept.T @ score + jnp.outer(last, update.precision * update.innovations)
        information = kept.T @ information @ kept + update.precision * jnp.outer(last, last)
        return (f.T @ score, f.T @ information @ f), found

    return meshes.scan(back, (0 * system.start, 0 * f), updates, reverse=True)[1]
