"""What a run knows of itself, and the one place where that becomes summary.json."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.units import DAY, format_duration
from tsjax._base.words import NOT_INDEPENDENT
from tsjax.algorithms import Network
from tsjax.io import EventRow, Json, Provenance, Record, breaks_of, details_of, plain_data
from tsjax.runs._inputs import Inputs
from tsjax.runs._module import Own
from tsjax.runs._options import ScaleOptions
from tsjax.runs._tables import Tables

Curve: TypeAlias = Float[np.ndarray, " taus"]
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

    @staticmethod
    def of(record: Record) -> "Measurement":
        # GNSS products are in GPS time unless they say otherwise.
        usual = dict.fromkeys(("RINEX clock", "SP3"), "GPS")
        systems = {file.dates or usual.get(file.format) for file in details_of(record).files}
        shared: Any = (getattr(record, name) for name in Measurement._fields[:-1])
        return Measurement(*shared)._replace(
            time_system=systems.pop() if len(systems) == 1 else None
        )

    def in_words(self) -> str:
        return "the reference of the readings" + (f" ({self.reference})" if self.reference else "")

    def breaks_against_reference(self, mjd: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return breaks_of(mjd, phase, self.reference_changes, self.integrated)

    def until(self, mjd: float) -> "Measurement":
        changes = tuple(change for change in self.reference_changes if change <= mjd)
        names = (self.reference or "").split(", then ")
        undone = len(self.reference_changes) - len(changes)
        return self._replace(
            reference=", then ".join(names[: max(len(names) - undone, 1)]) or None,
            reference_changes=changes,
            removed=tuple(fault for fault in self.removed if fault.mjd <= mjd),
        )

    def followed_by(self, record: Record, mjd: np.ndarray, dt: float) -> "Measurement":
        """Of a run on the dates `mjd`, once `record` has extended it."""
        end, changes = mjd[-1], set(self.reference_changes)
        before, after = ((one.reference or "").split(", then ") for one in (self, record))
        new = record.mjd[record.mjd > end + dt / DAY / 2]
        passed = sum(change <= end for change in record.reference_changes)
        first = after[min(passed, len(after) - 1)]
        if len(new) and before[-1] and first and before[-1] != first:
            changes.add(float(new[0]))
        changes |= {change for change in record.reference_changes if change > end}

        names = [name for name, _ in itertools.groupby(before + after)]
        reference = ", then ".join(names) if all(names) else None
        whole = record.mjd[0] <= mjd[0] and record.mjd[-1] >= end
        return Measurement(
            record.reference if whole else reference,
            tuple(sorted(changes)),
            record.integrated,
            self.rates_removed,
            self.removed + record.removed,
            tuple(sorted({*self.discontinuities, *record.discontinuities})),
            tuple(sorted({*self.leap_seconds, *record.leap_seconds})),
            self.time_system,
        )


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

    def discord(self) -> str | None:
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

    dt: float
    epochs: int
    mjd: Sequence[float]
    own_stability: OwnStability | None
    stability: Stability | None
    clocks: list[Contribution]
    events: Mapping[str, int]
    against_reference: Trend | None


class Setup(NamedTuple):
    """All that decides how a run goes on, beside its model and its state."""

    provenance: Provenance
    measurement: Measurement
    # What the last fit could not determine, and on how many epochs it was made.
    notes: tuple[str, ...] = ()
    fitted_epochs: int | None = None
    # The length of the first record.
    first_epochs: int = 0
    # The clocks whose model the user gave, and the epochs before the last extension.
    given: tuple[str, ...] = ()
    earlier_epochs: int | None = None
    # The dates of the rows that the last extension took for mistyped.
    held_back: tuple[float, ...] = ()
    # The clock and the kind of each note that held before the last extension.
    noted: tuple[tuple[str | None, str], ...] = ()
    # A user's own algorithm, the network of learned, and inputs. Each has a file of its own.
    module: Own | None = None
    network: Network | None = None
    inputs: Inputs = None

    @property
    def options(self) -> ScaleOptions:
        flagged = ScaleOptions.from_flags(self.provenance.options)
        return dataclasses.replace(flagged, module=self.module, network=self.network)

    @property
    def dependence(self) -> str | None:
        """The note of the last fit, if that found clocks which are not independent."""
        return next((note for note in self.notes if note.startswith(NOT_INDEPENDENT)), None)

    def going_on(self) -> Any:
        """Its own fields of summary.json."""
        return plain_data({name: getattr(self, name) for name in Setup._fields[2:-3]})


class Summary(NamedTuple):
    setup: Setup
    assessment: Assessment
    advice: tuple[str, ...] = ()

    def against_scale(self, tables: Tables) -> Record:
        """The offsets, which break at declared jumps, and at each gap in summed frequencies or in
        the readings of a standard."""
        measured, standard = self.setup.measurement, [c.standard for c in self.assessment.clocks]
        read = np.isfinite(tables.offsets) & standard
        restarts = np.argwhere(read[1:] & ~read[:-1]).tolist()
        jumps = [(float(tables.mjd[k + 1]), tables.names[i]) for k, i in restarts]
        return Record(
            tables.mjd,
            tables.names,
            tables.offsets,
            tables.dt,
            "the scale",
            integrated=measured.integrated,
            discontinuities=(*measured.discontinuities, *jumps),
        )

    def as_json(self) -> Any:
        setup = self.setup
        found = {**setup.provenance.as_json(), **setup.measurement._asdict()}
        found |= setup.going_on()
        return plain_data(found | self.assessment._asdict() | {"advice": self.advice})

    @staticmethod
    def from_json(summary: Json) -> "Summary":
        """Of any release. What an older one did not write has its default."""
        data: Any = summary
        provenance = Provenance.from_json(data)
        measurement = Measurement(
            data["reference"],
            tuple(data.get("reference_changes", ())),
            data.get("integrated", False),
            data.get("rates_removed", {}),
            tuple(EventRow(**fault) for fault in data.get("removed", ())),
            tuple(map(tuple, data.get("discontinuities", ()))),
            tuple(data.get("leap_seconds", ())),
            data.get("time_system"),
        )
        # A folder that does not say was fitted on no more than it holds, or given its model.
        at_most = None if "clocks" in provenance.options else data["epochs"]
        fitted_epochs = data.get("fitted_epochs", at_most)
        own = _with_curves(OwnStability, data.get("own_stability"))
        assessment = Assessment(
            data["dt"],
            data["epochs"],
            data["mjd"],
            own and own._replace(model=_with_curves(Modelled, own.model)),
            _with_curves(Stability, data["stability"]),
            [Contribution(**clock) for clock in data["clocks"]],
            data["events"],
            _with_curves(Trend, data.get("against_reference")),
        )
        setup = Setup(
            provenance,
            measurement,
            tuple(data["notes"]),
            fitted_epochs,
            data.get("first_epochs") or 0,
            tuple(data.get("given", ())),
            data.get("earlier_epochs"),
            tuple(data.get("held_back", ())),
            tuple(map(tuple, data.get("noted", ()))),
        )
        return Summary(setup, assessment, tuple(data.get("advice", ())))


def _with_curves(kind: Any, data: Any) -> Any:
    def field(name: str) -> Any:
        is_curve = isinstance(data.get(name), list) and name not in ("clocks", "halves", "terms")
        return np.array(data[name], float) if is_curve else data.get(name)

    return data and kind(*map(field, kind._fields))
