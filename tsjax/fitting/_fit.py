"""A clock model from measurements."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tsjax._checks import FLOAT64, Numbers, floats, is_traced, no_infinity, static_duration
from tsjax._words import listed
from tsjax.clocks import Clocks
from tsjax.engine import Guard, Guarded, guarded_increments
from tsjax.fitting._likelihood import joint_scores, separate_scores
from tsjax.fitting._scoring import Maximum, maximise
from tsjax.fitting._start import first_levels

# The joint likelihood costs O(N⁴), so it takes only this many clocks: those of most weight.
_JOINT = 6
_DOMINANT = 0.25
_FEWEST_EPOCHS = 10


class Fit(eqx.Module):
    """A fitted model, and how far to trust it.

    Attributes:
        clocks: the model. Rates and drifts are against the ensemble's steadiest mean.
        errors: the standard errors of `wfm`, `rwfm`, `wpm`, `frequency` and `drift`, by name.
        notes: what the record could not determine.
    """

    clocks: Clocks
    errors: dict[str, Float[np.ndarray, " clocks"]]
    notes: tuple[str, ...] = eqx.field(static=True)


def fit_clocks(readings: Numbers, dt: Numbers, *, names: Sequence[str] | None = None) -> Clocks:
    """Each clock's noise, rate and drift. This is `fit`, with its notes as warnings."""
    result = fit(readings, dt, names=names)
    for note in result.notes:
        warnings.warn(note, stacklevel=2)
    return result.clocks


def fit(readings: Numbers, dt: Numbers, *, names: Sequence[str] | None = None) -> Fit:
    """Fit a clock model by maximum likelihood, from the differences between clocks alone.

    A robust cornered hat gives the start, and the guard takes out outliers and steps. A level
    that the record cannot tell from zero is set to the least that it could have seen.

    Args:
        readings: `(epochs, clocks)`, in seconds, with NaN for a missing reading.
        dt: the sampling interval, in seconds.
        names: of the clocks.
    """
    record, dt = _checked(readings), static_duration("dt", dt)
    labels = np.array(Clocks(np.ones(record.shape[1]), 0, names=names).names, dtype=object)
    levels, copies = first_levels(record)
    fitted = np.isfinite(levels[0]) & ~copies
    if fitted.sum() < 2:
        raise ValueError(
            "A fit needs two clocks that differ by more than rounding, and share some ten "
            "evenly spaced readings. Give the clock model instead."
        )
    unit = float(np.sqrt(levels[:, fitted].sum(axis=0).min()))
    start = np.vstack([levels[:, fitted] / unit**2, np.zeros(fitted.sum())])
    first = Clocks(start[0], start[1], wpm=start[2])
    cleaned = guarded_increments(first, Guard(), jnp.asarray(record[:, fitted]), jnp.asarray(unit))
    params, errors, resolution, converged = _estimate(start, cleaned)
    params = params.copy()
    params[:2] = np.maximum(params[:2], np.nan_to_num(resolution[:2], posinf=0))
    rate, rate_error = _first_rates(params, cleaned)

    to_si = {"wfm": unit**2 / dt, "rwfm": unit**2 / dt**3, "wpm": unit**2, "drift": unit / dt**2}
    to_si["frequency"] = unit / dt
    terms, spreads = {}, {}
    for (term, factor), value, error in zip(
        to_si.items(), [*params, rate], [*errors, rate_error], strict=True
    ):
        # A clock that could not be fitted counts as the worst.
        terms[term] = np.full(len(labels), value.max() * factor if term.endswith("wfm") else 0.0)
        spreads[term] = np.full(len(labels), np.inf)
        terms[term][fitted], spreads[term][fitted] = value * factor, error * factor

    vague = {term: fitted & (spreads[term] > terms[term] / 2) for term in ("wfm", "rwfm")}
    notes = {
        "{} repeat another clock, and are modelled as the worst.": copies,
        "{} have too few readings to fit, and are modelled as the worst.": ~fitted & ~copies,
        "Two clocks show only the sum of their noise, so {} get half each.": fitted
        & (fitted.sum() == 2),
        "The record cannot determine the white noise (wfm) of {} to within half.": vague["wfm"],
        "The record cannot determine the random walk (rwfm) of {} to within half.": vague["rwfm"],
    }
    said = [note.format(listed(labels[which])) for note, which in notes.items() if which.any()]
    said += (
        [] if converged else ["The fit did not converge: the clocks do not follow the model well."]
    )
    wpm = terms.pop("wpm")
    return Fit(
        Clocks(**terms, wpm=wpm if wpm.any() else None, names=list(labels)), spreads, tuple(said)
    )


def with_newcomers(
    known: Clocks, readings: Numbers, dt: float, names: Sequence[str], given: Clocks | None
) -> Clocks:
    """`known`, and after it the further clocks of `names`: as `given`, or fitted to `readings`."""
    new = names[len(known) :]
    if given is None:
        try:
            given = fit(readings, dt, names=names).clocks.select(*new)
        except ValueError:
            warnings.warn(
                f"{', '.join(new)} cannot be fitted yet, and count as the worst.", stacklevel=2
            )
            given = Clocks(known.wfm.max(), known.rwfm.max(), names=new)
    if known.wpm is None and given.wpm is not None:
        # The running filter has no state for measurement noise, so it counts as white noise.
        given = given.replace(wfm=given.wfm + 3 * given.wpm / dt, wpm=None)
    # A clock that joins has its rate learnt, whatever its model says.
    return Clocks.concatenate(known, given.replace(frequency=0.0, drift=None))


def _checked(readings: Numbers) -> Float[np.ndarray, "epochs clocks"]:
    if is_traced(readings):
        raise ValueError(
            "A fit decides on the host what to keep, so it cannot run under jit or vmap."
        )
    record = floats("readings", readings)
    if record.dtype != jnp.float64:
        raise ValueError(f"A fit needs float64 readings, after {FLOAT64}.")
    if record.ndim != 2 or record.shape[1] < 2 or len(record) < _FEWEST_EPOCHS:
        raise ValueError(
            f"A fit needs readings of shape (epochs, clocks), with at least {_FEWEST_EPOCHS} "
            f"epochs and two clocks, not {record.shape}."
        )
    no_infinity("readings", record)
    return np.asarray(record)


def _estimate(start: Float[np.ndarray, "4 clocks"], record: Guarded) -> Maximum:
    weights = np.asarray(record.weights).sum(axis=0) / np.asarray(record.weights).sum()
    core = np.sort(np.argsort(-weights)[:_JOINT])
    joint = None
    if len(core) == len(weights) or weights.max() > _DOMINANT:
        few = jax.tree.map(lambda x: x[:, core], record)
        joint = maximise(
            lambda params: joint_scores(jnp.asarray(params), few), start[:, core], True
        )
        if len(core) == len(weights):
            return joint

    def with_core(rest: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """The noise of the core is known. Its drift, against this scale, is not."""
        merged = rest.copy()
        if known is not None:
            merged[:3, core] = known[:3]
        return merged

    free = np.ones(start.shape, bool)
    free[:3, core] = joint is None
    start = with_core(start, joint and joint.params)
    rest = maximise(lambda params: separate_scores(jnp.asarray(params), record), start, False, free)
    if joint is None:
        return rest
    params, errors, resolution = map(with_core, rest[:3], joint[:3])
    return Maximum(params, errors, resolution, rest.converged and joint.converged)


def _first_rates(
    params: Float[np.ndarray, "4 clocks"], record: Guarded
) -> tuple[np.ndarray, np.ndarray]:
    """Each rate at the first epoch, and its error: the first increments, weighted as a Kalman
    filter running backward would weigh them."""
    wfm, rwfm, wpm, drift = params
    increments, span, age, linked = map(
        np.asarray, (record.increments, record.span, record.age, record.linked)
    )
    # The first stretch that the guard has confirmed, up to the next frequency step.
    stretch = np.cumsum(linked & (age == 0), axis=0)
    confirmed = np.where(linked & (age > 1), stretch, stretch[-1]).min(axis=0)
    used = linked & (stretch == confirmed)
    memory = np.sqrt((wfm + 2 * wpm) / rwfm + 1 / 3)
    weights = used * np.exp(-(np.cumsum(used * span, axis=0) - used * span) / memory)
    time = np.arange(len(span))[:, None] - span / 2
    total = np.maximum(np.sum(weights * span, axis=0), 1)
    rate = np.sum(weights * (increments - drift * span * time), axis=0) / total
    return rate, np.sqrt(np.sum(weights**2 * span, axis=0) * wfm / total**2 + rwfm * total / 2)
