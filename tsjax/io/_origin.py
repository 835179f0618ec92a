"""Where a record came from, so that a run can say how to make it again."""

import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple


class Origin(NamedTuple):
    """The files, and the options that they were read with, named as their flags."""

    files: list[dict[str, str]]
    options: dict[str, Any]


def describe_files(*paths: str | os.PathLike | None) -> list[dict[str, str]]:
    """Each path, with its SHA-256. A pipe has none."""

    def digest(path: Path) -> str:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return [{"path": str(p), "sha256": digest(Path(p))} for p in paths if p is not None]
