"""CGGTTS 01, 02 and 2E: a local clock against a GNSS time, from the tracks of satellites."""

import re

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.io._samples import Samples, bad_line, from_columns
from tsjax.io._source import Source

_SYSTEMS = {"G": "GPS", "R": "GLONASS", "E": "Galileo", "C": "BeiDou", "J": "QZSS", "I": "NavIC"}
# A reading is dated to the middle of its tracks, which start on a grid of four minutes.
_MIDDLE, _GRID = 390, 240.0
_SECOND = 10**10
_FIRMWARE = re.compile(r"\(.*|\b(v\d[\d.]*|\d+(\.\d+){2,})\b", re.I)


def recognises(source: Source) -> bool:
    return re.match(r"\s*C?GGTTS\b.*VERSION", source.head()[0][:200]) is not None


def parse(source: Source) -> Samples:
    lines = list(source.lines())
    if (version := lines[0][1].rpartition("=")[2].strip()) not in ("01", "02", "2E"):
        raise bad_line(*lines[0], f"version {version!r} is not one of 01, 02 and 2E")
    top = next((i for i, (_, line) in enumerate(lines) if "STTIME" in line.split()), None)
    if top is None:
        raise InputError("it has no column headings, so it is cut short or damaged.")
    headings = lines[top][1].replace("REFGPS", "REFSYS").split()
    if not {"MJD", "REFSYS", "CK"} <= set(headings):
        raise bad_line(*lines[top], "the headings lack MJD, REFSYS or CK")
    rows = [(number, line.rstrip()) for number, line in lines[top + 1 :] if "hhmmss" not in line]
    signals: dict[tuple[str, str], dict[tuple[float, str], int]] = {}
    for number, line in _checked(rows):
        try:
            _add(signals, dict(zip(headings, _fields(line, len(headings)), strict=True)))
        except ValueError as error:
            raise bad_line(number, line, error) from None
    if not signals:
        raise InputError("it holds no track with a clock value.")
    (system, signal), tracks = max(signals.items(), key=lambda item: len(item[1]))
    if len(signals) > 1:
        warn(f"Of {len(signals)} signals, {signal} is read: it has most tracks.")
    times, epoch = np.unique([time for time, _ in tracks], return_inverse=True)
    means = np.bincount(epoch, list(tracks.values())) / np.bincount(epoch) / _SECOND
    about = {"format": f"CGGTTS {version}", "unit": "0.1 ns", "time_system": "UTC", "dt": _GRID}
    return from_columns(times, {_name(lines[:top]): means}, reference=f"{system} time", **about)


def _name(header: list[tuple[int, str]]) -> str:
    """The laboratory, its clock and the receiver, without a version that an update would change."""
    keys = {key.strip(): value for key, _, value in (line.partition("=") for _, line in header)}
    if lacking := [key for key in ("LAB", "REF", "RCVR") if key not in keys]:
        raise InputError(f"its header has no {lacking[0]} line.")
    return " ".join(f"{keys['LAB']} {keys['REF']} {_FIRMWARE.sub('', keys['RCVR'])}".split())


def _checked(rows: list[tuple[int, str]]) -> list[tuple[int, str]]:
    def sound(line: str) -> bool:
        return f"{sum(line[:-2].encode()) % 256:02X}" == line[-2:].upper()

    damaged = [row for row in rows if not sound(row[1])]
    if 2 * len(damaged) > len(rows):
        raise bad_line(*damaged[0], "most lines fail their checksum. Was the spacing changed?")
    if damaged:
        warn(
            f"{len(damaged)} lines fail the checksum and are left out, from line {damaged[0][0]}. "
            "They are damaged, or their spacing was changed."
        )
    return [row for row in rows if sound(row[1])]


def _fields(line: str, number: int) -> list[str]:
    if len(fields := line.split()) != number:
        raise InputError(f"it has {len(fields)} fields, and the headings {number}")
    return fields


def _add(
    signals: dict[tuple[str, str], dict[tuple[float, str], int]], track: dict[str, str]
) -> None:
    if re.fullmatch(r"[+-]?(9{10,}|\*+)", track["REFSYS"]):
        return
    if not (start := re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)", track["STTIME"])):
        raise InputError(f"{track['STTIME']!r} is no time of day")
    hour, minute, second = map(int, start.groups())
    time = int(track["MJD"]) * DAY + hour * 3600 + minute * 60 + second + _MIDDLE
    satellite = next(iter(track.values()))
    # Version 02 numbers the GLONASS satellites from 101.
    letter = satellite[0] if not satellite.isdigit() else "R" if 100 < int(satellite) < 150 else "G"
    signal = _SYSTEMS.get(letter, letter), track.get("FRC", "L1C")
    value = (int(track["REFSYS"]) + _SECOND // 2) % _SECOND - _SECOND // 2
    signals.setdefault(signal, {})[time, satellite] = value
