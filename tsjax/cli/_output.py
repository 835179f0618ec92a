"""Where a command's files go."""

from pathlib import Path
from typing import Any

import tsjax as ts
from tsjax.cli._console import say


def deliver(
    out: Path | None, files: "ts.runs.Contents", summary: dict[str, Any], overwrite: bool
) -> None:
    """Write the folder; or, if `out` is named like just one of the files, that file."""
    if out is None:
        say(f"Add --out DIR to write {', '.join(files)}.")
        return
    alone = [file for name, file in files.items() if Path(name).suffix == out.suffix]
    if len(alone) == 1 and not out.is_dir() and summary["command"] != "demo":
        write_file(out, ts.runs.content(alone[0]), overwrite)
        return
    ts.runs.write_results(out, files, summary, overwrite)
    say(f"Wrote {', '.join(files)} and summary.json to {out}.")


def write_file(path: Path, data: bytes, overwrite: bool) -> None:
    if path.is_file() and not overwrite and path.read_bytes() != data:
        raise ValueError(f"{path} exists. Add --overwrite, or choose another --out.")
    ts.io.write_whole(path, data)
    say(f"Wrote {path}.")
