"""Phase without its offset, its mean frequency or its drift."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._base.checks import Numbers, count, floats, no_infinity, numpy_for
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import promoting


@promoting
def detrend(phase: Numbers, degree: int = 1) -> Float[Array, "epochs ..."]:
    """`phase` less its least-squares polynomial: degree 1 is a frequency, and 2 a drift too.

    Time is axis 0, further axes are separate series, and NaN stays missing.

    Returns:
        The residuals, in the shape of `phase`.

    Raises:
        InputError: there are too few epochs for the degree.

    Examples:
        >>> detrend([1.0, 2.0, 6.0, 4.0, 5.0], 1).round(6)
        Array([-0.6, -0.6,  2.4, -0.6, -0.6], dtype=float64)
    """
    series, degree = floats("phase", phase), count("degree", degree, 0)
    if series.ndim == 0 or len(series) <= degree:
        raise InputError(f"A polynomial of degree {degree} needs over {degree} epochs, on axis 0.")
    no_infinity("phase", series)
    return floats("phase", without_polynomial(numpy_for(series).asarray(series), degree))


def without_polynomial(series: Any, degree: int) -> Any:
    """By Gram and Schmidt's method, which loses no digits to a series that fills little time."""
    xp = numpy_for(series)
    known = xp.isfinite(series)
    time = np.linspace(-1, 1, len(series), dtype=series.dtype).reshape(-1, *[1] * (series.ndim - 1))

    def less(x: Any, basis: list[Any]) -> Any:
        for unit in basis * 2:
            x = x - unit * xp.sum(unit * x, axis=0)
        return x

    basis: list[Any] = []
    for power in range(degree + 1):
        vector = less(basis[-1] * time, basis) if basis else known.astype(series.dtype)
        # Too few readings leave nothing for a further power.
        wanted = known.sum(axis=0) > power
        basis.append(wanted * vector / xp.sqrt(xp.where(wanted, xp.sum(vector**2, axis=0), 1)))
    return xp.where(known, less(xp.where(known, series, 0), basis), np.nan)


def second_differences(
    readings: Float[np.ndarray, "epochs *series"],
    m: int,
    segment: Int[np.ndarray, "epochs *series"] | None = None,
) -> Float[np.ndarray, "terms *series"]:
    """The terms of the Allan variance over `m` steps; NaN where one spans two `segment`s."""
    terms = readings[2 * m :] - 2 * readings[m:-m] + readings[: -2 * m]
    if segment is None:
        return terms
    return np.where(segment[2 * m :] == segment[: -2 * m], terms, np.nan)


def divided_differences(
    time: Float[np.ndarray, " points"], read: Bool[np.ndarray, " points"], order: int
) -> Float[np.ndarray, "rows points"]:
    """Of the points that are `read`. A line cancels in those of `order` 2, a parabola at 3."""
    rows, time = np.eye(len(time))[read], time[read]
    for k in range(1, order + 1):
        rows = np.diff(rows, axis=0) / (time[k:] - time[:-k])[:, None]
    return rows
