"""What is asked of the steering."""

from collections.abc import Sequence
from typing import NamedTuple

from tsjax._base.errors import InputError
from tsjax._base.units import DAY
from tsjax.control import Law, law_of, lqg_gains

# UTC is told for every fifth day, so a quicker loop would only pass on the jumps of the prediction.
_TO_UTC = 5 * DAY


class SteeringOptions(NamedTuple):
    time_constant: float | None = None
    max_step: float | None = None
    max_correction: float | None = None
    resolution: float | None = None
    gain: Sequence[float] | None = None
    cost: Sequence[float] | None = None
    delay: float | None = None
    interval: float | None = None
    guard: bool = True
    max_age: float | None = None
    force: bool = False

    def check(self) -> None:
        if self._laws() != 1:
            raise InputError(
                "Give one of `time_constant`, `gain` (twice) and `cost` (three times)."
            )
        if self.cost is not None and len(self.cost) != 3:
            raise InputError("Give `cost` three times: of phase, of frequency and of steering.")

    def to_utc(self, dt: float) -> "SteeringOptions":
        """With the defaults for UTC: a time constant, and a correction about once a day."""
        daily = dt * max(round(DAY / dt), 1)
        filled = self._replace(interval=self.interval or daily)
        return filled if self._laws() else filled._replace(time_constant=_TO_UTC)

    def law(self, interval: float) -> Law:
        gains = self.gain if self.cost is None else lqg_gains(interval, *self.cost)
        bounds = {
            name: getattr(self, name) for name in ("max_step", "max_correction", "resolution")
        }
        return law_of(interval, self.time_constant, gains, **bounds)

    def _laws(self) -> int:
        return sum(choice is not None for choice in (self.time_constant, self.gain, self.cost))
