"""Tables with a column for each clock, and Stable32's data files."""

import dataclasses
import decimal
import itertools
import re
import warnings

import numpy as np
from jaxtyping import Float

from tsjax._checks import repeated, static_duration
from tsjax.io._csv import from_text
from tsjax.io._samples import Samples, bad_line
from tsjax.io.tables import _numbers, _times
from tsjax.io.tables._cells import Sheet, read_sheet

# The power of ten of each unit of phase. Hertz mark frequency data.
UNITS = {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9, "ps": -12, "fs": -15}
UNITS |= {f"{unit}ec": power for unit, power in UNITS.items()}
_PREFIXES = {"": 0, "milli": -3, "micro": -6, "nano": -9, "pico": -12}
UNITS |= {f"{prefix}second{s}": power for prefix, power in _PREFIXES.items() for s in ("", "s")}
_HERTZ = "hz"
_UNIT_IN_HEADING = re.compile(r"(.*?)\s*(?:\[(.*)\]|\(([^()]*)\)|(?:[_/]|,? in |,? )\s*([^\W_]+))")
_NINES = re.compile(r"-?9{3,}(\.9*|\.0)?")


@dataclasses.dataclass(frozen=True)
class Options:
    """What a table may leave unsaid. `read` describes them."""

    dt: float | None = None
    unit: str | None = None
    frequency: bool = False
    nominal: float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        choices = {
            "unit": ("s", "ms", "us", "µs", "ns", "ps", "fs"),
            "time_unit": ("mjd", "jd", "unix", "excel", "d", "h", "min", "s", "ms"),
            "date_order": ("dmy", "mdy", "ymd"),
            "decimal": (".", ","),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(f"`{name}` must be one of {' '.join(allowed)}, not {value!r}.")
        if self.dt is not None:
            static_duration("dt", self.dt)
        if self.nominal is not None and not 0 < self.nominal < np.inf:
            raise ValueError(
                f"`nominal` must be a positive frequency in hertz, not {self.nominal}."
            )


def parse_table(text: str, stem: str, options: Options) -> Samples:
    text, options, multiplier = _stable32(text, options)
    sheet = read_sheet(text, lambda word: word.lower() in (*UNITS, *_times.UNITS, _HERTZ))
    cells = itertools.chain.from_iterable(zip(*sheet.columns, strict=True))
    usual = options.decimal or _numbers.decimal_mark(cells, sheet.delimiter)

    def mark(column: list[str]) -> str:
        return options.decimal or _numbers.column_mark(column, usual)

    def numbers(column: list[str]) -> np.ndarray:
        return _floats(sheet, column, mark(column))

    times, taken = _times.find_times(
        sheet, numbers, options.dt, options.time_unit, options.date_order
    )
    clocks = [j for j in range(len(sheet.columns)) if j not in taken and not _is_text(sheet, j)]
    names, columns = [], []
    for number, j in enumerate(clocks, 1):
        name, unit = name_and_unit(sheet.headings[j] if sheet.headings else "")
        names.append(name or (stem if len(clocks) == 1 else f"C{number}"))
        column = sheet.columns[j]
        columns.append(multiplier * _values(sheet, column, mark(column), names[-1], unit, options))
    if twice := repeated(names):
        raise ValueError(f"more than one column is called {twice[0]!r}. Give each its own name.")
    if columns and not text.endswith("\n"):
        _check_last(sheet, columns[-1])
    return Samples(
        names=tuple(names),
        clock=np.repeat(np.arange(len(names)), len(times)),
        time=np.tile(times.astype(float), len(names)),
        value=np.ravel(columns),
        dt=options.dt,
        revises=False,
        frequency=options.frequency,
    )


def _is_text(sheet: Sheet, j: int) -> bool:
    """Whether a column holds remarks, and nothing that begins like a number."""
    cells = sheet.columns[j]
    if any(re.match(r"[-+−.(]*\d", cell) for cell in cells) or all(map(_numbers.is_missing, cells)):
        return False
    heading = repr(sheet.headings[j]) if sheet.headings else j + 1
    warnings.warn(f"Column {heading} holds text, and is left out.", stacklevel=2)
    return True


def _stable32(text: str, options: Options) -> tuple[str, Options, float]:
    """Apply a Stable32 header, and blank it so that line numbers stay."""
    end = re.search(r"^#\s*Header End.*$", text[:20000], re.I | re.M)
    if end is None:
        return text, options, 1.0
    keys = re.findall(r"^[# ]*(\w+)\s*:\s*(.*?)\s*$", text[: end.start()], re.M)
    header = {key.lower(): value for key, value in keys}
    tau, multiplier = (
        float(_numbers.plain(header.get(key, ""), ".")) for key in ("tau", "multiplier")
    )
    options = dataclasses.replace(
        options,
        dt=options.dt or (None if np.isnan(tau) else tau),
        frequency=options.frequency or header.get("type", "").lower().startswith("freq"),
    )
    blank = "\n" * text.count("\n", 0, end.end())
    return blank + text[end.end() :], options, 1.0 if np.isnan(multiplier) else multiplier


def name_and_unit(heading: str) -> tuple[str, str | None]:
    name, unit = heading, None
    if match := _UNIT_IN_HEADING.fullmatch(heading):
        stated = (match[2] or match[3] or match[4] or "").strip()
        # `UTC(MS)` and `CS_S` are names. Only brackets, or a space before, make capitals a unit.
        plain = not stated.isupper() or " (" in heading or stated in ("NS", "PS")
        if match[2] is not None or stated.lower() == _HERTZ or (plain and stated.lower() in UNITS):
            name, unit = match[1], stated.lower()
    return from_text(name), unit


def _floats(sheet: Sheet, cells: list[str], mark: str) -> Float[np.ndarray, " rows"]:
    try:
        if mark != "." or "_" in "".join(cells):
            raise ValueError
        values = np.array(cells, dtype=float)
    except ValueError:
        values = np.array(sheet.convert(cells, lambda cell: float(_numbers.plain(cell, mark))))
    if np.isinf(values).any():
        raise bad_line(*sheet.lines[int(np.isinf(values).argmax())], "a value is infinite")
    return values


def _values(
    sheet: Sheet, cells: list[str], mark: str, name: str, unit: str | None, options: Options
) -> Float[np.ndarray, " rows"]:
    if unit is not None and unit not in (*UNITS, _HERTZ):
        raise ValueError(f"the unit {unit!r} of {name} is unknown. Use s, ms, us, ns, ps or Hz.")
    values = _floats(sheet, cells, mark)
    void = _placeholders(values, name)
    hertz = unit == _HERTZ or (options.frequency and np.any(np.abs(values[~void]) > 1e3))
    if (hertz and options.nominal is None) or (options.nominal and not options.frequency):
        raise ValueError(f"{name} is in hertz, which needs both --frequency and --nominal.")
    if options.frequency and (unit or options.unit) in UNITS:
        raise ValueError(f"{name} is in {unit or options.unit}, which is no unit of frequency.")
    if options.nominal is None:
        return np.where(void, np.nan, values / 10.0 ** -UNITS[unit or options.unit or "s"])
    # A double has some 1e-16 of 10 MHz, so subtract in decimal, before any digit is lost.
    nominal = decimal.Decimal(repr(float(options.nominal)))
    exact = sheet.convert(
        cells, lambda c: float((decimal.Decimal(_numbers.plain(c, mark)) - nominal) / nominal)
    )
    if np.any(np.abs(fractional := np.where(void, np.nan, exact)) > 0.01):
        raise ValueError(f"{name} is more than 1% away from the nominal {options.nominal:g} Hz.")
    return fractional


def _placeholders(values: Float[np.ndarray, " rows"], name: str) -> np.ndarray:
    """Values such as -9999 that lie far from all the others."""
    large = np.unique(values[np.abs(values) >= 999])
    codes = [code for code in (*large[:3], *large[-3:]) if _NINES.fullmatch(repr(float(code)))]
    others = values[~np.isin(values, codes) & np.isfinite(values)]
    codes = [c for c in codes if len(others) > 1 and np.abs(others - c).min() > 3 * np.ptp(others)]
    if codes:
        warnings.warn(
            f"The value {codes[0]:g} of {name} counts as a missing reading.", stacklevel=2
        )
    return np.isin(values, codes)


def _check_last(sheet: Sheet, values: Float[np.ndarray, " rows"]) -> None:
    """A number that has lost the end of its exponent is still a number."""
    earlier = np.abs(values[:-1])
    if (earlier > 0).any() and abs(values[-1]) > 1e3 * np.nanmax(earlier):
        raise bad_line(*sheet.lines[-1], "the file seems to end in the middle of a number")
