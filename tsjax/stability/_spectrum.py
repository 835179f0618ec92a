"""The power spectrum, by Welch's method."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._base.arrays import namespace, resolves, rms
from tsjax._base.checks import (
    Numbers,
    check_breaks,
    check_digits,
    constant,
    count,
    duration,
    floats,
    is_traced,
    numpy_for,
)
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import promoting
from tsjax.stability._deviations import check_series

_SHORTEST = 8


class Spectrum(eqx.Module):
    """A one-sided power spectral density.

    Attributes:
        frequency: the Fourier frequencies, in hertz.
        value: in 1/Hz for fractional frequency, and in s²/Hz for phase.
        segments: how many stretches of the record it averages.
        of: `"frequency"` or `"phase"`.
    """

    frequency: Float[Array, " frequencies"]
    value: Float[Array, "frequencies *series"]
    segments: Int[Array, "*series"]
    of: str = eqx.field(static=True, default="frequency")


@promoting
def psd(
    phase: Numbers,
    dt: Numbers,
    *,
    of: str = "frequency",
    length: int | None = None,
    breaks: Numbers | None = None,
) -> Spectrum:
    """The spectrum of fractional frequency or of phase. White frequency noise has `2 wfm`.

    It averages Hann-windowed segments that overlap by half, and skips those with a gap.

    Args:
        phase: in seconds. Time is axis 0, and further axes are separate series.
        dt: the sampling interval, in seconds.
        of: `"frequency"` or `"phase"`.
        length: of a segment, in steps. By default a quarter of the record or less, as gaps allow.
        breaks: true where the phase does not continue from the epoch before.

    Returns:
        The one-sided density at each Fourier frequency.

    Raises:
        InputError: the gaps leave no whole segment.
    """
    if of not in ("frequency", "phase"):
        raise InputError(f'`of` must be "frequency" or "phase", not {of!r}.')
    values = check_series(phase, "phase", None)
    cuts, xp = check_breaks(breaks, values.shape), numpy_for((values, dt, breaks))
    series, step = xp.asarray(values), xp.asarray(duration("dt", dt)).astype(values.dtype)
    changes = xp.moveaxis(xp.diff(series, axis=0), 0, -1)
    if cuts is not None:
        changes = xp.where(xp.moveaxis(cuts[1:], 0, -1), np.nan, changes)
    length = _length(changes) if length is None else count("length", length, _SHORTEST)
    if length > changes.shape[-1]:
        raise InputError(f"A spectrum needs {length + 1} epochs or more, not {len(values)}.")
    power, segments = _welch(changes, length)
    if not is_traced(segments) and not segments.any():
        raise InputError(f"The gaps leave a spectrum no stretch of {length + 1} readings in a row.")
    # The window mixes the two lowest frequencies with the mean.
    cycles = np.fft.rfftfreq(length)[2:].astype(values.dtype)
    power = 2 * power[..., 2:]
    power = power / step if of == "frequency" else power * step / (2 * np.sin(np.pi * cycles)) ** 2
    value = floats("the spectrum", xp.moveaxis(power, -1, 0))
    if values.dtype == np.float32:
        detail = rms(jnp.diff(values, 2, axis=0))
        value = check_digits("the phase", value, resolves(rms(values), detail) & ~(detail < 1e-16))
    segments = segments if is_traced(segments) else constant(np.asarray(segments))
    return Spectrum(floats("frequency", cycles / step), value, segments, of)


def _segments(changes: Any, length: int) -> Any:
    starts = np.arange(0, changes.shape[-1] - length + 1, length // 2)
    return changes[..., starts[:, None] + np.arange(length)]


def _length(changes: Any) -> int:
    """A power of two, halved until the whole segments hold half of what they could."""
    length = max(1 << (max(changes.shape[-1] // 4, 1).bit_length() - 1), _SHORTEST)
    if is_traced(changes) or (known := np.isfinite(changes)).all():
        return length
    while length > _SHORTEST and _segments(known, length).all(axis=-1).mean() < known.mean() / 2:
        length //= 2
    return length


def _welch(changes: Any, length: int) -> tuple[Any, Any]:
    xp, segments = namespace(changes), _segments(changes, length)
    whole = xp.isfinite(segments).all(axis=-1, keepdims=True)
    segments = xp.where(whole, segments, 0)
    window = (np.sin(np.pi * np.arange(length) / length) ** 2).astype(changes.dtype)
    transform = xp.fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * window)
    total, number = (transform.real**2 + transform.imag**2).sum(axis=-2), whole.sum(axis=-2)
    power = total / (xp.maximum(number, 1).astype(changes.dtype) * (window @ window))
    return xp.where(number > 0, power, np.nan), number[..., 0]


def in_bands(frequency: np.ndarray, value: np.ndarray, bands: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of both, over at most so many bands that are even in the logarithm."""
    edges = np.geomspace(frequency[0], frequency[-1], bands + 1)[:-1]
    starts = np.unique(np.searchsorted(frequency, edges * (1 - 1e-9)))
    sizes = np.diff(starts, append=len(frequency))
    return np.add.reduceat(frequency, starts) / sizes, (np.add.reduceat(value, starts).T / sizes).T
