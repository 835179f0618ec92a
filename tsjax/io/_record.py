"""Measured clocks on an even grid."""

import dataclasses
import fnmatch

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True, eq=False)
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

    def select(self, *patterns: str) -> "Record":
        """The clocks that match these names or globs, in the order of the patterns.

        If they are all sampled more slowly than the record, the grid becomes theirs.
        """
        if not all(isinstance(pattern, str) for pattern in patterns):
            raise ValueError("Give each name or pattern as an argument: select(*patterns).")
        chosen: list[str] = []
        for pattern in patterns:
            matches = [name for name in self.names if fnmatch.fnmatchcase(name, pattern)]
            if not matches and pattern not in self.names:
                shown = ", ".join(self.names[:30]) + (", …" if len(self.names) > 30 else "")
                raise ValueError(f"No clock matches {pattern!r}. The record has {shown}.")
            chosen += [pattern] if pattern in self.names else matches
        names = tuple(dict.fromkeys(chosen)) or self.names
        readings = self.readings[:, [self.names.index(name) for name in names]]
        read = np.flatnonzero(np.isfinite(readings).any(axis=1))
        stride = max(int(np.gcd.reduce(np.diff(read))), 1)
        rows = slice(read[0] % stride if len(read) else 0, None, stride)
        return dataclasses.replace(
            self, mjd=self.mjd[rows], names=names, readings=readings[rows], dt=self.dt * stride
        )
