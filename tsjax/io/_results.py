"""The tables of a results folder, which a resumed run reads back and extends."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._units import DAY, format_duration
from tsjax.io import _limits
from tsjax.io._csv import read_rows, rows_bytes, series_bytes
from tsjax.io._record import Record
from tsjax.scales._result import TimeScale


class Entry(NamedTuple):
    """A row of events.csv."""

    mjd: float
    clock: str
    event: str
    size: float


@dataclasses.dataclass(frozen=True)
class Results:
    names: tuple[str, ...]
    dt: float
    mjd: Float[np.ndarray, " epochs"]
    phase: Float[np.ndarray, " epochs"]
    offsets: Float[np.ndarray, "epochs clocks"]
    weights: Float[np.ndarray, "epochs clocks"]
    events: list[Entry]

    @staticmethod
    def nothing(dt: float) -> "Results":
        return Results((), dt, np.empty(0), np.empty(0), np.empty((0, 0)), np.empty((0, 0)), [])

    @staticmethod
    def read(folder: Path, names: tuple[str, ...], dt: float, epochs: int) -> "Results":
        def table(file: str, headings: tuple[str, ...]) -> np.ndarray:
            found, *rows = read_rows(folder / file) or [[]]
            if found != ["mjd", *headings] or len(rows) != epochs:
                raise ValueError(f"{file} has other columns or rows than summary.json says")
            return np.array([[cell or "nan" for cell in row] for row in rows], dtype=float)

        try:
            mjd, phase = table("scale.csv", ("phase",)).T
            offsets, weights = (
                table(file, names)[:, 1:] for file in ("offsets.csv", "weights.csv")
            )
            rows = read_rows(folder / "events.csv")[1:]
            events = [
                Entry(float(t), name, kind, float(size or "nan")) for t, name, kind, size in rows
            ]
        except ValueError as error:
            raise ValueError(
                f"The results in {folder} were changed, so they cannot go on: {error}."
            ) from None
        return Results(names, dt, mjd, phase, offsets, weights, events)

    def files(self) -> dict[str, bytes]:
        return {
            "scale.csv": series_bytes(self.mjd, ["phase"], self.phase[:, None]),
            "offsets.csv": series_bytes(self.mjd, self.names, self.offsets),
            "weights.csv": series_bytes(self.mjd, self.names, self.weights),
            "events.csv": rows_bytes(Entry._fields, self.events),
        }

    def sequel(self, record: Record) -> tuple[Record, int]:
        """What `record` holds after these results, on their grid and with their clocks first;
        and how many of its epochs they already cover."""
        steps = (record.mjd - self.mjd[0]) * DAY / self.dt - len(self.mjd)
        rows, read = np.rint(steps).astype(int), np.isfinite(record.readings).any(axis=1)
        if np.abs(steps - rows)[read].max() > 0.125 or (np.diff(rows[read]) == 0).any():
            raise ValueError(
                f"The new readings are not on the grid of the results, every "
                f"{format_duration(self.dt)} from MJD {self.mjd[0]:.10g}."
            )
        new = read & (rows >= 0)
        arrivals = np.isfinite(record.readings[new]).any(axis=0)
        names = tuple(dict.fromkeys(self.names + tuple(np.array(record.names, object)[arrivals])))
        epochs = rows[new].max(initial=-1) + 1
        if epochs * len(names) > _limits.CELLS or rows[new].min(initial=epochs) > max(
            100_000, len(self.mjd)
        ):
            raise ValueError(
                f"The results end at MJD {self.mjd[-1]:.10g}, and the new readings run from "
                f"{record.mjd[0]:.10g} to {record.mjd[-1]:.10g}. That is too far: check the dates."
            )
        readings = np.full((epochs, len(names)), np.nan)
        for name, column in zip(record.names, record.readings.T, strict=True):
            if name in names:
                readings[rows[new], names.index(name)] = column[new]
        mjd = self.mjd[0] + (len(self.mjd) + np.arange(epochs)) * self.dt / DAY
        mjd[rows[new]] = record.mjd[new]
        later = dataclasses.replace(record, mjd=mjd, names=names, readings=readings, dt=self.dt)
        return later, int((read & ~new).sum())

    def extended(self, record: Record, scale: TimeScale) -> "Results":
        def stack(old: np.ndarray, new: object, fill: float) -> np.ndarray:
            added = len(record.names) - len(self.names)
            return np.vstack(
                [np.pad(old, ((0, 0), (0, added)), constant_values=fill), np.asarray(new)]
            )

        mjd, events = np.concatenate([self.mjd, record.mjd]), list(self.events)
        for event in scale.events.tolist():
            kind, name = event.kind.name.lower(), record.names[event.clock]
            when = float(mjd[len(self.mjd) + event.epoch])
            if event.epoch < 0:
                # The earlier run took the start of this step for an outlier.
                events = [
                    e for e in events if (e.clock, e.event) != (name, "outlier") or e.mjd < when
                ]
            events.append(
                Entry(when, name, kind, np.nan if kind in ("join", "leave") else event.size)
            )
        return Results(
            record.names,
            self.dt,
            mjd,
            np.concatenate([self.phase, scale.phase]),
            stack(self.offsets, scale.offsets, np.nan),
            stack(self.weights, scale.weights, 0.0),
            sorted(events, key=lambda entry: (entry.mjd, record.names.index(entry.clock))),
        )
