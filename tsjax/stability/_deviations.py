"""The deviations and time interval errors, with one signature."""

from typing import Any, Literal, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import has_gaps
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    check_breaks,
    check_digits,
    constant,
    duration,
    floats,
    is_traced,
    no_infinity,
    positive,
    static_duration,
)
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import promoting
from tsjax._base.units import format_duration
from tsjax.stability._kinds import ESTIMATORS, Estimator
from tsjax.stability._measure import Task, measure
from tsjax.stability._taus import calibration_steps, factors, octaves

_FEW_TERMS = 5
# A run of this many seconds gets a warning first.
_LONG = 30.0


class Deviation(eqx.Module):
    """A deviation at several averaging times.

    Attributes:
        tau: the averaging times that were used, in seconds.
        value: the deviation: in seconds for `tdev`, `mtie`, `tierms` and `holdover`, else
            without unit.
        terms: how many terms each value averages.
        kind: the name of the estimator, such as `"oadev"`.
        calibration: of `holdover`, in seconds.
    """

    tau: Float[Array, " taus"]
    value: Float[Array, "taus *series"]
    terms: Int[Array, "taus *series"]
    kind: str = eqx.field(static=True, default="oadev")
    calibration: float | None = eqx.field(static=True, default=None)


class _Function(Protocol):
    def __call__(
        self,
        phase: Numbers,
        dt: Numbers,
        taus: Numbers | None = None,
        *,
        data: Literal["phase", "frequency"] = "phase",
        nominal: float | None = None,
        breaks: Numbers | None = None,
    ) -> Deviation: ...


def _define(kind: str, note: str = "") -> Any:
    def function(
        phase: Numbers,
        dt: Numbers,
        taus: Numbers | None = None,
        *,
        data: str = "phase",
        nominal: float | None = None,
        breaks: Numbers | None = None,
    ) -> Deviation:
        """{title}.{note}

        Args:
            phase: in seconds. Time is axis 0, and further axes are separate series. A term that
                touches NaN is skipped; `totdev` refuses gaps.
            dt: the sampling interval, in seconds.
            taus: averaging times in seconds, or `None` for the octaves that the record allows.
            data: `"frequency"` if the first argument is fractional frequency, or hertz.
            nominal: the nominal frequency, for data in hertz.
            breaks: true where the phase does not continue from the epoch before, as in
                `Record.breaks`. No term spans one.

        Returns:
            The value at each τ, and the number of terms that it rests on.

        Raises:
            InputError: a τ is too long for the record, or the gaps leave it no term.
        """
        return deviation(kind, phase, dt, taus, data=data, nominal=nominal, breaks=breaks)

    function.__name__ = function.__qualname__ = kind
    function.__doc__ = (function.__doc__ or "").format(title=ESTIMATORS[kind].title, note=note)
    return function


adev: _Function = _define("adev")
oadev: _Function = _define("oadev")
mdev: _Function = _define("mdev")
tdev: _Function = _define("tdev")
hdev: _Function = _define("hdev")
ohdev: _Function = _define("ohdev")
totdev: _Function = _define("totdev")
mtie: _Function = _define("mtie", " The widest range of the phase within τ, in seconds.")
tierms: _Function = _define("tierms", " That of the phase's change over τ, in seconds.")
theo1: _Function = _define("theo1", " τ is 0.75 of an even number of steps. The value is raw.")
pdev: _Function = _define("pdev", " That of least-squares frequencies, as an Ω counter gives.")
mtotdev: _Function = _define("mtotdev", " The value is raw: see `correct_bias`.")
htotdev: _Function = _define("htotdev", " The value is raw: see `correct_bias`.")


def holdover(
    phase: Numbers,
    dt: Numbers,
    taus: Numbers | None = None,
    *,
    calibration: Numbers,
    data: Literal["phase", "frequency"] = "phase",
    nominal: float | None = None,
    breaks: Numbers | None = None,
) -> Deviation:
    """The r.m.s. error of time, τ after the phase was set and the mean rate was taken out.

    Args:
        phase, dt, taus, data, nominal, breaks: as in `oadev`. Each τ is a horizon.
        calibration: the time before, over which that rate is measured, in seconds.

    Returns:
        The error at each τ, in seconds, and the number of terms that it rests on.

    Raises:
        InputError: the record is shorter than `calibration` and τ together.

    Examples:
        >>> holdover([0.0, 1.0, 2.0, 3.0, 4.5, 6.0, 7.5, 9.0], 1, [1], calibration=2).value
        Array([0.25], dtype=float64)
    """
    return deviation(
        "holdover",
        phase,
        dt,
        taus,
        data=data,
        nominal=nominal,
        breaks=breaks,
        calibration=calibration,
    )


@promoting
def deviation(
    kind: str,
    series: Numbers,
    dt: Numbers,
    taus: Numbers | None = None,
    *,
    data: str = "phase",
    nominal: float | None = None,
    breaks: Numbers | None = None,
    calibration: Numbers | None = None,
) -> Deviation:
    estimator = get_estimator(kind)
    if is_traced(dt) and taus is None and calibration is None:
        # Octaves need no value of dt to be chosen, and it only scales the result.
        unit = deviation(kind, series, 1.0, data=data, nominal=nominal, breaks=breaks)
        dt, power = duration("dt", dt), estimator.in_seconds - (data == "phase")
        value = jnp.where(jnp.isnan(dt), dt, unit.value * dt**power)
        return Deviation(unit.tau * dt, value, unit.terms, kind)
    dt, values = static_duration("dt", dt), check_series(series, data, nominal)
    cuts, gaps = check_breaks(breaks, values.shape), has_gaps(values)
    epochs = len(values) + (data == "frequency")
    pace = _pace(values) if gaps else 1
    before = calibration_steps(kind, calibration, dt)
    steps = choose_factors(kind, epochs, dt, taus, pace, before)
    if kind == "totdev" and (gaps or (cuts is not None and not is_traced(cuts))):
        raise InputError("totdev reflects the whole record, and cannot take gaps. Use oadev.")
    _warn_if_long(kind, epochs, steps, values.size // len(values))
    task = Task(kind, steps, dt, data == "frequency", before)
    value, terms, enough = measure(task, values, cuts, gaps)
    tau = constant(np.array(steps) * dt * estimator.stretch)
    result = Deviation(
        tau, check_digits(f"the {data}", value, enough), terms, kind, before * dt or None
    )
    return result if is_traced(terms) else _review(result, taus is not None, pace, dt)


def get_estimator(kind: str) -> Estimator:
    if kind not in ESTIMATORS:
        raise InputError(f"There is no deviation {kind!r}. Choose from {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[kind]


def choose_factors(
    kind: str, epochs: int, dt: float, taus: Numbers | None, pace: int = 1, calibration: int = 0
) -> tuple[int, ...]:
    """By default the octaves of `pace`, the steps between readings. `calibration` is in steps."""
    estimator = get_estimator(kind)._replace(calibration=calibration)
    # Theo1 takes even factors, and is meant for ten or more.
    grain, first = (2, 10) if kind == "theo1" else (1, pace)
    if (longest := estimator.longest(epochs)) < grain:
        raise InputError(f"{kind} needs {estimator.span(grain) + 1} epochs or more, not {epochs}.")
    if taus is None:
        first = first if first <= longest else grain
        return tuple(first * m for m in octaves(estimator.longest(epochs, _FEW_TERMS) // first))
    step = grain * estimator.stretch * dt
    return tuple(grain * m for m in factors(taus, step, longest // grain))


def _pace(values: Array) -> int:
    """The usual number of steps between the readings of the series that is read most often."""
    read = np.isfinite(np.asarray(values)).reshape(len(values), -1)
    steps = np.diff(np.flatnonzero(read[:, read.sum(axis=0).argmax()]))
    return int(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1


def _warn_if_long(kind: str, epochs: int, steps: tuple[int, ...], series: int) -> None:
    spans = map(ESTIMATORS[kind].span, steps)
    seconds = ESTIMATORS[kind].cost * series * sum(span * (epochs - span) for span in spans)
    if seconds > _LONG:
        warn(
            f"The cost of {kind} grows as the record times τ, and this may take about "
            f"{format_duration(float(f'{seconds:.1g}'))}. Choose fewer or shorter τ, or "
            "a coarser record (`dt`)."
        )


def check_series(series: Any, data: str, nominal: float | None) -> Float[Array, "epochs ..."]:
    if data not in ("phase", "frequency"):
        raise InputError(f'`data` must be "phase" or "frequency", not {data!r}.')
    if nominal is not None:
        if data == "phase":
            raise InputError('`nominal` belongs to data in hertz. Add data="frequency".')
        positive("nominal", nominal)
        # Subtract first, and on the host: float32 has no digits to spare at 10 MHz.
        hertz = series if is_traced(series) else np.asanyarray(series)
        if hertz.dtype == np.float32:
            raise InputError(f"Hertz need float64. Use a NumPy array, or turn on {FLOAT64}.")
        series = (hertz - nominal) / nominal
    values = floats(data, series)
    if values.ndim == 0:
        raise InputError(f"The {data} must be a series, with time along axis 0.")
    no_infinity(data, values)
    return values


def _review(result: Deviation, asked: bool, pace: int, dt: float) -> Deviation:
    """Speak up about values that rest on few terms, or none."""
    terms = np.asarray(result.terms).reshape(len(result.tau), -1)
    tau, empty = np.asarray(result.tau), (terms == 0).all(axis=1)
    if empty.all() or (asked and empty.any()):
        advice = "Try another τ; of all the deviations, oadev needs the fewest readings."
        if pace > 1:
            spacing = format_duration(pace * dt).replace(" ", "")
            advice += f" Most readings are {spacing} apart, so try reading with `dt={pace * dt:g}`."
        raise InputError(
            f"The gaps leave {result.kind} no term at τ = {format_duration(tau[empty][0])}. "
            + advice
        )
    if (few := (terms < _FEW_TERMS).any(axis=1) & ~empty).any():
        warn(
            f"{result.kind} has fewer than {_FEW_TERMS} terms at τ = "
            f"{', '.join(map(format_duration, tau[few]))}. With none, there is no value."
        )
    if not empty.any():
        return result
    return jax.tree.map(lambda x: constant(np.asarray(x)[~empty]), result)
