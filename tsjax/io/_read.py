"""Any clock file, recognised by its content."""

import dataclasses
import os
import warnings
from pathlib import Path

import numpy as np

from tsjax.io import formats
from tsjax.io._join import join
from tsjax.io._origin import Origin, describe_files
from tsjax.io._record import Record, with_origin
from tsjax.io._samples import Samples
from tsjax.io._text import read_text
from tsjax.io.tables._table import Options, parse_table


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
) -> Record:
    """Read RINEX clock, SP3, Circular T, tempo2, Stable32 or table files, compressed or not.

    Several files join by time and by name. Whatever is left out or moved gives a warning.

    Args:
        paths: the files.
        dt: the sampling interval in seconds: for a table with no times, or to impose a grid.
        unit: of a table's phase, where its headings give none, such as `"ns"`.
        frequency: a table holds fractional frequency, or hertz.
        nominal: the nominal frequency of data in hertz.
        time_unit: of a table's time column: `"mjd"`, `"jd"`, `"unix"`, `"d"`, `"h"`, `"s"`, ….
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/2024.
        decimal: `"."` or `","`, for numbers such as 1,234.
        encoding: of the text, such as `"gbk"`.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ValueError("Give one or more paths, each as an argument: read(*paths).")
    options = Options(dt, unit, frequency, nominal, time_unit, date_order, decimal)
    record = join([(str(path), _samples(Path(path), options, encoding)) for path in paths], dt)
    given = dataclasses.asdict(options) | {"encoding": encoding}
    stated = {name: value for name, value in given.items() if value not in (None, False)}
    return with_origin(record, Origin(describe_files(*paths), stated))


def _samples(path: Path, options: Options, encoding: str | None) -> Samples:
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            samples = _parse(read_text(path, encoding), path, options)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    for note in notes or ():
        warnings.warn(f"{path.name}: {note.message}", stacklevel=4)
    return samples


def _parse(text: str, path: Path, options: Options) -> Samples:
    if known := next((module for module in formats.FORMATS if module.recognises(text)), None):
        if options.unit or options.frequency or options.nominal:
            warnings.warn("This format has its own unit, and holds phase.", stacklevel=2)
        samples = known.parse(text)
    elif not text.strip():
        raise ValueError("it is empty.")
    else:
        samples = parse_table(text, path.name.split(".")[0], options)
    if not np.isfinite(samples.value).any():
        raise ValueError("it holds no clock readings.")
    if np.abs(samples.time).max() > 1e13:
        raise ValueError(f"the time {np.abs(samples.time).max():.3g} s is beyond any calendar.")
    return samples
