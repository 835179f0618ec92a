"""What a run keeps of its own past, so that it can be judged as it was operated, and go back."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks, or_zero
from tsjax.io import clocks_text, json_text
from tsjax.runs._tables import Entry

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


class Past(NamedTuple):
    models: tuple[PastModel, ...] = ()
    late: tuple[LateEvent, ...] = ()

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
        return Past(models, tuple(LateEvent(**event) for event in data["late"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / FILE} was changed, so the run cannot go on.") from None
