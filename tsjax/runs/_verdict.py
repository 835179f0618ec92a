"""How a run stands, and the copy of that in its folder, which is read without JAX."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tsjax._base.errors import InputError
from tsjax._base.units import DAY, FIRST_DATE, format_date, format_duration, today
from tsjax._version import VERSION
from tsjax.io import EventRow, Json, LedgerEntry, checksum, locked, plain_data, read_summary

NOTE, WARNING, CRITICAL = "note", "warning", "critical"


class _AlarmFields(NamedTuple):
    clock: str | None
    kind: str
    mjd: float
    message: str


class Alarm(_AlarmFields):
    """Something that the last extension found, or that still holds.

    It is the tuple `(clock, kind, mjd, message)`, with one more attribute.

    Attributes:
        clock: its name, or `None` for the whole ensemble.
        kind: `"phase_step"`, `"frequency_step"`, `"drift_step"`, `"noisy"`, `"silent"`,
            `"frozen"`, `"too_few_clocks"`, `"unstable"`, `"held_back"` or `"stale"`.
        mjd: when it began.
        message: the same in words.
        severity: a `"note"` spoils no correction. A `"warning"` makes it unsafe to steer that
            clock, and a `"critical"` alarm to steer any.
    """

    severity: str = NOTE

    def _with(self, severity: str) -> "Alarm":
        alarm = Alarm(*self)
        alarm.severity = severity
        return alarm

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"severity": self.severity}

    def _replace(self, /, **fields: Any) -> "Alarm":  # type: ignore[override]
        return Alarm(*super()._replace(**fields))._with(self.severity)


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
        events: the rows of events.csv that the last extension added; of a new run, its last day.
        old_notes: those that still hold, but have been alarms before the last extension.
    """

    mjd: float
    alarms: list[Alarm]
    clocks: list[ClockStatus]
    events: list[EventRow]
    old_notes: Sequence[Alarm] = ()


def describe_fault(step: LedgerEntry) -> str:
    """What its clock has done."""

    def sized(size: float, error: float | None) -> str:
        return f"{size:+.2g}" + (f" ± {error:.1g}" if error else "")

    if step.kind == "noise_change":
        return f"turned {step.size:.1f} times as noisy as its model"
    if step.kind == "drift_step":
        return (
            f"changed its drift by {sized(DAY * (step.size or 0), DAY * (step.error or 0))} a day"
        )
    parts = [f"in phase by {1e9 * step.phase:+.3g} ns"] if step.phase else []
    parts += [f"in frequency by {sized(step.rate, step.rate_error)}"] if step.rate else []
    return f"stepped {' and '.join(parts)}".strip()


def too_old(mjd: float, max_age: float) -> list[Alarm]:
    """An alarm if a last reading of this date is older than `max_age`, or yet to come."""
    if mjd < FIRST_DATE:
        raise InputError("`max_age` needs readings that have dates.")
    if abs(age := (today() - mjd) * DAY) <= max_age:
        return []
    when = f"{format_duration(abs(age))} {'old' if age > 0 else 'in the future'}"
    words = f"The last reading, of {format_date(mjd)}, is {when}."
    return [Alarm(None, "stale", mjd, words)._with(CRITICAL)]


def with_age(status: Status, max_age: float) -> Status:
    return status._replace(alarms=too_old(status.mjd, max_age) + status.alarms)


def status_json(status: Status, model: bytes) -> Json:
    """For summary.json. It holds for this release, and while clocks.toml is `model`."""
    return plain_data(status) | {"version": VERSION, "model": checksum("clocks.toml", model)}


def saved_status(folder: Path) -> Status | None:
    """`load_run(folder).status()`, if nothing has changed since the run was saved."""
    with locked(folder, to_read=True):
        stored: Any = (read_summary(folder) if folder.is_dir() else None) or {}
        try:
            saved = stored["status"]
            sums = stored["sha256"] | {"clocks.toml": saved["model"]}
            return _status(saved) if saved["version"] == VERSION and _match(folder, sums) else None
        except (OSError, KeyError, TypeError):
            return None


def _match(folder: Path, sums: Mapping[str, str]) -> bool:
    return all(checksum(name, (folder / name).read_bytes()) == sums[name] for name in sums)


def _status(saved: Any) -> Status:
    def rows(kind: Any, name: str) -> list[Any]:
        # JSON has `null` for NaN.
        numbers = [key for key, its in kind.__annotations__.items() if its is float]
        return [
            kind(**row | {key: float("nan") for key in numbers if row[key] is None})
            for row in saved[name]
        ]

    def alarms(name: str) -> list[Alarm]:
        return [Alarm(*map(row.get, Alarm._fields))._with(row["severity"]) for row in saved[name]]

    clocks, events = rows(ClockStatus, "clocks"), rows(EventRow, "events")
    return Status(saved["mjd"], alarms("alarms"), clocks, events, alarms("old_notes"))
