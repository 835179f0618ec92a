"""A results folder: what may replace it, and writing it whole."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from tsjax.io import json_text, write_folder
from tsjax.runs._summary import read_summary, supersedes

# Each file's content, or what makes it, so that nothing is drawn that is not written.
Contents: TypeAlias = Mapping[str, bytes | Callable[[], bytes]]


def claim(out: Path | None, summary: dict[str, Any], overwrite: bool) -> None:
    """Refuse a folder that holds another run."""
    if out is None or overwrite or not out.is_dir() or (stored := read_summary(out)) is None:
        return
    if not supersedes(summary, stored):
        both = stored["command"] == summary["command"] == "scale"
        resume = ", --resume to extend them" if both else ""
        raise ValueError(
            f"{out} holds the results of another run. Add --overwrite to replace them{resume}, "
            "or choose another --out."
        )


def write_results(out: Path, files: Contents, summary: dict[str, Any], overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, and --out names a folder.")
    claim(out, summary, overwrite)
    ours = (out / "summary.json").exists()
    if not overwrite and not ours and (taken := [name for name in files if (out / name).exists()]):
        raise ValueError(f"{out / taken[0]} exists. Add --overwrite, or choose another --out.")
    stale = _listed_files(out) if ours else ()
    made = {name: content(file) for name, file in files.items()}
    made["summary.json"] = json_text(summary | {"files": [*files]}).encode()
    write_folder(out, made, stale)


def content(file: bytes | Callable[[], bytes]) -> bytes:
    return file if isinstance(file, bytes) else file()


def _listed_files(folder: Path) -> tuple[str, ...]:
    """What the run that is being replaced wrote, so that none of it outlives its summary."""
    try:
        listed = (read_summary(folder) or {}).get("files", ())
    except ValueError:
        return ()
    return tuple(name for name in listed if Path(name).name == name)
