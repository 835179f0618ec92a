"""The files of a run's folder, each written and read, and the checks that they belong together."""

import collections
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError
from tsjax._base.words import recite
from tsjax.clocks import Clocks
from tsjax.io import (
    EventRow,
    LedgerEntry,
    Provenance,
    checksum,
    encode_network,
    encode_rows,
    encode_series,
    encode_state,
    format_clocks,
    format_json,
    make_plain,
    read_clocks,
    read_rows,
    read_series,
)
from tsjax.runs._ledger import Ledger, split_withdrawn
from tsjax.runs._options import ScaleOptions
from tsjax.runs._own import encode_inputs, encode_module, make_own
from tsjax.runs._parts import (
    Assessment,
    Contribution,
    Measurement,
    Modelled,
    News,
    OwnStability,
    Stability,
    Stage,
    Trend,
)
from tsjax.runs._run import Run

MODEL, STATE, LEDGER, STAGES = "clocks.toml", "state.npz", "ledger.csv", "past.json"
READINGS, EVENTS = "readings.csv", "events.csv"
MODULE, NETWORK, INPUTS = "algorithm.eqx", "network.npz", "inputs.npz"
_STAGES_FORMAT = 2
# The run does not need these to go on, and the model is the user's to edit.
_FREE = MODEL, "scale.png", "report.html"


class Tables(NamedTuple):
    """The results in a folder. `Run` explains them."""

    mjd: Float[np.ndarray, " epochs"]
    phase: Float[np.ndarray, " epochs"]
    offsets: Float[np.ndarray, "epochs clocks"]
    weights: Float[np.ndarray, "epochs clocks"]


def encode_files(run: Run) -> dict[str, bytes]:
    """All but the summary and the page."""
    files = {
        "scale.csv": encode_series(run.mjd, ["phase"], run.phase[:, None]),
        "offsets.csv": encode_series(run.mjd, run.names, run.offsets),
        "weights.csv": encode_series(run.mjd, run.names, run.weights),
        EVENTS: encode_rows(EventRow._fields, run.events),
        READINGS: encode_series(run.mjd, run.names, run.readings),
        LEDGER: encode_rows(LedgerEntry._fields, run.ledger),
        STAGES: format_json({"format": _STAGES_FORMAT, "stages": run.stages}).encode(),
        MODEL: format_clocks(run.clocks).encode(),
    }
    if run.state is not None:
        files[STATE] = encode_state(run.state)
    if run.options.module is not None:
        files[MODULE] = encode_module(make_own(run.options.module, run.stages[0].model))
    if run.options.network is not None:
        files[NETWORK] = encode_network(run.options.network)
    if run.inputs is not None:
        files[INPUTS] = encode_inputs(run.inputs)
    return files


def summarise(run: Run) -> dict[str, Any]:
    """What summary.json says of the run itself."""
    measurement, assessment = run.measurement._asdict(), run.assessment
    if run.measurement.rebuilt_until is None:
        del measurement["rebuilt_until"]
    summary = {
        **run.provenance.as_json(),
        **measurement,
        "notes": run.stage.notes,
        "fitted_epochs": run.stage.fitted_epochs,
        "first_epochs": run.first_epochs,
        "given": run.stage.given,
        **run.news._asdict(),
        "dt": run.dt,
        "epochs": run.epochs,
        "mjd": run.mjd[[0, -1]],
        "own_stability": assessment.own_stability,
        "stability": assessment.stability,
        "clocks": assessment.clocks,
        "events": collections.Counter(event.event for event in run.events),
        "against_reference": assessment.against_reference,
        "advice": assessment.advice,
    }
    return make_plain(summary)


def sum_files(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: checksum(name, data) for name, data in files.items() if name not in _FREE}


def read_run(folder: Path, summary: Mapping[str, Any]) -> Run:
    """Without its algorithm's own files. Its model is that of clocks.toml, which may be edited."""
    check_files(folder, summary)
    stages = read_stages(folder)
    check_model_is_whole(folder, stages[-1].text)
    model = read_edited_model(folder, summary)
    tables = read_tables(folder, summary, model.names)
    readings = read_table(folder, READINGS, model.names, tables.mjd)
    return build_run(folder, summary, tables, readings, model, stages, read_ledger(folder))


def build_run(
    folder: Path,
    summary: Mapping[str, Any],
    tables: Tables,
    readings: Float[np.ndarray, "epochs clocks"],
    model: Clocks,
    stages: tuple[Stage, ...],
    ledger: Ledger,
) -> Run:
    in_force, withdrawn = split_withdrawn(ledger)
    provenance = Provenance.from_json(summary)
    news = News(
        earlier_epochs=summary["earlier_epochs"],
        held_back=tuple(summary["held_back"]),
        noted=tuple(map(tuple, summary["noted"])),
    )
    return Run(
        **tables._asdict(),
        names=model.names,
        dt=summary["dt"],
        readings=readings,
        clocks=model,
        options=ScaleOptions.from_flags(provenance.options),
        provenance=provenance,
        measurement=_decode_measurement(summary),
        stages=stages,
        first_epochs=summary["first_epochs"],
        in_force=in_force,
        withdrawn=withdrawn,
        news=news,
        assessment=_decode_assessment(summary),
        folder=folder.absolute(),
    )


def _decode_measurement(summary: Mapping[str, Any]) -> Measurement:
    return Measurement(
        reference=summary["reference"],
        reference_changes=tuple(summary["reference_changes"]),
        integrated=summary["integrated"],
        rates_removed=summary["rates_removed"],
        removed=tuple(EventRow(**fault) for fault in summary["removed"]),
        discontinuities=tuple(map(tuple, summary["discontinuities"])),
        leap_seconds=tuple(summary["leap_seconds"]),
        time_system=summary["time_system"],
        rebuilt_until=summary.get("rebuilt_until"),
    )


def _decode_assessment(summary: Mapping[str, Any]) -> Assessment:
    def decode(kind: Any, fields: Any) -> Any:
        """A list is a curve, unless it counts or names something."""
        if fields is None:
            return None
        lists = (name for name, value in fields.items() if isinstance(value, list))
        curves = {
            n: np.array(fields[n], float) for n in lists if n not in ("clocks", "halves", "terms")
        }
        return kind(**fields | curves)

    own = decode(OwnStability, summary["own_stability"])
    return Assessment(
        own_stability=own and own._replace(model=decode(Modelled, own.model)),
        stability=decode(Stability, summary["stability"]),
        clocks=[Contribution(**clock) for clock in summary["clocks"]],
        against_reference=decode(Trend, summary["against_reference"]),
        advice=tuple(summary["advice"]),
    )


def read_tables(folder: Path, summary: Mapping[str, Any], names: tuple[str, ...]) -> Tables:
    mjd, phase = _read_numbers(folder, "scale.csv", ["phase"], summary["epochs"]).T
    offsets, weights = (
        read_table(folder, file, names, mjd) for file in ("offsets.csv", "weights.csv")
    )
    return Tables(mjd=mjd, phase=phase, offsets=offsets, weights=weights)


def read_table(
    folder: Path, file: str, names: Sequence[str], mjd: Float[np.ndarray, " epochs"]
) -> Float[np.ndarray, "epochs clocks"]:
    numbers = _read_numbers(folder, file, names, len(mjd))
    if not np.array_equal(mjd, numbers[:, 0]):
        refuse(folder, f"{file} has other dates than scale.csv")
    return numbers[:, 1:]


def _read_numbers(folder: Path, file: str, headings: Sequence[str], epochs: int) -> np.ndarray:
    check_last_line(folder, file)
    try:
        found, numbers = read_series(folder / file)
    except ValueError as error:
        refuse(folder, f"{file} is damaged ({error})")
    if found != ["mjd", *headings] or numbers.shape != (epochs, len(found)):
        refuse(folder, f"{file} has other columns or rows than summary.json says")
    return numbers


def read_ledger(folder: Path) -> Ledger:
    def parse(name: str, cell: str) -> Any:
        if name in ("kind", "origin", "note"):
            return cell
        return None if not cell else cell if name == "clock" else float(cell)

    headings, *rows = read_rows(folder / LEDGER)
    return [
        LedgerEntry(**dict(zip(headings, map(parse, headings, row), strict=True))) for row in rows
    ]


def read_stages(folder: Path) -> tuple[Stage, ...]:
    stages = (Stage(**stage) for stage in json.loads((folder / STAGES).read_bytes())["stages"])
    return tuple(s._replace(given=tuple(s.given), notes=tuple(s.notes)) for s in stages)


def read_edited_model(folder: Path, summary: Mapping[str, Any]) -> Clocks:
    model, names = read_clocks(folder / MODEL), [clock["name"] for clock in summary["clocks"]]
    if lost := [name for name in names if name not in model.names]:
        raise InputError(f"{folder / MODEL} lacks {recite(lost)}. It needs every clock of the run.")
    return model.select(*names)


def check_files(folder: Path, summary: Mapping[str, Any]) -> None:
    needed, sums = [name for name in summary["files"] if name not in _FREE], summary["sha256"]
    if lost := [name for name in needed if not (folder / name).is_file()]:
        refuse(folder, f"it lacks {recite(lost)}")
    found = sum_files({name: (folder / name).read_bytes() for name in needed if name in sums})
    if changed := [name for name in found if found[name] != sums[name]]:
        cause = f"{recite(changed, 9)} changed after summary.json was written, or is of another day"
        refuse(folder, cause)


def check_last_line(folder: Path, file: str) -> None:
    if not (folder / file).read_bytes().endswith(b"\n"):
        refuse(folder, f"{file} is damaged (its last line is cut short)")


def check_model_is_whole(folder: Path, written: str) -> None:
    """A file that is cut short can be a valid model, with 5e-2 in place of 5e-26."""
    found = (folder / MODEL).read_bytes().replace(b"\r\n", b"\n").rstrip()
    if (whole := written.encode().rstrip()).startswith(found) and found != whole:
        refuse_cut_model(folder)


def refuse_cut_model(folder: Path) -> NoReturn:
    raise InputError(
        f"{folder / MODEL} is cut short. Restore it from a backup. If you meant to edit its "
        "end, set a term to 0 rather than delete it, and end the last line."
    )


def refuse(folder: Path, cause: str) -> NoReturn:
    kept = (folder / READINGS).is_file() and READINGS not in cause
    source = "its readings.csv" if kept else "the clock files"
    raise InputError(
        f"The run in {folder} cannot go on: {cause}. Restore the whole folder from one backup, and "
        f"resume with the files since then. Or start a new run from {source}."
    ) from None
