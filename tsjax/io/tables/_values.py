"""From the cells of a column to phase in seconds, or to fractional frequency."""

import re
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax.io._options import ReadOptions
from tsjax.io.assembly._hertz import Unsuited, fractional, without_timeouts
from tsjax.io.tables._column import Column
from tsjax.io.tables._headings import (
    ANGLES,
    CLOCK_BIAS,
    HERTZ,
    METRES,
    OTHER_IN_BRACKETS,
    PARTS,
    UNITS,
)

_NINES = re.compile(r"-?9{3,}(\.9*|\.0)?")
_LIGHT = 299_792_458.0


def holds_frequency(units: list[str | None], options: ReadOptions) -> bool:
    clocks = [unit for unit in units if unit not in OTHER_IN_BRACKETS]
    if options.frequency or (clocks and all(unit in HERTZ or unit in PARTS for unit in clocks)):
        return True
    return options.nominal is not None and not any(unit in ANGLES for unit in clocks)


def convert_values(
    values: np.ndarray, column: Column, name: str, unit: str | None, options: ReadOptions
) -> Float[np.ndarray, " rows"]:
    if unit in OTHER_IN_BRACKETS:
        raise Unsuited(f"{name} is in {unit}, and so is no clock.")
    if unit is not None and unit not in (*UNITS, *HERTZ, *PARTS, *ANGLES, *METRES):
        raise InputError(
            f"the unit {unit!r} of {name} is unknown. Use s, ms, us, ns, ps, m, Hz, ppb or cyc."
        )
    if unit in METRES and not (
        CLOCK_BIAS.search(name) or options.wants(name) or options.unit == "m"
    ):
        raise Unsuited(f"{name} is in {unit}, and is not called a clock bias.")
    values = without_timeouts(values, name)
    if (void := _placeholders(values, name)).any():
        values = np.where(void, np.nan, values)
    unit = unit or options.unit
    if not options.frequency:
        return _phase(values, name, unit or "s", options.nominal)
    if unit in (*UNITS, *ANGLES, *METRES):
        raise Unsuited(f"{name} is in {unit}, which is no unit of frequency.")
    if unit in PARTS:
        return values / 10.0 ** -PARTS[unit]
    if unit is None and options.nominal is None and not np.any(np.abs(values) > 1e3):
        return values
    power, cells = HERTZ[unit or "hz"], iter(column.digits)
    cells = (str(Decimal(cell).scaleb(power)) for cell in cells) if power else cells
    return fractional(name, values * 10.0**power, cells, options.nominal)


def _phase(values: np.ndarray, name: str, unit: str, nominal: float | None) -> np.ndarray:
    if unit in UNITS:
        return values / 10.0 ** -UNITS[unit]
    if unit in METRES:
        return values * METRES[unit] / _LIGHT
    if unit not in ANGLES:
        raise Unsuited(
            f"{name} is in {unit}, which needs `frequency=True`, and for hertz `nominal`."
        )
    if nominal is None:
        raise Unsuited(f"{name} is in {unit}, which needs the `nominal` frequency.")
    return values / (ANGLES[unit] * nominal)


def _placeholders(values: Float[np.ndarray, " rows"], name: str) -> np.ndarray:
    """Values such as -9999 that lie far from all the others."""
    large = values[np.abs(values) >= 999]
    nines = np.abs(large) / 10.0 ** np.ceil(np.log10(np.abs(large))) >= 0.9989
    large = np.unique(large[nines])
    codes = [code for code in (*large[:3], *large[-3:]) if _NINES.fullmatch(repr(float(code)))]
    if not codes:
        return np.zeros(len(values), bool)
    others = values[~np.isin(values, codes) & np.isfinite(values)]
    codes = [c for c in codes if len(others) > 1 and np.abs(others - c).min() > 3 * np.ptp(others)]
    if codes:
        warn(f"The value {codes[0]:g} of {name} counts as a missing reading.")
    return np.isin(values, codes)
