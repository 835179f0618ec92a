"""summary.json: what identifies a run, and the commands that give it again."""

import itertools
import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from tsjax._units import DAY
from tsjax._version import VERSION
from tsjax.io import Record, Section, plain_data, recover

_FORMAT = 1
# The flags that are on unless --no- turns them off.
_ON = ("guard", "flicker", "period")


def begin_summary(
    command: str, inputs: list[dict[str, str]], options: dict[str, Any]
) -> dict[str, Any]:
    """`options` are named as their flags."""
    return {
        "format": _FORMAT,
        "version": VERSION,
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
    if version != _FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this tsjax reads {_FORMAT}. Upgrade tsjax."
        )
    return summary


def history(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The inputs and options of the first command, and of each that resumed it."""
    return summary.get("history") or [{"inputs": summary["inputs"], "options": summary["options"]}]


def supersedes(summary: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Whether `summary` is of the stored run, or of one that extends it."""

    def identity(step: dict[str, Any]) -> Any:
        return [file["sha256"] for file in step["inputs"]], plain_data(step["options"])

    ours, theirs = ([identity(step) for step in history(one)] for one in (summary, stored))
    same = identity(summary) == identity(stored) and len(ours) == 1
    return summary["command"] == stored["command"] and (same or ours[: len(theirs)] == theirs)


def settings(summary: dict[str, Any]) -> Section:
    """The commands that give these results again."""
    steps, text = (
        history(summary),
        [f"Made by tsjax {summary['version']}. Durations are in seconds."],
    )
    if any(not file["path"] for step in steps for file in step["inputs"]):
        text.append("A program gave this run its readings or its model, where FILE stands below.")
    commands = (_command(summary["command"], step, resume=i > 0) for i, step in enumerate(steps))
    return Section("Settings", text, code=list(commands))


def _command(name: str, step: dict[str, Any], resume: bool) -> str:
    options = step["options"]
    paths = [file["path"] or "FILE" for file in step["inputs"]]
    # The files of these options are the last of the inputs.
    of_options = sum(options.get(option) in paths for option in ("applied", "clocks"))
    words = ["tsjax", name, *paths[: len(paths) - of_options]]
    for option, value in options.items():
        flag = option.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}"] if value else [f"--no-{flag}"] if option in _ON else []
        elif value is not None:
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(item)]
    return shlex.join([*words, *["--resume"] * resume, "--out", "results"])


def has_input(earlier: dict[str, Any], file: dict[str, str]) -> bool:
    return any(file["sha256"] == other["sha256"] != "" for other in earlier["inputs"])


def removed_of(record: Record) -> list[dict[str, Any]]:
    return [fault._asdict() for fault in record.removed]


def gap_breaks(readings: np.ndarray, summary: dict[str, Any]) -> np.ndarray | None:
    """In phase that was summed from frequencies, each gap is a break."""
    return np.isnan(readings) if summary.get("integrated") else None


def _joined(*references: str | None) -> str | None:
    parts = [part for reference in references for part in (reference or "").split(", then ")]
    return ", then ".join(name for name, _ in itertools.groupby(parts)) if all(parts) else None


def _changes(earlier: dict[str, Any], record: Record) -> list[float]:
    """When the reference changes: in the run, in the new readings, and between the two."""
    end, found = earlier["mjd"][1], list(earlier.get("reference_changes", ()))
    before, after = (
        (text or "").split(", then ") for text in (earlier["reference"], record.reference)
    )
    new = record.mjd[record.mjd > end + earlier["dt"] / DAY / 2]
    passed = sum(change <= end for change in record.reference_changes)
    first = after[min(passed, len(after) - 1)]
    if len(new) and before[-1] and first and before[-1] != first:
        found.append(float(new[0]))
    return sorted({*found, *(change for change in record.reference_changes if change > end)})


def next_summary(earlier: dict[str, Any], step: dict[str, Any], record: Record) -> dict[str, Any]:
    """That of a run which the command `step` extends."""
    new = [file for file in step["inputs"] if not has_input(earlier, file)]
    lasting = {k: v for k, v in step["options"].items() if k not in ("clocks", "refit")}
    whole = record.mjd[0] <= earlier["mjd"][0] and record.mjd[-1] >= earlier["mjd"][1]
    summary = begin_summary("scale", earlier["inputs"] + new, earlier["options"] | lasting)
    # A folder that does not say was fitted on no more than it holds, or given its model.
    at_most = None if "clocks" in earlier["options"] else earlier["epochs"]
    return summary | {
        "history": [*history(earlier), step],
        "reference": record.reference if whole else _joined(earlier["reference"], record.reference),
        "reference_changes": _changes(earlier, record),
        "integrated": record.integrated,
        "rates_removed": earlier.get("rates_removed", {}),
        "removed": earlier.get("removed", []) + removed_of(record),
        "notes": earlier["notes"],
        "fitted_epochs": earlier.get("fitted_epochs", at_most),
    }
