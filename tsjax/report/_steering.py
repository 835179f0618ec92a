"""The next correction of a clock in words, and the replay of its record."""

import functools
from collections.abc import Callable

import numpy as np

from tsjax import plot
from tsjax._base.units import DAY, format_date, format_duration
from tsjax._base.words import number
from tsjax.io import Contents, Provenance, clocks_text, series_bytes
from tsjax.jobs import Advice, Correction
from tsjax.report._page import Output, Section, Table, page


def present_steering(advice: Advice, provenance: Provenance) -> Output:
    now, mjd, image = advice.now, advice.free.mjd, functools.cache(lambda: _figure(advice))
    sections = [Section("Correction", _advice(now)), _replayed(now, image)]
    if now.scale_minus_utc is not None:
        sections.insert(1, Section("The scale against its target", _forecast(now)))
    files: Contents = {
        "corrections.csv": series_bytes(advice.mjd, ["correction"], advice.corrections[:, None]),
        "steered.csv": series_bytes(mjd, [f"{now.clock} [s]"], advice.phase[: len(mjd), None]),
        "steering.png": image,
        "clocks.toml": clocks_text(advice.model).encode(),
        "report.html": lambda: page("Steering", sections, provenance),
    }
    if now.utc_k is not None and advice.published is not None:
        days, phase = advice.published
        heading = f"{now.utc_k.name}-scale [ns]"
        files = {**files, "utc_k.csv": series_bytes(days, [heading], 1e9 * phase[:, None])}
    return Output(sections, files, now._asdict())


def _figure(advice: Advice) -> bytes:
    replay, mjd, dt = advice.now.replay, advice.mjd, advice.free.dt
    # A large first error would hide all that follows it.
    hidden = np.nanmax(np.abs(advice.phase)) > 100 * replay.rms
    first = int(np.searchsorted(mjd, replay.from_mjd)) if hidden else 0
    figure, (top, bottom) = plot.stacked(2, height=2.8)
    start = float(mjd[first]) if mjd[0] else None
    plot.phase(advice.phase[first:], dt, start_mjd=start, ax=top)
    plot.frequency(advice.corrections[first:], dt, start_mjd=start, ax=bottom)
    # Against UTC the phase ends with the bulletins, a month before the corrections.
    top.set_xlim(bottom.get_xlim())
    top.set_title("Steered clock − target" + ", once settled" * bool(first), size=10)
    bottom.set_title("The correction, less its mean", size=10)
    return plot.png(figure)


def _advice(now: Correction) -> list[str]:
    def spelt(value: float) -> str:
        way = "slower" if value < 0 else "faster"
        return f"{value:+.4e}, which is {abs(value) * DAY * 1e9:.4g} ns a day {way}"

    text = [
        f"At {format_date(now.mjd)}, {now.clock} is {_apart(now.phase)} "
        f"{now.target or 'its target'}, by prediction.",
        f"Set the whole frequency correction to {spelt(now.correction)} than the free clock.",
        f"That is a change of {spelt(now.change)} than now.",
    ]
    if (first := now.correction_if_never_steered) is not None:
        text.append(
            "This holds for a clock that has followed the replay. If it has never been steered, "
            f"start with {spelt(first)}. Once you steer, give what you set: as --log "
            "if the readings are of the free clock, or as --applied if of the steered output."
        )
    return text


def _apart(phase: float) -> str:
    return f"{abs(phase) * 1e9:.4g} ns {'behind' if phase < 0 else 'ahead of'}"


def _forecast(now: Correction) -> list[str]:
    assert now.scale_minus_utc is not None and now.told_until is not None
    phase, rate, error = map(float, now.scale_minus_utc)
    text = [
        f"The scale is {_apart(phase)} {now.target}, give or take {error * 1e9:.2g} ns, and gains "
        f"{rate * DAY * 1e9:+.3g} ns a day. That is predicted from values up to "
        f"{format_date(now.told_until)}."
    ]
    if (own := now.utc_k) is not None:
        which = own.clock or "the reference of the readings"
        where = f"is {_apart(own.phase)} UTC" if np.isfinite(own.phase) else "has no reading now"
        text.append(f"{own.name}, taken to be {which}, {where}.")
    return text


def _replayed(now: Correction, image: Callable[[], bytes]) -> Section:
    found = now.replay
    text = (
        f"Replayed under this law, the error from {format_date(found.from_mjd)} on is "
        f"{found.rms * 1e9:.4g} ns r.m.s., and {found.rms_before * 1e9:.4g} ns running free."
        + ("" if found.settled else " The loop had not settled by then.")
    )
    columns = zip(found.tau, found.before, found.after, strict=True)
    rows = [[format_duration(tau), *map(number, values)] for tau, *values in columns]
    table = Table(["τ", "Allan dev., free", "steered"], rows)
    return Section("Replay", [text], {"The replay.": image}, table)
