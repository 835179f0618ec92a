"""Readings of epochs that a run has already. Late ones fill gaps, and others may contradict."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.errors import InputError
from tsjax._base.words import listed
from tsjax.io import Details, Record
from tsjax.runs._continuation import on_grid, rows_of
from tsjax.runs._misdated import check_not_shut_out
from tsjax.runs._scale import Scale
from tsjax.runs._tables import Tables, readings_of, record_of, widened

# Readings that differ by less than this, in seconds, are the same.
_SAME = 1e-16


class Amendment(NamedTuple):
    # The run's readings as they are to be, and the first epoch that changes.
    record: Record
    since: int
    contradicted: Bool[np.ndarray, "epochs clocks"]


def amend(tables: Tables, record: Record, revise: bool, details: Details) -> Amendment | None:
    """The stored readings with those of `record` in their place, or `None` if that changes none.

    A gap in `record` takes a stored reading away only if the run is to `revise` them.
    """
    rows, stored = rows_of(tables, record), readings_of(tables)
    every = tuple(dict.fromkeys(tables.names + record.names))
    given = on_grid(record, rows, len(stored), every)
    if (
        rows[0] == len(stored) - 1
        and not revise
        and any(f.format != "table" for f in details.files)
    ):
        # Daily products share their midnight, each with an offset of its own.
        given[-1] = np.nan
    kept = np.isin(every, tables.names) | np.isfinite(given).any(axis=0)
    names, given = tuple(np.array(every, object)[kept]), given[:, kept]
    stored = widened(stored, len(names), np.nan)
    covered = np.isfinite(given)
    if record.integrated:
        # Phase that was summed from frequencies has an offset of its own.
        given, stored = (np.diff(x, axis=0, prepend=np.nan) for x in (given, stored))
        covered = np.isfinite(given)
    elif revise:
        inside = rows[np.isfinite(record.readings).any(axis=1)]
        covered = np.isin(np.arange(len(stored)), inside)[:, None] & np.isin(names, record.names)
    # A folder that does not keep its readings has them only with the filter's corrections.
    same = np.isnan(given) == np.isnan(stored)
    if tables.readings is not None:
        same = np.isclose(given, stored, rtol=1e-12, atol=_SAME, equal_nan=True)
    if not (differs := covered & ~same).any():
        return None
    contradicted = differs & np.isfinite(stored)
    readings = np.where(differs, given, stored)
    right = dataclasses.replace(
        record, mjd=tables.mjd, names=names, readings=readings, dt=tables.dt
    )
    return Amendment(right, int(differs.any(axis=1).argmax()), contradicted)


def check_amendment(scale: Scale, amendment: Amendment, record: Record, revise: bool) -> None:
    """Refuse one that `record` has made, unless it can be taken and is meant."""
    right, since, contradicted = amendment
    if record.mjd[0] == 0 and contradicted.any() and not revise:
        raise InputError(
            "The new readings have no dates, so nothing says where they go on. If they correct the "
            "stored ones from the start, give `revise=True`."
        )
    if right.integrated:
        raise InputError(
            f"The frequencies differ from the stored ones, from MJD {right.mjd[since]:.10g} on, "
            "and their sums cannot be revised. Leave those out with `since`, or start a new run."
        )
    if revise:
        return
    check_not_shut_out(record_of(scale.tables), record)
    _check_same_reference(scale.setup.measurement.reference, record)
    if contradicted.any():
        stored = widened(readings_of(scale.tables), len(right.names), np.nan)
        size = np.abs(right.readings - stored)[contradicted].max()
        first, last = right.mjd[contradicted.any(axis=1)][[0, -1]]
        names = listed(np.array(right.names, object)[contradicted.any(axis=0)])
        raise InputError(
            f"{contradicted.sum():,} readings of {names} differ from the stored ones, from MJD "
            f"{first:.10g} to {last:.10g}, by up to {size * 1e9:.4g} ns. If the new ones are "
            "right, give `revise=True`. If not, leave them out with `since`."
        )


def _check_same_reference(stored: str | None, record: Record) -> None:
    """Late readings stand beside stored ones, so they must be against the same reference."""
    if not (stored and record.reference):
        return
    if set(stored.split(", then ")).isdisjoint(record.reference.split(", then ")):
        raise InputError(
            f"The late readings are against {record.reference}, and the stored ones of those "
            f"epochs against {stored}."
        )


def count_filled(tables: Tables, earlier: Tables) -> int:
    """The readings that `tables` have at the epochs of the `earlier` ones, beyond those."""
    epochs = min(len(tables.mjd), len(earlier.mjd))
    now, before = (np.isfinite(readings_of(one)[:epochs]).sum() for one in (tables, earlier))
    return max(int(now - before), 0)
