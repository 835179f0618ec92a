"""Whether all is well with a run."""

from collections.abc import Sequence

from tsjax._base.units import format_date
from tsjax._base.words import listed, number
from tsjax.io import EventRow, LedgerEntry
from tsjax.report._page import Output, Section, Table, with_dates
from tsjax.runs import CRITICAL, NOTE, WARNING, Alarm, ClockStatus, Status, describe_fault

_LISTED, _EARLIER = 12, 5
_UNITS = {"outlier": " s", "phase_step": " s", "drift_step": " /s", "noise_change": " times"}


def verdict(status: Status, faults: Sequence[LedgerEntry] = ()) -> Section:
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
        text.append(_what_is_safe(status.alarms))
    text += [f"As before: {note.message}" for note in status.old_notes[:_LISTED]]
    if faults:
        text.append(f"The ledger has earlier faults, {len(faults):,} in all. The latest:")
        latest = faults[::-1][:_EARLIER]
        text += [f"{f.clock} {describe_fault(f)} at {format_date(f.onset)}." for f in latest]
    tone = (
        "good" if not count else "bad" if any(a.severity != NOTE for a in status.alarms) else "fair"
    )
    title = f"{title} at {format_date(status.mjd)}"
    return Section(title, text, table=_clock_table(status.clocks), tone=tone)


def _what_is_safe(alarms: Sequence[Alarm]) -> str:
    if any(alarm.severity == CRITICAL for alarm in alarms):
        return "It is not safe to steer any clock."
    if unsafe := dict.fromkeys(str(a.clock) for a in alarms if a.severity == WARNING):
        return f"The scale is sound, but it is not safe to steer {listed(unsafe)}."
    return "None of this makes it unsafe to steer."


def _clock_table(clocks: Sequence[ClockStatus]) -> Table:
    if len(clocks) > _LISTED:
        clocks = sorted(clocks, key=lambda clock: (clock.state == "in use", -clock.weight))
    rows = [[clock.name, clock.state, f"{clock.weight:.2%}"] for clock in clocks[:_LISTED]]
    return Table(["clock", "state", "weight now"], rows)


def present_status(status: Status) -> Output:
    found = verdict(status)
    sections = [found._replace(text=[f"{found.title}.", *found.text])]
    if events := status.events[::-1]:
        text = (
            "New events:" if len(events) <= _LISTED else f"The last of {len(events):,} new events:"
        )
        sections.append(Section("", [text], table=event_table(events[:_LISTED])))
    return Output(sections, {}, status._asdict())


def news_sections(before: Status, status: Status, epochs: int, refitted: bool) -> list[Section]:
    """What has changed since `before`, in so many more `epochs`."""
    first, *events = present_status(status).sections
    states = {clock.name: clock.state for clock in before.clocks}
    changed = [clock for clock in status.clocks if states.get(clock.name) != clock.state]
    count = f"{abs(epochs):,} epoch{'s' * (abs(epochs) != 1)}"
    lead = f"{'Dropped' if epochs < 0 else 'Added'} {count}."
    lead += " The model has changed, and clocks.toml has the new one." * refitted
    return [first._replace(text=[lead, *first.text], table=_clock_table(changed)), *events]


def event_table(events: Sequence[EventRow]) -> Table:
    rows = [
        [f"{mjd:.5f}", clock, event.replace("_", " "), number(size) + _UNITS.get(event, "")]
        for mjd, clock, event, size in events
    ]
    return with_dates(Table(["MJD", "clock", "event", "size"], rows), [e.mjd for e in events])
