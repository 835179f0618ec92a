"""What a clock is steered to by way of the scale: UTC, or the reference of the readings.

Bulletins give UTC − UTC(k), and the run gives UTC(k) − scale. Their sum is predicted for now.
"""

import math
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date, format_duration
from tsjax._base.words import recite
from tsjax.control import HORIZON, Foresight, Told, foresee
from tsjax.io import ReadOptions, Record, get_details, read_with, split_references
from tsjax.runs import Run, form_steadiest
from tsjax.stability import bridge_backwards

Bulletin: TypeAlias = str | os.PathLike | Record
FINAL, RAPID = "UTC", "UTCr"
_UTC_K = re.compile(r"UTC ?\((.+)\)", re.I)
# A steered clock with more weight than this takes the scale along.
_FREE = 0.01
# A note dates a step to within so many days. So many readings on each side give the rate there.
_DATED, _NEIGHBOURS = 0.05, 10
# Of the bulletins, three years are used. One comes every month, and so should be younger than this.
_YEARS, _OVERDUE = 1096 * DAY, 75 * DAY
# A surprise is worth a word for so many steps.
_RECENT = 45
# The scale's rate against the mean is that of so long a time.
_LATELY = 5 * DAY


class Series(NamedTuple):
    """Seconds, at dates in ascending order."""

    mjd: Float[np.ndarray, " dates"]
    value: Float[np.ndarray, " dates"]


class Link(NamedTuple):
    """A laboratory's way to UTC."""

    # Its UTC(k) by name, and against the scale at the epochs of the run.
    name: str
    phase: Float[np.ndarray, " epochs"]
    # The clock that it is, or `None` for the reference of the readings.
    column: str | None
    # UTC(k) − UTC and UTC(k) − UTCr.
    final: Series
    rapid: Series
    # The steps of UTC(k) that the bulletins declare, and that `phase` does not show.
    unseen: Series


def list_files(paths: Sequence[str | os.PathLike]) -> list[Path]:
    """A folder stands for the files in it."""
    found = []
    for path in map(Path, paths):
        inside = sorted(path.iterdir()) if path.is_dir() else None
        found += (
            [path] if inside is None else [p for p in inside if p.is_file() and p.name[0] != "."]
        )
    return found


def read_link(
    run: Run, bulletins: Sequence[Bulletin], acronym: str | None, utc_k: str | None
) -> Link:
    records = [record for bulletin in bulletins for record in _read(bulletin)]
    if not records:
        raise InputError("There is no bulletin. Give one of Circular T or of rapid UTC.")
    reference = split_references(run.measurement.reference)[-1]
    listed_labs = list(dict.fromkeys(name for record in records for name in record.names))
    lab = _choose_laboratory(listed_labs, acronym, [utc_k or "", reference, *run.names])
    name = f"UTC({lab})"
    column = utc_k or next((n for n in run.names if _find_acronym(n) == lab.upper()), None)
    phase = _trace_reference(run, reference, name) if column is None else _trace_column(run, column)
    final, rapid = (_join(records, lab, against) for against in (FINAL, RAPID))
    return Link(
        name=name,
        phase=phase,
        column=column,
        final=final,
        rapid=rapid,
        unseen=_find_unseen(records, lab, run, phase),
    )


def _find_unseen(records: list[Record], lab: str, run: Run, phase: np.ndarray) -> Series:
    """A step may be made behind the point that is measured, or come from a new calibration. One
    that the readings show drops out of scale − UTC by itself."""
    ordered = sorted(records, key=lambda record: record.mjd[-1])
    steps = {
        s.mjd: s.size for record in ordered for s in get_details(record).steps if s.clock == lab
    }
    mjd, phase, unseen = run.mjd[np.isfinite(phase)], phase[np.isfinite(phase)], []
    for date, size in sorted(steps.items()):
        before, after = np.searchsorted(mjd, [date - _DATED, date + _DATED]) - [1, 0]
        if before < 0 or after == len(mjd):
            continue
        near = slice(max(before - _NEIGHBOURS, 0), after + _NEIGHBOURS + 1)
        rate = np.median(np.diff(phase[near]) / np.diff(mjd[near]))
        shown = phase[after] - phase[before] - rate * (mjd[after] - mjd[before])
        if abs(shown) < abs(shown - size):
            unseen.append((date, size))
    return Series(*np.reshape(unseen, (-1, 2)).T)


def interpolate(mjd: np.ndarray, phase: np.ndarray, dates: np.ndarray, dt: float) -> np.ndarray:
    """The `phase`, on a line between readings that are at most a step or a day apart."""
    if not (read := np.isfinite(phase)).any():
        return np.full(len(dates), np.nan)
    mjd, phase, slack = mjd[read], phase[read], 1e-3 * min(dt / DAY, 1)
    before, after = np.searchsorted(mjd, dates + slack) - 1, np.searchsorted(mjd, dates - slack)
    span = mjd[after.clip(max=len(mjd) - 1)] - mjd[before]
    near = (before >= 0) & (after < len(mjd)) & (span <= 1.01 * max(dt / DAY, 1))
    return np.where(near, np.interp(dates, mjd, phase), np.nan)


def _read(bulletin: Bulletin) -> list[Record]:
    """Each file on its own, since UTC and UTCr are two references."""
    if isinstance(bulletin, Record):
        named = {"The record": bulletin}
    else:
        with warnings.catch_warnings():
            # Most steps are those of other laboratories.
            warnings.filterwarnings("ignore", ".*declares a jump")
            named = {str(p): read_with([p], ReadOptions(), True) for p in list_files([bulletin])}
    for name, record in named.items():
        if record.reference not in (FINAL, RAPID):
            raise InputError(
                f"{name} does not say that it holds UTC − UTC(k), so its sign and its unit are "
                "unknown. Head a table like this: MJD [UTC-UTC(PTB)]/ns, or with UTCr."
            )
        # UTC(k) is meant to be within 100 ns, and few are off by more than microseconds.
        if np.nanmedian(np.abs(record.readings)) > 1e-2:
            raise InputError(
                f"{name} is read as seconds, which it cannot be. Add /ns to its heading."
            )
    return list(named.values())


def _find_acronym(name: str) -> str:
    return (match[1] if (match := _UTC_K.fullmatch(name)) else name).upper()


def _choose_laboratory(labs: list[str], acronym: str | None, names: list[str]) -> str:
    """The one that is asked for, or that the run names, or the only one."""
    spelt = {lab.upper(): lab for lab in labs}
    if acronym is not None:
        wanted = [_find_acronym(acronym)]
    else:
        stated = [_find_acronym(name) for name in names if _UTC_K.fullmatch(name)]
        wanted = [lab for lab in stated if not lab.isdigit()] or list(spelt)
    found = [spelt[lab] for lab in dict.fromkeys(wanted) if lab in spelt]
    if not found:
        raise InputError(f"The bulletins have no UTC({wanted[0]}). They have {recite(labs, 12)}.")
    if len(found) > 1:
        raise InputError(f"Choose your laboratory with `acronym`: {recite(found, 12)}.")
    return found[0]


def _trace_reference(run: Run, reference: str, name: str) -> Float[np.ndarray, " epochs"]:
    other = _UTC_K.fullmatch(reference) and not _find_acronym(reference).isdigit()
    if other and _find_acronym(reference) != _find_acronym(name):
        raise InputError(
            f"The readings are against {reference}, not {name}. If {name} is one of their clocks, "
            "name that with `utc_k`."
        )
    changed = max(run.measurement.reference_changes, default=-np.inf)
    return np.where(run.mjd >= changed, -run.phase, np.nan)


def _trace_column(run: Run, column: str) -> Float[np.ndarray, " epochs"]:
    if column not in run.names:
        raise InputError(f"The run has no clock {column!r}. It has {recite(run.names, 30)}.")
    i = run.names.index(column)
    if abs(weight := run.weights[-1, i]) > _FREE:
        warn(
            f"{column} has {weight:.0%} of the weight. If it is steered, the scale is not free: "
            "declare it on standby."
        )
    return run.readings[:, i] - run.phase


def _join(records: list[Record], lab: str, against: str) -> Series:
    """The bulletin that ends later corrects the others. Of two that end alike, the second does."""
    values: dict[float, float] = {}
    corrected = []
    own = [r for r in records if r.reference == against and lab in r.names]
    for record in sorted(own, key=lambda record: record.mjd[-1]):
        column = record.readings[:, record.names.index(lab)]
        told = np.isfinite(column)
        for date, value in zip(
            record.mjd[told].round(7).tolist(), column[told].tolist(), strict=True
        ):
            corrected += [date] * (values.get(date, value) != value)
            values[date] = value
    if corrected:
        warn(
            f"A later bulletin corrects {len(corrected)} values of {against} − UTC({lab}), the "
            f"last for {format_date(max(corrected))}."
        )
    return Series(*np.reshape(sorted(values.items()), (-1, 2)).T)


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

    def forecast_scale(self) -> UTCForecast:
        """What was believed of scale − target at each epoch."""
        gained = self.mean - np.interp(self.mjd - _LATELY / DAY, self.mjd, self.mean)
        phase, rate, _, error = map(np.asarray, self.foresight)
        return UTCForecast(phase - self.mean, rate - gained / _LATELY, error)


def follow_utc(link: Link, run: Run, mjd: Float[np.ndarray, " epochs"]) -> Target:
    """At the dates `mjd`, which end now."""

    def of_scale(told: Series) -> Series:
        value = told.value - interpolate(run.mjd, link.phase, told.mjd, run.dt)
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
    mean = form_steadiest(run, max(HORIZON * step, run.dt))
    known = np.isfinite(mean)

    def ahead(dates: np.ndarray) -> np.ndarray:
        return np.interp(dates, run.mjd[known], mean[known], left=np.nan)

    def to_come(dates: np.ndarray) -> np.ndarray:
        """The declared steps after each date. With them, the series is that of today's UTC(k)."""
        return (dates[:, None] < link.unseen.mjd - 1e-6) @ link.unseen.value

    final, rapid = (Series(t.mjd, t.value + ahead(t.mjd) + to_come(t.mjd)) for t in (final, rapid))
    target = _follow("UTC", final, rapid, step, run, mjd)
    # Earlier epochs hear of a step as late as of the values.
    heard = np.append(mjd[:-1] - age / DAY, np.inf)
    foresight = target.foresight._replace(phase=target.foresight.phase - to_come(heard))
    hindsight = target.hindsight - to_come(mjd)
    return target._replace(mean=ahead(mjd), foresight=foresight, hindsight=hindsight)


def follow_reference(run: Run, mjd: Float[np.ndarray, " epochs"]) -> Target:
    """Such as a GNSS product's own time. Its steps, where it changes, are not followed."""
    measurement = run.measurement
    breaks = measurement.find_breaks(run.mjd, run.phase)
    phase = bridge_backwards(run.phase, breaks)
    kept = np.isfinite(phase) & (run.mjd <= mjd[-1] + 1e-6)
    told, nothing = Series(run.mjd[kept], phase[kept]), Series(np.empty(0), np.empty(0))
    return _follow(measurement.name_reference(), told, nothing, run.dt, run, mjd)


def _follow(
    name: str, final: Series, rapid: Series, step: float, run: Run, mjd: np.ndarray
) -> Target:
    """On a grid of `step`, which ends at the last date that is told."""
    dates = np.union1d(final.mjd, rapid.mjd)
    last = round(min((dates[-1] - dates[0]) * DAY, _YEARS) / step)
    origin = dates[-1] - last * step / DAY

    def on_grid(told: Series) -> np.ndarray:
        rows = np.rint((told.mjd - origin) * DAY / step).astype(int)
        grid = np.full(last + 1, np.nan)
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
    return Target(
        name=name,
        mjd=mjd,
        mean=0 * mjd,
        foresight=foresight,
        hindsight=_interpolate_told(final, rapid, mjd),
        told_until=float(dates[-1]),
    )


def _interpolate_told(
    final: Series, rapid: Series, mjd: np.ndarray
) -> Float[np.ndarray, " epochs"]:
    """On lines through the final values, and through the rapid ones after those."""
    later = rapid.mjd > final.mjd.max(initial=-np.inf)
    dates, values = (np.append(f, r[later]) for f, r in zip(final, rapid, strict=True))
    return np.interp(
        mjd, dates + np.r_[-1e-7, np.zeros(len(dates) - 2), 1e-7], values, np.nan, np.nan
    )
