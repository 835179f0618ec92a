"""The clocks of SP3 orbit files, versions a to d."""

import re

from tsjax._base.errors import InputError, warn
from tsjax.io._samples import (
    TIME_SYSTEMS,
    Collector,
    Samples,
    calendar_seconds,
    warn_of_jumps,
)
from tsjax.io._source import Source

_MISSING = 999999.0


def recognises(source: Source) -> bool:
    return re.match(r"#[a-d ][PV ]\d{4} .*\n##", source.text[:200]) is not None


def parse(source: Source) -> Samples:
    text = source.text
    found, time, predicted, jumps = Collector(), None, 0, []
    with source.reading() as lines:
        for line in lines:
            if line.startswith("*"):
                if len(fields := line[1:].split()) != 6:
                    raise InputError("the epoch is cut short")
                time = calendar_seconds(fields)
            elif line.startswith("P"):
                if time is None or len(line.rstrip()) not in (46, *range(60, len(line) + 1)):
                    raise InputError("the record is cut short, or has no epoch")
                # Version a names GPS satellites by number alone.
                name = f"{line[1].strip() or 'G'}{int(line[2:4]):02d}"
                if line[74:75] == "E":
                    jumps.append((time, name))
                microseconds = float(line[46:60].strip() or _MISSING)
                if abs(microseconds) >= _MISSING or not line[4:60].strip(" +-.0"):
                    continue
                if line[75:76] == "P":
                    predicted += 1
                else:
                    found.add(name, time, float(f"{microseconds:.6f}e-6"))
            elif not line.startswith(("#", "+", "%", "/*", "V", "E")):
                raise InputError("this is no SP3 record")
    if predicted and not found.index:
        raise InputError(f"all its {predicted} clock values are predictions, not measurements.")
    if predicted:
        warn(f"{predicted} clock values are predictions, and are left out.")
    if not text.rstrip().endswith("EOF"):
        warn("The file does not end in EOF, and may be cut short.")
    warn_of_jumps(jumps)
    system = re.search(rf"^%c .{{6}}({'|'.join(TIME_SYSTEMS)})", text[:5000], re.M)
    return found.samples(
        format="SP3", unit="us", time_system=system and system[1], discontinuities=tuple(jumps)
    )
