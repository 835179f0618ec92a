"""K+K frequency counters: a computer's time, perhaps a status word, and channels in hertz."""

import itertools
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax.io._samples import Samples, calendar_seconds, check_clocks, from_columns
from tsjax.io._source import Source
from tsjax.io.assembly._hertz import fractional, read_suitable

_STAMP = re.compile(r"\s*(\d\d)(\d\d)(\d\d)\*(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)(?!\S)")
_HERTZ = re.compile(r"[+-]?\d+\.\d+")
_STATUS = re.compile(r"[0-9A-Fa-f]+")


def recognises(source: Source) -> bool:
    return any(map(_STAMP.match, source.head()[:5]))


def parse(source: Source) -> Samples:
    times, rows = [], list[list[str]]()
    with source.reading() as lines:
        for line in lines:
            if line.lstrip().startswith("#"):
                continue
            if not (stamp := _STAMP.match(line)):
                raise InputError("a row starts with yymmdd*hhmmss.sss")
            cells = line[stamp.end() :].replace(",", ".").split()
            if cells and not any(map(str.isdigit, "".join(cells))):
                warn(f"The message {line.strip()!r} is left out.")
                continue
            cells = cells[bool(cells and _STATUS.fullmatch(cells[0])) :]
            if not cells or not all(map(_HERTZ.fullmatch, cells)):
                raise InputError("the channels must be numbers with decimals")
            if rows and len(cells) != len(rows[0]):
                raise InputError(f"it has {len(cells)} channels, and the first row {len(rows[0])}")
            year, *rest = (field.replace(",", ".") for field in stamp.groups())
            times.append(calendar_seconds([f"20{year}", *rest]))
            rows.append(cells)
    if not rows:
        raise InputError("it holds no readings.")
    source.check_end()
    check_clocks(len(rows[0]))

    def channel(name: str, cells: Sequence[str]) -> np.ndarray:
        return fractional(name, np.array(cells, float), cells, source.options.nominal)

    names = (f"ch{i}" for i in itertools.count(1))
    readers = {
        n: partial(channel, n, cells)
        for cells, n in zip(zip(*rows, strict=True), names, strict=False)
    }
    about = {"format": "K+K counter", "unit": "Hz", "revises": False}
    columns = read_suitable(readers, source.options)
    return from_columns(np.array(times), columns, frequency=True, stamped=True, **about)
