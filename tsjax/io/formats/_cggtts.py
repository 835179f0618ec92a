"""CGGTTS 01, 02 and 2E: a local clock against a GNSS time, from the tracks of satellites.

A file gives its tracks. They become readings once all files are in, since those share one signal.
"""

import collections
import dataclasses
import itertools
import re
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax._base.words import recite
from tsjax.io._file_names import date_in
from tsjax.io._options import ReadOptions
from tsjax.io._samples import Samples, bad_line, describe_time, from_columns
from tsjax.io._source import Source

_SYSTEMS = {"G": "GPS", "R": "GLONASS", "E": "Galileo", "C": "BeiDou", "J": "QZSS", "I": "NavIC"}
# A reading is dated to the middle of its tracks, which start on a grid of four minutes.
_MIDDLE, _GRID = 390, 240.0
_SECOND = 10**10
# A track is poor if its DSG is this many times the file's median.
_POOR = 20
# The system and the kind of file, the laboratory and its receiver, and the MJD.
_STANDARD = re.compile(r"[A-Z][ZMS](\w{4})\d\d\.\d{3}", re.I)
_FIRMWARE = re.compile(r"\(.*|\b(v\d[\d.]*|\d+(\.\d+){2,})\b", re.I)


class Track(NamedTuple):
    # The GNSS, and the code of the signal.
    signal: tuple[str, str]
    time: float
    satellite: str
    # In 0.1 ns.
    value: int
    # In degrees, seconds and seconds; NaN where the file does not say.
    elevation: float
    length: float
    dsg: float


class Tracks(NamedTuple):
    receiver: str
    version: str
    delays: tuple[tuple[str, tuple[float, ...]], ...]
    tracks: list[Track]


def recognises(source: Source) -> bool:
    return re.match(r"\s*C?GGTTS\b.*VERSION", source.head()[0][:200]) is not None


def parse(source: Source) -> Tracks:
    lines = list(source.lines())
    if (version := lines[0][1].rpartition("=")[2].strip()) not in ("01", "02", "2E"):
        raise bad_line(*lines[0], f"version {version!r} is not one of 01, 02 and 2E")
    top = next((i for i, (_, line) in enumerate(lines) if "STTIME" in line.split()), None)
    if top is None:
        raise InputError("it has no column headings, so it is cut short or damaged.")
    headings = lines[top][1].replace("REFGPS", "REFSYS").split()
    if not {"MJD", "REFSYS", "CK"} <= set(headings):
        raise bad_line(*lines[top], "the headings lack MJD, REFSYS or CK")
    headings, header = headings[: headings.index("CK")], [line for _, line in lines[:top]]
    rows = [(number, line.rstrip()) for number, line in lines[top + 1 :] if "hhmmss" not in line]
    tracks = []
    for number, line in _check_rows(rows, len(headings)):
        try:
            if len(fields := line.split()) != len(headings):
                raise InputError(
                    f"it has {len(fields) + 1} fields, and the headings {len(headings) + 1}"
                )
            tracks.append(_track(dict(zip(headings, fields, strict=True))))
        except ValueError as error:
            raise bad_line(number, line, error) from None
    if not (known := [track for track in tracks if track is not None]):
        raise InputError("it holds no track with a clock value.")
    _check_header(header)
    return Tracks(_name(header), version, _delays(header), _good(known, source.options))


def as_readings(
    files: list[tuple[str, Tracks]], options: ReadOptions
) -> tuple[list[tuple[str, Samples]], str | None]:
    """The means at each epoch, by file; and the signal, if all receivers have the same."""
    files, receivers = _told_apart(files), collections.defaultdict(list)
    for path, part in sorted(files, key=lambda file: min(t.time for t in file[1].tracks)):
        receivers[part.receiver].append((path, part))
    if options.common_view and len(receivers) != 2:
        raise InputError(
            f"`common_view` needs the CGGTTS files of two receivers, not of {recite(receivers)}."
        )
    counts = {
        name: collections.Counter(track.signal for _, part in parts for track in part.tracks)
        for name, parts in receivers.items()
    }
    if options.common_view and (shared := set.intersection(*map(set, counts.values()))):
        both = sum(counts.values(), collections.Counter())
        counts = {
            name: collections.Counter({s: both[s] for s in both if s in shared}) for name in counts
        }
    signals = {name: _signal(name, count, options.signal) for name, count in counts.items()}
    codes = {code for _, code in signals.values()}
    signal = codes.pop() if len(codes) == 1 else None
    jumps = {name: _changes_of_delay(parts) for name, parts in receivers.items()}

    def values(part: Tracks) -> dict[tuple[float, str], int]:
        chosen = signals[part.receiver]
        return {(t.time, t.satellite): t.value for t in part.tracks if t.signal == chosen}

    if options.common_view:
        a, b = dict.fromkeys(part.receiver for _, part in files)
        one, other = ({k: v for _, p in receivers[r] for k, v in values(p).items()} for r in (a, b))
        if not (common := {key: _wrap(one[key] - other[key]) for key in one.keys() & other.keys()}):
            raise InputError(f"{a} and {b} track no satellite at the same time.")
        samples = _means(common, f"{a} - {b}", None, files[0][1].version, jumps[a] + jumps[b])
        return [(", ".join(path for path, _ in files), samples)], signal
    found = []
    for path, part in files:
        (system, code), name = signals[part.receiver], part.receiver
        if tracks := values(part):
            found.append((path, _means(tracks, name, f"{system} time", part.version, jumps[name])))
        else:
            warn(f"{path} has no track of the signal {code}, and is left out.")
    return found, signal


def _told_apart(files: list[tuple[str, Tracks]]) -> list[tuple[str, Tracks]]:
    """Receivers that have one header get the mark of their files: the code in a standard name; or,
    where they differ on the same tracks, the rest of the name, or the folder."""
    marks: dict[str, str] = {}
    for receiver in dict.fromkeys(part.receiver for _, part in files):
        own = {Path(path): part for path, part in files if part.receiver == receiver}
        codes = {
            path: code[1].upper() if (code := _STANDARD.match(path.name)) else "" for path in own
        }
        names = {path: date_in(path)[1] for path in own}
        choices = codes, names, {path: path.absolute().parent.name for path in own}
        found = next((choice for choice in choices if _agree(own, choice)), codes)
        if len(set(found.values())) > 1 and (found is not codes or all(codes.values())):
            warn(
                f"The files of {recite(dict.fromkeys(found.values()))} have one header, and are "
                "read as a receiver each."
            )
            marks |= {str(path): mark for path, mark in found.items()}
    return [
        (path, part._replace(receiver=f"{part.receiver} {marks.get(path, '')}".strip()))
        for path, part in files
    ]


def _agree(files: dict[Path, Tracks], marks: dict[Path, str]) -> bool:
    """Whether the files of each mark give the same values. A later file may correct a few."""
    seen: dict[Any, int] = {}
    same = []
    for path, part in files.items():
        values = {(marks[path], *track[:3]): track.value for track in part.tracks}
        same += [seen[key] == value for key, value in values.items() if key in seen]
        seen |= values
    return 2 * sum(same) >= len(same)


def _signal(receiver: str, counts: collections.Counter, wanted: str | None) -> tuple[str, str]:
    allowed = [signal for signal in counts if wanted is None or signal[1].upper() == wanted.upper()]
    if not allowed:
        codes = recite(dict.fromkeys(code for _, code in counts))
        raise InputError(f"{receiver} has no track of the `signal` {wanted}, only of {codes}.")
    best = max(allowed, key=counts.__getitem__)
    if len(allowed) > 1:
        warn(f"Of {len(allowed)} signals, {best[1]} is read: it has most tracks. See `signal`.")
    return best


def _changes_of_delay(parts: list[tuple[str, Tracks]]) -> list[float]:
    times = []
    for (_, before), (path, after) in itertools.pairwise(parts):
        old = dict(before.delays)
        if changed := [key for key, values in after.delays if old.get(key, values) != values]:
            times.append(min(track.time for track in after.tracks))
            warn(
                f"The delay {recite(changed)} of {after.receiver} changes in {path}, at "
                f"{describe_time(times[-1])}. The readings may step, so no term spans that."
            )
    return times


def _means(
    tracks: dict[tuple[float, str], int],
    name: str,
    reference: str | None,
    version: str,
    jumps: list[float],
) -> Samples:
    times, epoch = np.unique([time for time, _ in tracks], return_inverse=True)
    means = np.bincount(epoch, list(tracks.values())) / np.bincount(epoch) / _SECOND
    about = {"format": f"CGGTTS {version}", "unit": "0.1 ns", "time_system": "UTC", "dt": _GRID}
    samples = from_columns(times, {name: means}, reference=reference, **about)
    return dataclasses.replace(samples, discontinuities=tuple((time, name) for time in jumps))


def _good(tracks: list[Track], options: ReadOptions) -> list[Track]:
    """A track whose field is missing passes that test."""
    usual = statistics.median([track.dsg for track in tracks if track.dsg > 0] or [np.inf])
    most = _POOR * usual if options.max_dsg is None else options.max_dsg * (1 + 1e-9)
    lowest, shortest = options.min_elevation or -90, options.min_track or 0
    good = [t for t in tracks if not (t.dsg > most or t.elevation < lowest or t.length < shortest)]
    if not good:
        raise InputError("no track is within the limits on elevation, length and DSG.")
    if len(good) < len(tracks) and not (options.max_dsg or options.min_elevation or shortest):
        warn(
            f"{len(tracks) - len(good)} tracks have over {_POOR} times the usual DSG, and are "
            "left out."
        )
    return good


def _name(header: list[str]) -> str:
    """The laboratory, its clock and the receiver, without a version that an update would change."""
    keys = {key.strip(): value for key, _, value in (line.partition("=") for line in header)}
    if lacking := [key for key in ("LAB", "REF", "RCVR") if key not in keys]:
        raise InputError(f"its header has no {lacking[0]} line.")
    return " ".join(f"{keys['LAB']} {keys['REF']} {_FIRMWARE.sub('', keys['RCVR'])}".split())


def _delays(header: list[str]) -> tuple[tuple[str, tuple[float, ...]], ...]:
    pairs = (line.partition("=") for line in header)
    return tuple(
        (key.strip(), tuple(map(float, re.findall(r"([+-]?\d*\.?\d+) *ns", value))))
        for key, _, value in pairs
        if key.strip().endswith("DLY")
    )


def _check_header(header: list[str]) -> None:
    text, mark, stated = "".join(header).partition("CKSUM =")
    # Receivers differ on whether the last space counts.
    if mark and stated.strip()[:2].upper() not in (
        _checksum(text + mark + end) for end in (" ", "")
    ):
        warn("The header fails its checksum, so it was changed after it was written.")


def _checksum(text: str) -> str:
    return f"{sum(text.encode()) % 256:02X}"


def _check_rows(rows: list[tuple[int, str]], fields: int) -> list[tuple[int, str]]:
    """The sound rows, up to their checksum. Anything may follow that."""
    layout = re.compile(rf"(\s*(?:\S+\s+){{{fields}}})(..)")

    def verify(line: str) -> str | None:
        parts = match.groups() if (match := layout.match(line)) else (line[:-2], line[-2:])
        return parts[0] if _checksum(parts[0]) == parts[1].upper() else None

    damaged = [row for row in rows if verify(row[1]) is None]
    if 2 * len(damaged) > len(rows):
        raise bad_line(*damaged[0], "most lines fail their checksum. Was the spacing changed?")
    if damaged:
        warn(
            f"{len(damaged)} lines fail the checksum and are left out, from line {damaged[0][0]}. "
            "They are damaged, or their spacing was changed."
        )
    return [(number, text) for number, line in rows if (text := verify(line)) is not None]


def _track(fields: dict[str, str]) -> Track | None:
    if re.fullmatch(r"[+-]?(9{10,}|\*+)", fields["REFSYS"]):
        return None
    if not (start := re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)", fields["STTIME"])):
        raise InputError(f"{fields['STTIME']!r} is no time of day")
    hour, minute, second = map(int, start.groups())
    time = int(fields["MJD"]) * DAY + hour * 3600 + minute * 60 + second + _MIDDLE
    satellite = next(iter(fields.values()))
    if satellite.isdigit():
        # Version 02 numbers the GLONASS satellites from 101.
        number = int(satellite)
        satellite = f"R{number - 100:02}" if 100 < number < 150 else f"G{number:02}"

    def quality(key: str, width: int) -> float:
        field = fields.get(key, "")
        return float(field) if field.isdigit() and field != "9" * width else np.nan

    signal = _SYSTEMS.get(satellite[0], satellite[0]), fields.get("FRC", "L1C")
    qualities = quality("ELV", 3) / 10, quality("TRKL", 4), quality("DSG", 4) / _SECOND
    return Track(signal, time, satellite, _wrap(int(fields["REFSYS"])), *qualities)


def _wrap(value: int) -> int:
    return (value + _SECOND // 2) % _SECOND - _SECOND // 2
