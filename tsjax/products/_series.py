"""A measured series before it is predicted or steered: its noise, and what is doubtful about it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.progress import report
from tsjax._base.units import DAY
from tsjax._base.words import recite
from tsjax.clocks import Clocks
from tsjax.control import Doubts, find_recent_change, fit_flywheel, schedule
from tsjax.engine import SETTLE
from tsjax.fitting import fit_series
from tsjax.io import Flags, Record, read_clocks, recover_frequencies
from tsjax.runs import Measurement, Model, Status, read_model
from tsjax.stability import bridge

# Where no clock was chosen, only so many alarms are repeated.
_ALARMS = 6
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
    def from_record(
        record: Record, period: tuple[float, float] = (-np.inf, np.inf)
    ) -> "Comparisons":
        """The standard is down in what the record lacks of a `period` of MJDs."""
        if not record.integrated:
            raise InputError(
                "A flywheel needs frequencies against the standard, and this is phase."
            )
        if len(record.names) != 1:
            raise InputError(f"Choose the flywheel with `select`: {recite(record.names, 30)}.")
        steps = (np.array(period) - record.mjd[0]) * DAY / record.dt
        first, last = (
            round(x) if np.isfinite(x) else end
            for x, end in zip(steps, (0, len(record.mjd) - 1), strict=True)
        )
        if last - first > limits.CELLS:
            raise InputError(f"The period has {last - first:,} steps. Check `since` and `until`.")
        values = recover_frequencies(record)[:last, 0]
        values = np.pad(values, (max(-first, 0), last - len(values)), constant_values=np.nan)
        start = record.mjd[0] + min(first, 0) * record.dt / DAY
        return Comparisons(
            clock=record.names[0],
            mjd=start,
            dt=record.dt,
            frequency=values,
            uptime=1.0 * np.isfinite(values),
        )

    def average(self, interval: float | None) -> "Comparisons":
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


def read_one_clock(clocks: Model, name: str) -> Clocks:
    model = clocks if isinstance(clocks, Clocks) else read_clocks(clocks)
    return model if len(model) == 1 else model.select(name)


def fit_flywheel_noise(steps: Comparisons, clocks: Model | None) -> Clocks:
    if clocks is not None:
        return read_one_clock(clocks, steps.clock)
    return fit_flywheel(steps.frequency, steps.uptime, steps.dt, steps.clock)


def warn_of_status(status: Status, chosen: Sequence[str] | None) -> None:
    for alarm in status.alarms[:_ALARMS] if chosen is None else status.alarms:
        if chosen is None or alarm.clock is None or alarm.clock in chosen:
            warn(f"The run is in alarm. {alarm.message}")
    for clock in status.clocks:
        if clock.state == "on probation" and clock.name in (chosen or ()):
            warn(f"{clock.name} is on probation after a fault, and its new rate is not yet known.")


def describe_alteration(
    measured: Measurement | Record, options: Flags, names: Sequence[str]
) -> str | None:
    """What was done to the readings of these clocks, which were read with these `options`."""
    if options.get("remove_drift"):
        return "are altered by `remove_drift=True`"
    if cleaned := dict.fromkeys(fault.clock for fault in measured.removed if fault.clock in names):
        return f"of {recite(cleaned)} are altered by `clean=True`"
    if slowed := [name for name in names if measured.rates_removed.get(name)]:
        return f"of {recite(slowed)} are altered: their mean rate is taken out"
    return None


def fit_noise(record: Record, clocks: Model | None) -> Clocks:
    """The model of each series that has one. Those that cannot be fitted are left out."""
    if len(record.mjd) < 2:
        raise InputError("The files hold a single epoch, which shows no rate.")
    if clocks is not None:
        return read_model(clocks, record.names)
    models, causes = [], {}
    for name, phase, breaks in zip(record.names, record.readings.T, record.breaks.T, strict=True):
        try:
            models.append(fit_series(phase, record.dt, names=[name], breaks=breaks))
        except InputError as error:
            causes[name] = error
        report("Fitting", (len(models) + len(causes)) / len(record.names))
    if not models:
        raise InputError(f"{next(iter(causes.values()))} Use `clocks`.")
    if causes:
        warn(f"{recite(causes)} have too few readings to fit, or no noise, and are left out.")
    return Clocks.concatenate(*models)


def warn_of_doubts(record: Record, doubts: Doubts) -> None:
    """Where an estimate has left out the last readings, or rests on those since a change."""
    notes = []
    phases = bridge(record.readings, record.breaks).T
    for name, phase, dropped, since in zip(
        record.names, phases, *map(np.asarray, doubts), strict=True
    ):
        if dropped:
            notes.append(
                f"The last {_spell_count(dropped)} of {name} jumped, and the result leaves "
                "that out."
            )
        elif since <= SETTLE:
            notes.append(
                f"{name} has just jumped, and the result rests on its last {_spell_count(since)}. "
                "It may be much further off than its error says."
            )
        elif change := find_recent_change(phase):
            notes.append(
                f"The rate of {name} has changed by {change[1] / record.dt:+.1e} in about its last "
                f"{_spell_count(change[0])}, and the result rests on that recent change. It may be "
                "further off than its error says."
            )
    for note in notes[:_ALARMS]:
        warn(note)
    if notes[_ALARMS:]:
        warn(f"{len(notes) - _ALARMS} more clocks have lately jumped or changed their rate.")


def _spell_count(count: float) -> str:
    return "reading" if count == 1 else f"{count:.0f} readings"
