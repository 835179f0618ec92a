"""The noise of a series as it stands, with its reference's in it."""

from collections.abc import Sequence

import numpy as np

from tsjax._base.checks import Numbers, check_breaks, floats, is_traced
from tsjax._base.errors import InputError
from tsjax._base.progress import report
from tsjax.clocks import Clocks, present_terms
from tsjax.fitting._fit import fit
from tsjax.stability import bridge


def fit_series(
    phase: Numbers,
    dt: Numbers,
    *,
    names: Sequence[str] | None = None,
    breaks: Numbers | None = None,
) -> Clocks:
    """A model of each series on its own, for `predict` and `steer`.

    `fit` separates the clocks of an ensemble. This leaves each with the noise and the drift of
    whatever it is measured against, and takes a single series too.

    Args:
        phase: `(epochs,)` or `(epochs, series)`, in seconds.
        dt: the sampling interval, in seconds.
        names: of the series.
        breaks: true where the phase does not continue from the epoch before.

    Returns:
        A model with one clock for each series.

    Raises:
        InputError: a series has too few readings, or no noise.
    """
    if is_traced(phase):
        raise InputError("A fit cannot run under jit or vmap. Give the `clocks`.")
    series = np.asarray(floats("phase", phase))
    if series.ndim not in (1, 2):
        raise InputError(f"`phase` must be (epochs,) or (epochs, series), not {series.shape}.")
    columns = bridge(series, check_breaks(breaks, series.shape)).reshape(len(series), -1).T
    labels, models = Clocks(np.ones(len(columns)), 0, names=names).names, []
    for name, column in zip(labels, columns, strict=True):
        models.append(_one(column, dt, name))
        report("Fitting", len(models) / len(columns))
    return Clocks.concatenate(*models)


def _one(phase: np.ndarray, dt: Numbers, name: str) -> Clocks:
    """The series is one of a pair, whose other half is perfect and takes half the blame."""
    pair = np.column_stack([phase, 0 * phase])
    try:
        halves = fit(pair, dt, names=["series", "zero"], drift_free=["zero"]).clocks
    except InputError as error:
        if pair.dtype != np.float64:
            raise
        raise InputError(
            f"{name} has too few readings to fit, or no noise. Give its clock model."
        ) from error
    terms = present_terms(halves.replace(frequency=None)).items()
    whole = {term: np.asarray(value).sum(axis=0)[None] for term, value in terms}
    if "period" in whole:
        whole["period"] = np.asarray(halves.period)[:1]
    return Clocks(whole.pop("wfm"), whole.pop("rwfm"), names=[name]).replace(**whole)
