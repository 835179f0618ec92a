"""The seven deviations, with one signature."""

import warnings
from typing import Any, Literal, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._arrays import by_gaps, each, has_gaps, integrate, power_of_two, resolves, rms, root
from tsjax._checks import (
    FLOAT64,
    Numbers,
    constant,
    duration,
    floats,
    is_traced,
    no_infinity,
    positive,
    resolved,
    static_duration,
)
from tsjax._compiling import compiled, promoting
from tsjax._units import format_duration
from tsjax.stability._estimators import ESTIMATORS, complete_variances, variances
from tsjax.stability._taus import factors, octaves

_FEW_TERMS = 5
# The fast route compiles a kernel for each τ, which pays only for few τ on much data.
_FAST_TAUS, _FAST_VALUES = 32, 1_000_000


class Deviation(eqx.Module):
    """A deviation at several averaging times.

    Attributes:
        tau: the averaging times that were used, in seconds.
        value: the deviation: in seconds for `tdev`, else a fractional frequency.
        terms: how many terms each value averages.
        kind: the name of the estimator, such as `"oadev"`.
    """

    tau: Float[Array, " taus"]
    value: Float[Array, "taus *series"]
    terms: Int[Array, "taus *series"]
    kind: str = eqx.field(static=True, default="oadev")


class _Function(Protocol):
    def __call__(
        self,
        phase: Numbers,
        dt: Numbers,
        taus: Numbers | None = None,
        *,
        data: Literal["phase", "frequency"] = "phase",
        nominal: float | None = None,
    ) -> Deviation: ...


def _define(kind: str) -> Any:
    def function(
        phase: Numbers,
        dt: Numbers,
        taus: Numbers | None = None,
        *,
        data: str = "phase",
        nominal: float | None = None,
    ) -> Deviation:
        """{title}, as NIST SP 1065 defines it.

        Args:
            phase: in seconds. Time is axis 0, and further axes are separate series. A term that
                touches NaN is skipped; `totdev` refuses gaps.
            dt: the sampling interval, in seconds.
            taus: averaging times in seconds, or `None` for the octaves that the record allows.
            data: `"frequency"` if the first argument is fractional frequency, or hertz.
            nominal: the nominal frequency, for data in hertz.
        """
        return deviation(kind, phase, dt, taus, data=data, nominal=nominal)

    function.__name__ = function.__qualname__ = kind
    function.__doc__ = (function.__doc__ or "").format(title=ESTIMATORS[kind].title)
    return function


adev: _Function = _define("adev")
oadev: _Function = _define("oadev")
mdev: _Function = _define("mdev")
tdev: _Function = _define("tdev")
hdev: _Function = _define("hdev")
ohdev: _Function = _define("ohdev")
totdev: _Function = _define("totdev")


@promoting
def deviation(
    kind: str,
    series: Numbers,
    dt: Numbers,
    taus: Numbers | None = None,
    *,
    data: str = "phase",
    nominal: float | None = None,
) -> Deviation:
    if is_traced(dt) and taus is None:
        # Octaves need no value of dt to be chosen, and it only scales the result.
        dt, unit = duration("dt", dt), deviation(kind, series, 1.0, data=data, nominal=nominal)
        power = (kind == "tdev") - (data == "phase")
        value = jnp.where(jnp.isnan(dt), dt, unit.value * dt**power)
        return Deviation(unit.tau * dt, value, unit.terms, kind)
    dt, values = static_duration("dt", dt), _values(series, data, nominal)
    epochs = len(values) + (data == "frequency")
    steps = choose_factors(kind, epochs, dt, taus)
    gaps = has_gaps(values)
    if gaps and kind == "totdev":
        raise ValueError("totdev reflects the whole record, and cannot take gaps. Use oadev.")
    value, terms, enough = _measure(kind, values, dt, steps, data == "frequency", gaps)
    result = Deviation(
        constant(np.array(steps) * dt), resolved(f"the {data}", value, enough), terms, kind
    )
    return result if is_traced(terms) else _reviewed(result, asked=taus is not None)


def choose_factors(kind: str, epochs: int, dt: float, taus: Numbers | None) -> tuple[int, ...]:
    if kind not in ESTIMATORS:
        raise ValueError(f"There is no deviation {kind!r}. Choose from {', '.join(ESTIMATORS)}.")
    estimator = ESTIMATORS[kind]
    if estimator.longest(epochs) < 1:
        raise ValueError(f"{kind} needs {estimator.order + 1} epochs or more, not {epochs}.")
    if taus is None:
        return octaves(estimator.longest(epochs, _FEW_TERMS))
    return factors(taus, dt, estimator.longest(epochs))


def _values(series: Any, data: str, nominal: float | None) -> Float[Array, "epochs ..."]:
    if data not in ("phase", "frequency"):
        raise ValueError(f'`data` must be "phase" or "frequency", not {data!r}.')
    if nominal is not None:
        if data == "phase":
            raise ValueError('`nominal` belongs to data in hertz. Add data="frequency".')
        positive("nominal", nominal)
        # Subtract first, and on the host: float32 has no digits to spare at 10 MHz.
        hertz = series if is_traced(series) else np.asanyarray(series)
        if hertz.dtype == np.float32:
            raise ValueError(f"Hertz need float64. Use a NumPy array, or turn on {FLOAT64}.")
        series = (hertz - nominal) / nominal
    values = floats(data, series)
    if values.ndim == 0:
        raise ValueError(f"The {data} must be a series, with time along axis 0.")
    no_infinity(data, values)
    return values


@compiled
def _measure(
    kind: str, values: Array, dt: float, steps: tuple[int, ...], frequency: bool, gaps: bool | None
) -> tuple[Array, Array, Bool[Array, "..."]]:
    estimator = ESTIMATORS[kind]
    single = values.dtype == jnp.float32
    columns = values.reshape(len(values), -1)
    unit = power_of_two(rms(columns)) if single else jnp.ones(columns.shape[1], values.dtype)

    def general(series: Array) -> tuple[Array, Array]:
        if not frequency:
            return variances(estimator, series, steps)
        # Phase is unknown across a missing frequency, so each gap starts a new segment.
        missing = jnp.isnan(series)
        phase = jnp.pad(integrate(jnp.where(missing, 0, series - jnp.nanmean(series))), (1, 0))
        phase = jnp.where(estimator.total & missing.any(), jnp.nan, phase)
        return variances(estimator, phase, steps, jnp.pad(jnp.cumsum(missing), (1, 0)))

    def complete(series: Array) -> tuple[Array, Array]:
        terms = len(series) - estimator.order * jnp.array(steps)
        return complete_variances(series, steps, estimator.order), terms

    fast = kind in ("oadev", "ohdev") and not frequency and len(steps) <= _FAST_TAUS
    fast = fast and (gaps is None or values.size >= _FAST_VALUES)
    squares, terms = by_gaps(
        gaps if fast else True,
        lambda rows: each(complete, rows),
        lambda rows: each(general, rows),
        (columns / unit if single else columns).T,
    )
    value = root(squares.T) * unit / (1.0 if frequency else dt)
    if kind == "tdev":
        value *= jnp.array(steps, value.dtype)[:, None] * dt / 3**0.5
    shape = (len(steps), *values.shape[1:])
    enough = _precise(columns, frequency).reshape(shape[1:]) if single else jnp.array(True)
    return value.reshape(shape), terms.T.reshape(shape), enough


def _precise(columns: Float[Array, "epochs series"], frequency: bool) -> Bool[Array, " series"]:
    size, detail = rms(columns), rms(jnp.diff(columns, 1 if frequency else 2, axis=0))
    if frequency:
        size += rms(jnp.nancumsum(columns - jnp.nanmean(columns, axis=0), axis=0))
    return resolves(size, detail)


def _reviewed(result: Deviation, asked: bool) -> Deviation:
    """Speak up about values that rest on few terms, or none."""
    terms = np.asarray(result.terms).reshape(len(result.tau), -1)
    tau, empty = np.asarray(result.tau), (terms == 0).all(axis=1)
    if empty.all() or (asked and empty.any()):
        raise ValueError(
            f"The gaps leave {result.kind} no term at τ = {format_duration(tau[empty][0])}. "
            "Try another τ; of all the deviations, oadev needs the fewest readings."
        )
    if (few := (terms < _FEW_TERMS).any(axis=1)).any():
        warnings.warn(
            f"{result.kind} has fewer than {_FEW_TERMS} terms at τ = "
            f"{', '.join(map(format_duration, tau[few]))}. With none, there is no value.",
            stacklevel=5,
        )
    if not empty.any():
        return result
    return Deviation(result.tau[~empty], result.value[~empty], result.terms[~empty], result.kind)
