"""Any clock file, recognised by its content."""

import collections
import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.options import show_keywords
from tsjax._base.progress import report
from tsjax.io import formats
from tsjax.io._options import ReadOptions
from tsjax.io._origin import Origin, describe_files
from tsjax.io._record import FileFacts, Record, get_details, with_details, with_origin
from tsjax.io._samples import Samples
from tsjax.io._source import Source
from tsjax.io._text import check_names, read_text
from tsjax.io.assembly._days import join_days
from tsjax.io.assembly._join import join
from tsjax.io.assembly._mending import clean_record, remove_drift, unwrap, within
from tsjax.io.assembly._pairs import as_pairs, from_pairs
from tsjax.io.assembly._stamps import even_stamps
from tsjax.io.assembly._summing import sum_frequencies
from tsjax.io.assembly._symptoms import check_faults
from tsjax.io.formats._cggtts import Tracks, as_readings
from tsjax.io.formats._optical_link import YAML, find_entry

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


def read(*paths: str | os.PathLike, **options: Any) -> Record:
    """Read clock files of any known format, compressed or not.

    Several files join by time and by name. Whatever is left out or moved gives a warning. Durations
    are in seconds.

    Args:
        paths: the files, or the folders of optical-link comparators.
        {options}

    Returns:
        Each clock minus the reference, in seconds, on an even grid.

    Raises:
        InputError: a file cannot be understood, or the files do not go together.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give one or more paths, each as an argument: read(*paths).")
    return read_with(paths, ReadOptions(**options))


show_keywords(read, ReadOptions)


def read_with(
    paths: Sequence[str | os.PathLike],
    options: ReadOptions,
    guarded: bool | None = None,
    wanted: Sequence[str] = (),
) -> Record:
    """`guarded` says whether a guard will deal with the faults. By default one does for files of
    many clocks, some of which always jump. The caller itself selects the `wanted` clocks."""
    paths = [file for path in paths for file in _files(path)]
    parsed = _all_samples(paths, dataclasses.replace(options, select=options.select or wanted))
    files = join_days([(path, part) for path, part in parsed if isinstance(part, Samples)])
    files = even_stamps(files, options.dt)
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
    steps = tuple(dict.fromkeys(step for _, samples in files for step in samples.steps))
    del files, parsed
    if options.wrap is not None:
        if frequency:
            raise InputError("`wrap` is for phase, and the files hold frequencies.")
        record = unwrap(record, options.wrap)
    record = from_pairs(record) if options.pairs else record
    record = sum_frequencies(record) if frequency else record
    with_details(record, get_details(record)._replace(files=about, steps=steps))
    record = record.select(*options.select) if options.select else record
    if len(record.mjd) > 2:
        record = clean_record(record) if options.clean else record
        if guarded is False or len(record.names) <= _MANY_CLOCKS:
            check_faults(record, bool(guarded) or options.clean)
        record = remove_drift(record) if options.remove_drift else record
    return with_origin(record, Origin(describe_files(*paths), options.given()))


def _files(path: str | os.PathLike) -> list[str | os.PathLike]:
    """A comparator's folder, or the folder of several, stands for their data files."""
    if not (folder := Path(path)).is_dir():
        return [path]
    if find_entry(folder.absolute()) is None:
        inner = [
            one for one in sorted(folder.iterdir()) if one.is_dir() and find_entry(one.absolute())
        ]
        return [file for one in inner for file in _files(one)] or [path]
    files = (file for file in sorted(folder.iterdir()) if file.is_file())
    return [f for f in files if f.suffix not in YAML and not f.name.startswith(".")] or [path]


def _all_samples(
    paths: Sequence[str | os.PathLike], options: ReadOptions
) -> list[tuple[str, Samples | Tracks]]:
    """The same warning from many files is given once."""
    files, notes = [], collections.defaultdict(list)
    for path in map(Path, paths):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                samples = _parse(Source(read_text(path, options.encoding), path, options))
        except ValueError as error:
            raise InputError(f"Cannot read {path}: {error}") from None
        except ArithmeticError:
            raise InputError(f"Cannot read {path}: a number is out of range.") from None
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
        # Only a table waits for Polars to load.
        from tsjax.io.tables._table import parse_table

        samples = parse_table(source)
    if options.encoding is None:
        check_names(samples.names, ", or give its `encoding`, such as gbk or cp1251")
    if not np.isfinite(samples.value).any():
        raise InputError("it holds no clock readings.")
    if np.abs(samples.time).max() > 1e13:
        raise InputError(f"the time {np.abs(samples.time).max():.3g} s is beyond any calendar.")
    if np.nanmax(np.abs(samples.value)) > 1e100:
        raise InputError(f"the value {np.nanmax(np.abs(samples.value)):.3g} is beyond any clock.")
    return samples
