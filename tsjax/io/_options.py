"""The options of reading. Each field is a keyword of `read`, and a flag of the commands."""

import dataclasses
import fnmatch
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from tsjax._base.errors import InputError


class Meaning(NamedTuple):
    text: str
    # "DURATION" for seconds, "DATE" for an MJD or an ISO date, "GLOB" for several patterns.
    kind: str | None = None
    choices: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.text + f" One of: {' '.join(self.choices)}" * bool(self.choices)


def _option(text: str, kind: str | None = None, *, choices: str = "", default: Any = None) -> Any:
    meaning = Meaning(text, kind, tuple(choices.split()))
    return dataclasses.field(default=default, metadata={"meaning": meaning})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file may leave unsaid, and what to do with its readings."""

    select: Sequence[str] | None = _option(
        "Keep the clocks that match these names or globs.", "GLOB"
    )
    since: float | str | None = _option("Leave out all before this MJD or ISO date.", "DATE")
    until: float | str | None = _option("Leave out all after this one.", "DATE")
    dt: float | None = _option(
        "The sampling interval, for a file with no times or uneven ones.", "DURATION"
    )
    unit: str | None = _option(
        "Of phase, where a table does not say.", choices="s ms us µs ns ps fs m"
    )
    frequency: bool = _option("A table holds fractional frequency, or hertz.", default=False)
    nominal: float | None = _option("The nominal frequency, for data in hertz or in cycles.")
    time_unit: str | None = _option(
        "Of a table's times.", choices="mjd jd unix excel d h min s ms us ns"
    )
    date_order: str | None = _option("For dates such as 03/04/24.", choices="dmy mdy ymd")
    decimal: str | None = _option("The decimal mark, for numbers such as 1,234.", choices=". ,")
    encoding: str | None = _option("Of text that is neither Unicode nor Western, such as gbk.")
    timestamps: bool = _option("A table holds the times of pulses.", default=False)
    wrap: float | None = _option("The time at which the phase wraps.", "DURATION")
    pairs: bool = _option("Turn columns such as A-B into clocks.", default=False)
    clean: bool = _option("Take out outliers and steps, and list them.", default=False)
    remove_drift: bool = _option("Take out each clock's parabola.", default=False)
    zero_flag: str | None = _option(
        "What 0 means under a heading such as status.", choices="bad good"
    )
    signal: str | None = _option("Of CGGTTS files, such as L3P. By default the commonest.")
    min_elevation: float | None = _option("Of CGGTTS tracks, in degrees.")
    min_track: float | None = _option("The least length of a CGGTTS track.", "DURATION")
    max_dsg: float | None = _option("The largest DSG of a CGGTTS track.", "DURATION")
    common_view: bool = _option("Take the difference of two CGGTTS receivers.", default=False)

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            _, kind, choices = MEANINGS[name]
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
        return any(name == one or fnmatch.fnmatchcase(name, one) for one in self.select or ())


MEANINGS: dict[str, Meaning] = {
    f.name: f.metadata["meaning"] for f in dataclasses.fields(ReadOptions)
}


def _is_positive(value: Any) -> bool:
    try:
        return bool(0 < value < math.inf)
    except (TypeError, ValueError):
        return False
