"""A maser's time and mean frequency against a standard that runs part of the time."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_duration
from tsjax._base.words import listed
from tsjax.clocks import Clocks, or_zero
from tsjax.control import Flywheel, dead_time_uncertainty, fit_flywheel, flywheel, schedule
from tsjax.engine import Guard
from tsjax.io import Record, frequencies_of, read_clocks
from tsjax.runs import Model

# With no interval given, a longer record is averaged to the first of these seconds that is enough.
_MOST_STEPS = 20_000
_ROUND = (10, 60, 300, 600, 3600, 21_600, 86_400)


class Comparisons(NamedTuple):
    """A clock's mean frequency in each step from `mjd` on, and the share that the standard ran."""

    clock: str
    mjd: float
    dt: float
    frequency: Float[np.ndarray, " steps"]
    uptime: Float[np.ndarray, " steps"]

    @staticmethod
    def of(record: Record, period: tuple[float, float] = (-np.inf, np.inf)) -> "Comparisons":
        """The standard is down in what the record lacks of a `period` of MJDs."""
        if not record.integrated:
            raise InputError(
                "A flywheel needs frequencies against the standard, and this is phase."
            )
        if len(record.names) != 1:
            raise InputError(f"Choose the flywheel with `select`: {listed(record.names, 30)}.")
        steps = (np.array(period) - record.mjd[0]) * DAY / record.dt
        first, last = (
            round(x) if np.isfinite(x) else end
            for x, end in zip(steps, (0, len(record.mjd) - 1), strict=True)
        )
        if last - first > limits.CELLS:
            raise InputError(f"The period has {last - first:,} steps. Check `since` and `until`.")
        values = frequencies_of(record)[:last, 0]
        values = np.pad(values, (max(-first, 0), last - len(values)), constant_values=np.nan)
        start = record.mjd[0] + min(first, 0) * record.dt / DAY
        return Comparisons(record.names[0], start, record.dt, values, 1.0 * np.isfinite(values))

    def averaged(self, interval: float | None) -> "Comparisons":
        """Over steps of `interval`. The last may reach past the end."""
        size = len(self.frequency)
        if interval is None:
            least = size / _MOST_STEPS
            enough = (round(s / self.dt) for s in _ROUND if s >= least * self.dt)
            every = 1 if least <= 1 else max(next(enough, 0), math.ceil(least))
        else:
            every = schedule(self.dt, 0.0, interval, size + 2)[1]
        starts = np.arange(0, size, every)
        counts = np.add.reduceat(self.uptime, starts)
        sums = np.add.reduceat(np.nan_to_num(self.frequency) * self.uptime, starts)
        means = sums / np.where(counts > 0, counts, np.nan)
        return self._replace(dt=every * self.dt, frequency=means, uptime=counts / every)


class Evaluation(NamedTuple):
    """Of the whole period. Uncertainties are one standard deviation."""

    clock: str
    mjd: tuple[float, float]
    uptime: float
    # The mean while the standard ran, moved to the middle of the period by the model's drift.
    frequency: float
    statistical_uncertainty: float
    dead_time_uncertainty: float
    time_gained: float
    time_error: float
    interval: float
    dropped: int
    fitted: bool


class Evaluated(NamedTuple):
    evaluation: Evaluation
    steps: Comparisons
    model: Clocks
    result: Flywheel


def one_clock(clocks: Model, name: str) -> Clocks:
    model = clocks if isinstance(clocks, Clocks) else read_clocks(clocks)
    return model if len(model) == 1 else model.select(name)


def flywheel_noise(steps: Comparisons, clocks: Model | None) -> Clocks:
    if clocks is not None:
        return one_clock(clocks, steps.clock)
    return fit_flywheel(steps.frequency, steps.uptime, steps.dt, steps.clock)


def evaluate(
    readings: Comparisons,
    interval: float | None,
    clocks: Path | None,
    standard: Clocks | None,
    guard: bool,
) -> Evaluated:
    steps = readings.averaged(interval)
    model = flywheel_noise(steps, clocks)
    result = flywheel(
        *(steps.frequency, steps.dt, model),
        standard=standard,
        smooth=True,
        guard=Guard() if guard else None,
        uptime=steps.uptime,
    )
    every, size, dt = round(steps.dt / readings.dt), len(readings.uptime), readings.dt
    used = np.asarray(result.used)
    if dropped := int(np.sum((steps.uptime > 0) & ~used)):
        warn(f"{dropped} readings of {format_duration(steps.dt)} jump, and count as dead time.")
    up = np.repeat(used, every)[:size] & (readings.uptime > 0)
    off_centre = dt * (np.flatnonzero(up).mean() - (size - 1) / 2)
    drift, white = np.sum(np.asarray(or_zero(model.drift))), np.asarray((standard or model).wfm)[0]
    gained, error = (
        np.interp(size / every, np.arange(len(x)), x) for x in (result.phase, result.error)
    )
    evaluation = Evaluation(
        clock=steps.clock,
        mjd=(steps.mjd, steps.mjd + size * dt / DAY),
        uptime=float(up.mean()),
        frequency=float(readings.frequency[up].mean() - drift * off_centre),
        statistical_uncertainty=math.sqrt(white / (up.sum() * dt)),
        dead_time_uncertainty=float(dead_time_uncertainty(up, dt, model)),
        time_gained=float(gained),
        time_error=float(error),
        interval=steps.dt,
        dropped=dropped,
        fitted=clocks is None,
    )
    return Evaluated(evaluation, steps, model, result)
