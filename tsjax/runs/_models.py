"""The models that a run has had, each from the epoch when it took over."""

import functools
import json
import tomllib
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax.clocks import Clocks
from tsjax.io import json_text, parse_clocks

FILE, FORMAT = "past.json", 2


class Stage(NamedTuple):
    """A model from `epoch` on, as the text of a clocks.toml. `Setup` explains the last fields."""

    epoch: int
    # A `"refit"` was asked for, and an `"edit"` was made in clocks.toml. A model is `"kept"` if a
    # fit fails.
    cause: Literal["start", "fit", "kept", "join", "refit", "edit"]
    text: str
    fitted_epochs: int | None
    given: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def model(self) -> Clocks:
        return parse_clocks(self.text)

    @property
    def drift(self) -> Float[np.ndarray, " clocks"]:
        return _drift_in(self.text)

    @property
    def by_hand(self) -> bool:
        return self.cause in ("refit", "edit")

    @property
    def is_fit(self) -> bool:
        return self.cause in ("fit", "refit")


@functools.lru_cache(maxsize=1024)
def _drift_in(text: str) -> Float[np.ndarray, " clocks"]:
    return np.array([clock.get("drift", 0.0) for clock in tomllib.loads(text)["clock"]])


def stages_bytes(stages: tuple[Stage, ...]) -> bytes:
    return json_text({"format": FORMAT, "stages": stages}).encode()


def read_stages(folder: Path) -> tuple[Stage, ...]:
    stages = (Stage(**stage) for stage in json.loads((folder / FILE).read_bytes())["stages"])
    return tuple(s._replace(given=tuple(s.given), notes=tuple(s.notes)) for s in stages)
