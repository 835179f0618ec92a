"""The parts of a run that are more than an array: what it is made from, and what it found."""

import functools
import itertools
import tomllib
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.units import DAY, format_duration
from tsjax._base.words import NOT_INDEPENDENT
from tsjax.clocks import Clocks
from tsjax.io import (
    EventRow,
    Record,
    find_breaks,
    get_details,
    join_references,
    parse_clocks,
    split_references,
)

Curve: TypeAlias = Float[np.ndarray, " taus"]
# A refit was asked for, and an edit was made in clocks.toml. A model is kept if a fit fails.
Cause: TypeAlias = Literal["start", "fit", "kept", "join", "refit", "edit"]
# A measured deviation may be this many times the expected one, and its sampling error on top.
_DISCORD = 1.5


class Measurement(NamedTuple):
    """What the readings are against, and what was done to them. `Record` explains the fields."""

    reference: str | None
    reference_changes: tuple[float, ...]
    integrated: bool
    rates_removed: Mapping[str, float]
    removed: tuple[EventRow, ...]
    discontinuities: tuple[tuple[float, str], ...] = ()
    leap_seconds: tuple[float, ...] = ()
    # That the dates are in, where all the files say the same.
    time_system: str | None = None
    # The readings up to this date were not kept, and stand as their offsets plus the scale.
    rebuilt_until: float | None = None

    @staticmethod
    def from_record(record: Record) -> "Measurement":
        # GNSS products are in GPS time unless they say otherwise.
        usual = dict.fromkeys(("RINEX clock", "SP3"), "GPS")
        systems = {file.dates or usual.get(file.format) for file in get_details(record).files}
        return Measurement(
            reference=record.reference,
            reference_changes=record.reference_changes,
            integrated=record.integrated,
            rates_removed=record.rates_removed,
            removed=record.removed,
            discontinuities=record.discontinuities,
            leap_seconds=record.leap_seconds,
            time_system=systems.pop() if len(systems) == 1 else None,
        )

    def name_reference(self) -> str:
        return "the reference of the readings" + (f" ({self.reference})" if self.reference else "")

    def find_breaks(self, mjd: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Of a `phase` against the reference."""
        return find_breaks(mjd, phase, self.reference_changes, self.integrated)

    def cut(self, mjd: float) -> "Measurement":
        changes = tuple(change for change in self.reference_changes if change <= mjd)
        names = split_references(self.reference)
        undone = len(self.reference_changes) - len(changes)
        return self._replace(
            reference=join_references(names[: max(len(names) - undone, 1)]) or None,
            reference_changes=changes,
            removed=tuple(fault for fault in self.removed if fault.mjd <= mjd),
        )

    def extend(self, record: Record, mjd: np.ndarray, dt: float) -> "Measurement":
        """Of a run on the dates `mjd`, once `record` has extended it."""
        end, changes = mjd[-1], set(self.reference_changes)
        before, after = (split_references(one.reference) for one in (self, record))
        new = record.mjd[record.mjd > end + dt / DAY / 2]
        passed = sum(change <= end for change in record.reference_changes)
        first = after[min(passed, len(after) - 1)]
        if len(new) and before[-1] and first and before[-1] != first:
            changes.add(float(new[0]))
        changes |= {change for change in record.reference_changes if change > end}

        names = [name for name, _ in itertools.groupby(before + after)]
        reference = join_references(names) if all(names) else None
        whole = record.mjd[0] <= mjd[0] and record.mjd[-1] >= end
        return self._replace(
            reference=record.reference if whole else reference,
            reference_changes=tuple(sorted(changes)),
            integrated=record.integrated,
            removed=self.removed + record.removed,
            discontinuities=tuple(sorted({*self.discontinuities, *record.discontinuities})),
            leap_seconds=tuple(sorted({*self.leap_seconds, *record.leap_seconds})),
        )


class Stage(NamedTuple):
    """A model that the run has had from `epoch` on, as the text of a clocks.toml."""

    epoch: int
    cause: Cause
    text: str
    # On how many epochs the last fit was made.
    fitted_epochs: int | None
    # The clocks whose model the user gave.
    given: tuple[str, ...]
    # What that fit could not determine.
    notes: tuple[str, ...]

    @property
    def model(self) -> Clocks:
        return parse_clocks(self.text)

    @property
    def drift(self) -> Float[np.ndarray, " clocks"]:
        return _read_drifts(self.text)

    @property
    def by_hand(self) -> bool:
        return self.cause in ("refit", "edit")

    @property
    def is_fit(self) -> bool:
        return self.cause in ("fit", "refit")

    @property
    def dependence(self) -> str | None:
        """The note of the fit, if that found clocks which are not independent."""
        return next((note for note in self.notes if note.startswith(NOT_INDEPENDENT)), None)


@functools.lru_cache(maxsize=1024)
def _read_drifts(text: str) -> Float[np.ndarray, " clocks"]:
    return np.array([clock.get("drift", 0.0) for clock in tomllib.loads(text)["clock"]])


class News(NamedTuple):
    """What tells the last extension from the rest, so that an alarm is raised once."""

    # The epochs before it.
    earlier_epochs: int | None = None
    # The dates of the rows that it took for mistyped.
    held_back: tuple[float, ...] = ()
    # The clock and the kind of each note that held before it.
    noted: tuple[tuple[str | None, str], ...] = ()


class Stability(NamedTuple):
    """The scale's Allan deviation against the reference, with bounds of 68% confidence."""

    kind: str
    against: str
    tau: Curve
    value: Curve
    lower: Curve
    upper: Curve
    terms: list[int]


class Modelled(NamedTuple):
    """What the model says at more τ than the run shows, which spares a growing run the work."""

    tau: Curve
    expected: Curve | None
    # The deviation of the whole scale, over that of the difference of its halves.
    share: Curve | None
    # How much of a lasting change in each clock's rate the scale follows in the end.
    long_term: Float[np.ndarray, " clocks"] | None = None


class OwnStability(NamedTuple):
    """The Allan deviation of the scale itself. A curve that cannot be had is `None`."""

    tau: Curve
    # The clocks that matter, and for each of them its half.
    clocks: list[str]
    halves: list[int] | None
    expected: Curve | None
    measured: Curve | None
    model: Modelled | None
    best_clock: Curve
    envelope: Curve
    # The bounds of 68% confidence of `measured`, and its degrees of freedom.
    lower: Curve | None = None
    upper: Curve | None = None
    freedom: Curve | None = None

    def describe_discord(self) -> str | None:
        """Words for where the scale is worse than its model expects, beyond chance."""
        if self.measured is None or self.expected is None or self.freedom is None:
            return None
        chance = 1 + 4 / np.sqrt(np.fmax(self.freedom, 1))
        ratio = np.nan_to_num(self.measured / self.expected)
        if not (ratio > _DISCORD * chance).any():
            return None
        at = np.argmax(ratio / chance)
        return (
            f"At {format_duration(self.tau[at])} the scale measures {ratio[at]:.1f} times what its "
            "model expects, so the model does not describe the clocks."
        )


class Trend(NamedTuple):
    """Scale − reference: the last offset, and the mean rate and the drift of a parabola."""

    offset: float
    rate: float | None
    drift: float | None


class Contribution(NamedTuple):
    """Of one clock, over the whole run. `no_weight` says why it has none."""

    name: str
    mean_weight: float
    readings: int
    faults: int
    no_weight: str | None
    standard: bool = False


class Assessment(NamedTuple):
    """The figures of merit. A run that is too short has no stabilities."""

    own_stability: OwnStability | None = None
    stability: Stability | None = None
    clocks: Sequence[Contribution] = ()
    against_reference: Trend | None = None
    advice: tuple[str, ...] = ()
