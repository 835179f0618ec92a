"""What a reader is given: a file, and what the user has said of it."""

import dataclasses
import fnmatch
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsjax._base.checks import static_duration
from tsjax._base.errors import InputError
from tsjax.io._samples import bad_line


@dataclasses.dataclass(frozen=True)
class Options:
    """What a file may leave unsaid, and what to do with its readings. `read` describes them."""

    dt: float | None = None
    unit: str | None = None
    frequency: bool = False
    nominal: float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    timestamps: bool = False
    wrap: float | None = None
    pairs: bool = False
    clean: bool = False
    remove_drift: bool = False
    select: Sequence[str] | None = None
    since: float | str | None = None
    until: float | str | None = None
    signal: str | None = None
    min_elevation: float | None = None
    min_track: float | None = None
    max_dsg: float | None = None
    common_view: bool = False
    zero_flag: str | None = None

    def __post_init__(self) -> None:
        choices = {
            "unit": ("s", "ms", "us", "µs", "ns", "ps", "fs", "m"),
            "time_unit": ("mjd", "jd", "unix", "excel", "d", "h", "min", "s", "ms", "us", "ns"),
            "date_order": ("dmy", "mdy", "ymd"),
            "decimal": (".", ","),
            "zero_flag": ("bad", "good"),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"`{name}` must be one of {' '.join(allowed)}, not {value!r}.")
        for name in ("dt", "wrap", "min_track", "max_dsg"):
            if (value := getattr(self, name)) is not None:
                static_duration(name, value)
        if self.frequency and (self.timestamps or self.wrap):
            flag = "timestamps" if self.timestamps else "wrap"
            raise InputError(f"`{flag}` is for phase, so it cannot go with `frequency=True`.")
        if self.min_elevation is not None and not 0 <= self.min_elevation <= 90:
            raise InputError(f"`min_elevation` is in degrees, 0 to 90, not {self.min_elevation}.")
        if self.nominal is not None and not 0 < self.nominal < np.inf:
            raise InputError(
                f"`nominal` must be a positive frequency in hertz, not {self.nominal}."
            )

    def wants(self, name: str) -> bool:
        """Whether this column was asked for by name, so that it must be read or refused."""
        return any(name == one or fnmatch.fnmatchcase(name, one) for one in self.select or ())


class Source(NamedTuple):
    text: str
    path: Path
    options: Options

    @property
    def stem(self) -> str:
        return self.path.name.split(".")[0]

    @property
    def ending(self) -> str:
        """Of the name, before that of any compression."""
        endings = [ending.lower() for ending in self.path.suffixes]
        return next((e for e in endings[::-1] if e not in (".gz", ".z", ".bz2", ".xz")), "")

    def head(self) -> list[str]:
        """The first lines that are not empty."""
        return [line for line in self.text[:20000].split("\n")[:200] if line.strip()] or [""]

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, with their numbers."""
        return ((i, line) for i, line in enumerate(self.text.split("\n"), 1) if line.strip())

    def check_end(self) -> None:
        """A number that has lost its end is still a number, so compare the last two lines."""
        *_, before, last = ["", *self.text[-4000:].split("\n")]
        shapes = [
            re.sub(r"\d", "0", " ".join(x.split()[-1:]).partition(".")[2]) for x in (before, last)
        ]
        if last.strip() and len(shapes[1]) < len(shapes[0]):
            number = self.text.count("\n") + 1
            raise bad_line(number, last, "the file seems to end in the middle of a number")
