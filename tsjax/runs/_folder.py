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
from tsjax.engine import AbstractAlgorithm, State
from tsjax.io import checksum, clocks_text, load_state, read_clocks, series_bytes, state_bytes
from tsjax.runs import _inputs as inputs
from tsjax.runs import _ledger as ledgers
from tsjax.runs import _models as models
from tsjax.runs import _module as own
from tsjax.runs._older import converted
from tsjax.runs._scale import Scale
from tsjax.runs._summary import Assessment, Summary
from tsjax.runs._tables import Tables, read_tables, table_files

_MODEL, _STATE, _READINGS = "clocks.toml", "state.npz", "readings.csv"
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
        files[own.FILE] = own.module_bytes(scale.setup.module)
    if scale.setup.inputs is not None:
        files[inputs.FILE] = inputs.inputs_bytes(scale.setup.inputs)
    return files


def checksums(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: checksum(name, data) for name, data in files.items() if name not in _FREE}


def read_scale(
    folder: Path, stored: Any, files: Any, sums: Any, algorithm: AbstractAlgorithm | None
) -> Scale:
    """By its `stored` summary, and the `files` and their `sums` that this lists. The model is that
    of clocks.toml, and the state is for the last of the stages."""
    try:
        setup, assessment, _ = Summary.from_json(stored)
    except (KeyError, TypeError, ValueError):
        _refuse(folder, "summary.json was changed")
    _check_files(folder, files, sums)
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
    options, state = setup.options, None
    if algorithm is not None:
        module = own.read_module(folder, algorithm, options.algorithm, options.fingerprint or "")
        setup = setup._replace(module=module)
    if (folder / _STATE).exists() and (setup.module or not options.fingerprint):
        state = load_state(folder / _STATE, setup.options.build(stages[-1].model))
    if not sums:
        _check_agreement(folder, tables, state, assessment)
    tables = dataclasses.replace(tables, events=ledgers.events_of(ledger, tables))
    return Scale(tables, model, state, setup, ledger, stages)


def _check_files(folder: Path, files: Any, sums: Any) -> None:
    needed = [name for name in files if name not in _FREE]
    if lost := [name for name in needed if not (folder / name).is_file()]:
        _refuse(folder, f"it lacks {listed(lost)}")
    found = checksums({name: (folder / name).read_bytes() for name in needed if name in sums})
    if changed := [name for name in found if found[name] != sums[name]]:
        cause = f"{listed(changed, 9)} changed after summary.json was written, or is of another day"
        _refuse(folder, cause)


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
