"""Measured clocks on an even grid."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from tsjax._units import format_duration
from tsjax._words import listed, matching
from tsjax._xarray import dataset
from tsjax.io._origin import Origin


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Readings from files.

    Attributes:
        mjd: the date of each epoch. Times without a date count from MJD 0.
        names: of the clocks.
        readings: clock − reference in seconds, with NaN where one is missing.
        dt: the sampling interval in seconds; NaN if a single epoch does not tell it.
        reference: the name of the reference, where the files give it.
        integrated: whether the phase is a sum of frequency data, from zero.
    """

    mjd: Float[np.ndarray, " epochs"]
    names: tuple[str, ...]
    readings: Float[np.ndarray, "epochs clocks"]
    dt: float
    reference: str | None = None
    integrated: bool = False
    # Not an argument, so that a record that was changed by `dataclasses.replace` claims none.
    _origin: Origin | None = dataclasses.field(default=None, init=False)

    def __repr__(self) -> str:
        against = f" against {self.reference!r}" if self.reference else ""
        missing = np.isnan(self.readings).mean()
        extent = describe_extent(self.names, self.mjd, self.dt)
        return f"<Record of {extent}{against}, {missing:.1%} missing>"

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `readings`, by `mjd` and `clock`."""
        return dataset(
            {"readings": (("mjd", "clock"), self.readings, {"units": "s"})},
            {"mjd": self.mjd, "clock": list(self.names)},
            {"dt": self.dt, "reference": self.reference or ""},
        )

    def select(self, *patterns: str) -> "Record":
        """The clocks that match these names or globs, in the order of the patterns.

        If they are all sampled more slowly than the record, the grid becomes theirs.
        """
        if not all(isinstance(pattern, str) for pattern in patterns):
            raise ValueError("Give each name or pattern as an argument: select(*patterns).")
        names = tuple(matching(self.names, patterns)) or self.names
        readings = self.readings[:, [self.names.index(name) for name in names]]
        read = np.flatnonzero(np.isfinite(readings).any(axis=1))
        stride = max(int(np.gcd.reduce(np.diff(read))), 1)
        rows = slice(read[0] % stride if len(read) else 0, None, stride)
        kept = dataclasses.replace(
            self, mjd=self.mjd[rows], names=names, readings=readings[rows], dt=self.dt * stride
        )
        if self._origin is None or not patterns:
            return with_origin(kept, self._origin)
        files, options = self._origin
        # After an earlier choice, the patterns alone could match more.
        select = list(names if "select" in options else patterns)
        return with_origin(kept, Origin(files, options | {"select": select}))


def with_origin(record: Record, origin: Origin | None) -> Record:
    object.__setattr__(record, "_origin", origin)
    return record


def origin_of(record: Record) -> Origin:
    """A record that was made in memory is known by its numbers, and has no path."""
    if record._origin is not None:
        return record._origin
    digest = hashlib.sha256(repr(record.names).encode())
    for array in (record.mjd, record.readings):
        digest.update(np.asarray(array, float).tobytes())
    return Origin([{"path": "", "sha256": digest.hexdigest()}], {})


def describe_extent(names: Sequence[str], mjd: Float[np.ndarray, " epochs"], dt: float) -> str:
    every = "" if np.isnan(dt) else f" every {format_duration(dt)}"
    dates = f", MJD {mjd[0]:.10g} to {mjd[-1]:.10g}" if len(mjd) else ""
    return f"{len(names)} clocks ({listed(names)}), {len(mjd):,} epochs{every}{dates}"
