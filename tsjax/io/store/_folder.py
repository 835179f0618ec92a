"""A results folder: what identifies its run, what may replace it, and writing it whole."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from tsjax._base.errors import InputError
from tsjax._version import VERSION
from tsjax.io._origin import Flags, InputFile, Origin
from tsjax.io.store._atomic import lock_folder, write_folder
from tsjax.io.store._plain_text import Json, format_json, make_plain

# Format 2 is that of a scale whose ledger may hold withdrawals and measured steps.
_FORMATS = 1, 2
# Each file's content, or what makes it, so that nothing is drawn that is not written.
Contents: TypeAlias = Mapping[str, bytes | Callable[[], bytes]]


class Provenance(NamedTuple):
    """The head of every summary.json: what gives these results again."""

    command: str
    inputs: tuple[InputFile, ...]
    options: Flags
    # The first command, and each that resumed it. Empty for a command that cannot be resumed.
    history: tuple[Origin, ...] = ()
    version: str = VERSION

    @property
    def steps(self) -> tuple[Origin, ...]:
        return self.history or (Origin(self.inputs, self.options),)

    @property
    def first_options(self) -> Flags:
        return self.steps[0].options

    @property
    def format(self) -> int:
        return _FORMATS[self.command == "scale"]

    def has_input(self, file: InputFile) -> bool:
        return any(file.sha256 == other.sha256 != "" for other in self.inputs)

    def supersedes(self, stored: "Provenance") -> bool:
        """Whether this is the stored run, or one that extends it."""

        def identity(step: "Origin | Provenance") -> object:
            return [file.sha256 for file in step.inputs], make_plain(step.options)

        ours, theirs = ([identity(step) for step in one.steps] for one in (self, stored))
        same = identity(self) == identity(stored) and len(ours) == 1
        return self.command == stored.command and (same or ours[: len(theirs)] == theirs)

    def as_json(self) -> Json:
        head = {"format": self.format, "version": self.version, "command": self.command}
        history = {"history": self.history} if self.history else {}
        return make_plain(head | {"inputs": self.inputs, "options": self.options} | history)

    @staticmethod
    def from_json(summary: Any) -> "Provenance":
        def origin(step: Any) -> Origin:
            return Origin(tuple(InputFile(**file) for file in step["inputs"]), step["options"])

        history = tuple(map(origin, summary.get("history", ())))
        return Provenance(summary["command"], *origin(summary), history, summary.get("version", ""))


def read_summary(folder: Path) -> dict[str, Any] | None:
    """`None` where there is none."""
    with lock_folder(folder, to_read=True):
        if not (path := folder / "summary.json").exists():
            return None
        text = path.read_bytes()
    try:
        summary = json.loads(text)
        if (version := summary["format"]) in _FORMATS:
            # What is nested too deeply to be written again is none of ours.
            Provenance.from_json(make_plain(summary))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path} is no summary of tsjax. Choose another folder, or give `overwrite=True`."
        ) from None
    if version not in _FORMATS:
        raise InputError(
            f"{path} has format {version}, and this tsjax reads up to {_FORMATS[-1]}. "
            "Upgrade tsjax."
        )
    return summary


def claim(out: Path | None, provenance: Provenance, overwrite: bool) -> None:
    """Refuse a folder that holds another run."""
    if out is None or overwrite or not out.is_dir() or (summary := read_summary(out)) is None:
        return
    if not provenance.supersedes(stored := Provenance.from_json(summary)):
        both = stored.command == provenance.command == "scale"
        raise InputError(
            f"{out} holds the results of another run. Give `overwrite=True` to replace them, "
            f"{'resume that run, ' * both}or choose another folder."
        )


def write_results(out: Path, files: Contents, summary: Json, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and the results need a folder.")
    made = {name: make_content(file) for name, file in files.items()}
    made["summary.json"] = format_json({**summary, "files": [*files]}).encode()
    out.mkdir(parents=True, exist_ok=True)
    with lock_folder(out):
        claim(out, Provenance.from_json(summary), overwrite)
        ours, taken = (out / "summary.json").exists(), [n for n in files if (out / n).exists()]
        if taken and not overwrite and not ours:
            raise InputError(
                f"{out / taken[0]} exists. Give `overwrite=True`, or choose another folder."
            )
        write_folder(out, made, _list_files(out) if ours else ())


def checksum(name: str, data: bytes) -> str:
    """A copy to another system may change the ends of lines."""
    text = name.endswith((".csv", ".json"))
    return hashlib.sha256(data.replace(b"\r\n", b"\n") if text else data).hexdigest()


def make_content(file: bytes | Callable[[], bytes]) -> bytes:
    return file if isinstance(file, bytes) else file()


def _list_files(folder: Path) -> tuple[str, ...]:
    """What the run that is being replaced wrote, so that none of it outlives its summary."""
    try:
        listed = (read_summary(folder) or {}).get("files", ())
    except InputError:
        return ()
    return tuple(name for name in listed if Path(name).name == name)
