"""Last rows whose date is mistyped. Once taken, they would shut out every reading up to that date.

The clocks tell such a row from the end of an outage. In an outage they move apart. A mistyped row
has them where they were at an epoch that has no row, before the gap or early in it.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date, format_duration, today
from tsjax.io import Record


class _Test(NamedTuple):
    """When a row counts as misdated."""

    # The odds at which it is held back. That costs a run little, since its next file brings more.
    odds: float = 20.0
    # The same for a first record, which may be all there is.
    odds_at_the_start: float = 1000.0
    # Misses follow Student's law with so many degrees of freedom.
    freedom: int = 3
    # A gap of fewer steps does little harm.
    shortest: int = 3
    # So many readings show the noise, and so many epochs are tried as the true one.
    recent: int = 256
    tried: int = 512


_TEST = _Test()


def count_believable_epochs(record: Record, stored: int) -> int:
    """How many epochs to take. The first `stored` ones are a run's already."""
    read = np.flatnonzero(np.isfinite(record.readings).any(axis=1))
    if record.integrated:
        # Phase that is summed from frequencies does not move in a gap.
        return len(record.mjd)
    end = len(read)
    # A mistyped date leaves a gap that is longer than what follows it.
    for k in np.flatnonzero(np.diff(read) >= _TEST.shortest)[::-1] + 1:
        if read[k] < stored or end - k > read[k] - read[k - 1]:
            continue
        if not _is_mistyped(record, read[:end], int(k), stored):
            break
        end = int(k)
    return len(record.mjd) if end == len(read) else max(int(read[end - 1]) + 1, stored)


def hold_back(record: Record, epochs: int) -> tuple[float, ...]:
    """Say that the rows after so many `epochs` are left out, and give their dates."""
    dates = record.mjd[epochs:][np.isfinite(record.readings[epochs:]).any(axis=1)].tolist()
    if dates:
        ahead = format_duration((dates[0] - record.mjd[epochs - 1]) * DAY)
        warn(
            f"{describe_held_back(tuple(dates))} That is {ahead} after the row before. Correct the "
            "date, or if it is right, resume with this file and `trust_dates=True`."
        )
    return tuple(dates)


def check_not_shut_out(stored: Record, new: Record) -> None:
    """Refuse `new` readings that all fall into the gap before a run's last row or two."""
    ends = stored.mjd[np.isfinite(stored.readings).any(axis=1)][-3:]
    dates = new.mjd[np.isfinite(new.readings).any(axis=1)]
    for before, after in itertools.pairwise(ends):
        is_long = after - before > _find_long_gap(stored.dt)
        if is_long and len(dates) and before < dates[0] and dates[-1] < after:
            back = before + stored.dt / DAY / 2
            raise InputError(
                f"The new readings come before the run's row of {format_date(after)}, which "
                f"follows a gap. If that date is mistyped, drop it with --back-to {back:.10g}, "
                "or `Run.until`. If it is right, give `revise=True`."
            )


def _find_long_gap(dt: float) -> float:
    """In days."""
    return max(2, 8 * dt / DAY)


def describe_held_back(dates: tuple[float, ...]) -> str:
    rows = "A row is" if len(dates) == 1 else f"{len(dates):,} rows are"
    return f"{rows} held back, since the date {format_date(dates[0])} seems mistyped."


def _is_mistyped(record: Record, read: Int[np.ndarray, " rows"], k: int, stored: int) -> bool:
    """Of the rows `read[k:]`, which follow a gap."""
    before, first = record.mjd[read[[k - 1, k]]]
    if before < today() + 1 < first and first - before > 1:
        return True
    # One row, days after the others of a day's file. If it is right, the next file shows that.
    alone = k == len(read) - 1 and 0 < stored <= read[k - 1]
    if alone and first - before > _find_long_gap(record.dt):
        return True
    needed = (len(read) - k) * (_TEST.odds if stored else _TEST.odds_at_the_start)
    with warnings.catch_warnings(action="ignore"):
        return _weigh_other_dates(record, read[:k], int(read[k])) > needed


def _weigh_other_dates(record: Record, read: Int[np.ndarray, " rows"], row: int) -> float:
    """That the readings of `row` belong to a vacant epoch near those that are `read`."""
    last, gap = int(read[-1]), row - int(read[-1])
    if len(read) < 16:
        return 0.0
    apart = _pair_clocks(record.readings, read[-_TEST.recent :], row)
    steps = np.diff(apart[read[-_TEST.recent :]], axis=0)
    rates = steps / np.diff(read[-_TEST.recent :])[:, None]
    rate = np.nanmedian(rates[-_TEST.recent // 8 :], axis=0)
    noise = np.nanquantile(np.abs(rates - rate), 0.68, axis=0)
    # How far they would move in such a gap, if beyond the record they only wandered.
    lag = min(gap, (last - int(read[0])) // 2)
    moves = np.abs(apart[lag : last + 1] - apart[: last + 1 - lag])
    usual = np.nanmedian(moves, axis=0) * np.sqrt(gap / lag)

    soon = last + min(max(round(DAY / record.dt), 1) + 1, gap // 2)
    vacant = np.setdiff1d(np.arange(read[0], min(soon, last + _TEST.tried // 2) + 1), read)[
        -_TEST.tried :
    ]
    latest = read[np.searchsorted(read, vacant) - 1]
    since = (vacant - latest)[:, None]
    missed, spread = (
        apart[row] - apart[latest] - rate * since,
        noise * np.sqrt(since + since**2 / 8),
    )
    # After an outage, a pair is as likely anywhere within its usual move as where it was.
    ratios = _log_density(missed, spread) - _log_density(missed, np.maximum(usual, spread))
    # The epochs just after the last reading are the likeliest.
    prior = 1 / np.abs(vacant - last)
    return float(np.average(np.exp(np.nansum(ratios, axis=1).clip(max=100)), weights=prior))


def _pair_clocks(
    readings: Float[np.ndarray, "epochs clocks"], recent: Int[np.ndarray, " rows"], row: int
) -> Float[np.ndarray, "epochs pairs"]:
    """Of each clock that the `row` has, and the next in order of noise. They hold no reference."""
    bends = np.diff(readings[recent], 2, axis=0)
    noise = np.nanmedian(np.abs(bends - np.nanmedian(bends, axis=1, keepdims=True)), axis=0)
    usable = np.isfinite(readings[row] + noise)
    return np.diff(readings[:, usable][:, np.argsort(noise[usable])], axis=1)


def _log_density(
    missed: Float[np.ndarray, "dates pairs"], spread: Float[np.ndarray, "dates pairs"]
) -> Float[np.ndarray, "dates pairs"]:
    """Up to a constant."""
    return -np.log(spread) - (_TEST.freedom + 1) / 2 * np.log1p(
        (missed / spread) ** 2 / _TEST.freedom
    )
