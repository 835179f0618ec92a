"""What a clock is steered to by way of the scale: UTC, or the reference of the readings."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date, format_duration
from tsjax.control import HORIZON, Foresight, Told, foresee
from tsjax.jobs.steering._bulletins import Link, Series, at_dates
from tsjax.runs import Run, steadiest_of, summary_of
from tsjax.stability import bridged_backwards

# Of the bulletins, three years are used. One comes every month, and so should be younger than this.
_YEARS, _OVERDUE = 1096 * DAY, 75 * DAY
# A surprise is worth a word for so many steps.
_RECENT = 45
# The scale's rate against the mean is that of so long a time.
_LATELY = 5 * DAY


class UTCForecast(NamedTuple):
    """Scale − UTC, by prediction: a number for now, or one for each epoch.

    Attributes:
        phase: in seconds.
        rate: in fractional frequency.
        error: one standard deviation of `phase`.
    """

    phase: float | Float[np.ndarray, " epochs"]
    rate: float | Float[np.ndarray, " epochs"]
    error: float | Float[np.ndarray, " epochs"]


class Target(NamedTuple):
    """A mean of the run's clocks minus the target, at each epoch of the run and up to now."""

    name: str
    mjd: Float[np.ndarray, " epochs"]
    # That mean minus the scale.
    mean: Float[np.ndarray, " epochs"]
    # As it was believed then, and as it has been told since.
    foresight: Foresight
    hindsight: Float[np.ndarray, " epochs"]
    # The last date that was told.
    told_until: float

    def of_scale(self) -> UTCForecast:
        """What was believed of scale − target at each epoch."""
        gained = self.mean - np.interp(self.mjd - _LATELY / DAY, self.mjd, self.mean)
        phase, rate, _, error = map(np.asarray, self.foresight)
        return UTCForecast(phase - self.mean, rate - gained / _LATELY, error)


def utc_by(link: Link, run: Run, mjd: Float[np.ndarray, " epochs"]) -> Target:
    """At the dates `mjd`, which end now."""

    def of_scale(told: Series) -> Series:
        value = told.value - at_dates(run.mjd, link.phase, told.mjd, run.dt)
        kept = np.isfinite(value) & (told.mjd <= mjd[-1] + 1e-6)
        return Series(told.mjd[kept], value[kept])

    final, rapid = of_scale(link.final), of_scale(link.rapid)
    if len(dates := np.union1d(final.mjd, rapid.mjd)) < 2:
        every = np.union1d(link.final.mjd, link.rapid.mjd)
        raise InputError(
            f"A rate needs two dates that both the bulletins and the run have. The run has "
            f"{link.name} from {format_date(run.mjd[0])} to {format_date(mjd[-1])}, and the "
            f"bulletins from {format_date(every[0])} to {format_date(every[-1])}."
        )
    if (age := (mjd[-1] - dates[-1]) * DAY) > _OVERDUE:
        warn(f"The last value of the bulletins is {format_duration(age)} old. Is one missing?")
    # Bulletins give whole days, and a table may be finer.
    step = min(float(np.diff(dates).min()) * DAY, DAY)
    # What is predicted is the mean that is best for it. The scale is known against that up to now.
    mean = steadiest_of(run, max(HORIZON * step, run.dt))
    known = np.isfinite(mean)

    def ahead(dates: np.ndarray) -> np.ndarray:
        return np.interp(dates, run.mjd[known], mean[known], left=np.nan)

    def to_come(dates: np.ndarray) -> np.ndarray:
        """The declared steps after each date. With them, the series is that of today's UTC(k)."""
        return (dates[:, None] < link.unseen.mjd - 1e-6) @ link.unseen.value

    final, rapid = (Series(t.mjd, t.value + ahead(t.mjd) + to_come(t.mjd)) for t in (final, rapid))
    target = _followed("UTC", final, rapid, step, run, mjd)
    # Earlier epochs hear of a step as late as of the values.
    heard = np.append(mjd[:-1] - age / DAY, np.inf)
    foresight = target.foresight._replace(phase=target.foresight.phase - to_come(heard))
    hindsight = target.hindsight - to_come(mjd)
    return target._replace(mean=ahead(mjd), foresight=foresight, hindsight=hindsight)


def reference_of(run: Run, mjd: Float[np.ndarray, " epochs"]) -> Target:
    """Such as a GNSS product's own time. Its steps, where it changes, are not followed."""
    measurement = summary_of(run).setup.measurement
    breaks = measurement.breaks_against_reference(run.mjd, run.phase)
    phase = bridged_backwards(run.phase, breaks)
    kept = np.isfinite(phase) & (run.mjd <= mjd[-1] + 1e-6)
    told, nothing = Series(run.mjd[kept], phase[kept]), Series(np.empty(0), np.empty(0))
    return _followed(measurement.in_words(), told, nothing, run.dt, run, mjd)


def _followed(
    name: str, final: Series, rapid: Series, step: float, run: Run, mjd: np.ndarray
) -> Target:
    """On a grid of `step`, which ends at the last date that is told."""
    dates = np.union1d(final.mjd, rapid.mjd)
    last = round(min((dates[-1] - dates[0]) * DAY, _YEARS) / step)
    origin = dates[-1] - last * step / DAY

    def on_grid(told: Series) -> np.ndarray:
        rows, grid = (
            np.rint((told.mjd - origin) * DAY / step).astype(int),
            np.full(last + 1, np.nan),
        )
        grid[rows[rows >= 0]] = told.value[rows >= 0]
        return grid

    steps = (mjd - origin) * DAY / step
    now = max(round(float(steps[-1]), 4), last)
    found, surprises = foresee(Told(on_grid(final), on_grid(rapid)), step, run.clocks, now)
    if len(surprises) and (k := int(surprises[-1])) >= last - _RECENT:
        fate = "is left out for now" if k == last else "was an outlier, or a step that is followed"
        date = format_date(origin + k * step / DAY)
        warn(f"At {date}, the scale against {name} is far from its prediction. It {fate}.")

    # Each epoch goes back from the next time that was foreseen.
    back = np.floor(now - steps + 1e-3)
    rows, early = (math.floor(now) - back).astype(int), (now - back - steps) * step
    foresight = Foresight(*(np.where(rows >= 0, series[rows.clip(0)], np.nan) for series in found))
    foresight = foresight._replace(phase=foresight.phase - foresight.rate * early)
    return Target(name, mjd, 0 * mjd, foresight, _between(final, rapid, mjd), float(dates[-1]))


def _between(final: Series, rapid: Series, mjd: np.ndarray) -> Float[np.ndarray, " epochs"]:
    """On lines through the final values, and through the rapid ones after those."""
    later = rapid.mjd > final.mjd.max(initial=-np.inf)
    dates, values = (np.append(f, r[later]) for f, r in zip(final, rapid, strict=True))
    return np.interp(
        mjd, dates + np.r_[-1e-7, np.zeros(len(dates) - 2), 1e-7], values, np.nan, np.nan
    )
