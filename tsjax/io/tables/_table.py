"""Tables with a column for each clock."""

import dataclasses
import itertools
import re
from decimal import Decimal
from functools import partial

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.words import repeated
from tsjax.io._samples import REVERSED, Samples, from_columns
from tsjax.io._source import Source
from tsjax.io.assembly._hertz import suited
from tsjax.io.assembly._pulses import Pulse, pulse_samples
from tsjax.io.assembly._stamps import evened
from tsjax.io.assembly._symptoms import check_seconds
from tsjax.io.tables import _numbers, _stable32, _times
from tsjax.io.tables._cells import read_sheet
from tsjax.io.tables._flags import find_flags, find_uncertainties, flagged
from tsjax.io.tables._headings import (
    ANGLES,
    HERTZ,
    METRES,
    OTHER,
    PARTS,
    UNITS,
    Heading,
    name_and_unit,
    read_heading,
)
from tsjax.io.tables._long import long_sheet
from tsjax.io.tables._names import Names, find_names
from tsjax.io.tables._sheet import Sheet
from tsjax.io.tables._values import converted, holds_frequency

_SPECTRUM = re.compile(r"dB[cr]\S* ?/ ?Hz|rad\S{0,2} ?/ ?Hz|(?<![a-z])[Lℒ] ?\(f\)", re.I)


def parse_table(source: Source) -> Samples:
    source, multiplier = _stable32.as_table(source)
    options = source.options
    arguments = source.text, _is_unit, options.decimal
    sheet = long_sheet(*arguments) or read_sheet(*arguments)
    sheet.choose_marks(options.decimal)
    if options.timestamps:
        return _pulses(sheet, source)
    if _SPECTRUM.search(" ".join(sheet.headings or source.head()[:20])):
        raise InputError("it is a spectrum of phase noise, and no record of phase or frequency.")
    times, taken, of_day = _times.find_times(
        sheet, options.dt, options.time_unit, options.date_order
    )
    others = [j for j in range(len(sheet.columns)) if j not in taken]
    # A clock's number may be headed as a row's is.
    by_row = find_names(sheet, [*others, *_times.counters(sheet)], times) if others else None
    others = [j for j in others if by_row is None or j != by_row.column]
    flags = find_flags(sheet, others, options)
    columns = [j for j in others if j not in flags and not _is_text(sheet, j)]
    spreads = set(find_uncertainties(sheet, columns, options))
    headings = _headings(sheet, [j for j in columns if j not in spreads], source)
    frequency = holds_frequency([heading.unit for heading in headings.values()], options)
    options = dataclasses.replace(options, frequency=frequency)
    names = {j: heading.name for j, heading in headings.items()}

    def column(j: int) -> np.ndarray:
        (name, unit, sign, _), values = headings[j], sheet.floats(j)
        if j == columns[-1] and not source.text.endswith("\n"):
            _check_last(sheet, values)
        values = np.where(flagged(flags, j, names), np.nan, values)
        if multiplier is not None:
            values = _stable32.without_zeros(values, name, frequency)
        values = sign * (multiplier or 1.0) * converted(values, sheet, j, name, unit, options)
        if not (unit or options.unit or frequency) and (options.wants(name) or not options.select):
            check_seconds(
                name, values if by_row is None else values[by_row.clock == 0], dated=bool(taken)
            )
        return values

    values = suited({heading.name: partial(column, j) for j, heading in headings.items()}, options)
    kept = {j: heading for j, heading in headings.items() if heading.name in values}
    references = {heading.reference for heading in kept.values()}
    reference = references.pop() if len(references) == 1 else None
    usual = "Hz" if options.nominal else "fractional frequency"
    units = [h.unit or options.unit or (usual if frequency else "s") for h in kept.values()]
    if by_row is None and taken:
        times = evened(times, options.dt, frequency)
    samples = from_columns(
        times,
        values,
        of_day=of_day,
        reference=reference,
        dt=options.dt,
        # A table of bulletins may correct itself, as they do.
        revises=reference in ("UTC", "UTCr"),
        frequency=frequency,
        format="table" if multiplier is None else "Stable32",
        unit=", ".join(dict.fromkeys(units)).replace("hz", "Hz"),
        sign=REVERSED if any(h.sign < 0 for h in kept.values()) else Samples.sign,
        leaps=sheet.leaps,
        time_system=sheet.time_system,
        literal={
            h.name: (name_and_unit(sheet.headings[j])[0], h.sign)
            for j, h in kept.items()
            if h.reference and sheet.headings
        },
    )
    return samples if by_row is None else _by_rows(samples, by_row)


def _by_rows(samples: Samples, by_row: Names) -> Samples:
    """A clock for each name; and of several columns, for each name and column."""
    several = len(samples.names) > 1
    names = [
        f"{name} {column}" if several else name for column in samples.names for name in by_row.names
    ]
    clock = samples.clock * len(by_row.names) + np.tile(by_row.clock, len(samples.names))
    return dataclasses.replace(samples, names=tuple(names), clock=clock, literal={})


def _is_unit(word: str) -> bool:
    return word.lower() in (*UNITS, *_times.UNITS, *HERTZ, *PARTS, *ANGLES, *OTHER, *METRES)


def _headings(sheet: Sheet, columns: list[int], source: Source) -> dict[int, Heading]:
    found = {}
    for number, j in enumerate(columns, 1):
        heading = read_heading(sheet.headings[j] if sheet.headings else "")
        unnamed = source.stem if len(columns) == 1 else f"C{number}"
        found[j] = heading._replace(
            name=heading.name or unnamed, unit=sheet.units.get(j, heading.unit)
        )
    if twice := repeated([heading.name for heading in found.values()]):
        raise InputError(f"more than one column is called {twice[0]!r}. Give each its own name.")
    if len(references := {h.reference for h in found.values()} - {None}) > 1:
        raise InputError(f"its columns are against {' and '.join(sorted(map(str, references)))}.")
    return found


def _pulses(sheet: Sheet, source: Source) -> Samples:
    """Each column holds the times of one clock's pulses."""
    counters = _times.counters(sheet)
    columns = [j for j in range(len(sheet.columns)) if j not in counters and not _is_text(sheet, j)]
    channels = {}
    for j, (name, unit, *_) in _headings(sheet, columns, source).items():
        power, read = UNITS.get(unit or source.options.unit or "s"), np.isfinite(sheet.floats(j))
        if power is None:
            raise InputError(f"{name} is in {unit}, so it holds no times of pulses.")
        rows = itertools.compress(enumerate(sheet.decimals(j)), read)
        if read.any():
            channels[name] = [Pulse(Decimal(cell).scaleb(power), row) for row, cell in rows]
    if not channels:
        raise InputError("it holds no times of pulses.")
    return pulse_samples(channels, source.options.dt, sheet.refuse, "time stamps")


def _is_text(sheet: Sheet, j: int) -> bool:
    """Whether a column holds remarks, and nothing that begins like a number."""
    cells = sheet.columns[j]
    if any(re.match(r"[-+−.(]*\d", cell) for cell in cells) or all(map(_numbers.is_missing, cells)):
        return False
    heading = repr(sheet.headings[j]) if sheet.headings else j + 1
    warn(f"Column {heading} holds text, and is left out.")
    return True


def _check_last(sheet: Sheet, values: Float[np.ndarray, " rows"]) -> None:
    """A number that has lost the end of its exponent is still a number."""
    earlier = np.abs(values[:-1])
    if (earlier > 0).any() and 9e37 > abs(values[-1]) > 1e3 * np.nanmax(earlier):
        raise sheet.refuse(sheet.rows - 1, "the file seems to end in the middle of a number")
