"""Typical clocks. The maser and the caesium are those of Wu et al. (2016), section 3.5.

A `number` of zero gives no clocks, which `Clocks.concatenate` passes over.
"""

from typing import Any

import numpy as np

from tsjax._base.checks import count
from tsjax.clocks._model import Clocks

__all__ = ["caesiums", "gnss", "laboratory", "masers", "paper", "rubidiums"]


def masers(number: int = 1, *, flicker: bool = False) -> Clocks:
    """Hydrogen masers H1, H2, …: 2.6e-15 at one day, and best near 2.6 days.

    `flicker` adds a floor of 1e-15.
    """
    return _alike("H", number, wfm=5e-25, rwfm=3e-35, ffm=1e-30 if flicker else None)


def caesiums(number: int = 1, *, flicker: bool = False) -> Clocks:
    """Caesium beam clocks Cs1, Cs2, …: 2.4e-14 at one day, and best near 140 days.

    `flicker` adds a floor of 5e-15.
    """
    return _alike("Cs", number, wfm=4.8e-23, rwfm=1e-36, ffm=2.5e-29 if flicker else None)


def rubidiums(number: int = 1, *, flicker: bool = False) -> Clocks:
    """Rubidium clocks Rb1, Rb2, …, of satellite grade: 3e-12 at 1 s, and best near 8 hours.

    `flicker` adds a floor of 1e-14.
    """
    return _alike("Rb", number, wfm=9e-24, rwfm=3e-32, ffm=1e-28 if flicker else None)


def paper(*, flicker: bool = False) -> Clocks:
    """The paper's ensemble H1, H2 and Cs, whose rates are known to be zero."""
    both = Clocks.concatenate(masers(2, flicker=flicker), caesiums(flicker=flicker))
    return both.replace(frequency=0.0, names=["H1", "H2", "Cs"])


def laboratory(*, drift: bool = True) -> Clocks:
    """Three good masers, which drift, and four caesiums, all with their flicker floors."""
    drifts = [3e-21, -2e-21, 5e-21] if drift else None
    return Clocks.concatenate(
        _alike("H", 3, wfm=1e-26, rwfm=1.5e-36, ffm=2.5e-31, drift=drifts),
        _alike("Cs", 4, wfm=7e-23, rwfm=1e-38, ffm=2.5e-29),
    )


def gnss() -> Clocks:
    """Twelve satellite clocks in a GPS orbit: five new rubidiums, five old, and two caesiums."""
    new = {"wfm": 7e-25, "rwfm": 2e-34, "ffm": 2e-29, "amplitudes": [[2e-10, 1e-10]]}
    old = {"wfm": 5e-23, "rwfm": 2e-34, "ffm": 5e-29, "amplitudes": [[2.5e-10, 5e-11]]}
    beam = {"wfm": 2e-22, "rwfm": 1e-34, "ffm": 2e-28, "amplitudes": [[6e-10, 0]]}
    return Clocks.concatenate(
        _alike("Rb", 5, **new, period=43082, drift=np.linspace(-8e-19, 4e-19, 5)),
        _alike("OldRb", 5, **old, period=43082, drift=np.linspace(-2e-19, 2e-19, 5)),
        _alike("Cs", 2, **beam, period=43082),
    )


def _alike(prefix: str, number: int, **terms: Any) -> Clocks:
    return Clocks(**terms, names=[f"{prefix}{i + 1}" for i in range(count("number", number, 0))])
