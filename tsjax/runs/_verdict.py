"""A run's status as data, in words and in its folder. This file loads without JAX."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, FIRST_DATE, format_date, format_duration, today
from tsjax._base.words import number, recite
from tsjax._version import VERSION
from tsjax.clocks import KINDS
from tsjax.io import (
    EventRow,
    Json,
    LedgerEntry,
    Section,
    Table,
    checksum,
    lock_folder,
    make_plain,
    read_summary,
    with_dates,
)

NOTE, WARNING, CRITICAL = "note", "warning", "critical"
# So many alarms, clocks and events are listed, and so many earlier faults.
_LISTED, _EARLIER = 12, 5


class Alarm(NamedTuple):
    """Something that the last extension found, or that still holds.

    Attributes:
        clock: its name, or `None` for the whole ensemble.
        kind: `"phase_step"`, `"frequency_step"`, `"drift_step"`, `"noisy"`, `"silent"`,
            `"frozen"`, `"too_few_clocks"`, `"unstable"`, `"held_back"` or `"stale"`.
        mjd: when it began.
        message: the same in words.
        severity: a `"note"` spoils no correction. A `"warning"` makes it unsafe to steer that
            clock, and a `"critical"` alarm to steer any.
    """

    clock: str | None
    kind: str
    mjd: float
    message: str
    severity: str = NOTE


class ClockStatus(NamedTuple):
    """One clock at the last epoch.

    Attributes:
        name: of the clock.
        state: `"in use"`, `"noisy"`, `"settling"` while its rate is learnt, `"on probation"`
            after a large step, `"missed"` for a short gap, `"silent"`, `"frozen"`, `"standard"`,
            or as it was declared: `"standby"` or `"retired"`.
        weight: its share of the last step.
    """

    name: str
    state: str
    weight: float


class Status(NamedTuple):
    """How a run stands at its last epoch. All is well if there are no alarms.

    Attributes:
        mjd: the date of that epoch.
        alarms: those of the whole ensemble first.
        clocks: in the order of the run.
        events: the decode of events.csv that the last extension added; of a new run, its last day.
        old_notes: those that still hold, but have been alarms before the last extension.
    """

    mjd: float
    alarms: list[Alarm]
    clocks: list[ClockStatus]
    events: list[EventRow]
    old_notes: Sequence[Alarm] = ()


def describe_fault(step: LedgerEntry) -> str:
    """What its clock has done."""

    def spell(size: float, error: float | None) -> str:
        return f"{size:+.2g}" + (f" ± {error:.1g}" if error else "")

    if step.kind == "noise_change":
        return f"turned {step.size:.1f} times as noisy as its model"
    if step.kind == "drift_step":
        return (
            f"changed its drift by {spell(DAY * (step.size or 0), DAY * (step.error or 0))} a day"
        )
    parts = [f"in phase by {1e9 * step.phase:+.3g} ns"] if step.phase else []
    parts += [f"in frequency by {spell(step.rate, step.rate_error)}"] if step.rate else []
    return f"stepped {' and '.join(parts)}".strip()


def check_age(mjd: float, max_age: float) -> list[Alarm]:
    """An alarm if a last reading of this date is older than `max_age`, or yet to come."""
    if mjd < FIRST_DATE:
        raise InputError("`max_age` needs readings that have dates.")
    if abs(age := (today() - mjd) * DAY) <= max_age:
        return []
    when = f"{format_duration(abs(age))} {'old' if age > 0 else 'in the future'}"
    words = f"The last reading, of {format_date(mjd)}, is {when}."
    return [Alarm(None, "stale", mjd, words, CRITICAL)]


def add_age(status: Status, max_age: float) -> Status:
    return status._replace(alarms=check_age(status.mjd, max_age) + status.alarms)


def encode_status(status: Status, model: bytes) -> Json:
    """For summary.json. It holds for this release, and while clocks.toml is `model`."""
    return make_plain(status) | {"version": VERSION, "model": checksum("clocks.toml", model)}


def read_saved_status(folder: Path) -> Status | None:
    """`load_run(folder).status()`, if nothing has changed since the run was saved."""
    with lock_folder(folder, to_read=True):
        stored = read_summary(folder) or {}
        try:
            saved = stored["status"]
            sums = stored["sha256"] | {"clocks.toml": saved["model"]}
            return (
                _decode_status(saved)
                if saved["version"] == VERSION and _match(folder, sums)
                else None
            )
        except (OSError, KeyError, TypeError):
            return None


def _match(folder: Path, sums: Mapping[str, str]) -> bool:
    return all(checksum(name, (folder / name).read_bytes()) == sums[name] for name in sums)


def _decode_status(saved: Any) -> Status:
    def decode(kind: Any, name: str) -> list[Any]:
        # JSON has `null` for NaN.
        numbers = [key for key, its in kind.__annotations__.items() if its is float]
        return [
            kind(**row | {key: float("nan") for key in numbers if row[key] is None})
            for row in saved[name]
        ]

    return Status(
        mjd=saved["mjd"],
        alarms=decode(Alarm, "alarms"),
        clocks=decode(ClockStatus, "clocks"),
        events=decode(EventRow, "events"),
        old_notes=decode(Alarm, "old_notes"),
    )


def give_verdict(status: Status, faults: Sequence[LedgerEntry] = ()) -> Section:
    """The alarms, and each clock's state and weight now. Of many, those that need a look. A page
    that shows the whole run also names its earlier `faults`."""
    count = len(status.alarms)
    title = f"{count} alarm{'s' * (count > 1)}" if count else "All is well"
    alarming = {alarm[:3] for alarm in status.alarms}
    if (faults := [fault for fault in faults if fault[:3] not in alarming]) and not count:
        title = "No alarm"
    text = [f"{alarm.severity.capitalize()}: {alarm.message}" for alarm in status.alarms[:_LISTED]]
    if count > _LISTED or len(status.clocks) > _LISTED:
        text.append("`tsjax status --json` lists every alarm and clock.")
    if count:
        text.append(_say_what_is_safe(status.alarms))
    text += [f"As before: {note.message}" for note in status.old_notes[:_LISTED]]
    if faults:
        text.append(f"The ledger has earlier faults, {len(faults):,} in all. The latest:")
        latest = faults[::-1][:_EARLIER]
        text += [f"{f.clock} {describe_fault(f)} at {format_date(f.onset)}." for f in latest]
    tone = (
        "good" if not count else "bad" if any(a.severity != NOTE for a in status.alarms) else "fair"
    )
    title = f"{title} at {format_date(status.mjd)}"
    return Section(title, text, table=tabulate_clocks(status.clocks), tone=tone)


def _say_what_is_safe(alarms: Sequence[Alarm]) -> str:
    if any(alarm.severity == CRITICAL for alarm in alarms):
        return "It is not safe to steer any clock."
    if unsafe := dict.fromkeys(str(a.clock) for a in alarms if a.severity == WARNING):
        return f"The scale is sound, but it is not safe to steer {recite(unsafe)}."
    return "None of this makes it unsafe to steer."


def tabulate_clocks(clocks: Sequence[ClockStatus]) -> Table:
    if len(clocks) > _LISTED:
        clocks = sorted(clocks, key=lambda clock: (clock.state == "in use", -clock.weight))
    rows = [[clock.name, clock.state, f"{clock.weight:.2%}"] for clock in clocks[:_LISTED]]
    return Table(["clock", "state", "weight now"], rows)


def describe_status(status: Status) -> list[Section]:
    """For a terminal: the verdict, and the new events."""
    verdict = give_verdict(status)
    sections = [verdict._replace(text=[f"{verdict.title}.", *verdict.text])]
    if events := status.events[::-1]:
        text = (
            "New events:" if len(events) <= _LISTED else f"The last of {len(events):,} new events:"
        )
        sections.append(Section("", [text], table=tabulate_events(events[:_LISTED])))
    return sections


def tabulate_events(events: Sequence[EventRow]) -> Table:
    rows = [
        [f"{mjd:.5f}", clock, event.replace("_", " "), number(size) + KINDS[event].unit]
        for mjd, clock, event, size in events
    ]
    return with_dates(Table(["MJD", "clock", "event", "size"], rows), [e.mjd for e in events])
