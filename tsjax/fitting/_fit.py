"""A clock model from measurements."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tsjax._base.arrays import own_breaks
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    checked_breaks,
    constant,
    floats,
    is_traced,
    no_infinity,
    positive,
    static_duration,
)
from tsjax._base.errors import InputError, warn
from tsjax._base.units import format_duration
from tsjax._base.words import listed, matching
from tsjax.clocks import NOISE, Clocks
from tsjax.fitting._estimate import TOO_LITTLE, estimate
from tsjax.fitting._likelihood import FEWEST_EPOCHS
from tsjax.fitting._start import first_levels
from tsjax.stability import Hat

_REFERENCE = "reference"
_MOST_OF_THE_WEIGHT = 2 / 3


class Fit(eqx.Module):
    """A fitted model, and how far to trust it.

    Attributes:
        clocks: the model. Rates are against the ensemble's steadiest mean.
        errors: the standard errors of its terms, by name.
        notes: what the record could not determine.
        measured: each clock's own Allan variance in the record, without its faults.
        misfit: for each clock, its measured deviation over the model's, where they differ most.
    """

    clocks: Clocks
    errors: dict[str, Float[np.ndarray, "clocks ..."]]
    notes: tuple[str, ...] = eqx.field(static=True)
    measured: Hat | None = None
    misfit: Float[np.ndarray, " clocks"] | None = None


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
        flicker=flicker,
        period=period,
        drift_free=drift_free,
        breaks=breaks,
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
    record, dt = _checked(readings), static_duration("dt", dt)
    labels = np.array(Clocks(np.ones(record.shape[1]), 0, names=names).names, dtype=object)
    patterns = [drift_free] if isinstance(drift_free, str) else drift_free or ()
    if _REFERENCE in patterns and _REFERENCE not in labels:
        options = {"flicker": flicker, "period": period}
        return _with_reference(record, dt, labels.tolist(), patterns, breaks, options)
    periods = _periods(period, dt, len(record))
    start, copies = first_levels(record)
    fitted = np.isfinite(start[0]) & ~copies
    if fitted.sum() < 2:
        raise InputError(TOO_LITTLE)
    zero = (
        None
        if drift_free is None
        else np.isin(labels, matching(labels.tolist(), drift_free))[fitted]
    )
    unit = float(np.sqrt(start[:, fitted].sum(axis=0).min()))
    cuts = own_breaks(breaks, record)
    cuts = None if cuts is None else cuts[:, fitted]
    levels = np.pad(start[:, fitted].T / unit**2, ((0, 0), (0, 1)))
    found = estimate(record[:, fitted] / unit, cuts, levels, flicker, periods, zero)

    def for_all(values: np.ndarray, fill: Any) -> np.ndarray:
        whole = np.full((len(labels), *values.shape[1:]), fill, values.dtype)
        whole[fitted] = values
        return whole

    terms, errors = {}, {}
    for term, (value, error) in found.terms.items():
        factor = _in_seconds(term, unit, dt)
        # A clock that could not be fitted counts as the worst.
        worst = value.max() if term in ("wfm", "rwfm", "ffm", "period") else 0
        terms[term], errors[term] = factor * for_all(value, worst), factor * for_all(error, np.inf)
    vague = {term: fitted & (errors[term] > terms[term] / 2) for term in ("wfm", "rwfm")}
    # Random walk matters where it would give one clock most of the weight in the long term.
    long_term = 1 / (terms["rwfm"] * len(record) * dt / 3 + terms["ffm"])
    vague["rwfm"] &= long_term > _MOST_OF_THE_WEIGHT * long_term.sum()
    notes = {
        "{} repeat another clock, and are modelled as the worst.": copies,
        "{} have too few readings to fit, and are modelled as the worst.": ~fitted & ~copies,
        "Two clocks show only the sum of their noise, so {} get half each.": fitted
        & (fitted.sum() == 2),
        "The record cannot determine the white noise (wfm) of {} to within half.": vague["wfm"],
        "The long term rests on the random walk (rwfm) of {}, which the record hides.": vague[
            "rwfm"
        ],
        "The fit did not converge for {}, which do not follow the model well.": for_all(
            found.unsettled, False
        ),
    }
    said = [note.format(listed(labels[which])) for note, which in notes.items() if which.any()]
    if periods and "period" not in terms:
        said.append("No clock shows a periodic term of the given period.")
    # A drift that could not be fitted may be as large as any.
    seen = np.isfinite(errors["drift"])
    widest = np.hypot(terms["drift"], errors["drift"])[seen].max()
    terms["drift_error"] = np.where(seen, errors["drift"], widest)
    kept: dict[str, Any] = {
        term: v for term, v in terms.items() if term not in ("wpm", "ffm") or v.any()
    }
    variance = for_all(found.measured.T, np.nan).T * (unit / dt) ** 2
    hat = Hat(constant(found.m * dt), constant(variance))
    return Fit(
        Clocks(**kept, names=list(labels)), errors, tuple(said), hat, for_all(found.misfit, np.nan)
    )


def _with_reference(
    record: np.ndarray,
    dt: float,
    names: list[str],
    drift_free: Sequence[str],
    breaks: Any,
    options: Any,
) -> Fit:
    """The reference is one more clock, which reads zero; unless one of the clocks already does."""
    others = [pattern for pattern in drift_free if pattern != _REFERENCE]
    is_reference = np.isfinite(record).any(axis=0) & ~np.nan_to_num(record).any(axis=0)
    if is_reference.any():
        free = [names[is_reference.argmax()], *others]
        return fit(record, dt, names=names, drift_free=free, breaks=breaks, **options)
    cuts = checked_breaks(breaks, record.shape)
    # A change of reference breaks every clock.
    cuts = None if cuts is None else np.column_stack([cuts, cuts.all(axis=1)])
    wider = np.column_stack([record, np.zeros(len(record))])
    whole: Any = fit(
        wider, dt, names=[*names, _REFERENCE], drift_free=drift_free, breaks=cuts, **options
    )
    hat = Hat(whole.measured.tau, constant(np.asarray(whole.measured.variance)[:, :-1]))
    errors = {term: error[:-1] for term, error in whole.errors.items()}
    return Fit(whole.clocks.select(*names), errors, whole.notes, hat, whole.misfit[:-1])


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


def _checked(readings: Numbers) -> Float[np.ndarray, "epochs clocks"]:
    if is_traced(readings):
        raise InputError(
            "A fit decides on the host what to keep, so it cannot run under jit or vmap."
        )
    record = floats("readings", readings)
    if record.dtype != jnp.float64:
        raise InputError(f"A fit needs float64 readings, after {FLOAT64}.")
    if record.ndim != 2 or record.shape[1] < 2 or len(record) < FEWEST_EPOCHS:
        raise InputError(
            f"A fit needs readings of shape (epochs, clocks), with at least {FEWEST_EPOCHS} "
            f"epochs and two clocks, not {record.shape}."
        )
    no_infinity("readings", record)
    return np.asarray(record)
