"""What is asked of the steering. This file loads without JAX, for the help of `tsjax steer`."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated

from tsjax import control
from tsjax._base.errors import InputError
from tsjax._base.options import Meaning
from tsjax._base.units import DAY

# UTC is told for every fifth day, so a quicker loop would only pass on the jumps of the prediction.
_TO_UTC = 5 * DAY

SeriesGuard = Annotated[bool, Meaning("Keep outliers and steps out of the estimate.")]
MaxAge = Annotated[
    float | None,
    Meaning("An alarm if the last reading is older than this.", "DURATION", recorded="if set"),
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteeringOptions:
    time_constant: Annotated[
        float | None, Meaning("Of a critically damped loop.", "DURATION", unset="5d with --utc")
    ] = None
    max_step: Annotated[float | None, Meaning("The largest change of the correction.")] = None
    max_correction: Annotated[float | None, Meaning("The largest whole correction.")] = None
    resolution: Annotated[float | None, Meaning("Corrections are multiples of this.")] = None
    gain: Annotated[
        Sequence[float] | None, Meaning("In place of a time constant: g1 in 1/s, and then g2.")
    ] = None
    cost: Annotated[
        Sequence[float] | None,
        Meaning("Or for LQG gains: that of phase, of frequency, and then of steering."),
    ] = None
    delay: Annotated[
        float | None,
        Meaning("How late readings arrive. Now is this long after the last.", "DURATION"),
    ] = None
    interval: Annotated[
        float | None,
        Meaning(
            "Between corrections.", "DURATION", unset="the sampling interval, or 1d with --utc"
        ),
    ] = None
    guard: SeriesGuard = True
    max_age: MaxAge = None
    force: Annotated[bool, Meaning("Give a correction despite an alarm.", recorded="if set")] = (
        False
    )

    def check(self) -> None:
        if self._count_laws() != 1:
            raise InputError(
                "Give one of `time_constant`, `gain` (twice) and `cost` (three times)."
            )
        if self.cost is not None and len(self.cost) != 3:
            raise InputError("Give `cost` three times: of phase, of frequency and of steering.")

    def fill_for_utc(self, dt: float) -> "SteeringOptions":
        """With the defaults for UTC: a time constant, and a correction about once a day."""
        daily = dt * max(round(DAY / dt), 1)
        filled = dataclasses.replace(self, interval=self.interval or daily)
        return filled if self._count_laws() else dataclasses.replace(filled, time_constant=_TO_UTC)

    def build_law(self, interval: float) -> "control.Law":
        gains = self.gain if self.cost is None else control.lqg_gains(interval, *self.cost)
        bounds = {
            name: getattr(self, name) for name in ("max_step", "max_correction", "resolution")
        }
        return control.build_law(interval, self.time_constant, gains, **bounds)

    def _count_laws(self) -> int:
        return sum(choice is not None for choice in (self.time_constant, self.gain, self.cost))
