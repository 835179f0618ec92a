"""Tables with a column for each clock, or with a row for each clock and epoch."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import partial

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.words import find_repeats
from tsjax.io._samples import REVERSED, Samples, from_columns
from tsjax.io._source import Source
from tsjax.io.assembly._hertz import read_suitable
from tsjax.io.assembly._pulses import Pulse, pulse_samples
from tsjax.io.assembly._symptoms import check_seconds
from tsjax.io.tables._cells import read_columns
from tsjax.io.tables._column import Column
from tsjax.io.tables._companions import assign_flags, find_flags, leave_out_companions
from tsjax.io.tables._header import leave_out_zeros, take_header
from tsjax.io.tables._headings import UNITS, Heading, read_heading
from tsjax.io.tables._names import Names, find_names
from tsjax.io.tables._times import find_times, is_counter
from tsjax.io.tables._values import convert_values, holds_frequency

_SPECTRUM = re.compile(r"dB[cr]\S* ?/ ?Hz|rad\S{0,2} ?/ ?Hz|(?<![a-z])[Lℒ] ?\(f\)", re.I)


def parse_table(source: Source) -> Samples:
    source, header = take_header(source)
    options = source.options
    every = read_columns(source.text, options.decimal)
    if options.timestamps:
        return _read_pulses(every, source)
    if _SPECTRUM.search(
        " ".join(c.heading or "" for c in every).strip() or str(source.head()[:20])
    ):
        raise InputError("it is a spectrum of phase noise, and no record of phase or frequency.")
    times = find_times(every, options)
    columns = [column for column in every if column not in times.columns]
    # A clock's number may be headed as a row's is.
    by_row = find_names([*columns, *filter(is_counter, every)], times.seconds) if columns else None
    columns = [column for column in columns if by_row is None or column is not by_row.column]
    flags = find_flags(columns, options)
    columns = _leave_out_text([column for column in columns if column not in flags])
    if header.format == "PPP clocks":
        columns = [column for column in columns if column.read().any()]
    headings = _read_headings(leave_out_companions(columns, options), source)
    frequency = holds_frequency([heading.unit for heading in headings.values()], options)
    options = dataclasses.replace(options, frequency=frequency)
    own_flags = assign_flags(flags, {column: h.name for column, h in headings.items()})

    def read(column: Column) -> np.ndarray:
        (name, unit, sign, _), values = headings[column], column.read()
        if column is every[-1] and not source.text.endswith("\n"):
            _check_last(column)
        for flag in own_flags[column]:
            values = np.where(flag.bad, np.nan, values)
        if header.format != "table":
            values = leave_out_zeros(values, name, header.format == "Stable32" and not frequency)
        values = sign * header.multiplier * convert_values(values, column, name, unit, options)
        if not (unit or options.unit or frequency) and (options.wants(name) or not options.select):
            first = values if by_row is None else values[by_row.clock == 0]
            check_seconds(name, first, dated=bool(times.columns))
        return values

    values = read_suitable(
        {h.name: partial(read, column) for column, h in headings.items()}, options
    )
    kept = {column: heading for column, heading in headings.items() if heading.name in values}
    references = {heading.reference for heading in kept.values()}
    reference = references.pop() if len(references) == 1 else None
    usual = "Hz" if options.nominal else "fractional frequency"
    units = [h.unit or options.unit or (usual if frequency else "s") for h in kept.values()]
    samples = from_columns(
        times.seconds,
        {f"{header.station} {name}".strip(): x for name, x in values.items()},
        of_day=times.of_day,
        stamped=by_row is None and bool(times.columns),
        reference=reference,
        dt=options.dt,
        # A table of bulletins may correct itself, as they do.
        revises=reference in ("UTC", "UTCr"),
        frequency=frequency,
        format=header.format,
        unit=", ".join(dict.fromkeys(units)).replace("hz", "Hz"),
        sign=REVERSED if any(h.sign < 0 for h in kept.values()) else Samples.sign,
        leaps=times.leaps,
        time_system=times.system,
    )
    return samples if by_row is None else _by_rows(samples, by_row)


def _by_rows(samples: Samples, by_row: Names) -> Samples:
    """A clock for each name; and of several columns, for each name and column."""
    several = len(samples.names) > 1
    names = [
        f"{name} {column}" if several else name for column in samples.names for name in by_row.names
    ]
    clock = samples.clock * len(by_row.names) + np.tile(by_row.clock, len(samples.names))
    return dataclasses.replace(samples, names=tuple(names), clock=clock)


def _leave_out_text(columns: Sequence[Column]) -> list[Column]:
    texts = [column for column in columns if column.is_text()]
    for column in texts:
        if column.texts:
            warn(f"Column {column} holds text, and is left out.")
    return [column for column in columns if column not in texts]


def _read_headings(columns: Sequence[Column], source: Source) -> dict[Column, Heading]:
    found = {}
    for number, column in enumerate(columns, 1):
        heading = read_heading(column.heading or "")
        name = heading.name or (source.stem if len(columns) == 1 else f"C{number}")
        found[column] = heading._replace(name=name, unit=column.read_unit() or heading.unit)
    if twice := find_repeats([heading.name for heading in found.values()]):
        raise InputError(f"more than one column is called {twice[0]!r}. Give each its own name.")
    if len(references := {h.reference for h in found.values()} - {None}) > 1:
        raise InputError(f"its columns are against {' and '.join(sorted(map(str, references)))}.")
    return found


def _read_pulses(columns: Sequence[Column], source: Source) -> Samples:
    """Each column holds the times of one clock's pulses."""
    clocks, channels = _leave_out_text([c for c in columns if not is_counter(c)]), {}
    for column, (name, unit, *_) in _read_headings(clocks, source).items():
        power, read = UNITS.get(unit or source.options.unit or "s"), np.isfinite(column.read())
        if power is None:
            raise InputError(f"{name} is in {unit}, so it holds no times of pulses.")
        rows = itertools.compress(enumerate(column.digits), read)
        if read.any():
            channels[name] = [Pulse(Decimal(cell).scaleb(power), row) for row, cell in rows]
    if not channels:
        raise InputError("it holds no times of pulses.")
    return pulse_samples(channels, source.options.dt, columns[0].refuse, "time stamps")


def _check_last(column: Column) -> None:
    """A number that has lost the end of its exponent is still a number."""
    earlier = np.abs(column.numbers[:-1])
    if (earlier > 0).any() and 9e37 > abs(column.numbers[-1]) > 1e3 * np.nanmax(earlier):
        raise column.refuse(len(earlier), "the file seems to end in the middle of a number")
