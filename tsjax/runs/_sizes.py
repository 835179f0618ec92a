"""From the terms that a regression has found at one reading, to entries of the ledger."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tsjax._base.units import DAY
from tsjax.io import LedgerEntry
from tsjax.runs._regression import Shape, Solution, Term


class Place(NamedTuple):
    """A point of a stretch, in its run."""

    clock: str
    point: int
    mjd: float
    # The next epoch, which is the first that can tell a step from an outlier.
    next_mjd: float
    dt: float
    # Whether a jump of the phase means anything here.
    has_phase: bool


class _Size(NamedTuple):
    value: float
    error: float | None


_NONE = _Size(0.0, None)


def describe(
    solution: Solution, place: Place, lead: float, entries: list[LedgerEntry]
) -> Iterator[LedgerEntry]:
    """The `entries` of this place with their sizes, or else new ones. A new rate has acted for
    `lead` steps by then."""
    outlier = _measure(solution, place, {Shape.OUTLIER: 1})
    if outlier != _NONE:
        yield LedgerEntry(place.clock, "outlier", place.mjd, place.mjd, *outlier, origin="measured")
    phase = _measure(solution, place, {Shape.PHASE: 1}) if place.has_phase else _NONE
    rate = _measure(solution, place, {Shape.RATE: 1 / place.dt})
    if phase == rate == _NONE or np.inf in (phase.error, rate.error):
        return
    kind = "frequency_step" if phase == _NONE else "phase_step"
    new = LedgerEntry(place.clock, kind, place.mjd, place.next_mjd, origin="measured")
    entries = sorted(entries, key=lambda entry: entry.found) or [new]

    if not entries[0].found:
        began = entries[0].onset
    elif _NONE in (phase, rate):
        began = place.mjd - (phase == _NONE) * lead * place.dt / DAY
    else:
        phase, began = _measure(solution, place, {Shape.PHASE: 1, Shape.RATE: lead}), place.mjd
        # If the new rate explains all the phase, it has only begun between two readings.
        seconds = phase.value / rate.value
        if 0 < seconds < lead * place.dt and all(e.kind == "frequency_step" for e in entries):
            phase, began = _NONE, place.mjd - seconds / DAY
    yield from _share([entry._replace(began=began) for entry in entries], phase, rate)


def _measure(solution: Solution, place: Place, factors: dict[Shape, float]) -> _Size:
    """The sum of these terms of the first clock, each times its factor."""
    here = {Term(0, place.point, shape): factor for shape, factor in factors.items()}
    if not (rows := [k for k, term in enumerate(solution.terms) if term in here]):
        return _NONE
    weights, covariance = np.array([here[solution.terms[k]] for k in rows]), solution.covariance
    variance = weights @ covariance[rows][:, rows] @ weights
    return _Size(float(weights @ solution.sizes[rows]), float(np.sqrt(variance)))


def _share(entries: list[LedgerEntry], phase: _Size, rate: _Size) -> Iterator[LedgerEntry]:
    """Each part goes to the first entry of its own kind, or else to the first of all."""

    def holder(kind: str) -> LedgerEntry:
        return next((entry for entry in entries if entry.kind == kind), entries[0])

    for entry in entries:
        its_phase = phase if holder("phase_step") is entry else _NONE
        its_rate = rate if holder("frequency_step") is entry else _NONE
        size = phase if entry.kind == "phase_step" else rate
        yield entry._replace(
            size=size.value,
            error=size.error or 0.0,
            phase=its_phase.value,
            rate=its_rate.value,
            phase_error=its_phase.error,
            rate_error=its_rate.error,
        )
