"""Frequencies in hertz, and which columns of a file suit the options."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax.io._options import ReadOptions

# How far a frequency may lie from its nominal.
_REACH = 0.01


class Unsuited(InputError):
    """A column is sound, but the options do not describe it."""


def read_suitable(
    readers: Mapping[str, Callable[[], np.ndarray]], options: ReadOptions
) -> dict[str, np.ndarray]:
    """Each column that can be read. One that cannot is refused if it was selected, or all are."""
    columns, causes = {}, []
    for name, read in readers.items():
        try:
            columns[name] = read()
        except Unsuited as error:
            if options.wants(name):
                raise
            causes.append(str(error))
    if causes and not columns:
        raise InputError(causes[0])
    if causes and not options.select:
        more = f" So are {len(causes) - 1} more." if len(causes) > 1 else ""
        warn(f"{causes[0]} It is left out.{more} Use `select` to choose.")
    return columns


def fractional(
    name: str, hertz: np.ndarray, cells: Iterable[str], nominal: float | None
) -> Float[np.ndarray, " rows"]:
    """From `cells`, since `hertz`, as doubles, have only some 1e-16 of 10 MHz."""
    known = np.isfinite(hertz)
    usual = np.median(hertz[known]) if known.any() else nominal or 0.0
    if nominal is None:
        raise Unsuited(
            f"{name} is in hertz, near {usual:.8g}: give `frequency=True` and `nominal`."
        )
    if abs(usual / nominal - 1) > _REACH:
        raise Unsuited(f"{name} is more than 1% away from the nominal {nominal:g} Hz.")
    far = np.abs(hertz / nominal - 1) > _REACH
    if far.any():
        warn(f"{far.sum()} readings of {name} are over 1% off the nominal, and count as missing.")
    origin, result = Decimal(repr(float(nominal))), np.full(len(hertz), np.nan)
    wanted = itertools.compress(cells, known & ~far)
    result[known & ~far] = np.fromiter((float(Decimal(cell) - origin) for cell in wanted), float)
    return result / nominal


def without_timeouts(values: np.ndarray, name: str) -> np.ndarray:
    """SCPI writes 9.91E37 for not-a-number, and ±9.9E37 for an overflow."""
    void = (np.abs(values) > 9.89e37) & (np.abs(values) < 9.92e37)
    if not void.any():
        return values
    warn(f"{void.sum()} readings of {name} are an instrument's 9.9E37, and count as missing.")
    return np.where(void, np.nan, values)
