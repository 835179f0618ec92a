"""A folder of an older release, as this release would have written it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from tsjax._base.errors import InputError
from tsjax.clocks import Clocks
from tsjax.io import LedgerEntry, Record, clocks_text, parse_clocks
from tsjax.runs import _models as models
from tsjax.runs._ledger import Ledger, entered, with_jumps_of, with_sizes
from tsjax.runs._models import Stage
from tsjax.runs._scale import Scale
from tsjax.runs._steps import measure_steps
from tsjax.runs._summary import Setup
from tsjax.runs._tables import Tables


def converted(
    folder: Path, tables: Tables, model: Clocks, setup: Setup, has_past: bool
) -> tuple[Setup, Ledger, tuple[Stage, ...]]:
    """Before 0.3.0 a run had one model, which it fitted again only on demand."""
    if not setup.first_epochs:
        setup = setup._replace(first_epochs=1, given=model.names)
    try:
        past = json.loads((folder / models.FILE).read_bytes()) if has_past else {}
        return setup, _ledger(tables, setup, past), _stages(tables, model, setup, past)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{folder / models.FILE} was changed, so the run cannot go on.") from None


def with_measured_steps(scale: Scale) -> Scale:
    """Up to 0.4.0, a step had a phase or a rate, and only the guard found any."""
    sized = scale._replace(ledger=[with_sizes(entry, scale.tables.dt) for entry in scale.ledger])
    return scale._replace(ledger=measure_steps(sized))


def _ledger(tables: Tables, setup: Setup, past: Any) -> Ledger:
    """From events.csv, with what past.json says of when and how surely each event was found."""
    details: Any = {}
    for more in (*past.get("late", ()), *past.get("steps", ())):
        details.setdefault((more["mjd"], more["clock"], more["event"]), {}).update(more)
    entries = []
    for mjd, clock, kind, size in tables.events:
        more = details.get((mjd, clock, kind), {})
        known = float(tables.mjd[more["decided"]]) if "decided" in more else mjd
        entry = LedgerEntry(clock, kind, mjd, known, None if np.isnan(size) else size)
        entries.append(entry._replace(error=more.get("error"), blame=more.get("blame")))
    if tables.readings is not None:
        # A reading that has no offset was taken for frozen.
        stuck = np.isfinite(tables.readings) & np.isnan(tables.offsets)
        edges = np.argwhere(np.diff(stuck, axis=0, prepend=False, append=False).T)
        for (i, first), (_, after) in zip(edges[::2], edges[1::2], strict=True):
            onset, until = tables.mjd[[first, after - 1]].tolist()
            entries.append(LedgerEntry(tables.names[i], "frozen", onset, onset, until=until))
    jumps = setup.measurement.discontinuities
    record = Record(tables.mjd, tables.names, tables.offsets, tables.dt, discontinuities=jumps)
    return with_jumps_of(entered([], entries), record)


def _stages(tables: Tables, model: Clocks, setup: Setup, past: Any) -> tuple[Stage, ...]:
    """The last is the model of clocks.toml, since that is the one that the state is for."""
    now = Stage(0, "start", clocks_text(model), setup.fitted_epochs, setup.given, setup.notes)
    stages = []
    for then in past.get("models", ()):
        names = parse_clocks(then["text"]).names
        given = tuple(n for n in names if n in setup.given or then["fitted_epochs"] is None)
        cause: Any = "fit" if then["epoch"] else "start"
        stages.append(Stage(then["epoch"], cause, then["text"], then["fitted_epochs"], given, ()))
    if not stages or stages[0].epoch:
        stages.insert(0, now)
    if stages[-1].text != now.text:
        stages.append(now._replace(epoch=len(tables.mjd), cause="kept"))
    return tuple(stages)
