"""What a run keeps of its own past, so that it can be judged as it was operated, and go back."""

import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks, or_zero
from tsjax.engine import Events, refined_steps
from tsjax.io import clocks_text, json_text
from tsjax.runs._tables import RATE_STEPS, Entry, Tables, heading_of

FILE = "past.json"


class PastModel(NamedTuple):
    """A model that took over at `epoch`, as the text of a clocks.toml."""

    epoch: int
    fitted_epochs: int | None
    drift: list[float]
    text: str


class LateEvent(NamedTuple):
    """An event that was recognised after it began, at the epoch `decided`."""

    mjd: float
    clock: str
    event: str
    decided: int


class Certainty(NamedTuple):
    """Of a step of frequency or of drift: the `error` and the `blame` of its `Event`."""

    mjd: float
    clock: str
    event: str
    error: float
    blame: float


class Past(NamedTuple):
    models: tuple[PastModel, ...] = ()
    late: tuple[LateEvent, ...] = ()
    steps: tuple[Certainty, ...] = ()

    def with_events(self, events: Events, tables: Tables, before: int) -> "Past":
        """`events` are those of the `tables` after so many epochs."""
        heading = partial(heading_of, mjd=tables.mjd, before=before, names=tables.names)
        found = events.tolist()
        late = [LateEvent(*heading(e), before + e.decided) for e in found if e.decided > e.epoch]
        new = [Certainty(*heading(e), e.error, e.blame) for e in found]
        new = [step for step in new if step.event in RATE_STEPS]
        errors = {heading(step): step.error for step in refined_steps(events)}
        steps = (
            step._replace(error=errors.get(step[:3], step.error)) for step in (*self.steps, *new)
        )
        return self._replace(late=(*self.late, *late), steps=tuple(sorted(steps)))

    def with_model(self, epoch: int, fitted_epochs: int | None, model: Clocks) -> "Past":
        drift = (np.zeros(len(model)) + np.asarray(or_zero(model.drift))).tolist()
        new = PastModel(epoch, fitted_epochs, drift, clocks_text(model))
        return self._replace(models=(*self.models, new))

    def decided(self, events: list[Entry], mjd: Float[np.ndarray, " epochs"]) -> list[int]:
        """The epoch at which each of the `events` was recognised."""
        late = {event[:3]: event.decided for event in self.late}
        began = np.searchsorted(mjd, [entry.mjd for entry in events]).tolist()
        return [late.get(entry[:3], epoch) for entry, epoch in zip(events, began, strict=True)]

    def drifted(self, model: Clocks, epochs: int, dt: float) -> Float[np.ndarray, "epochs clocks"]:
        """The phase that was taken out of each clock for its drift, by the models of the time."""
        drift = np.zeros((epochs, len(model))) + np.asarray(or_zero(model.drift))
        for past in self.models:
            drift[past.epoch :, : len(past.drift)] = past.drift
        return np.cumsum(np.cumsum(drift, axis=0), axis=0) * dt**2

    def as_bytes(self) -> bytes:
        return json_text({"format": 1, **self._asdict()}).encode()


def read_past(folder: Path) -> Past:
    try:
        data = json.loads((folder / FILE).read_bytes())
        models = tuple(PastModel(**model) for model in data["models"])
        late = tuple(LateEvent(**event) for event in data["late"])
        return Past(models, late, tuple(Certainty(**step) for step in data.get("steps", ())))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / FILE} was changed, so the run cannot go on.") from None
