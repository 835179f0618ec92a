"""The TAPR TICC: the time of each pulse and its channel, after further columns in debug mode."""

import re
from decimal import Decimal

from tsjax._base.errors import InputError, warn
from tsjax.io._samples import Samples, bad_line
from tsjax.io._source import Source
from tsjax.io.assembly._pulses import Pulse, pulse_samples

_ROW = re.compile(r"\s*(?:[-\d.]+\s+)*?(\d{1,20}\.\d{1,20})\s+(ch[A-Z0-9])(\s*\(.*\))?\s*")


def recognises(source: Source) -> bool:
    rows = [line for line in source.head() if not line.lstrip().startswith("#")]
    return any(map(_ROW.fullmatch, rows[:5]))


def parse(source: Source) -> Samples:
    channels: dict[str, list[Pulse]] = {}
    # In the three-cornered mode, a remark says how a further channel is made of the two.
    derived = set()
    for number, line in source.lines():
        if line.lstrip().startswith("#"):
            continue
        if not (row := _ROW.fullmatch(line)):
            raise bad_line(number, line, "a row is a time in seconds and a channel such as chA")
        if row[3] and re.search(r"\bA\b.*\bB\b|\bB\b.*\bA\b", row[3]):
            derived.add(row[2])
        else:
            channels.setdefault(row[2], []).append(Pulse(Decimal(row[1]), number))
    for name in sorted(derived):
        warn(f"{name} is the difference of two channels, and no clock. It is left out.")
    if not channels:
        raise InputError("it holds no times of pulses.")

    def refuse(number: int, cause: str) -> InputError:
        return bad_line(number, source.text.split("\n")[number - 1], cause)

    return pulse_samples(dict(sorted(channels.items())), source.options.dt, refuse, "TICC")
