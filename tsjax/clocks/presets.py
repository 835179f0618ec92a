"""Typical clocks. The maser and the caesium are those of Wu et al. (2016), section 3.5."""

from tsjax._checks import count
from tsjax.clocks._model import Clocks

__all__ = ["caesiums", "masers", "paper", "rubidiums"]


def masers(number: int = 1) -> Clocks:
    """Hydrogen masers H1, H2, …: 2.6e-15 at one day, and best near 2.6 days."""
    return _alike("H", number, wfm=5e-25, rwfm=3e-35)


def caesiums(number: int = 1) -> Clocks:
    """Caesium beam clocks Cs1, Cs2, …: 2.4e-14 at one day, and best near 140 days."""
    return _alike("Cs", number, wfm=4.8e-23, rwfm=1e-36)


def rubidiums(number: int = 1) -> Clocks:
    """Rubidium clocks Rb1, Rb2, …, of satellite grade: 3e-12 at 1 s, and best near 8 hours."""
    return _alike("Rb", number, wfm=9e-24, rwfm=3e-32)


def paper() -> Clocks:
    """The paper's ensemble H1, H2 and Cs, whose rates are known to be zero."""
    both = Clocks.concatenate(masers(2), caesiums())
    return both.replace(frequency=0.0, names=["H1", "H2", "Cs"])


def _alike(prefix: str, number: int, *, wfm: float, rwfm: float) -> Clocks:
    return Clocks(wfm, rwfm, names=[f"{prefix}{i + 1}" for i in range(count("number", number, 1))])
