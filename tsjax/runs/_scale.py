"""A scale in operation, and its two moves: it takes more readings, and it takes a new model."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from tsjax._base.units import DAY
from tsjax.clocks import Clocks, has_term
from tsjax.engine import SETTLE, AbstractAlgorithm, Marks, State, form_marked, taken_over
from tsjax.io import Record, clocks_text
from tsjax.runs._declarations import corrected, declared_steps, marks_of, without_echoes
from tsjax.runs._inputs import rows_of
from tsjax.runs._ledger import (
    ROUNDING,
    STEPS,
    Ledger,
    epoch_after,
    epoch_at,
    of_clocks,
    with_detected,
)
from tsjax.runs._models import Stage
from tsjax.runs._module import is_own
from tsjax.runs._options import CHANGEABLE
from tsjax.runs._summary import Setup
from tsjax.runs._tables import Tables, appended


class Scale(NamedTuple):
    tables: Tables
    model: Clocks
    state: State | None
    setup: Setup
    ledger: Ledger
    stages: tuple[Stage, ...]

    @property
    def now(self) -> int:
        return len(self.tables.mjd)


def settings_at(scale: Scale, mjd: float) -> dict[str, Any]:
    """Those that can change: as the run started, or as the ledger has them by this date."""
    first = scale.setup.provenance.steps[0].options
    settings = {name: first.get(name, default) for name, default in CHANGEABLE.items()}
    changes = (e for e in scale.ledger if e.kind in CHANGEABLE and e.onset <= mjd + ROUNDING)
    return settings | {entry.kind: entry.size for entry in changes}


def algorithm_of(scale: Scale) -> AbstractAlgorithm:
    """For the next epoch."""
    # Half a step more, since dates may be off their grid.
    then = scale.tables.mjd[-1] + 1.5 * scale.tables.dt / DAY if scale.now else -np.inf
    return dataclasses.replace(scale.setup.options, **settings_at(scale, then)).build(scale.model)


def find_unwatched(scale: Scale) -> Bool[np.ndarray, "epochs clocks"]:
    """Where the guard did not test a clock. A scale that heeds it gave no weight there."""
    tables, options = scale.tables, scale.setup.options
    unwatched = tables.weights == 0
    # A folder that is read without its own algorithm cannot say.
    if (is_own(options.algorithm) and options.module is None) or algorithm_of(scale).heeds_guard:
        return unwatched
    for i, fault in of_clocks(scale.ledger, tables.names, "outlier", *STEPS):
        if fault.origin == "detected":
            # The probation after a step of rate may begin again once.
            after = 2 * SETTLE if fault.kind == "frequency_step" else 1
            end = epoch_after(tables.mjd, fault.until or fault.known) + after
            unwatched[epoch_at(tables.mjd, fault.onset) : end, i] = True
    return unwatched


def marks_for(setup: Setup, ledger: Ledger, record: Record, before: float = -np.inf) -> Marks:
    """What the ledger says of `record`; and summed frequencies break at each gap."""
    marks = marks_of(ledger, record, before)
    if not setup.measurement.integrated:
        return marks
    gaps = Record(record.mjd, record.names, record.readings, record.dt, integrated=True).breaks
    return marks._replace(breaks=gaps if marks.breaks is None else gaps | marks.breaks)


def form(scale: Scale, record: Record) -> Scale:
    """The scale of `record`, which holds the clocks of the model, after what there is."""
    marks = marks_for(
        scale.setup, scale.ledger, record, scale.tables.mjd[-1] if scale.now else -np.inf
    )
    readings = corrected(scale.ledger, record)
    inputs = rows_of(scale.setup.inputs, slice(scale.now, scale.now + len(readings)))
    result = form_marked(algorithm_of(scale), readings, record.dt, scale.state, marks, inputs)
    tables = appended(scale.tables, record, result, declared_steps(scale.ledger, record))
    ledger = with_detected(scale.ledger, result.events, tables, scale.now)
    return scale._replace(tables=tables, state=result.state, ledger=without_echoes(ledger, tables))


def stage_of(model: Clocks, epoch: int, cause: Any, setup: Setup) -> Stage:
    return Stage(epoch, cause, clocks_text(model), setup.fitted_epochs, setup.given, setup.notes)


def adopt(scale: Scale, stage: Stage) -> Scale:
    """The model of `stage` takes over from the state at hand."""
    model = stage.model
    if has_term(scale.model, "wpm") and not has_term(model, "wpm"):
        # A filter that has states for measurement noise goes on with them.
        stage = stage._replace(text=clocks_text(model := model.replace(wpm=0.0)))
    setup = scale.setup._replace(
        fitted_epochs=stage.fitted_epochs, given=stage.given, notes=stage.notes
    )
    after = scale._replace(model=model, setup=setup, stages=(*scale.stages, stage))
    measured = stage.is_fit & ~np.isin(model.names, stage.given)
    return renewed(after, scale.model, measured)


def renewed(scale: Scale, old: Clocks, measured: np.ndarray | None = None) -> Scale:
    """With its state ready for its present model and settings. `taken_over` explains the rest."""
    assert scale.state is not None
    measured = np.zeros(len(scale.model), bool) if measured is None else measured
    if scale.setup.module is not None:
        # A factory may change the model that it is given.
        old = scale.setup.options.build(old).clocks
    return scale._replace(state=taken_over(scale.state, algorithm_of(scale), old, measured))
