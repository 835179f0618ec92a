"""What bulletins tell of a run's scale: UTC − UTC(k), and UTC(k) − scale from the readings."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_date
from tsjax._base.words import listed
from tsjax.io import ReadOptions, Record, details_of, read_with
from tsjax.runs import Run, readings_of, summary_of

Bulletin: TypeAlias = str | os.PathLike | Record
FINAL, RAPID = "UTC", "UTCr"
_UTC_K = re.compile(r"UTC ?\((.+)\)", re.I)
# A steered clock with more weight than this takes the scale along.
_FREE = 0.01
# A note dates a step to within so many days. So many readings on each side give the rate there.
_DATED, _NEIGHBOURS = 0.05, 10


class Series(NamedTuple):
    """Seconds, at dates in ascending order."""

    mjd: Float[np.ndarray, " dates"]
    value: Float[np.ndarray, " dates"]


class Link(NamedTuple):
    """A laboratory's way to UTC."""

    # Its UTC(k) by name, and against the scale at the epochs of the run.
    name: str
    phase: Float[np.ndarray, " epochs"]
    # The clock that it is, or `None` for the reference of the readings.
    column: str | None
    # UTC(k) − UTC and UTC(k) − UTCr.
    final: Series
    rapid: Series
    # The steps of UTC(k) that the bulletins declare, and that `phase` does not show.
    unseen: Series


def files_of(paths: Sequence[str | os.PathLike]) -> list[Path]:
    """A folder stands for the files in it."""
    found = []
    for path in map(Path, paths):
        inside = sorted(path.iterdir()) if path.is_dir() else None
        found += (
            [path] if inside is None else [p for p in inside if p.is_file() and p.name[0] != "."]
        )
    return found


def link_of(
    run: Run, bulletins: Sequence[Bulletin], acronym: str | None, utc_k: str | None
) -> Link:
    records = [record for bulletin in bulletins for record in _read(bulletin)]
    if not records:
        raise InputError("There is no bulletin. Give one of Circular T or of rapid UTC.")
    reference = (summary_of(run).setup.measurement.reference or "").split(", then ")[-1]
    listed_labs = list(dict.fromkeys(name for record in records for name in record.names))
    lab = _laboratory(listed_labs, acronym, [utc_k or "", reference, *run.names])
    name = f"UTC({lab})"
    column = utc_k or next((n for n in run.names if _acronym_of(n) == lab.upper()), None)
    phase = _of_reference(run, reference, name) if column is None else _of_column(run, column)
    final, rapid = (_joined(records, lab, against) for against in (FINAL, RAPID))
    return Link(name, phase, column, final, rapid, _find_unseen(records, lab, run, phase))


def _find_unseen(records: list[Record], lab: str, run: Run, phase: np.ndarray) -> Series:
    """A step may be made behind the point that is measured, or come from a new calibration. One
    that the readings show drops out of scale − UTC by itself."""
    ordered = sorted(records, key=lambda record: record.mjd[-1])
    steps = {
        s.mjd: s.size for record in ordered for s in details_of(record).steps if s.clock == lab
    }
    mjd, phase, unseen = run.mjd[np.isfinite(phase)], phase[np.isfinite(phase)], []
    for date, size in sorted(steps.items()):
        before, after = np.searchsorted(mjd, [date - _DATED, date + _DATED]) - [1, 0]
        if before < 0 or after == len(mjd):
            continue
        near = slice(max(before - _NEIGHBOURS, 0), after + _NEIGHBOURS + 1)
        rate = np.median(np.diff(phase[near]) / np.diff(mjd[near]))
        shown = phase[after] - phase[before] - rate * (mjd[after] - mjd[before])
        if abs(shown) < abs(shown - size):
            unseen.append((date, size))
    return Series(*np.reshape(unseen, (-1, 2)).T)


def at_dates(mjd: np.ndarray, phase: np.ndarray, dates: np.ndarray, dt: float) -> np.ndarray:
    """The `phase`, on a line between readings that are at most a step or a day apart."""
    if not (read := np.isfinite(phase)).any():
        return np.full(len(dates), np.nan)
    mjd, phase, slack = mjd[read], phase[read], 1e-3 * min(dt / DAY, 1)
    before, after = np.searchsorted(mjd, dates + slack) - 1, np.searchsorted(mjd, dates - slack)
    span = mjd[after.clip(max=len(mjd) - 1)] - mjd[before]
    near = (before >= 0) & (after < len(mjd)) & (span <= 1.01 * max(dt / DAY, 1))
    return np.where(near, np.interp(dates, mjd, phase), np.nan)


def _read(bulletin: Bulletin) -> list[Record]:
    """Each file on its own, since UTC and UTCr are two references."""
    if isinstance(bulletin, Record):
        named = {"The record": bulletin}
    else:
        with warnings.catch_warnings():
            # Most steps are those of other laboratories.
            warnings.filterwarnings("ignore", ".*declares a jump")
            named = {str(p): read_with([p], ReadOptions(), True) for p in files_of([bulletin])}
    for name, record in named.items():
        if record.reference not in (FINAL, RAPID):
            raise InputError(
                f"{name} does not say that it holds UTC − UTC(k), so its sign and its unit are "
                "unknown. Head a table like this: MJD [UTC-UTC(PTB)]/ns, or with UTCr."
            )
        # UTC(k) is meant to be within 100 ns, and few are off by more than microseconds.
        if np.nanmedian(np.abs(record.readings)) > 1e-2:
            raise InputError(
                f"{name} is read as seconds, which it cannot be. Add /ns to its heading."
            )
    return list(named.values())


def _acronym_of(name: str) -> str:
    return (match[1] if (match := _UTC_K.fullmatch(name)) else name).upper()


def _laboratory(labs: list[str], acronym: str | None, names: list[str]) -> str:
    """The one that is asked for, or that the run names, or the only one."""
    spelt = {lab.upper(): lab for lab in labs}
    if acronym is not None:
        wanted = [_acronym_of(acronym)]
    else:
        stated = [_acronym_of(name) for name in names if _UTC_K.fullmatch(name)]
        wanted = [lab for lab in stated if not lab.isdigit()] or list(spelt)
    found = [spelt[lab] for lab in dict.fromkeys(wanted) if lab in spelt]
    if not found:
        raise InputError(f"The bulletins have no UTC({wanted[0]}). They have {listed(labs, 12)}.")
    if len(found) > 1:
        raise InputError(f"Choose your laboratory with `acronym`: {listed(found, 12)}.")
    return found[0]


def _of_reference(run: Run, reference: str, name: str) -> Float[np.ndarray, " epochs"]:
    other = _UTC_K.fullmatch(reference) and not _acronym_of(reference).isdigit()
    if other and _acronym_of(reference) != _acronym_of(name):
        raise InputError(
            f"The readings are against {reference}, not {name}. If {name} is one of their clocks, "
            "name that with `utc_k`."
        )
    changed = max(summary_of(run).setup.measurement.reference_changes, default=-np.inf)
    return np.where(run.mjd >= changed, -run.phase, np.nan)


def _of_column(run: Run, column: str) -> Float[np.ndarray, " epochs"]:
    if column not in run.names:
        raise InputError(f"The run has no clock {column!r}. It has {listed(run.names, 30)}.")
    i = run.names.index(column)
    if abs(weight := run.weights[-1, i]) > _FREE:
        warn(
            f"{column} has {weight:.0%} of the weight. If it is steered, the scale is not free: "
            "declare it on standby."
        )
    return readings_of(run)[:, i] - run.phase


def _joined(records: list[Record], lab: str, against: str) -> Series:
    """The bulletin that ends later corrects the others. Of two that end alike, the second does."""
    values: dict[float, float] = {}
    corrected = []
    own = [r for r in records if r.reference == against and lab in r.names]
    for record in sorted(own, key=lambda record: record.mjd[-1]):
        column = record.readings[:, record.names.index(lab)]
        told = np.isfinite(column)
        for date, value in zip(
            record.mjd[told].round(7).tolist(), column[told].tolist(), strict=True
        ):
            corrected += [date] * (values.get(date, value) != value)
            values[date] = value
    if corrected:
        warn(
            f"A later bulletin corrects {len(corrected)} values of {against} − UTC({lab}), the "
            f"last for {format_date(max(corrected))}."
        )
    return Series(*np.reshape(sorted(values.items()), (-1, 2)).T)
