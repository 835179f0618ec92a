"""RINEX clock files, versions 2.00 to 3.04. The last is written too."""

import dataclasses
import datetime
import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import find_repeats, recite
from tsjax._version import VERSION
from tsjax.io._entry import LedgerEntry
from tsjax.io._record import Record
from tsjax.io._samples import (
    TIME_SYSTEMS,
    Collector,
    Samples,
    bad_line,
    calendar_seconds,
    find_moment,
    join_references,
    warn_of_jumps,
)
from tsjax.io._source import Source

# Analysis centres add a line to their reference, to align it with GPS time. One that stays this
# near to zero, in seconds, and this near to a line, still is the reference.
_NEAR, _STRAIGHT = 1e-5, 2e-12
_SATELLITE = re.compile(r"[GRECJIS]\d\d")
_MADE, _SCALE = "PGM / RUN BY / DATE", "TIMESCALE"
_WHOLE = re.compile(r"[EeDd][+-]\d{2,3}$")


def recognises(source: Source) -> bool:
    return "RINEX VERSION / TYPE" in source.head()[0][:200]


def parse(source: Source) -> Samples:
    lines = source.text.split("\n")
    first = next(line for line in lines if line.strip())
    if first[10:60].strip()[:1].upper() != "C":
        raise InputError(f"it is a RINEX file of {first[10:60].strip()[:20]!r}, not of clocks.")
    # Labels stand right of column 60, so that a comment cannot pass for one.
    end = next((i for i, line in enumerate(lines) if line[60:].strip() == "END OF HEADER"), None)
    if end is None:
        raise InputError("its RINEX header has no END OF HEADER, so it is cut short or damaged.")
    found, times, others, continued = Collector(), dict[tuple[str, ...], float](), 0, False
    jumps = []
    for number, line in enumerate(lines[end + 1 :], end + 2):
        if not (fields := line.split()):
            continue
        try:
            if fields[0] in ("AR", "AS"):
                if len(fields) < 10 or (number == len(lines) and not _WHOLE.search(fields[9])):
                    raise InputError("the record is cut short")
                if (stamp := tuple(fields[2:8])) not in times:
                    times[stamp] = calendar_seconds(fields[2:8])
                bias = float(fields[9].replace("D", "E").replace("d", "e"))
                found.add(fields[1].upper(), times[stamp], bias)
                continued = int(fields[8]) > 2
            elif fields[0] == "DR":
                jumps.append((calendar_seconds(fields[2:8]), fields[1].upper()))
                continued = True
            elif fields[0] in ("CR", "MS"):
                others, continued = others + 1, True
            elif continued and fields[0][0] in "+-.0123456789":
                continued = False
            else:
                raise InputError("this is no RINEX clock record")
        except (ValueError, IndexError, OverflowError) as error:
            raise bad_line(number, line, error) from None
    if not found.index:
        raise InputError("it holds no clock readings (AR or AS records).")
    if others:
        warn(f"{others} CR or MS records are not clock readings.")
    warn_of_jumps(jumps)
    systems = (
        line.split()[0].upper() for line in lines[:end] if line[60:].strip() == "TIME SYSTEM ID"
    )
    system = next((word for word in systems if word in TIME_SYSTEMS), None)
    samples = found.samples(format="RINEX clock", time_system=system, discontinuities=tuple(jumps))
    declared = _references(lines[:end], samples.time)
    names = join_references(name for _, name in declared) if _reads_zero(samples, declared) else ""
    return dataclasses.replace(samples, reference=names or None, declared=declared)


def _references(header: list[str], time: np.ndarray) -> tuple[tuple[float, str], ...]:
    """From when each reference holds, within the times of the readings."""
    spans: dict[float, list[str]] = {}
    start = -math.inf
    for number, line in enumerate(header, 1):
        if line.rstrip().endswith("# OF CLK REF"):
            fields = line.partition("#")[0].split()[1:]
            try:
                start = calendar_seconds(fields) if fields else -math.inf
            except (ValueError, IndexError, OverflowError):
                raise bad_line(number, line, "the start of the reference is no date") from None
        elif line.rstrip().endswith("ANALYSIS CLK REF") and line[:9].strip():
            spans.setdefault(start, []).append(line.split()[0].upper())
    found: list[tuple[float, str]] = []
    for start, names in sorted(spans.items()):
        name = ", ".join(dict.fromkeys(names))
        if start <= time.min() or not found:
            found = [(float(time.min()), name)]
        elif start <= time.max() and name != found[-1][1]:
            found.append((start, name))
    return tuple(found)


def _reads_zero(samples: Samples, declared: tuple[tuple[float, str], ...]) -> bool:
    """Whether the readings are against the named clocks, as far as those are among them."""
    for (start, name), (end, _) in itertools.pairwise([*declared, (math.inf, "")]):
        index = samples.names.index(name) if name in samples.names else -1
        own = samples.value[
            (samples.clock == index) & (samples.time >= start) & (samples.time < end)
        ]
        bent = len(own) > 2 and np.median(np.abs(np.diff(own, 2))) > _STRAIGHT
        if bent or (len(own) and np.median(np.abs(own)) > _NEAR):
            warn(
                f"The header names {name} as the reference, but it reads {own[0]:.4g} s, so the "
                "readings are not against it."
            )
            return False
    return True


def format_rinex(
    record: Record, system: str | None, agency: str, jumps: Sequence[LedgerEntry]
) -> str:
    """Version 3.04, for readings against a time scale. A satellite is known by its name. The
    format has a record for the jump of a receiver, and none for a satellite's."""
    names = _short_names(record.names)
    satellites = [name for name in names if _SATELLITE.fullmatch(name)]
    stations = [name for name in names if name not in satellites]
    short = dict(zip(record.names, names, strict=True))
    jumps = [jump for jump in jumps if jump.phase and short[str(jump.clock)] in stations]
    kinds = ["AR"] * bool(stations) + ["AS"] * bool(satellites) + ["DR"] * bool(jumps)
    letters = {name[0] for name in satellites}
    if system is None:
        warn("The files do not name the time system of their dates, so the header says UTC.")
    now = datetime.datetime.now(datetime.UTC)
    header = [
        (
            f"{'3.04':<21}{'C':<21}{'M' if len(letters) > 1 else ''.join(letters)}",
            "RINEX VERSION / TYPE",
        ),
        (f"{'tsjax ' + VERSION:<21}{agency:<21}{now:%Y%m%d %H%M%S} UTC", _MADE),
        ("Each clock is against a time scale of an ensemble.", "COMMENT"),
        # Some readers take any line of this version to have a sigma.
        ("Sigmas are not estimated, and are written as zero.", "COMMENT"),
        *[("Positions are not known, and are written as zero.", "COMMENT")] * bool(stations),
        (f"   {system or 'UTC'}", "TIME SYSTEM ID"),
        (f"{len(kinds):6}" + "".join(f"    {kind}" for kind in kinds), "# / TYPES OF DATA"),
        (f"{agency[:3]:<5}{agency}", "ANALYSIS CENTER"),
        (f"{1:6}", "# OF CLK REF"),
        (_SCALE, "ANALYSIS CLK REF"),
    ]
    header += [(f"{len(stations):6}", "# OF SOLN STA / TRF")] if stations else []
    # Some readers refuse a station with no coordinates.
    header += [(f"{name:<30}{0:11} {0:11} {0:11}", "SOLN STA NAME / NUM") for name in stations]
    header += [(f"{len(satellites):6}", "# OF SOLN SATS")] if satellites else []
    header += [
        (" ".join(satellites[k : k + 16]), "PRN LIST") for k in range(0, len(satellites), 16)
    ]
    lines = [f"{text:<65}{label:<20}" for text, label in [*header, ("", "END OF HEADER")]]
    order = [names.index(name) for name in stations + satellites]
    waiting = sorted(jumps, key=lambda jump: -jump.onset)
    for mjd, row in zip(record.mjd.tolist(), record.readings[:, order].tolist(), strict=True):
        while waiting and waiting[-1].onset <= mjd + 1e-9:
            jump = waiting.pop()
            lines.append(_line("DR", short[str(jump.clock)], _stamp(jump.onset), jump.phase or 0))
        stamp = _stamp(mjd)
        lines += [
            _line("AR" if k < len(stations) else "AS", names[i], stamp, bias)
            for k, (i, bias) in enumerate(zip(order, row, strict=True))
            if bias == bias
        ]
    return "".join(line + "\n" for line in lines)


def without_date(data: bytes) -> bytes:
    """A RINEX file less the time when it was made, to tell whether two are the same."""
    return re.sub(rb"\d{8} \d{6} UTC *" + _MADE.encode(), b"", data, count=1)


def _stamp(mjd: float) -> str:
    moment = find_moment(round(mjd * DAY, 5))
    return f"{moment:%Y %m %d %H %M} {moment.second + moment.microsecond / 1e6:9.6f}"


def _line(kind: str, name: str, stamp: str, value: float) -> str:
    return f"{kind} {name:<9} {stamp}  2   {value:19.12E} {0:20.12E}"


def _short_names(names: tuple[str, ...]) -> list[str]:
    """RINEX has room for nine plain characters, and does not tell capitals from small letters."""
    short = [re.sub(r"[^!-~]", "_", name)[:9] for name in names]
    clashes = find_repeats([name.upper() for name in short])
    short = [f"{s[:4]}_{i + 1:04}" if s.upper() in clashes else s for i, s in enumerate(short)]
    if changed := [f"{old} as {new}" for old, new in zip(names, short, strict=True) if old != new]:
        warn(f"RINEX has no room for some names, and writes {recite(changed, 30)}.")
    return short
