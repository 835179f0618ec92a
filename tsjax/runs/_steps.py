"""The phase and the rate of each step, measured against the other clocks.

The guard keeps a fault out of the scale, and for that one of the two is enough. It does not watch a
clock at all across a gap, on standby or on probation. So the readings around each step, and in each
such stretch, are fitted here. What is found changes the ledger, and never the scale.
"""

import functools
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tsjax._base.units import DAY
from tsjax.clocks import Clocks, as_compared, is_standard, or_zero, phase_covariances
from tsjax.engine import SETTLE, AbstractAlgorithm
from tsjax.io import LedgerEntry
from tsjax.runs._declarations import corrected, dismissed, is_given
from tsjax.runs._ledger import STEPS, Ledger, dropped, entered, epoch_at, of_clocks, with_sizes
from tsjax.runs._options import suitable_memory
from tsjax.runs._regression import Regression, Shape, Stretch, Term
from tsjax.runs._scale import Scale, find_unwatched, settings_at
from tsjax.runs._sizes import Place, describe
from tsjax.runs._tables import Tables, readings_of, record_of, widened

# So many epochs are fitted together, with every reading of a margin on each side. Beyond that the
# readings grow sparser by this factor, up to the guard's memory.
_BLOCK, _MARGIN, _SPARSER = 64, 8, 1.6
# A clock is measured against so many of the steadiest others.
_WITNESSES = 3
# A short gap gets no closer look if the phase is within so many standard deviations after it.
_CALM = 3.0
_SIZES = "size", "error", "began", "phase", "rate", "phase_error", "rate_error"


class _Evidence(NamedTuple):
    """Of the whole run. The readings are less the declared steps, and without the outliers."""

    scale: Scale
    readings: Float[np.ndarray, "epochs clocks"]
    # Where a clock is read and the guard does not test it; and where it has been declared sound.
    unwatched: Bool[np.ndarray, "epochs clocks"]
    trusted: Bool[np.ndarray, "epochs clocks"]
    # The steps to be measured, with the column and the epoch of the first reading to show each.
    steps: dict[LedgerEntry, tuple[int, int]]


class _Known(NamedTuple):
    """A term that must be fitted, and the entry that calls for it, if one does."""

    term: Term
    entry: LedgerEntry | None


def measure_steps(
    scale: Scale, earlier: Scale | None = None, only: Container[int] | None = None
) -> Ledger:
    """The ledger of `scale` with its steps measured, and with the faults that the guard could not
    see. What an `earlier` form of the run has measured is kept where nothing has changed.

    `only` names the columns of the clocks that matter.
    """
    tables, reach = scale.tables, _reach(scale.tables.dt)
    same = 0 if earlier is None else _count_same_epochs(scale, earlier)
    first = max(same - reach, 0) // _BLOCK * _BLOCK
    before = {} if earlier is None else {entry.key: entry for entry in earlier.ledger}
    ledger = [with_sizes(entry, tables.dt) for entry in scale.ledger]
    settled = {key: e for key, e in before.items() if epoch_at(tables.mjd, e.onset) < first}
    measured = [entry for entry in settled.values() if entry.origin == "measured"]
    measured += [
        entry._replace(**{name: getattr(settled[entry.key], name) for name in _SIZES})
        for entry in ledger
        if entry.key in settled and entry.kind in STEPS[:2]
    ]
    evidence, model_of = _gather(scale), functools.cache(lambda stage: as_compared(stage.model))
    fresh: Ledger = []
    for start in range(first, scale.now, _BLOCK):
        # A model that is fitted later does not change what has been measured.
        end = start + _BLOCK + reach
        read = np.flatnonzero(np.isfinite(evidence.readings[start:end]).any(axis=0))
        stages = [stage for stage in scale.stages if len(stage.drift) > read.max(initial=0)]
        stage = [stages[0], *(stage for stage in stages if stage.epoch < end)][-1]
        for clock in read.tolist():
            if (only is None or clock in only) and _needs_a_look(evidence, clock, start):
                fresh += _measure_block(evidence, model_of(stage), clock, start)

    news = float(tables.mjd[min(same, scale.now - 1)])
    old = [e for key, e in before.items() if e.origin == "measured" and key not in settled]
    fresh = [
        _with_date_found(e, old, news, tables.dt) if e.origin == "measured" else e for e in fresh
    ]
    return entered(ledger, measured + fresh)


def _with_date_found(entry: LedgerEntry, old: Ledger, news: float, dt: float) -> LedgerEntry:
    """A fault is news once, however long ago it began, and though more readings move its onset."""
    is_outlier = entry.kind == "outlier"
    slack = 0 if is_outlier else _MARGIN * dt / DAY
    dates = [
        other.known
        for other in old
        if other.clock == entry.clock and (other.kind == "outlier") == is_outlier
        if abs(other.onset - entry.onset) <= slack and other.known >= entry.onset
    ]
    return entry._replace(known=min(dates, default=max(entry.known, news)))


def _reach(dt: float) -> int:
    return round(suitable_memory(dt) / dt)


def _count_same_epochs(scale: Scale, earlier: Scale) -> int:
    """Before the first reading, weight or entry that differs."""
    epochs, clocks = min(scale.now, earlier.now), max(len(scale.model), len(earlier.model))

    def table(tables: Tables) -> np.ndarray:
        parts = readings_of(tables), np.where(tables.weights == 0, np.nan, 1)
        return np.hstack([widened(part[:epochs], clocks, np.nan) for part in parts])

    def facts(ledger: Ledger) -> set[tuple]:
        return {(e.onset, e.key, is_given(e) and e.size) for e in ledger if e.origin != "measured"}

    new, old = table(scale.tables), table(earlier.tables)
    differs = ((new != old) & ~(np.isnan(new) & np.isnan(old))).any(axis=1)
    onsets = (onset for onset, *_ in facts(scale.ledger) ^ facts(earlier.ledger))
    changed = [epoch_at(scale.tables.mjd, onset) for onset in onsets]
    return min([epochs, *np.flatnonzero(differs)[:1].tolist(), *changed])


def _gather(scale: Scale) -> _Evidence:
    tables, ledger, options = scale.tables, scale.ledger, scale.setup.options
    record = record_of(tables)
    readings = np.where(dropped(ledger, record, "outlier"), np.nan, corrected(ledger, record))
    readings[:, is_standard(scale.model)[: len(record.names)]] = np.nan
    module = options.module
    guarded = options.guard and not (isinstance(module, AbstractAlgorithm) and module.guard is None)
    trusted = dismissed(ledger, record)
    unwatched = np.isfinite(readings) & ((find_unwatched(scale) & guarded) | trusted)

    steps = of_clocks(ledger, record.names, *STEPS)
    read = [np.append(np.flatnonzero(np.isfinite(column)), scale.now) for column in readings.T]
    epochs = (read[i][np.searchsorted(read[i], epoch_at(tables.mjd, e.onset))] for i, e in steps)
    shown = {entry: (i, int(epoch)) for (i, entry), epoch in zip(steps, epochs, strict=True)}
    # A jump that both a file and the operator declare is the operator's.
    declared = {place for entry, place in shown.items() if entry.origin == "declared"}
    unknown = {
        entry: place
        for entry, place in shown.items()
        if not is_given(entry) and not (entry.origin == "file" and place in declared)
    }
    return _Evidence(scale, readings, unwatched, trusted, unknown)


def _needs_a_look(evidence: _Evidence, clock: int, start: int) -> bool:
    """Most blocks hold nothing but short gaps, after which the clock is where it should be."""
    end, tables = start + _BLOCK, evidence.scale.tables
    if any(i == clock and start <= epoch < end for i, epoch in evidence.steps.values()):
        return True
    if not evidence.unwatched[start:end, clock].any():
        return False
    rows = slice(max(start - _BLOCK, 0), end + _MARGIN)
    read = np.flatnonzero(np.isfinite(evidence.readings[rows, clock] + tables.phase[rows]))
    unwatched = evidence.unwatched[rows, clock][read[1:]]
    if unwatched.sum() >= min(SETTLE // 2, len(unwatched) / 2):
        return True
    spans = np.diff(read)
    changes = np.diff((evidence.readings[rows, clock] - tables.phase[rows])[read])
    misses = np.abs(changes - spans * np.median(changes / spans)) / np.sqrt(spans)
    return bool((misses[unwatched] > _CALM * np.median(misses) / 0.6745).any())


def _measure_block(
    evidence: _Evidence, model: Clocks, clock: int, start: int
) -> Iterator[LedgerEntry]:
    """The faults of one clock that begin in the block from the epoch `start`."""
    scale, tables = evidence.scale, evidence.scale.tables
    epochs = _choose_epochs(evidence.readings[:, clock], start, _reach(tables.dt))
    if len(epochs) < 4 or not (witnesses := _choose_witnesses(evidence, model, clock, epochs)):
        return
    clocks, time = [clock, *witnesses], (epochs - epochs[0]).astype(float)
    unwatched = _between(evidence.unwatched, epochs, clocks)
    known = _find_known(evidence, epochs, clocks)
    if scale.setup.measurement.integrated:
        # Phase that is summed from frequencies is unknown across each gap.
        gaps = _between(np.isnan(evidence.readings), epochs, clocks) & (time > 0)[:, None]
        known += [_Known(Term(i, k, Shape.PHASE), None) for k, i in np.argwhere(gaps).tolist()]

    lead = _find_leads(tables, epochs, known)
    covariances = phase_covariances(model, tables.dt, time, clocks)
    drifts = (np.asarray(or_zero(model.drift)) + np.zeros(len(model)))[clocks]
    readings = evidence.readings[epochs][:, clocks] - np.outer((tables.dt * time) ** 2 / 2, drifts)
    regression = Regression(Stretch(time, readings, covariances, lead))
    limit = settings_at(scale, float(tables.mjd[start]))["threshold"] ** 2
    terms = regression.explain(list(dict.fromkeys(term for term, _ in known)), unwatched, limit)
    terms, known = _join_restarts(regression, terms, known, tables.dt)
    terms = regression.prune(terms, [term for term, _ in known], limit)

    solution = regression.solve(terms)
    shown = {entry.key: evidence.steps[entry][1] for _, entry in known if entry}
    for point in sorted({term.point for term in terms if term.clock == 0}):
        here = [e for term, e in known if term[:2] == (0, point) and term.shape != Shape.DRIFT]
        date, then = tables.mjd[np.minimum(epochs[point] + np.arange(2), scale.now - 1)].tolist()
        place = Place(tables.names[clock], point, date, then, tables.dt, None not in here)
        for entry in describe(solution, place, float(lead[point]), [e for e in here if e]):
            first = shown.get(entry.key, epochs[point])
            is_dismissed = entry.origin == "measured" and evidence.trusted[first, clock]
            if start <= first < start + _BLOCK and not is_dismissed:
                yield entry


def _choose_epochs(
    readings: Float[np.ndarray, " epochs"], start: int, reach: int
) -> Int[np.ndarray, " points"]:
    """Those of the block at which the clock is read, and ever sparser ones on both sides."""
    read = np.flatnonzero(np.isfinite(readings[: start + _BLOCK + reach]))
    first, after = np.searchsorted(read, [start, start + _BLOCK])
    sparse = _MARGIN * _SPARSER ** np.arange(np.log(reach / _MARGIN) / np.log(_SPARSER))
    lags = np.r_[1:_MARGIN, sparse.astype(int), reach]
    chosen = np.r_[first - lags, first:after, after - 1 + lags]
    return read[np.unique(chosen.clip(0, len(read) - 1))]


def _choose_witnesses(
    evidence: _Evidence, model: Clocks, clock: int, epochs: Int[np.ndarray, " points"]
) -> list[int]:
    """The steadiest clocks that are read then; and the one that the guard has watched most, in
    case those have all failed together."""
    columns, dt = list(range(len(model))), evidence.scale.tables.dt
    read = np.isfinite(evidence.readings[epochs, : len(model)])
    watched = (read & ~evidence.unwatched[epochs, : len(model)]).sum(axis=0)
    covariances = phase_covariances(model, dt, SETTLE / 2 * np.arange(4.0), columns)
    third = np.array([1, -3, 3, -1])
    noise = third @ covariances @ third / np.maximum(watched, 1) ** 2
    others = [i for i in np.argsort(noise).tolist() if i != clock and read[:, i].sum() >= 4]
    others = [i for i in others if watched[i]] or others
    steadiest, rest = others[:_WITNESSES], others[_WITNESSES:]
    return steadiest + sorted(rest, key=lambda i: -watched[i])[:1]


def _between(
    mask: Bool[np.ndarray, "epochs all"], epochs: Int[np.ndarray, " points"], clocks: list[int]
) -> Bool[np.ndarray, "points clocks"]:
    """Whether `mask` holds at each point, or since the point before."""
    counts = np.cumsum(mask[epochs[0] : epochs[-1] + 1, clocks], axis=0)
    return np.diff(counts[epochs - epochs[0]], axis=0, prepend=0) > 0


def _find_known(
    evidence: _Evidence, epochs: Int[np.ndarray, " points"], clocks: list[int]
) -> list[_Known]:
    """The terms that the ledger calls for, each with its entry."""
    known = []
    for entry, (i, epoch) in evidence.steps.items():
        if i in clocks and epochs[0] < epoch <= epochs[-1]:
            point = int(np.searchsorted(epochs, epoch))
            term = Term(clocks.index(i), point, Shape(STEPS.index(entry.kind)))
            known.append(_Known(term, entry))
    return known


def _find_leads(
    tables: Tables,
    epochs: Int[np.ndarray, " points"],
    known: Sequence[_Known],
) -> Float[np.ndarray, " points"]:
    """A new rate begins at the reading before, at the end of a gap, or when it was declared."""
    spans = np.diff(epochs, prepend=epochs[0])
    lead = np.where(spans > np.quantile(spans[1:], 0.25), 0.0, spans)
    for (clock, point, _), entry in known:
        if clock == 0 and entry is not None and not entry.found:
            lead[point] = max(tables.mjd[epochs[point]] - entry.onset, 0) * DAY / tables.dt
    return lead


def _join_restarts(
    regression: Regression, terms: list[Term], known: list[_Known], dt: float
) -> tuple[list[Term], list[_Known]]:
    """The guard may name the two parts of a restart some readings apart, or one of them twice. So
    each of its steps moves to the nearest step of phase, if that fits the readings as well."""
    for step, entry in list(known):
        if step.clock or step not in terms or entry is None or entry.kind not in STEPS[:2]:
            continue
        distances = {
            term: abs(regression.time[term.point] - regression.time[step.point])
            for term in terms
            if (term.clock, term.shape) == (0, Shape.PHASE) and term.point != step.point
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        # The longer the guard has taken, the rougher is its date.
        rough = max((entry.known - entry.onset) * DAY / dt, _MARGIN)
        if nearest is None or distances[nearest] > rough or not entry.found:
            continue
        moved = nearest.at(step.shape)
        joined = list(dict.fromkeys(moved if term == step else term for term in terms))
        if regression.fits_as_well(joined, terms):
            terms, known = joined, [_Known(moved if t == step else t, e) for t, e in known]
    return terms, known
