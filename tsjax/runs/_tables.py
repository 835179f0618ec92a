"""The tables of a run, and their files."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from tsjax.engine import TimeScale
from tsjax.io import EventRow, Record, read_rows, read_series, rows_bytes, series_bytes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tables:
    names: tuple[str, ...]
    dt: float
    mjd: Float[np.ndarray, " epochs"]
    phase: Float[np.ndarray, " epochs"]
    offsets: Float[np.ndarray, "epochs clocks"]
    weights: Float[np.ndarray, "epochs clocks"]
    # Made from the ledger, once a run is whole.
    events: list[EventRow]
    readings: Float[np.ndarray, "epochs clocks"] | None


def readings_of(tables: Tables) -> Float[np.ndarray, "epochs clocks"]:
    """To rounding, for a folder that does not keep them."""
    return tables.offsets + tables.phase[:, None] if tables.readings is None else tables.readings


def no_tables(dt: float) -> Tables:
    row, table = np.empty(0), np.empty((0, 0))
    return Tables((), dt, row, row, table, table, [], table)


def record_of(tables: Tables) -> Record:
    return Record(tables.mjd, tables.names, readings_of(tables), tables.dt)


def followed_by(tables: Tables, later: Record) -> Record:
    """The readings of `tables`, and those of `later`, whose new clocks stand last."""
    readings = np.vstack([widened(readings_of(tables), len(later.names), np.nan), later.readings])
    mjd = np.append(tables.mjd, later.mjd)
    return Record(mjd, later.names, readings, tables.dt)


def part_of(record: Record, rows: slice, names: tuple[str, ...]) -> Record:
    readings = record.readings[rows][:, [record.names.index(name) for name in names]]
    return Record(record.mjd[rows], names, readings, record.dt)


def read_tables(folder: Path, names: tuple[str, ...], dt: float, epochs: int, kept: bool) -> Tables:
    """`kept` says whether the run wrote its readings. A `ValueError` names a damaged file."""

    def table(file: str, headings: tuple[str, ...], mjd: Any = None) -> np.ndarray:
        try:
            found, numbers = read_series(_whole(folder / file))
        except ValueError as error:
            raise ValueError(f"{file} is damaged ({error})") from None
        if found != ["mjd", *headings] or numbers.shape != (epochs, len(found)):
            raise ValueError(f"{file} has other columns or rows than summary.json says")
        if mjd is not None and not np.array_equal(mjd, numbers[:, 0]):
            raise ValueError(f"{file} has other dates than scale.csv")
        return numbers

    mjd, phase = table("scale.csv", ("phase",)).T
    offsets, weights = (table(file, names, mjd)[:, 1:] for file in ("offsets.csv", "weights.csv"))
    readings = table("readings.csv", names, mjd)[:, 1:] if kept else None
    try:
        rows = read_rows(_whole(folder / "events.csv"))[1:]
        events = [
            EventRow(float(t), name, kind, float(size or "nan")) for t, name, kind, size in rows
        ]
    except ValueError as error:
        raise ValueError(f"events.csv is damaged ({error})") from None
    return Tables(names, dt, mjd, phase, offsets, weights, events, readings)


def _whole(path: Path) -> Path:
    if not path.read_bytes().endswith(b"\n"):
        raise ValueError("its last line is cut short")
    return path


def table_files(tables: Tables) -> dict[str, bytes]:
    mjd, names = tables.mjd, tables.names
    files = {
        "scale.csv": series_bytes(mjd, ["phase"], tables.phase[:, None]),
        "offsets.csv": series_bytes(mjd, names, tables.offsets),
        "weights.csv": series_bytes(mjd, names, tables.weights),
        "events.csv": rows_bytes(EventRow._fields, tables.events),
    }
    if tables.readings is not None:
        files["readings.csv"] = series_bytes(mjd, names, tables.readings)
    return files


def appended(
    tables: Tables, record: Record, scale: TimeScale, steps: Float[np.ndarray, "epochs clocks"]
) -> Tables:
    """`tables`, and after them the `scale` of `record` less the `steps`. New clocks stand last."""

    def stack(old: np.ndarray, new: object, fill: float) -> np.ndarray:
        return np.vstack([widened(old, len(record.names), fill), np.asarray(new)])

    return Tables(
        record.names,
        tables.dt,
        np.concatenate([tables.mjd, record.mjd]),
        np.concatenate([tables.phase, scale.phase]),
        stack(tables.offsets, np.asarray(scale.offsets) + steps, np.nan),
        stack(tables.weights, scale.weights, 0.0),
        [],
        None if tables.readings is None else stack(tables.readings, record.readings, np.nan),
    )


def widened(table: Any, columns: int, fill: float) -> Shaped[np.ndarray, "epochs columns"]:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=fill)


def first_rows(tables: Tables, epochs: int, clocks: int) -> Tables:
    def part(table: Any) -> Any:
        return None if table is None else table[:epochs, :clocks]

    mjd, phase = tables.mjd[:epochs], tables.phase[:epochs]
    offsets, weights, readings = map(part, (tables.offsets, tables.weights, tables.readings))
    return Tables(tables.names[:clocks], tables.dt, mjd, phase, offsets, weights, [], readings)
