"""`tsjax steer`"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np

import tsjax as ts
from tsjax import plot
from tsjax._base.errors import InputError
from tsjax._base.options import Meaning, record_options
from tsjax._base.units import DAY, format_date, format_duration
from tsjax._base.words import number
from tsjax.commands import _options as shared
from tsjax.commands._console import progress, show
from tsjax.commands._output import Output, Writes
from tsjax.io import (
    Contents,
    Provenance,
    Section,
    Table,
    describe_files,
    encode_series,
    render_page,
)
from tsjax.products import SteeringOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(SteeringOptions, Writes):
    """Give the correction that holds a clock to its target. It commands no hardware."""

    files: shared.Series
    applied: Annotated[
        Path | None,
        Meaning("For readings of the steered output: times, and the correction from each."),
    ] = None
    clocks: shared.SeriesModel = None
    log: Annotated[
        Path | None,
        Meaning("A table as for --applied, but for readings of the free clock.", recorded="if set"),
    ] = None
    append: Annotated[
        bool,
        Meaning("Add the correction to that table, and start that if need be.", recorded="never"),
    ] = False
    utc: Annotated[
        Sequence[str] | None,
        Meaning(
            "Steer to UTC, by this Circular T or rapid UTC, or a folder of them. Or the word "
            "reference, for that of the run's readings.",
            "FILE",
            recorded="if set",
        ),
    ] = None
    acronym: Annotated[
        str | None, Meaning("The laboratory in those bulletins, such as PTB.", recorded="if set")
    ] = None
    utc_k: Annotated[
        str | None,
        Meaning("The clock that is UTC(k).", "NAME", unset="the reference", recorded="if set"),
    ] = None
    reading: shared.Reading


def run(options: Options) -> None:
    files, reading, utc = options.files, options.reading, options.utc
    of_a_run = shared.is_results(files)
    if not utc:
        options.check()
    if (utc and not of_a_run) or ((options.acronym or options.utc_k) and not utc):
        raise InputError("--utc needs a results folder. --acronym and --utc-k need --utc.")
    history = ts.products.History.read(options.log, options.applied, options.append, reading)
    # A table that is yet to be started is no input.
    table = history.path if history.rows else None
    flags = record_options(
        options if table else dataclasses.replace(options, log=None, applied=None)
    )
    flags |= {"acronym": options.acronym, "utc_k": options.utc_k} if utc else {}
    bulletins = [] if not utc or utc == [ts.products.REFERENCE] else ts.products.list_files(utc)
    with progress("Steering"):
        warnings.filterwarnings("ignore", ts.io.UNKNOWN_PHASE)
        if of_a_run:
            inputs = reading.describe_results(files[0])
        else:
            record, inputs = reading.read_series(files, options.guard)
        inputs += describe_files(*bulletins, table, options.clocks)
        provenance = options.begin("steer", inputs, flags)
        if of_a_run:
            way = ts.products.Way(utc, options.acronym, options.utc_k) if utc else None
            stored = ts.load_run(files[0])
            advice = ts.products.steer_run(stored, reading, way, history, options.clocks, options)
        else:
            advice = ts.products.steer_record(record, history, options.clocks, options)
    if options.append:
        history.check_due(advice.free, advice.now.mjd, options.force)
    output = _present(advice, provenance)
    summary = options.store(output, provenance)
    if options.append:
        history.append(advice.now.clock, advice.now.mjd, advice.now.correction)
    show(output.sections, summary, options.as_json)


def _present(advice: "ts.products.Advice", provenance: Provenance) -> Output:
    now, mjd, image = advice.now, advice.free.mjd, functools.cache(lambda: _draw(advice))
    sections = [Section("Correction", _describe_correction(now)), _describe_replay(now, image)]
    if now.scale_minus_utc is not None:
        sections.insert(1, Section("The scale against its target", _describe_forecast(now)))
    files: Contents = {
        "corrections.csv": encode_series(advice.mjd, ["correction"], advice.corrections[:, None]),
        "steered.csv": encode_series(mjd, [f"{now.clock} [s]"], advice.phase[: len(mjd), None]),
        "steering.png": image,
        "clocks.toml": ts.io.format_clocks(advice.model).encode(),
        "report.html": lambda: render_page("Steering", sections, provenance),
    }
    if now.utc_k is not None and advice.published is not None:
        days, phase = advice.published
        heading = f"{now.utc_k.name}-scale [ns]"
        files = {**files, "utc_k.csv": encode_series(days, [heading], 1e9 * phase[:, None])}
    return Output(sections, files, now._asdict())


def _draw(advice: "ts.products.Advice") -> bytes:
    replay, mjd, dt = advice.now.replay, advice.mjd, advice.free.dt
    # A large first error would hide all that follows it.
    hidden = np.nanmax(np.abs(advice.phase)) > 100 * replay.rms
    first = int(np.searchsorted(mjd, replay.from_mjd)) if hidden else 0
    figure, (top, bottom) = plot.stack_panels(2, height=2.8)
    start = float(mjd[first]) if mjd[0] else None
    plot.phase(advice.phase[first:], dt, start_mjd=start, ax=top)
    plot.frequency(advice.corrections[first:], dt, start_mjd=start, ax=bottom)
    # Against UTC the phase ends with the bulletins, a month before the corrections.
    top.set_xlim(bottom.get_xlim())
    top.set_title("Steered clock − target" + ", once settled" * bool(first), size=10)
    bottom.set_title("The correction, less its mean", size=10)
    return plot.png(figure)


def _describe_correction(now: "ts.products.Correction") -> list[str]:
    def spell(value: float) -> str:
        way = "slower" if value < 0 else "faster"
        return f"{value:+.4e}, which is {abs(value) * DAY * 1e9:.4g} ns a day {way}"

    text = [
        f"At {format_date(now.mjd)}, {now.clock} is {_spell_offset(now.phase)} "
        f"{now.target or 'its target'}, by prediction.",
        f"Set the whole frequency correction to {spell(now.correction)} than the free clock.",
        f"That is a change of {spell(now.change)} than now.",
    ]
    if (first := now.correction_if_never_steered) is not None:
        text.append(
            "This holds for a clock that has followed the replay. If it has never been steered, "
            f"start with {spell(first)}. Once you steer, give what you set: as --log "
            "if the readings are of the free clock, or as --applied if of the steered output."
        )
    return text


def _spell_offset(phase: float) -> str:
    return f"{abs(phase) * 1e9:.4g} ns {'behind' if phase < 0 else 'ahead of'}"


def _describe_forecast(now: "ts.products.Correction") -> list[str]:
    assert now.scale_minus_utc is not None and now.told_until is not None
    phase, rate, error = map(float, now.scale_minus_utc)
    text = [
        f"The scale is {_spell_offset(phase)} {now.target}, give or take {error * 1e9:.2g} "
        f"ns, and gains {rate * DAY * 1e9:+.3g} ns a day. That is predicted from values up to "
        f"{format_date(now.told_until)}."
    ]
    if (own := now.utc_k) is not None:
        which = own.clock or "the reference of the readings"
        where = (
            f"is {_spell_offset(own.phase)} UTC" if np.isfinite(own.phase) else "has no reading now"
        )
        text.append(f"{own.name}, taken to be {which}, {where}.")
    return text


def _describe_replay(now: "ts.products.Correction", image: Callable[[], bytes]) -> Section:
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
