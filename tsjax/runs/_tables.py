"""The tables of a run, and their files."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax.clocks import Event
from tsjax.engine import TimeScale, refined_steps
from tsjax.io import Record, read_rows, read_series, rows_bytes, series_bytes

# The events that change a clock's rate.
RATE_STEPS = "frequency_step", "drift_step"


class Entry(NamedTuple):
    """A row of events.csv."""

    mjd: float
    clock: str
    event: str
    size: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tables:
    names: tuple[str, ...]
    dt: float
    mjd: Float[np.ndarray, " epochs"]
    phase: Float[np.ndarray, " epochs"]
    offsets: Float[np.ndarray, "epochs clocks"]
    weights: Float[np.ndarray, "epochs clocks"]
    events: list[Entry]
    readings: Float[np.ndarray, "epochs clocks"] | None


def readings_of(tables: Tables) -> Float[np.ndarray, "epochs clocks"]:
    """To rounding, for a folder that does not keep them."""
    return tables.offsets + tables.phase[:, None] if tables.readings is None else tables.readings


def no_tables(dt: float) -> Tables:
    row, table = np.empty(0), np.empty((0, 0))
    return Tables((), dt, row, row, table, table, [], table)


def read_tables(folder: Path, names: tuple[str, ...], dt: float, epochs: int, kept: bool) -> Tables:
    """`kept` says whether the run wrote its readings."""

    def table(file: str, headings: tuple[str, ...]) -> np.ndarray:
        found, numbers = read_series(folder / file)
        if found != ["mjd", *headings] or numbers.shape != (epochs, len(found)):
            raise InputError(f"{file} has other columns or rows than summary.json says")
        return numbers

    try:
        mjd, phase = table("scale.csv", ("phase",)).T
        offsets, weights = (table(file, names)[:, 1:] for file in ("offsets.csv", "weights.csv"))
        rows = read_rows(folder / "events.csv")[1:]
        events = [Entry(float(t), name, kind, float(size or "nan")) for t, name, kind, size in rows]
        kept &= (folder / "readings.csv").exists()
        readings = table("readings.csv", names)[:, 1:] if kept else None
    except ValueError as error:
        raise InputError(
            f"The results in {folder} were changed, so they cannot go on: {error}."
        ) from None
    return Tables(names, dt, mjd, phase, offsets, weights, events, readings)


def table_files(tables: Tables) -> dict[str, bytes]:
    mjd, names = tables.mjd, tables.names
    files = {
        "scale.csv": series_bytes(mjd, ["phase"], tables.phase[:, None]),
        "offsets.csv": series_bytes(mjd, names, tables.offsets),
        "weights.csv": series_bytes(mjd, names, tables.weights),
        "events.csv": rows_bytes(Entry._fields, tables.events),
    }
    if tables.readings is not None:
        files["readings.csv"] = series_bytes(mjd, names, tables.readings)
    return files


def heading_of(
    event: Event, mjd: Float[np.ndarray, " epochs"], before: int, names: tuple[str, ...]
) -> tuple[float, str, str]:
    """What tells an `Entry` from the others, for an event that counts from so many epochs on."""
    return float(mjd[max(before + event.epoch, 0)]), names[event.clock], event.kind.name.lower()


def appended(tables: Tables, record: Record, scale: TimeScale) -> Tables:
    """`tables`, and after them the `scale` of `record`, whose new clocks stand last.

    An earlier step gets the size that the guard has for it now.
    """

    def stack(old: np.ndarray, new: object, fill: float) -> np.ndarray:
        return np.vstack([widened(old, len(record.names), fill), np.asarray(new)])

    mjd, events = np.concatenate([tables.mjd, record.mjd]), list(tables.events)
    for event in scale.events.tolist():
        when, name, kind = heading_of(event, mjd, len(tables.mjd), record.names)
        if event.epoch < 0 and any(e[:3] == (when, name, "outlier") for e in events):
            # The earlier run took the start of this step for an outlier.
            events = [e for e in events if (e.clock, e.event) != (name, "outlier") or e.mjd < when]
        events.append(Entry(when, name, kind, np.nan if kind in ("join", "leave") else event.size))
    before = len(tables.mjd)
    sizes = {heading_of(e, mjd, before, record.names): e.size for e in refined_steps(scale.events)}
    events = [entry._replace(size=sizes.get(entry[:3], entry.size)) for entry in events]
    return Tables(
        record.names,
        tables.dt,
        mjd,
        np.concatenate([tables.phase, scale.phase]),
        stack(tables.offsets, scale.offsets, np.nan),
        stack(tables.weights, scale.weights, 0.0),
        sorted(events, key=lambda entry: (entry.mjd, record.names.index(entry.clock))),
        None if tables.readings is None else stack(tables.readings, record.readings, np.nan),
    )


def widened(table: Any, columns: int, fill: float) -> Float[np.ndarray, "epochs columns"]:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=fill)


def first_rows(tables: Tables, epochs: int, clocks: int, events: list[Entry]) -> Tables:
    def part(table: Any) -> Any:
        return None if table is None else table[:epochs, :clocks]

    mjd, phase = tables.mjd[:epochs], tables.phase[:epochs]
    offsets, weights, readings = map(part, (tables.offsets, tables.weights, tables.readings))
    return Tables(tables.names[:clocks], tables.dt, mjd, phase, offsets, weights, events, readings)
