"""A clock model from measurements."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.arrays import own_breaks
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    check_breaks,
    constant,
    floats,
    is_traced,
    no_infinity,
    positive,
    static_duration,
)
from tsjax._base.errors import InputError, warn
from tsjax._base.units import YEAR, format_duration
from tsjax._base.words import NOT_INDEPENDENT, matching, printable, recite
from tsjax.clocks import NOISE, Clocks
from tsjax.engine import Marks
from tsjax.fitting._ageing import Ageing
from tsjax.fitting._estimate import estimate, first_levels
from tsjax.fitting._independence import Dependence
from tsjax.fitting._likelihood import FEWEST_EPOCHS
from tsjax.fitting._segments import TOO_LITTLE
from tsjax.stability import Hat

_REFERENCE = "reference"
_MOST_OF_THE_WEIGHT = 2 / 3


class Fit(eqx.Module):
    """A fitted model, and how far to trust it.

    Attributes:
        clocks: the model. Rates are against the ensemble's steadiest mean.
        errors: the standard errors of its terms, by name.
        notes: what the record could not determine, and whether the clocks are not independent.
        measured: each clock's own Allan variance in the record, without its faults.
        misfit: for each clock, its measured deviation over the model's, where they differ most.
    """

    clocks: Clocks
    errors: dict[str, Float[np.ndarray, "clocks ..."]]
    notes: tuple[str, ...] = eqx.field(static=True)
    measured: Hat | None = None
    misfit: Float[np.ndarray, " clocks"] | None = None


class Service(NamedTuple):
    """What a scale knows of the readings that its clocks are fitted on."""

    # Its guard has judged these, and the fit takes them as they are.
    trusted: Bool[np.ndarray, "epochs clocks"]
    # In 1/s: the changes of drift at their onsets; and as `Ageing.believed`.
    drift_steps: Float[np.ndarray, "epochs clocks"]
    drifts: Float[np.ndarray, " clocks"] | None
    phase: Float[np.ndarray, " epochs"] | None


def fit_clocks(
    readings: Numbers,
    dt: Numbers,
    *,
    names: Sequence[str] | None = None,
    flicker: bool = True,
    period: Numbers | None = None,
    drift_free: Sequence[str] | None = None,
    breaks: Numbers | None = None,
) -> Clocks:
    """Each clock's noise, periodic terms, rate and drift: `fit`, with its notes as warnings.

    Returns:
        The model.

    Raises:
        InputError: as for `fit`.
    """
    result = fit(
        readings,
        dt,
        names=names,
        breaks=breaks,
        flicker=flicker,
        period=period,
        drift_free=drift_free,
    )
    for note in result.notes:
        warn(note)
    return result.clocks


def fit(
    readings: Numbers,
    dt: Numbers,
    *,
    names: Sequence[str] | None = None,
    flicker: bool = True,
    period: Numbers | None = None,
    drift_free: Sequence[str] | None = None,
    breaks: Numbers | None = None,
) -> Fit:
    """Fit a clock model to the differences between clocks.

    The guard takes out outliers and steps, and the noise levels maximise `log_likelihood`.
    Measurement noise, flicker and periodic terms are kept only where the record shows them, and
    every drift has its `drift_error`. White noise or random walk that the fit cannot tell from
    zero is set to the least that it could have seen.

    Args:
        readings: `(epochs, clocks)`, in seconds, with NaN for a missing reading.
        dt: the sampling interval, in seconds.
        names: of the clocks.
        flicker: look for a flicker floor.
        period: of periodic terms, in seconds, or several to choose from. `None` searches for
            them, and `False` fits none.
        drift_free: names or globs of the clocks that have no drift, or `"reference"` for the
            reference of the readings. By default the zero of drift is where most clocks agree.
        breaks: as in `Record.breaks`. No term spans one, but for a change of reference.

    Returns:
        The model, with its standard errors and notes.

    Raises:
        InputError: the record has too few epochs or clocks, or is traced.
    """
    return fit_in_service(
        readings, dt, names, None, breaks, flicker=flicker, period=period, drift_free=drift_free
    )


def fit_in_service(
    readings: Numbers,
    dt: Numbers,
    names: Sequence[str] | None,
    service: Service | None,
    breaks: Numbers | None,
    flicker: bool = True,
    period: Numbers | None = None,
    drift_free: Sequence[str] | None = None,
) -> Fit:
    """`fit`. With what their `service` has shown of the clocks, their drifts wander."""
    record, dt = _check(readings), static_duration("dt", dt)
    names = Clocks(np.ones(record.shape[1]), 0, names=names).names
    cuts, free = own_breaks(breaks, record), _drift_free(record, names, drift_free)
    if free is not None and len(free) > len(names):
        # The reference is one more clock. It reads zero, and breaks where it is changed.
        if (given := check_breaks(breaks, record.shape)) is not None:
            changed = given.all(axis=1) & np.isfinite(record).any(axis=1)
            cuts = np.c_[given & ~changed[:, None], given.all(axis=1)]
        record = np.c_[record, np.zeros(len(record))]
    periods = _periods(period, dt, len(record))
    start, copies = first_levels(record)
    fitted = np.isfinite(start[:, 0]) & ~copies
    if fitted.sum() < 2:
        raise InputError(TOO_LITTLE)
    unit = float(np.sqrt(start[fitted].sum(axis=1).min()))
    cuts, free = (None if mask is None else mask[..., fitted] for mask in (cuts, free))
    levels = start[fitted] / unit**2
    marks, ageing = Marks(cuts), None
    if service is not None:
        trusted, ageing = _in_steps(service, fitted, unit, dt)
        marks = Marks(cuts, trusted=trusted)
    found = estimate(record[:, fitted] / unit, marks, levels, flicker, periods, free, ageing)

    def for_all(values: np.ndarray, fill: Any) -> np.ndarray:
        whole = np.full((len(fitted), *values.shape[1:]), fill, values.dtype)
        whole[fitted] = values
        return whole[: len(names)]

    terms: dict[str, Any] = {}
    errors = {}
    for term, (value, error) in found.terms.items():
        factor = _in_seconds(term, unit, dt)
        # A clock that could not be fitted counts as the worst.
        worst = value.max() if term in ("wfm", "rwfm", "ffm", "rrfm", "period") else 0
        terms[term], errors[term] = factor * for_all(value, worst), factor * for_all(error, np.inf)
    # A drift that could not be fitted may be as large as any.
    seen = np.isfinite(errors["drift"])
    widest = np.hypot(terms["drift"], errors["drift"])[seen].max()
    terms["drift_error"] = np.where(seen, errors["drift"], widest)

    white, walk = (np.isfinite(errors[t]) & (errors[t] > terms[t] / 2) for t in ("wfm", "rwfm"))
    # Random walk matters where it would give one clock most of the weight in the long term.
    long_term = 1 / (terms["rwfm"] * len(record) * dt / 3 + terms["ffm"])
    walk &= long_term > _MOST_OF_THE_WEIGHT * long_term.sum()
    paired, unsettled = fitted & (fitted.sum() == 2), for_all(found.unsettled, False)
    cases = {
        "{} repeat another clock, and are modelled as the worst.": copies,
        "{} have too few readings to fit, and are modelled as the worst.": ~fitted & ~copies,
        "Two clocks show only the sum of their noise, so {} get half each.": paired,
        "The record cannot determine the white noise (wfm) of {} to within half.": white,
        "The long term rests on the random walk (rwfm) of {}, which the record hides.": walk,
        "The fit did not converge for {}, which do not follow the model well.": unsettled,
    }
    named = {note: list(compress([*names, _REFERENCE], which)) for note, which in cases.items()}
    notes = [note.format(recite(clocks)) for note, clocks in named.items() if clocks]
    if found.dependence is not None:
        tested = list(compress([*names, _REFERENCE], fitted))
        notes.insert(0, _not_independent(found.dependence, tested, dt))
    if periods and "period" not in terms:
        notes.append("No clock shows a periodic term of the given period.")
    kept = {term: v for term, v in terms.items() if term not in ("wpm", "ffm") or v.any()}
    variance = for_all(found.measured.T, np.nan).T * (unit / dt) ** 2
    hat, misfit = Hat(constant(found.m * dt), constant(variance)), for_all(found.misfit, np.nan)
    return Fit(Clocks(**kept, names=names), errors, tuple(notes), hat, misfit)


def _not_independent(found: Dependence, names: list[str], dt: float) -> str:
    two, others = (" and ".join(printable(names[i]) for i in some) for some in found[:2])
    return (
        f"{NOT_INDEPENDENT}: {two} move together against {others}, near "
        f"τ = {format_duration(dt * round(found.tau))}. "
        "Some clocks share a room or a link, and the readings cannot say which. The model, the "
        "weights and the scale's own stability all take them as independent, so the scale may be "
        "much worse than it seems. If you know which, say so in the model: with `shared` and "
        "`coupling` of Clocks, or a [[source]] in clocks.toml."
    )


def _in_steps(
    service: Service, fitted: np.ndarray, unit: float, dt: float
) -> tuple[np.ndarray, Ageing]:
    """Of the `fitted` clocks, of which the last may be the reference."""

    def part(values: np.ndarray, fill: Any) -> np.ndarray:
        missing = np.full((*values.shape[:-1], len(fitted) - values.shape[-1]), fill, values.dtype)
        return np.append(values, missing, axis=-1)[..., fitted]

    factor = _in_seconds("drift", unit, dt)
    believed = None if service.drifts is None else part(service.drifts, np.nan) / factor
    steps = part(service.drift_steps, 0) / factor
    scale = None if service.phase is None else service.phase / unit
    return part(service.trusted, False), Ageing(YEAR / dt, steps, believed, scale)


def _drift_free(
    record: np.ndarray, names: Sequence[str], patterns: Sequence[str] | None
) -> np.ndarray | None:
    """Which clocks the `patterns` name; and then the reference, if it is named and none of them."""
    if patterns is None:
        return None
    patterns = [patterns] if isinstance(patterns, str) else patterns
    own = [name for name in patterns if name != _REFERENCE or name in names]
    free = np.isin(names, matching(names, own))
    if len(own) == len(patterns):
        return free
    zeros = np.isfinite(record).any(axis=0) & ~np.nan_to_num(record).any(axis=0)
    return free | zeros if zeros.any() else np.r_[free, True]


def _in_seconds(term: str, unit: float, dt: float) -> float:
    if term in NOISE:
        return unit**2 / dt ** NOISE[term].power
    return {"frequency": unit / dt, "drift": unit / dt**2, "period": dt, "amplitudes": unit}[term]


def _periods(period: Numbers | None, dt: float, epochs: int) -> list[float] | None:
    """In steps."""
    if period is None or isinstance(period, bool):
        return [] if period is False else None
    steps = np.ravel(positive("period", period)) / dt
    if steps.min() <= 2 or 1.5 * steps.max() > epochs - 1:
        raise InputError(
            f"`period` must lie between two steps, {format_duration(2 * dt)}, and two thirds of "
            f"the record, {format_duration((epochs - 1) * dt / 1.5)}, but is {period} s."
        )
    return steps.tolist()


def _check(readings: Numbers) -> Float[np.ndarray, "epochs clocks"]:
    if is_traced(readings):
        raise InputError(
            "A fit decides on the host what to keep, so it cannot run under jit or vmap."
        )
    record = floats("readings", readings)
    if record.dtype != np.float64:
        raise InputError(f"A fit needs float64 readings, after {FLOAT64}.")
    if record.ndim != 2 or record.shape[1] < 2 or len(record) < FEWEST_EPOCHS:
        raise InputError(
            f"A fit needs readings of shape (epochs, clocks), with at least {FEWEST_EPOCHS} "
            f"epochs and two clocks, not {record.shape}."
        )
    no_infinity("readings", record)
    return np.asarray(record)
