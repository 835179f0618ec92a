"""Measured clocks on an even grid."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import matching, recite
from tsjax._base.xarray import dataset
from tsjax.io._entry import EventRow
from tsjax.io._origin import InputFile, Origin
from tsjax.io._period import find_epochs
from tsjax.io._samples import describe_time, join_references, split_references

# Dates are rounded, so allow them a few microseconds.
_ROUNDING = 5e-11


class FileFacts(NamedTuple):
    """How a file was understood. `Samples` explains the fields."""

    path: str
    format: str
    unit: str
    sign: str
    dates: str | None


class Details(NamedTuple):
    """What the reader knows beyond the record's own fields."""

    files: tuple[FileFacts, ...] = ()
    # As in `Samples`.
    steps: tuple[EventRow, ...] = ()
    # Summed frequencies, with the phase that each stretch starts from, which `readings` lacks.
    stretches: Float[np.ndarray, "epochs clocks"] | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Readings from files. `record[100:200]` cuts it by epochs, and `between` by dates.

    Attributes:
        mjd: the date of each epoch. Times without a date count from MJD 0.
        names: of the clocks.
        readings: clock − reference in seconds, with NaN where one is missing.
        dt: the sampling interval in seconds; NaN if a single epoch does not tell it.
        reference: the name of the reference, where the files give it.
        integrated: whether the phase is a sum of frequency data, from zero.
        reference_changes: the MJD of each first epoch against another reference.
        removed: the faults that `clean=True` took out, each with `mjd`, `clock`, `event`, `size`.
        rates_removed: by name, a mean fractional frequency that is left out of the readings,
            since its ramp would have cost them their digits.
        discontinuities: the MJD and the clock of each jump that the files declare.
        leap_seconds: the MJD of each midnight that a leap second precedes. Later dates count it.
    """

    mjd: Float[np.ndarray, " epochs"]
    names: tuple[str, ...]
    readings: Float[np.ndarray, "epochs clocks"]
    dt: float
    reference: str | None = None
    integrated: bool = False
    reference_changes: tuple[float, ...] = ()
    removed: tuple[EventRow, ...] = ()
    rates_removed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    discontinuities: tuple[tuple[float, str], ...] = ()
    leap_seconds: tuple[float, ...] = ()
    _details: Details = dataclasses.field(default=Details(), init=False)
    # Not an argument, so that a record that was changed by `dataclasses.replace` claims none.
    _origin: Origin | None = dataclasses.field(default=None, init=False)

    @property
    def breaks(self) -> Bool[np.ndarray, "epochs clocks"]:
        """Where a clock's phase does not continue from the epoch before, for `breaks=`.

        A missing frequency or a declared jump breaks that clock, and a change of reference all.
        """
        breaks = find_breaks(self.mjd, self.readings, self.reference_changes, self.integrated)
        for mjd, name in self.discontinuities:
            row = np.searchsorted(self.mjd, mjd - _ROUNDING)
            if (
                name in self.names
                and row < len(self.mjd)
                and mjd > self.mjd[0] - self.dt / DAY + _ROUNDING
            ):
                breaks[row, self.names.index(name)] = True
        return breaks

    def __repr__(self) -> str:
        against = f" against {self.reference!r}" if self.reference else ""
        missing = np.isnan(self.readings).mean()
        extent = describe_extent(self.names, self.mjd, self.dt)
        return f"<Record of {extent}{against}, {missing:.1%} missing>"

    def __getitem__(self, epochs: Any) -> "Record":
        if not isinstance(epochs, slice) or epochs.step not in (None, 1):
            raise InputError(
                "Cut a record by a stretch of epochs, such as record[100:200]. For some of its "
                "clocks use `select`, and for longer steps read it with `dt`."
            )
        if not all(isinstance(end, int | np.integer | None) for end in (epochs.start, epochs.stop)):
            raise InputError(
                "Epochs are whole numbers. For dates, use record.between(since, until)."
            )
        if not len(mjd := self.mjd[epochs]):
            raise InputError(f"That leaves none of the record's {len(self.mjd):,} epochs.")
        changes = tuple(change for change in self.reference_changes if mjd[0] < change <= mjd[-1])
        references = split_references(self.reference)
        if len(references) == len(self.reference_changes) + 1:
            passed = sum(change <= mjd[0] for change in self.reference_changes)
            references = references[passed : passed + len(changes) + 1]
        part = dataclasses.replace(
            self,
            mjd=mjd,
            readings=self.readings[epochs],
            reference=join_references(references) or None,
            reference_changes=changes,
            removed=tuple(fault for fault in self.removed if mjd[0] <= fault.mjd <= mjd[-1]),
        )
        whole = self._details.stretches
        stretches = None if whole is None else whole[epochs]
        with_details(part, self._details._replace(stretches=stretches))
        if self._origin is None:
            return part
        files, options = self._origin
        dates = {"since": float(mjd[0]), "until": float(mjd[-1])}
        return with_origin(part, Origin(files, {**options, **dates}))

    def between(
        self, since: float | str | None = None, until: float | str | None = None
    ) -> "Record":
        """The epochs between two MJDs or ISO dates, both included. A day counts to its end.

        Raises:
            InputError: no reading lies there.
        """
        epochs = find_epochs(self.mjd, self.dt, since, until)
        if not np.isfinite(self.readings[epochs]).any():
            first, last = (describe_time(mjd * DAY) for mjd in self.mjd[[0, -1]])
            raise InputError(
                f"No reading lies between `since` and `until`. They run from {first} to {last}."
            )
        return self[epochs]

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `readings` and `breaks`, by `mjd` and `clock`."""
        return dataset(
            {
                "readings": (("mjd", "clock"), self.readings, {"units": "s"}),
                "breaks": (("mjd", "clock"), self.breaks),
            },
            {"mjd": self.mjd, "clock": list(self.names)},
            {"dt": self.dt, "reference": self.reference or ""},
        )

    def select(self, *patterns: str) -> "Record":
        """The clocks that match these names or globs, in the order of the patterns.

        If they are all sampled more slowly than the record, the grid becomes theirs.
        """
        if not all(isinstance(pattern, str) for pattern in patterns):
            raise InputError("Give each name or pattern as an argument: select(*patterns).")
        names = tuple(matching(self.names, patterns)) or self.names
        columns = [self.names.index(name) for name in names]
        readings = self.readings[:, columns]
        read = np.flatnonzero(np.isfinite(readings).any(axis=1))
        stride = 1 if self.integrated else max(int(np.gcd.reduce(np.diff(read))), 1)
        rows = slice(read[0] % stride if len(read) else 0, None, stride)
        kept = dataclasses.replace(
            self,
            mjd=self.mjd[rows],
            names=names,
            readings=readings[rows],
            dt=self.dt * stride,
            removed=tuple(fault for fault in self.removed if fault.clock in names),
            rates_removed={name: y for name, y in self.rates_removed.items() if name in names},
        )
        whole = self._details.stretches
        with_details(
            kept, self._details._replace(stretches=None if whole is None else whole[:, columns])
        )
        if self._origin is None or not patterns:
            return with_origin(kept, self._origin)
        files, options = self._origin
        # After an earlier choice, the patterns alone could match more.
        select = list(names if "select" in options else patterns)
        return with_origin(kept, Origin(files, {**options, "select": select}))


def find_breaks(
    mjd: np.ndarray, phase: np.ndarray, changes: Sequence[float], integrated: bool
) -> Bool[np.ndarray, "epochs ..."]:
    breaks = np.isnan(phase) if integrated else np.zeros(np.shape(phase), bool)
    rows = np.searchsorted(mjd, np.array(changes) - _ROUNDING)
    breaks[rows[(rows > 0) & (rows < len(mjd))]] = True
    return breaks


def get_phase(record: Record) -> Float[np.ndarray, "epochs clocks"]:
    """The most that a statistic can use, if it is given the record's `breaks`."""
    return record.readings if record._details.stretches is None else record._details.stretches


def get_details(record: Record) -> Details:
    return record._details


def with_details(record: Record, details: Details) -> Record:
    object.__setattr__(record, "_details", details)
    return record


def with_origin(record: Record, origin: Origin | None) -> Record:
    object.__setattr__(record, "_origin", origin)
    return record


def get_origin(record: Record) -> Origin:
    """A record that was made in memory is known by its numbers, and has no path."""
    if record._origin is not None:
        return record._origin
    digest = hashlib.sha256(repr(record.names).encode())
    for array in (record.mjd, record.readings):
        digest.update(np.asarray(array, float).tobytes())
    return Origin((InputFile("", digest.hexdigest()),), {})


def describe_extent(names: Sequence[str], mjd: Float[np.ndarray, " epochs"], dt: float) -> str:
    every = "" if np.isnan(dt) else f" every {format_duration(dt)}"
    dates = f", MJD {mjd[0]:.10g} to {mjd[-1]:.10g}" if len(mjd) else ""
    clocks = f"{len(names)} clock{'s' * (len(names) != 1)} ({recite(names)})"
    return f"{clocks}, {len(mjd):,} epochs{every}{dates}"
