"""A run's results folder: its files, and the checks that they still belong together."""

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tsjax._base.errors import InputError
from tsjax._base.words import listed
from tsjax.clocks import Clocks
from tsjax.engine import State
from tsjax.io import (
    Origin,
    Provenance,
    checksum,
    clocks_text,
    load_network,
    load_state,
    network_bytes,
    read_clocks,
    read_summary,
    series_bytes,
    state_bytes,
    write_folder,
)
from tsjax.runs import _inputs as inputs
from tsjax.runs import _ledger as ledgers
from tsjax.runs import _models as models
from tsjax.runs import _module as own
from tsjax.runs._older import converted, with_measured_steps
from tsjax.runs._provenance import resumed
from tsjax.runs._scale import Scale
from tsjax.runs._summary import Assessment, Summary
from tsjax.runs._tables import Tables, read_tables, table_files

DROPPED = "dropped"
_MODEL, _STATE, _READINGS = "clocks.toml", "state.npz", "readings.csv"
_NETWORK = "network.npz"
# The run does not need these to go on, and the model is the user's to edit.
_FREE = _MODEL, "scale.png", "report.html"
# Files disagree beyond this share of their largest value.
_ROUNDING = 1e-12


def files_of(scale: Scale) -> dict[str, bytes]:
    files = table_files(scale.tables) | {
        ledgers.FILE: ledgers.ledger_bytes(scale.ledger),
        models.FILE: models.stages_bytes(scale.stages),
        _MODEL: clocks_text(scale.model).encode(),
    }
    if scale.state is not None:
        files[_STATE] = state_bytes(scale.state)
    if scale.setup.module is not None:
        files[own.FILE] = own.module_bytes(own.make_own(scale.setup.module, scale.stages[0].model))
    if scale.setup.network is not None:
        files[_NETWORK] = network_bytes(scale.setup.network)
    if scale.setup.inputs is not None:
        files[inputs.FILE] = inputs.inputs_bytes(scale.setup.inputs)
    return files


def checksums(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: checksum(name, data) for name, data in files.items() if name not in _FREE}


def read_scale(
    folder: Path, stored: Any, files: Any, sums: Any, algorithm: own.Own | None, arrays: own.Arrays
) -> Scale:
    """By its `stored` summary, and the `files` and their `sums` that this lists. The model is that
    of clocks.toml, and the state is for the last of the stages."""
    try:
        setup, assessment, _ = Summary.from_json(stored)
    except (KeyError, TypeError, ValueError):
        _refuse(folder, "summary.json was changed")
    _check_files(folder, files, sums)
    _check_model_is_whole(folder, models.read_stages(folder)[-1].text if sums else None)
    model = _model(folder, [clock.name for clock in assessment.clocks])
    try:
        kept = _READINGS in files
        tables = read_tables(folder, model.names, assessment.dt, assessment.epochs, kept)
    except ValueError as error:
        _refuse(folder, str(error))
    if ledgers.FILE in files:
        ledger, stages = ledgers.read_ledger(folder), models.read_stages(folder)
    else:
        setup, ledger, stages = converted(folder, tables, model, setup, models.FILE in files)

    if inputs.FILE in files:
        setup = setup._replace(inputs=inputs.read_inputs(folder))
    if _NETWORK in files:
        setup = setup._replace(network=load_network(folder / _NETWORK))
    name, state = setup.options.algorithm, None
    if algorithm is not None:
        module = own.read_module(folder, algorithm, stages[0].model, name, arrays)
        setup = setup._replace(module=module)
    if algorithm is not None and arrays == "given":
        change = {"fingerprint": own.fingerprint(own.make_own(algorithm, stages[0].model))}
        setup = setup._replace(provenance=resumed(setup.provenance, Origin((), change)))
    if (folder / _STATE).exists() and (algorithm is not None or not own.is_own(name)):
        state = load_state(folder / _STATE, setup.options.build(stages[-1].model))
    if not sums:
        _check_agreement(folder, tables, state, assessment)
    scale = Scale(tables, model, state, setup, ledger, stages)
    if stored["format"] == 1:
        scale = with_measured_steps(scale)
    events = ledgers.events_of(ledgers.in_force(scale.ledger), tables)
    return scale._replace(tables=dataclasses.replace(tables, events=events))


def keep_dropped(folder: Path, provenance: Provenance) -> None:
    """Copy the run in `folder`, if the one that is to replace it has since gone back in time."""
    try:
        stored: Any = read_summary(folder) if folder.is_dir() else None
    except InputError:
        return
    if stored is None or not provenance.supersedes(earlier := Provenance.from_json(stored)):
        return
    if any("back_to" in step.options for step in provenance.steps[len(earlier.steps) :]):
        names = (name for name in ("summary.json", *stored["files"]) if (folder / name).is_file())
        files = {Path(name).name: (folder / name).read_bytes() for name in names}
        # The number of its commands tells it from any other copy of this run.
        write_folder(folder / DROPPED / f"{stored['mjd'][-1]:.10g}-{len(earlier.steps)}", files)


def _check_files(folder: Path, files: Any, sums: Any) -> None:
    needed = [name for name in files if name not in _FREE]
    if lost := [name for name in needed if not (folder / name).is_file()]:
        _refuse(folder, f"it lacks {listed(lost)}")
    found = checksums({name: (folder / name).read_bytes() for name in needed if name in sums})
    if changed := [name for name in found if found[name] != sums[name]]:
        cause = f"{listed(changed, 9)} changed after summary.json was written, or is of another day"
        _refuse(folder, cause)


def _check_model_is_whole(folder: Path, written: str | None) -> None:
    """A file that is cut short can be a valid model, with 5e-2 in place of 5e-26. An older folder
    does not say what was `written`, but tsjax has always ended its lines."""
    found = (folder / _MODEL).read_bytes().replace(b"\r\n", b"\n")
    if written is None:
        is_cut = found.startswith(b"format = ") and not found.endswith(b"\n")
    else:
        whole = written.encode().rstrip()
        is_cut = whole.startswith(found.rstrip()) and found.rstrip() != whole
    if is_cut:
        raise InputError(
            f"{folder / _MODEL} is cut short. Restore it from a backup. If you meant to edit its "
            "end, set a term to 0 rather than delete it, and end the last line."
        )


def _model(folder: Path, names: list[str]) -> Clocks:
    model = read_clocks(folder / _MODEL)
    if lost := [name for name in names if name not in model.names]:
        raise InputError(
            f"{folder / _MODEL} lacks {listed(lost)}. It needs every clock of the run."
        )
    return model.select(*names)


def _check_agreement(
    folder: Path, tables: Tables, state: State | None, assessment: Assessment
) -> None:
    """An older folder has no checksums, so its files are held against each other."""
    if collections.Counter(entry.event for entry in tables.events) != dict(assessment.events):
        _refuse(folder, "events.csv has other events than summary.json counts")
    formed = tables.offsets + tables.phase[:, None]
    margin = _ROUNDING * np.nanmax(np.abs([formed, tables.offsets]), initial=0)
    # Offsets hold a filter's corrections, if it makes any. Then only the spelling can tell.
    if tables.readings is not None and (np.abs(tables.readings - formed) > margin).any():
        ours = series_bytes(tables.mjd, tables.names, tables.readings)
        if checksum(_READINGS, ours) != checksum(_READINGS, (folder / _READINGS).read_bytes()):
            _refuse(folder, f"{_READINGS} was saved by another program, and has lost digits")
    if state is not None and abs(float(state._phase) - tables.phase[-1]) > margin:
        _refuse(folder, f"{_STATE} is not of the last epoch of scale.csv")


def _refuse(folder: Path, cause: str) -> NoReturn:
    kept = (folder / _READINGS).is_file() and _READINGS not in cause
    source = "its readings.csv" if kept else "the clock files"
    raise InputError(
        f"The run in {folder} cannot go on: {cause}. Restore the whole folder from one backup, and "
        f"resume with the files since then. Or start a new run from {source}."
    ) from None
