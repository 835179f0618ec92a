"""A model that is made of parts: clocks that were given, that were fitted, and that are new."""

from collections.abc import Sequence

import numpy as np

import tsjax.fitting
from tsjax._base.checks import Numbers
from tsjax._base.errors import InputError, warn
from tsjax.clocks import Clocks, or_zero


def with_newcomers(known: Clocks, new: Clocks, dt: float) -> Clocks:
    """`known` and then `new`, in a model that a running filter can go on with."""
    if known.wpm is None and new.wpm is not None:
        # The filter has no state for measurement noise, so it counts as white noise.
        new = new.replace(wfm=new.wfm + 3 * new.wpm / dt, wpm=None)
    # A clock that joins has its rate learnt, whatever its model says.
    return Clocks.concatenate(known, new.replace(frequency=0.0))


def unknown_clocks(known: Clocks, names: Sequence[str]) -> Clocks:
    """Clocks that are not yet fitted count as the worst."""
    wfm, rwfm = (np.max(np.asarray(level)) for level in (known.wfm, known.rwfm))
    ffm = None if known.ffm is None else np.max(np.asarray(known.ffm))
    drifts = np.hypot(or_zero(known.drift), or_zero(known.drift_error))
    return Clocks(wfm, rwfm, ffm=ffm, drift_error=np.max(drifts) or None, names=names)


def fit_newcomers(known: Clocks, readings: Numbers, dt: float, names: Sequence[str]) -> Clocks:
    """The clocks of `names` that follow the `known` ones, from `readings` of them all."""
    try:
        fitted = tsjax.fitting.fit(readings, dt, names=names).clocks
    except InputError:
        warn(f"{', '.join(names[len(known) :])} cannot be fitted yet, and count as the worst.")
        return unknown_clocks(known, names[len(known) :])
    return on_zero_of(known, fitted).select(*names[len(known) :])


def on_zero_of(known: Clocks, fitted: Clocks) -> Clocks:
    """`fitted`, which holds the `known` clocks too, with its drifts against the same zero."""
    again = fitted.select(*known.names)
    variance = np.asarray(again.drift_error) ** 2 + np.asarray(or_zero(known.drift_error)) ** 2
    weights = 1 / variance if variance.all() else 1.0 * (variance == 0)
    zero = np.average(np.asarray(again.drift) - np.asarray(or_zero(known.drift)), weights=weights)
    return fitted.replace(drift=np.asarray(fitted.drift) - zero)
