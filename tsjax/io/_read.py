"""Any clock file, recognised by its content."""

import collections
import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.progress import report
from tsjax.io import formats
from tsjax.io._origin import Origin, describe_files
from tsjax.io._record import FileFacts, Record, details_of, with_details, with_origin
from tsjax.io._samples import Samples
from tsjax.io._source import Options, Source
from tsjax.io._text import read_text
from tsjax.io.assembly._days import dated_by_name
from tsjax.io.assembly._join import join
from tsjax.io.assembly._mending import cleaned, unwrapped, within, without_drift
from tsjax.io.assembly._pairs import as_pairs, from_pairs
from tsjax.io.assembly._summing import summed
from tsjax.io.assembly._symptoms import check_faults
from tsjax.io.formats._cggtts import Tracks, as_readings
from tsjax.io.formats._optical_link import YAML, entry_of
from tsjax.io.tables._table import parse_table

_MANY_CLOCKS = 12
# Formats that are known by these signs, and would be misread as tables.
_REFUSED = {
    r"^#.*TFEXVER": "it is in the BIPM's TFEX format, which tsjax does not read. Save its MJD and "
    "its values as a table.",
    # The usual heading; or an MJD and two offsets in their fixed columns, and a site's code.
    r"^\W*MJD\s+\S+-REF\s+\S+-REF\b|^ [ \d]{5}\.\d\d([ \d-]{7}\d\.\d{3}){2} \w +\d\d-[a-z]{3}-\d": (
        "it is a clock file of TEMPO, which tsjax does not read. Use the one for tempo2."
    ),
}
_OF_CGGTTS = ("min_elevation", "min_track", "max_dsg", "common_view")


def read(
    *paths: str | os.PathLike,
    dt: float | None = None,
    unit: str | None = None,
    frequency: bool = False,
    nominal: float | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timestamps: bool = False,
    wrap: float | None = None,
    pairs: bool = False,
    clean: bool = False,
    remove_drift: bool = False,
    select: Sequence[str] | None = None,
    since: float | str | None = None,
    until: float | str | None = None,
    signal: str | None = None,
    min_elevation: float | None = None,
    min_track: float | None = None,
    max_dsg: float | None = None,
    common_view: bool = False,
    zero_flag: str | None = None,
) -> Record:
    """Read clock files of any known format, compressed or not.

    Several files join by time and by name. Whatever is left out or moved gives a warning.

    Args:
        paths: the files, or the folders of optical-link comparators.
        dt: the sampling interval in seconds: for a table with no times, or to impose a grid.
        unit: of a table's phase, where its headings give none, such as `"ns"`.
        frequency: a table holds fractional frequency, or hertz.
        nominal: the nominal frequency of data in hertz, or of phase in cycles.
        time_unit: of a table's time column: `"mjd"`, `"jd"`, `"unix"`, `"d"`, `"h"`, `"s"`, ….
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/2024.
        decimal: `"."` or `","`, for numbers such as 1,234.
        encoding: of the text, such as `"gbk"`.
        timestamps: a table holds the times of pulses.
        wrap: the phase wraps at this many seconds.
        pairs: the columns are differences, such as A-B, to be turned into clocks.
        clean: take out outliers and steps, and list them in `Record.removed`.
        remove_drift: take out each clock's parabola.
        select: names or globs of the clocks to keep. The other columns need not suit the options.
        since, until: the first and the last epoch to keep, as an MJD or as an ISO date.
        signal: of CGGTTS files, such as `"L3P"`. By default the one with most tracks.
        min_elevation, min_track, max_dsg: limits on their tracks, in degrees, seconds and seconds.
        common_view: give the difference of two receivers, over the satellites that both track.
        zero_flag: `"bad"` or `"good"`, for a column headed flag or status. By default the value
            that most rows have is the good one.

    Returns:
        Each clock minus the reference, in seconds, on an even grid.

    Raises:
        InputError: a file cannot be understood, or the files do not go together.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give one or more paths, each as an argument: read(*paths).")
    patterns = [select] if isinstance(select, str) else select and list(select)
    options = Options(
        *(dt, unit, frequency, nominal, time_unit, date_order, decimal, encoding),
        *(timestamps, wrap, pairs, clean, remove_drift, patterns, since, until),
        *(signal, min_elevation, min_track, max_dsg, common_view, zero_flag),
    )
    return read_with(paths, options)


def read_with(
    paths: Sequence[str | os.PathLike],
    options: Options,
    guarded: bool | None = None,
    wanted: Sequence[str] = (),
) -> Record:
    """`guarded` says whether a guard will deal with the faults. By default one does for files of
    many clocks, some of which always jump. The caller itself selects the `wanted` clocks."""
    paths = [file for path in paths for file in _files(path)]
    parsed = _all_samples(paths, dataclasses.replace(options, select=options.select or wanted))
    files = dated_by_name([(path, part) for path, part in parsed if isinstance(part, Samples)])
    if tracks := [(path, part) for path, part in parsed if isinstance(part, Tracks)]:
        means, signal = as_readings(tracks, options)
        # A run keeps the signal, and so cannot change to another overnight.
        files, options = files + means, dataclasses.replace(options, signal=signal)
    elif idle := [name for name in _OF_CGGTTS if getattr(options, name)]:
        raise InputError(f"`{idle[0]}` is for CGGTTS files, and there are none.")
    record = join([(p, as_pairs(s) if options.pairs else s) for p, s in files], options.dt)
    record = within(record, options.since, options.until)
    frequency = files[0][1].frequency
    about = tuple(FileFacts(p, s.format, s.unit, s.sign, s.time_system) for p, s in files)
    literal = {name: old for _, samples in files for name, old in samples.literal.items()}
    del files, parsed
    if options.wrap is not None:
        if frequency:
            raise InputError("`wrap` is for phase, and the files hold frequencies.")
        record = unwrapped(record, options.wrap)
    record = from_pairs(record) if options.pairs else record
    record = summed(record) if frequency else record
    with_details(record, details_of(record)._replace(files=about, literal=literal))
    record = record.select(*options.select) if options.select else record
    if len(record.mjd) > 2:
        record = cleaned(record) if options.clean else record
        if guarded is False or len(record.names) <= _MANY_CLOCKS:
            check_faults(record, bool(guarded) or options.clean)
        record = without_drift(record) if options.remove_drift else record
    stated = {name: value for name, value in vars(options).items() if value not in (None, False)}
    return with_origin(record, Origin(describe_files(*paths), stated))


def _files(path: str | os.PathLike) -> list[str | os.PathLike]:
    """A comparator's folder, or the folder of several, stands for their data files."""
    if not (folder := Path(path)).is_dir():
        return [path]
    if entry_of(folder.absolute()) is None:
        inner = [
            one for one in sorted(folder.iterdir()) if one.is_dir() and entry_of(one.absolute())
        ]
        return [file for one in inner for file in _files(one)] or [path]
    files = (file for file in sorted(folder.iterdir()) if file.is_file())
    return [f for f in files if f.suffix not in YAML and not f.name.startswith(".")] or [path]


def _all_samples(
    paths: Sequence[str | os.PathLike], options: Options
) -> list[tuple[str, Samples | Tracks]]:
    """The same warning from many files is given once."""
    files, notes = [], collections.defaultdict(list)
    for path in map(Path, paths):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                samples = _parse(Source(read_text(path, options.encoding), path, options))
        except ValueError as error:
            raise InputError(f"Cannot read {path}: {error}") from None
        files.append((str(path), samples))
        for note in caught or ():
            notes[re.sub(r"^\d+", "", str(note.message))].append(f"{path.name}: {note.message}")
        if len(paths) > 1:
            report("Reading", len(files) / len(paths))
    for first, *others in notes.values():
        again = f" So it is in {len(others)} more files." if others else ""
        warn(first + again)
    return files


def _parse(source: Source) -> Samples | Tracks:
    options = source.options
    if not source.text or source.text.isspace():
        raise InputError("it is empty.")
    for sign, cause in _REFUSED.items():
        if re.search(sign, source.text[:5000], re.M | re.I):
            raise InputError(cause)
    if known := next((module for module in formats.FORMATS if module.recognises(source)), None):
        samples = known.parse(source)
        frequency = getattr(samples, "frequency", False)
        if options.unit or (not frequency and (options.frequency or options.nominal)):
            warn(
                f"This format has its own unit, and holds {'frequency' if frequency else 'phase'}."
            )
        if isinstance(samples, Tracks):
            return samples
    else:
        samples = parse_table(source)
    if not np.isfinite(samples.value).any():
        raise InputError("it holds no clock readings.")
    if np.abs(samples.time).max() > 1e13:
        raise InputError(f"the time {np.abs(samples.time).max():.3g} s is beyond any calendar.")
    if np.nanmax(np.abs(samples.value)) > 1e100:
        raise InputError(f"the value {np.nanmax(np.abs(samples.value)):.3g} is beyond any clock.")
    return samples
