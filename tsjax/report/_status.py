"""Whether all is well with a run."""

from collections.abc import Sequence

from tsjax._base.words import number
from tsjax.report._page import Output, Section, Table
from tsjax.runs import Entry, Status

_LISTED = 12
_UNITS = {"outlier": " s", "phase_step": " s", "drift_step": " /s", "noise_change": " times"}


def verdict(status: Status) -> Section:
    """The alarms, and each clock's state and weight now. Of many, those that need a look."""
    count = len(status.alarms)
    title = f"{count} alarm{'s' * (count > 1)}" if count else "All is well"
    clocks = status.clocks
    if len(clocks) > _LISTED:
        clocks = sorted(clocks, key=lambda clock: (clock.state == "in use", -clock.weight))[
            :_LISTED
        ]
    text = [alarm.message for alarm in status.alarms[:_LISTED]]
    if count > _LISTED or len(status.clocks) > _LISTED:
        text.append("`tsjax status --json` lists every alarm and clock.")
    rows = [[clock.name, clock.state, f"{clock.weight:.2%}"] for clock in clocks]
    table = Table(["clock", "state", "weight now"], rows)
    return Section(
        f"{title} at MJD {status.mjd:.10g}", text, table=table, tone="bad" if count else "good"
    )


def present_status(status: Status) -> Output:
    found = verdict(status)
    sections = [found._replace(text=[f"{found.title}.", *found.text])]
    if events := status.events[::-1]:
        text = (
            "New events:" if len(events) <= _LISTED else f"The last of {len(events):,} new events:"
        )
        sections.append(Section("", [text], table=event_table(events[:_LISTED])))
    return Output(sections, {}, status._asdict())


def event_table(events: Sequence[Entry]) -> Table:
    rows = [
        [f"{mjd:.5f}", clock, event.replace("_", " "), number(size) + _UNITS.get(event, "")]
        for mjd, clock, event, size in events
    ]
    return Table(["MJD", "clock", "event", "size"], rows)
