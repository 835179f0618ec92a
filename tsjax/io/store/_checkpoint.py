"""The part of a long job that is done, kept on disk until the job ends."""

import hashlib
import io
import os
import time
import zipfile
from pathlib import Path

import numpy as np

from tsjax._base.errors import warn
from tsjax.io.store._atomic import write_whole
from tsjax.io.store._folder import Provenance
from tsjax.io.store._plain_text import format_json

# Writing waits at least so many seconds, and so many times as long as the last writing took.
_SECONDS, _TIMES = 2.0, 20


class Checkpoint:
    """Arrays by name. Its file is named after the command, so no other command takes it up.

    As a context, it writes what it has if the job is interrupted or fails.
    """

    def __init__(self, folder: Path, provenance: Provenance, part: str) -> None:
        identity = format_json({**provenance.as_json(), "part": part}).encode()
        self.path = folder / f"unfinished-{hashlib.sha256(identity).hexdigest()[:16]}.npz"
        self.arrays: dict[str, np.ndarray] = {}
        self._due = time.monotonic() + _SECONDS
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                self.arrays = dict(archive)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            warn(f"{self.path} is damaged, so the work starts again.")

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None and self.arrays:
            self._write()

    def keep(self, name: str, done: np.ndarray) -> None:
        self.arrays[name] = done
        if time.monotonic() >= self._due:
            self._write()

    def discard(self) -> None:
        if os.path.exists(self.path):
            self.path.unlink()

    def _write(self) -> None:
        start, buffer = time.monotonic(), io.BytesIO()
        np.savez(buffer, **self.arrays)  # type: ignore[arg-type]
        try:
            write_whole(self.path, buffer.getvalue())
            self._due = (now := time.monotonic()) + max(_SECONDS, _TIMES * (now - start))
        except OSError as error:
            warn(f"An interruption would lose this work, as {self.path} cannot be written: {error}")
            self._due = np.inf
