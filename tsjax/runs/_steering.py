"""The next correction of a measured clock, and a replay, as `tsjax steer` gives them."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tsjax import plot
from tsjax._checks import constant
from tsjax._units import DAY, format_duration
from tsjax._words import listed, number
from tsjax.clocks import Clocks
from tsjax.control import Law, law_of, replay, schedule
from tsjax.engine import Guard
from tsjax.io import Applied, Record, Section, Table, clocks_text, series_bytes
from tsjax.runs._folder import Contents
from tsjax.runs._summary import settings
from tsjax.stability import oadev


def free_running(record: Record, applied: Applied | None) -> Record:
    """The one clock of `record`, as it would have run without its corrections."""
    if len(record.names) != 1:
        raise ValueError(f"Choose the clock to steer with --select: {listed(record.names, 30)}.")
    if applied is None:
        return record
    times = record.mjd * DAY
    if applied.time[0] > times[-1] + 1000 * DAY or applied.time[-1] < times[0] - 10_000 * DAY:
        raise ValueError("The corrections and the readings are not dated alike. Give both as MJDs.")
    return dataclasses.replace(record, readings=record.readings - applied.added(times)[:, None])


def steered(
    free: Record,
    model: Clocks,
    applied: Applied | None,
    delay: float,
    interval: float | None,
    guard: bool,
    rule: dict[str, Any],
    summary: dict[str, Any],
) -> tuple[list[Section], Contents]:
    """Fills `summary`, and gives sections and files. Now is `delay` after the last epoch."""
    dt, epochs = free.dt, len(free.mjd)
    late, every = schedule(dt, delay, interval, epochs)
    law = law_of(every * dt, **rule)
    # Empty epochs in front make now one of the steering epochs.
    early = -(epochs + late - 1) % every
    padding = (early, late), (0, 0)
    phase = constant(np.pad(free.readings, padding, constant_values=np.nan))
    result, estimates = replay(
        phase, dt, model, law, late, every, Guard() if guard else None, np.pad(free.breaks, padding)
    )
    corrections, after = (np.asarray(x)[early:, 0] for x in (result.corrections, result.phase))
    offset, rate = (float(x[0]) for x in estimates)
    if math.isnan(offset):
        raise ValueError("The clock's rate is not known yet. It needs two more good readings.")
    mjd = np.append(free.mjd, free.mjd[-1] + dt / DAY * np.arange(1, late + 1))
    if applied is None:
        last, added = float(corrections[-2]), dt * float(corrections[:-1].sum())
    else:
        last, added = applied.before(mjd[-1] * DAY), float(applied.added(mjd * DAY)[-1])
    correction = float(law.next(last, offset + added, rate + last))
    summary |= {
        "clock": free.names[0],
        "target": free.reference,
        "mjd": mjd[-1],
        "gains": law.gains,
    }
    summary |= {"correction": correction, "change": correction - last, "phase": offset + added}
    summary["correction_if_never_steered"] = None if applied else float(law.next(0.0, offset, rate))
    settling = late + _settling(law, every, dt, free.readings[:, 0], after)
    summary["replay"] = _figures(free, after[:epochs], settling)
    # A large first error would hide all that follows it.
    hidden = np.nanmax(np.abs(after)) > 100 * summary["replay"]["rms"]
    first = int(np.searchsorted(mjd, summary["replay"]["from_mjd"])) if hidden else 0

    @functools.cache
    def image() -> bytes:
        figure, (top, bottom) = plot.stacked(2, height=2.8)
        start = float(mjd[first]) if mjd[0] else None
        plot.phase(after[first:], dt, start_mjd=start, ax=top)
        plot.frequency(corrections[first:], dt, start_mjd=start, ax=bottom)
        top.set_title("Steered clock − target" + ", once settled" * bool(first), size=10)
        bottom.set_title("The correction, less its mean", size=10)
        return plot.png(figure)

    sections = [Section("Correction", _advice(summary)), _replayed(summary["replay"], image)]
    return sections, {
        "corrections.csv": series_bytes(mjd, ["correction"], corrections[:, None]),
        "steered.csv": series_bytes(free.mjd, [f"{free.names[0]} [s]"], after[:epochs, None]),
        "steering.png": image,
        "clocks.toml": clocks_text(model).encode(),
        "report.html": lambda: plot.report("Steering", [*sections, settings(summary)]),
    }


def _settling(law: Law, every: int, dt: float, before: np.ndarray, after: np.ndarray) -> int:
    """The steps until the loop's slower pole has brought the first error down to the clock's
    noise, and at least eight of its time constants."""
    bends = np.abs(np.diff(before[np.isfinite(before)], 2))
    noise = np.median(bends[bends > 0]) if bends.any() else np.inf
    decay = math.log1p(np.nanmax(np.abs(after)) / noise)
    # A double pole decays as (1 + n) exp(−n).
    constants = max(8, decay + math.log1p(decay))
    first, second = np.asarray(law.gains) * [every * dt, 1]
    slower = np.abs(np.roots([1, first + second - 2, 1 - second])).max()
    return every * math.ceil(2 + constants / max(-math.log(max(slower, 1e-3)), 1e-9))


def _figures(free: Record, after: np.ndarray, settling: int) -> dict[str, Any]:
    first = int(np.isfinite(after).argmax())
    start = first + min(settling, (len(after) - first) // 2)
    both = np.column_stack([free.readings[start:, 0], after[start:]])
    found: dict[str, Any] = {"from_mjd": free.mjd[start], "settled": start == first + settling}
    with warnings.catch_warnings(action="ignore"):
        found |= dict(zip(("rms_before", "rms"), np.sqrt(np.nanmean(both**2, axis=0)), strict=True))
        try:
            result = oadev(both, free.dt, breaks=free.breaks[start:, 0])
        except ValueError:
            return found | {"tau": [], "before": [], "after": []}
    before, steady = np.asarray(result.value).T
    return found | {"tau": np.asarray(result.tau), "before": before, "after": steady}


def _advice(summary: dict[str, Any]) -> list[str]:
    def spelt(value: float) -> str:
        way = "slower" if value < 0 else "faster"
        return f"{value:+.4e}, which is {abs(value) * DAY * 1e9:.4g} ns a day {way}"

    name, phase = summary["clock"], summary["phase"]
    text = [
        f"At MJD {summary['mjd']:.10g}, {name} is {abs(phase) * 1e9:.4g} ns "
        f"{'behind' if phase < 0 else 'ahead of'} {summary['target'] or 'its target'}, by "
        "prediction.",
        f"Set the whole frequency correction to {spelt(summary['correction'])} than the free "
        "clock.",
        f"That is a change of {spelt(summary['change'])} than now.",
    ]
    if (first := summary["correction_if_never_steered"]) is not None:
        text.append(
            "This holds for a clock that has followed the replay. If it has never been steered, "
            f"start with {spelt(first)}. If it has been steered otherwise, give --applied."
        )
    return text


def _replayed(found: dict[str, Any], image: Callable[[], bytes]) -> Section:
    text = (
        f"Replayed under this law, the error from MJD {found['from_mjd']:.10g} on is "
        f"{found['rms'] * 1e9:.4g} ns r.m.s., and {found['rms_before'] * 1e9:.4g} ns running free."
        + ("" if found["settled"] else " The loop had not settled by then.")
    )
    columns = zip(found["tau"], found["before"], found["after"], strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    table = Table(["τ", "Allan dev., free", "steered"], rows)
    return Section("Replay", [text], {"The replay.": image}, table)
