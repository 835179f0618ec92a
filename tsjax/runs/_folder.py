"""Saving a run as a results folder, and loading it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsjax import runs
from tsjax._base.errors import InputError
from tsjax.engine import AbstractAlgorithm, State
from tsjax.io import (
    Origin,
    Provenance,
    decode_state,
    encode_state,
    load_network,
    lock_folder,
    read_archive,
    read_summary,
    write_folder,
    write_results,
    write_whole,
)
from tsjax.runs import _files as files
from tsjax.runs import _older as older
from tsjax.runs._own import Arrays, Own, hash_module, make_own, read_inputs, read_module
from tsjax.runs._run import Run, log_command, need_float64, need_module
from tsjax.runs._verdict import encode_status

DROPPED = "dropped"


def save_run(run: Run, folder: Path, overwrite: bool) -> None:
    need_module(run)
    contents, status = files.encode_files(run), run.status()
    summary = run.summary | {
        "sha256": files.sum_files(contents),
        "status": encode_status(status, contents[files.MODEL]),
    }
    page = runs.lay_out_page(run, status)
    with lock_folder(folder):
        _keep_dropped(folder, run.provenance)
        write_results(folder, {**contents, **page}, summary, overwrite)


def _keep_dropped(folder: Path, provenance: Provenance) -> None:
    """Copy the run in `folder`, if the one that is to replace it has since gone back in time."""
    try:
        stored = read_summary(folder)
    except InputError:
        return
    if stored is None or not provenance.supersedes(earlier := Provenance.from_json(stored)):
        return
    if any("back_to" in step.options for step in provenance.steps[len(earlier.steps) :]):
        names = (name for name in ("summary.json", *stored["files"]) if (folder / name).is_file())
        copies = {Path(name).name: (folder / name).read_bytes() for name in names}
        # The number of its commands tells it from any other copy of this run.
        write_folder(folder / DROPPED / f"{stored['mjd'][-1]:.10g}-{len(earlier.steps)}", copies)


def load_run(
    folder: str | os.PathLike, algorithm: Own | None = None, *, arrays: Arrays = "same"
) -> Run:
    """The run in a results folder of `tsjax scale` or `Run.save`.

    Args:
        folder: the folder.
        algorithm: for a run of your own algorithm: that, or its factory. Without it, such a run can
            be read, but cannot go on.
        arrays: what to do if its numbers are not those that formed the run. `"same"` refuses it.
            With `"given"` the run goes on with yours, also wherever it forms its past again. With
            `"saved"` it keeps its own, and your factory is not called again.

    Raises:
        InputError: the folder holds no scale, its files were changed, or the algorithm differs.
    """
    with lock_folder(folder := Path(folder), to_read=True):
        if (summary := read_summary(folder)) is None:
            raise InputError(f"{folder} holds no results: it has no summary.json.")
        if (command := summary["command"]) != "scale":
            raise InputError(f"{folder} holds the results of `tsjax {command}`, not a scale.")
        need_float64()
        is_older = summary["format"] < Provenance.from_json(summary).format
        try:
            run = (older.read_older_run if is_older else files.read_run)(folder, summary)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            files.refuse(folder, "summary.json was changed")
        run = _load_algorithm(run, folder, summary, algorithm, arrays)
        return older.finish_older_run(folder, summary, run) if is_older else run


def _load_algorithm(
    run: Run, folder: Path, summary: Mapping[str, Any], own: Own | None, arrays: Arrays
) -> Run:
    """With its inputs, its arrays and its state, which is for the last of its stages."""
    listed = summary.get("files", ())
    if files.INPUTS in listed:
        run = replace(run, inputs=read_inputs(folder / files.INPUTS))
    if files.NETWORK in listed:
        run = replace(
            run, options=replace(run.options, network=load_network(folder / files.NETWORK))
        )
    if own is not None:
        first = run.stages[0].model
        module = read_module(folder / files.MODULE, own, first, run.options.algorithm, arrays)
        run = replace(run, options=replace(run.options, module=module))
        if arrays == "given":
            run = log_command(run, Origin((), {"fingerprint": hash_module(make_own(own, first))}))
    if (folder / files.STATE).exists() and (own is not None or not run.options.is_own):
        run = replace(
            run, state=load_state(folder / files.STATE, run.options.build(run.stage.model))
        )
    return run


def save_state(path: str | os.PathLike, state: State | None) -> None:
    """Save `TimeScale.state`, so that another process can resume the run.

    Raises:
        InputError: the algorithm looks ahead, and so has no state.
    """
    if state is None:
        raise InputError("This algorithm looks ahead, so its result has no state to save.")
    write_whole(Path(path), encode_state(state))


def load_state(path: str | os.PathLike, algorithm: AbstractAlgorithm) -> State:
    """The saved state of a run of this `algorithm`.

    Returns:
        What `state=` takes.

    Raises:
        InputError: the file is damaged, or of another algorithm or a later release.
    """
    return decode_state(older.convert_state(read_archive(path), algorithm), algorithm)
