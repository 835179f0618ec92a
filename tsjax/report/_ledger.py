"""What an operator has declared."""

from collections.abc import Sequence

import numpy as np

from tsjax._base.units import format_date
from tsjax._base.words import number
from tsjax.io import LedgerEntry
from tsjax.report._page import Output, Section, Table, with_dates
from tsjax.runs import Tables

_TOLD = "declared", "withdrawn"
# A table shows so many characters of a note.
_NOTE = 500


def declarations(ledger: Sequence[LedgerEntry]) -> Section:
    declared = [entry for entry in ledger if entry.origin in _TOLD]
    rows = [
        [f"{e.onset:.5f}", e.clock or "-", _kind(e), _size(e), _until(e), _note(e)]
        for e in declared
    ]
    table = Table(["MJD", "clock", "kind", "size", "until", "note"], rows)
    return Section("Declared", table=with_dates(table, [entry.onset for entry in declared]))


def present_declarations(ledger: Sequence[LedgerEntry]) -> Output:
    declared = [entry for entry in ledger if entry.origin in _TOLD]
    return Output([declarations(ledger)], {}, {"declared": declared})


def what_changed(before: Tables, after: Tables) -> str:
    moved = np.nan_to_num(after.phase - before.phase)
    if not moved.any():
        return f"It is in the ledger. The scale up to {format_date(after.mjd[-1])} is as it was."
    return (
        f"The scale was formed again from {format_date(after.mjd[np.flatnonzero(moved)[0]])}. "
        f"At its last epoch it has moved by {moved[-1] * 1e9:+.3g} ns."
    )


def _kind(entry: LedgerEntry) -> str:
    return entry.kind.replace("_", " ") + ", withdrawn" * (entry.origin == "withdrawn")


def _note(entry: LedgerEntry) -> str:
    return entry.note[:_NOTE] + "… (see ledger.csv)" * (len(entry.note) > _NOTE)


def _size(entry: LedgerEntry) -> str:
    if entry.size is None:
        return "-"
    return number(entry.size) + ("" if entry.error is None else f" ± {entry.error:.1g}")


def _until(entry: LedgerEntry) -> str:
    return "-" if entry.until is None else f"{entry.until:.5f}"
