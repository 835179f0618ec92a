"""TimeLab's .tim files: named fields, then a block of phases in seconds."""

import math
import re

import numpy as np

from tsjax._base.errors import InputError
from tsjax.io._samples import Samples, from_columns
from tsjax.io._source import Source
from tsjax.io.assembly._hertz import without_timeouts
from tsjax.io.tables._numbers import read_number

_FIELD = re.compile(r'\s*[A-Z][A-Z0-9]{2}\s+0x[0-9A-Fa-f]+\s+"([^"]*)"(.*)')
_BLOCK = re.compile(r"\s*([A-Z][A-Z0-9]*)\s+(\d+)\s*")


def recognises(source: Source) -> bool:
    return any(map(_FIELD.fullmatch, source.head()))


def parse(source: Source) -> Samples:
    fields, values, promised = dict[str, str](), list[float](), None
    with source.reading() as lines:
        for line in lines:
            if line.lstrip().startswith(";"):
                continue
            if field := _FIELD.fullmatch(line):
                fields[" ".join(field[1].split())] = field[2].strip()
            elif block := _BLOCK.fullmatch(line):
                if block[1] != "TIC" or promised is not None:
                    raise InputError("only a single TIC block, of phases, can be read")
                promised = int(block[2])
            elif promised is None or not (value := read_number(line.strip())):
                raise InputError("this is no field, no block and no phase of one")
            else:
                values.append(float(value.digits))
    if promised != len(values):
        raise InputError(f"it has {len(values)} phases, and its TIC line promises {promised or 0}.")
    source.check_end()
    if _number(fields.get("Scale Factor", "1")) != 1:
        raise InputError(f"its Scale Factor is {fields['Scale Factor']!r}, and only 1 can be read.")
    if not 0 < (dt := _number(fields.get("Sample Interval", ""))) < math.inf:
        raise InputError("it has no positive Sample Interval.")
    name = fields.get("Trace", "").strip('"') or source.stem
    phase = without_timeouts(np.array(values), name)
    return from_columns(dt * np.arange(len(values)), {name: phase}, dt=dt, format="TimeLab")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
