"""The options of reading. Each field is a keyword of `read`, and a flag of the commands."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any

from tsjax._base.errors import InputError
from tsjax._base.options import Meaning, list_options
from tsjax._base.words import matches_any

_CHOOSING = "Choosing clocks and dates"
_UNITS = "s", "ms", "us", "µs", "ns", "ps", "fs", "m"
_TIME_UNITS = "mjd", "jd", "unix", "excel", "d", "h", "min", "s", "ms", "us", "ns"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file may leave unsaid, and what to do with its readings."""

    select: Annotated[
        Sequence[str] | None,
        Meaning("Keep the clocks that match these names or globs.", "GLOB", title=_CHOOSING),
    ] = None
    since: Annotated[
        float | str | None,
        Meaning("Leave out all before this MJD or ISO date.", "DATE", title=_CHOOSING),
    ] = None
    until: Annotated[
        float | str | None, Meaning("Leave out all after this one.", "DATE", title=_CHOOSING)
    ] = None
    dt: Annotated[
        float | None,
        Meaning("The sampling interval, for a file with no times or uneven ones.", "DURATION"),
    ] = None
    unit: Annotated[
        str | None, Meaning("Of phase, where a table does not say.", choices=_UNITS)
    ] = None
    frequency: Annotated[bool, Meaning("A table holds fractional frequency, or hertz.")] = False
    nominal: Annotated[
        float | None, Meaning("The nominal frequency, for data in hertz or in cycles.")
    ] = None
    time_unit: Annotated[str | None, Meaning("Of a table's times.", choices=_TIME_UNITS)] = None
    date_order: Annotated[
        str | None, Meaning("For dates such as 03/04/24.", choices=("dmy", "mdy", "ymd"))
    ] = None
    decimal: Annotated[
        str | None, Meaning("The decimal mark, for numbers such as 1,234.", choices=(".", ","))
    ] = None
    encoding: Annotated[
        str | None, Meaning("Of text that is neither Unicode nor Western, such as gbk.")
    ] = None
    timestamps: Annotated[bool, Meaning("A table holds the times of pulses.")] = False
    wrap: Annotated[float | None, Meaning("The time at which the phase wraps.", "DURATION")] = None
    pairs: Annotated[bool, Meaning("Turn columns such as A-B into clocks.")] = False
    clean: Annotated[bool, Meaning("Take out outliers and steps, and list them.")] = False
    remove_drift: Annotated[bool, Meaning("Take out each clock's parabola.")] = False
    zero_flag: Annotated[
        str | None, Meaning("What 0 means under a heading such as status.", choices=("bad", "good"))
    ] = None
    signal: Annotated[
        str | None, Meaning("Of CGGTTS files, such as L3P.", unset="the commonest")
    ] = None
    min_elevation: Annotated[float | None, Meaning("Of CGGTTS tracks, in degrees.")] = None
    min_track: Annotated[
        float | None, Meaning("The least length of a CGGTTS track.", "DURATION")
    ] = None
    max_dsg: Annotated[float | None, Meaning("The largest DSG of a CGGTTS track.", "DURATION")] = (
        None
    )
    common_view: Annotated[bool, Meaning("Take the difference of two CGGTTS receivers.")] = False

    def __post_init__(self) -> None:
        meanings = {option.name: meaning for option, meaning in list_options(ReadOptions)}
        for name, value in self.given().items():
            kind, choices = meanings[name].kind, meanings[name].choices
            if choices and value not in choices:
                raise InputError(f"`{name}` must be one of {' '.join(choices)}, not {value!r}.")
            if (kind == "DURATION" or name == "nominal") and not _is_positive(value):
                unit = "hertz" if name == "nominal" else "seconds"
                raise InputError(f"`{name}` must be a positive number of {unit}, not {value!r}.")
            if kind == "GLOB":
                object.__setattr__(self, name, [value] if isinstance(value, str) else list(value))
        if self.frequency and (self.timestamps or self.wrap):
            flag = "timestamps" if self.timestamps else "wrap"
            raise InputError(f"`{flag}` is for phase, so it cannot go with `frequency=True`.")
        if self.min_elevation is not None and not 0 <= self.min_elevation <= 90:
            raise InputError(f"`min_elevation` is in degrees, 0 to 90, not {self.min_elevation}.")

    def given(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if x is not None and x is not False}

    def wants(self, name: str) -> bool:
        """Whether this column was asked for by name, so that it must be read or refused."""
        return matches_any(name, self.select)


def _is_positive(value: Any) -> bool:
    try:
        return bool(0 < value < math.inf)
    except (TypeError, ValueError):
        return False
