"""Where a command's files go, and what they may replace."""

import json
import shlex
from pathlib import Path
from typing import Any

import tsjax as ts
from tsjax.cli._console import json_text, say
from tsjax.io._atomic import recover, write_folder, write_whole
from tsjax.plot._report import Section

FORMAT = 1


def begin_summary(
    command: str, inputs: list[dict[str, str]], options: dict[str, Any]
) -> dict[str, Any]:
    """What identifies a run. `options` are named as their flags."""
    return {
        "format": FORMAT,
        "version": ts.__version__,
        "command": command,
        "inputs": inputs,
        "options": options,
    }


def read_summary(folder: Path) -> dict[str, Any] | None:
    recover(folder)
    if not (path := folder / "summary.json").exists():
        return None
    try:
        summary = json.loads(path.read_bytes())
        version, _ = summary["format"], (summary["command"], summary["inputs"], summary["options"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} is no summary of tsjax. Choose another --out, or add --overwrite."
        ) from None
    if version != FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this tsjax reads {FORMAT}. Upgrade tsjax."
        )
    return summary


def claim(out: Path | None, summary: dict[str, Any], overwrite: bool) -> None:
    """Refuse, before the work, a folder that holds another run."""
    if out is None or overwrite or not out.is_dir() or (there := read_summary(out)) is None:
        return
    if _identity(there) != _identity(json.loads(json_text(summary))):
        resume = (
            ", --resume to extend them" if there["command"] == summary["command"] == "scale" else ""
        )
        raise ValueError(
            f"{out} holds the results of another run. Add --overwrite to replace them{resume}, "
            "or choose another --out."
        )


def deliver(
    out: Path | None, files: dict[str, bytes], summary: dict[str, Any], overwrite: bool
) -> None:
    """Write the folder; or, if `out` is named like just one of the files, that file."""
    if out is None:
        say(f"Add --out DIR to write {', '.join(files)}.")
        return
    alone = [data for name, data in files.items() if Path(name).suffix == out.suffix]
    if len(alone) == 1 and not out.is_dir() and summary["command"] not in ("scale", "demo"):
        write_file(out, alone[0], overwrite)
        return
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, and --out names a folder.")
    ours = (out / "summary.json").exists()
    if not overwrite and not ours and (taken := [name for name in files if (out / name).exists()]):
        raise ValueError(f"{out / taken[0]} exists. Add --overwrite, or choose another --out.")
    stale = _listed_files(out) if ours else ()
    write_folder(
        out, files | {"summary.json": json_text(summary | {"files": [*files]}).encode()}, stale
    )
    say(f"Wrote {', '.join(files)} and summary.json to {out}.")


def write_file(path: Path, data: bytes, overwrite: bool) -> None:
    if path.is_file() and not overwrite and path.read_bytes() != data:
        raise ValueError(f"{path} exists. Add --overwrite, or choose another --out.")
    write_whole(path, data)
    say(f"Wrote {path}.")


def settings(summary: dict[str, Any]) -> Section:
    """The command that gives these results again."""
    options = summary["options"]
    words = ["tsjax", summary["command"]]
    words += [file["path"] for file in summary["inputs"] if file["path"] != options.get("clocks")]
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}"] if value else ["--no-guard"] if name == "guard" else []
        elif value is not None:
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(item)]
    text = [f"Made by tsjax {summary['version']}. Durations are in seconds."]
    return Section("Settings", text, code=shlex.join([*words, "--out", "results"]))


def _identity(summary: dict[str, Any]) -> Any:
    return summary["command"], [file["sha256"] for file in summary["inputs"]], summary["options"]


def _listed_files(folder: Path) -> tuple[str, ...]:
    """What the run that is being replaced wrote, so that none of it outlives its summary."""
    try:
        listed = (read_summary(folder) or {}).get("files", ())
    except ValueError:
        return ()
    return tuple(name for name in listed if Path(name).name == name)
