"""Where a record or a result came from, so that a run can say how to make it again."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

# Options as plain data, named as their flags.
Flags: TypeAlias = Mapping[str, Any]


class InputFile(NamedTuple):
    """What a program gave from memory has no path, and a pipe has no digest."""

    path: str
    sha256: str


class Origin(NamedTuple):
    """The files of one command, and its options."""

    inputs: tuple[InputFile, ...]
    options: Flags


def describe_files(*paths: str | os.PathLike | None) -> tuple[InputFile, ...]:
    def digest(path: Path) -> str:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return tuple(InputFile(str(path), digest(Path(path))) for path in paths if path is not None)
