"""The one record of what happens to a clock, and its short form in a table of events."""

from typing import NamedTuple


class LedgerEntry(NamedTuple):
    """One thing that happened. Dates are MJDs, and what does not apply is `None`.

    A step may move both the phase and the rate of its clock, as a restart does. Its `kind` says
    only which of the two it was found or declared by.

    Attributes:
        clock: its name, or `None` for a setting.
        kind: an event of events.csv; `"frozen"`; a kind of `Run.declare`; or a setting's name.
        onset: the date that was declared, or that of the first reading to show it.
        known: the last epoch of the run when it was found or declared.
        size: as in events.csv; of a setting, its new value.
        error: one standard deviation of a size that was measured.
        origin: `"detected"` by the guard; `"measured"` where the guard could not watch;
            `"declared"`; `"withdrawn"`, which takes back the declaration of the same clock, kind
            and onset; or `"file"` for a jump that the input declares.
        note: the operator's words.
        until: the end of a standby, of a freeze so far, or of what was dismissed.
        blame: the probability that a detected fault is this clock's and not another's.
        began: of a step, the date from which the clock has gained `phase`, and runs at `rate` more.
        phase: in seconds. It is zero unless the readings show one, or one was declared.
        rate: the same, in fractional frequency.
        phase_error, rate_error: one standard deviation of each, if it was measured.
    """

    clock: str | None
    kind: str
    onset: float
    known: float
    size: float | None = None
    error: float | None = None
    origin: str = "detected"
    note: str = ""
    until: float | None = None
    blame: float | None = None
    began: float | None = None
    phase: float | None = None
    rate: float | None = None
    phase_error: float | None = None
    rate_error: float | None = None

    @property
    def key(self) -> tuple[str | None, str, float, str]:
        """What tells it from the others."""
        return self.clock, self.kind, self.onset, self.origin

    @property
    def found(self) -> bool:
        """Whether it comes from the readings, and not from anybody's word."""
        return self.origin in ("detected", "measured")

    @property
    def is_echo(self) -> bool:
        """Whether it is a step that was found twice, and whose sizes the other entry has."""
        return self.found and self.phase == self.rate == 0


class EventRow(NamedTuple):
    """A row of events.csv, or a fault that `clean` took out. The size is in SI units."""

    mjd: float
    clock: str
    event: str
    size: float
