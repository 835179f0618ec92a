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
from tsjax.clocks import Clocks, bound_noise, is_standard, or_zero, phase_covariances
from tsjax.engine import SETTLE, AbstractAlgorithm
from tsjax.fitting import Regression, Shape, Solution, Stretch, Term
from tsjax.io import LedgerEntry, Record
from tsjax.runs._ledger import (
    STEPS,
    Ledger,
    add_entries,
    add_file_jumps,
    correct_readings,
    fill_sizes,
    find_epoch,
    is_given,
    mask_dismissed,
    mask_dropped,
    select_entries,
)
from tsjax.runs._options import choose_memory
from tsjax.runs._run import Run, find_settings, mask_unwatched, widen


class _Search(NamedTuple):
    """Where a run looks for the faults of a clock."""

    # So many epochs are fitted together, with every reading of so many more on each side.
    block: int = 64
    margin: int = 8
    # Beyond that the readings grow sparser by this factor, up to the guard's memory.
    sparser: float = 1.6
    # A clock is measured against so many of the steadiest others.
    witnesses: int = 3
    # A short gap gets no closer look if the phase is within so many standard deviations after it.
    calm: float = 3.0


_SEARCH = _Search()
_SIZES = "size", "error", "began", "phase", "rate", "phase_error", "rate_error"


class _Evidence(NamedTuple):
    """Of the whole run. The readings are less the declared steps, and without the outliers."""

    run: Run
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
    run: Run, earlier: Run | None = None, only: Container[int] | None = None
) -> Ledger:
    """The ledger of `run` with its steps measured, and with the faults that the guard could not
    see. What an `earlier` form of the run has measured is kept where nothing has changed.

    `only` names the columns of the clocks that matter.
    """
    reach = _find_reach(run.dt)
    same = 0 if earlier is None else _count_same_epochs(run, earlier)
    first = max(same - reach, 0) // _SEARCH.block * _SEARCH.block
    before = {} if earlier is None else {entry.key: entry for entry in earlier.in_force}
    ledger = [fill_sizes(entry, run.dt) for entry in run.in_force]
    settled = {key: e for key, e in before.items() if find_epoch(run.mjd, e.onset) < first}
    measured = [entry for entry in settled.values() if entry.origin == "measured"]
    measured += [
        entry._replace(**{name: getattr(settled[entry.key], name) for name in _SIZES})
        for entry in ledger
        if entry.key in settled and entry.kind in STEPS[:2]
    ]
    evidence, read_model = _gather(run), functools.cache(lambda stage: bound_noise(stage.model))
    fresh: Ledger = []
    for start in range(first, run.epochs, _SEARCH.block):
        # A model that is fitted later does not change what has been measured.
        end = start + _SEARCH.block + reach
        read = np.flatnonzero(np.isfinite(evidence.readings[start:end]).any(axis=0))
        stages = [stage for stage in run.stages if len(stage.drift) > read.max(initial=0)]
        stage = [stages[0], *(stage for stage in stages if stage.epoch < end)][-1]
        for clock in read.tolist():
            if (only is None or clock in only) and _needs_a_look(evidence, clock, start):
                fresh += _measure_block(evidence, read_model(stage), clock, start)

    news = float(run.mjd[min(same, run.epochs - 1)])
    old = [e for key, e in before.items() if e.origin == "measured" and key not in settled]
    fresh = [_date_finding(e, old, news, run.dt) if e.origin == "measured" else e for e in fresh]
    return add_entries(ledger, measured + fresh)


def _date_finding(entry: LedgerEntry, old: Ledger, news: float, dt: float) -> LedgerEntry:
    """A fault is news once, however long ago it began, and though more readings move its onset."""
    is_outlier = entry.kind == "outlier"
    slack = 0 if is_outlier else _SEARCH.margin * dt / DAY
    dates = [
        other.known
        for other in old
        if other.clock == entry.clock and (other.kind == "outlier") == is_outlier
        if abs(other.onset - entry.onset) <= slack and other.known >= entry.onset
    ]
    return entry._replace(known=min(dates, default=max(entry.known, news)))


def _find_reach(dt: float) -> int:
    return round(choose_memory(dt) / dt)


def _count_same_epochs(run: Run, earlier: Run) -> int:
    """Before the first reading, weight or entry that differs."""
    epochs, clocks = min(run.epochs, earlier.epochs), max(len(run.clocks), len(earlier.clocks))

    def tabulate(one: Run) -> np.ndarray:
        parts = one.readings, np.where(one.weights == 0, np.nan, 1)
        return np.hstack([widen(part[:epochs], clocks, np.nan) for part in parts])

    def list_facts(ledger: Ledger) -> set[tuple]:
        return {(e.onset, e.key, is_given(e) and e.size) for e in ledger if e.origin != "measured"}

    new, old = tabulate(run), tabulate(earlier)
    differs = ((new != old) & ~(np.isnan(new) & np.isnan(old))).any(axis=1)
    onsets = (onset for onset, *_ in list_facts(run.in_force) ^ list_facts(earlier.in_force))
    changed = [find_epoch(run.mjd, onset) for onset in onsets]
    return min([epochs, *np.flatnonzero(differs)[:1].tolist(), *changed])


def _gather(run: Run) -> _Evidence:
    record, ledger, options = run.record, run.in_force, run.options
    readings = np.where(
        mask_dropped(ledger, record, "outlier"), np.nan, correct_readings(ledger, record)
    )
    readings[:, is_standard(run.clocks)[: len(record.names)]] = np.nan
    module = options.module
    guarded = options.guard and not (isinstance(module, AbstractAlgorithm) and module.guard is None)
    trusted = mask_dismissed(ledger, record)
    unwatched = np.isfinite(readings) & ((mask_unwatched(run) & guarded) | trusted)

    steps = select_entries(ledger, record.names, *STEPS)
    read = [np.append(np.flatnonzero(np.isfinite(column)), run.epochs) for column in readings.T]
    epochs = (read[i][np.searchsorted(read[i], find_epoch(run.mjd, e.onset))] for i, e in steps)
    shown = {entry: (i, int(epoch)) for (i, entry), epoch in zip(steps, epochs, strict=True)}
    # A jump that both a file and the operator declare is the operator's.
    declared = {place for entry, place in shown.items() if entry.origin == "declared"}
    unknown = {
        entry: place
        for entry, place in shown.items()
        if not is_given(entry) and not (entry.origin == "file" and place in declared)
    }
    return _Evidence(
        run=run, readings=readings, unwatched=unwatched, trusted=trusted, steps=unknown
    )


def _needs_a_look(evidence: _Evidence, clock: int, start: int) -> bool:
    """Most blocks hold nothing but short gaps, after which the clock is where it should be."""
    end, run = start + _SEARCH.block, evidence.run
    if any(i == clock and start <= epoch < end for i, epoch in evidence.steps.values()):
        return True
    if not evidence.unwatched[start:end, clock].any():
        return False
    rows = slice(max(start - _SEARCH.block, 0), end + _SEARCH.margin)
    read = np.flatnonzero(np.isfinite(evidence.readings[rows, clock] + run.phase[rows]))
    unwatched = evidence.unwatched[rows, clock][read[1:]]
    if unwatched.sum() >= min(SETTLE // 2, len(unwatched) / 2):
        return True
    spans = np.diff(read)
    changes = np.diff((evidence.readings[rows, clock] - run.phase[rows])[read])
    misses = np.abs(changes - spans * np.median(changes / spans)) / np.sqrt(spans)
    return bool((misses[unwatched] > _SEARCH.calm * np.median(misses) / 0.6745).any())


def _measure_block(
    evidence: _Evidence, model: Clocks, clock: int, start: int
) -> Iterator[LedgerEntry]:
    """The faults of one clock that begin in the block from the epoch `start`."""
    run = evidence.run
    epochs = _choose_epochs(evidence.readings[:, clock], start, _find_reach(run.dt))
    if len(epochs) < 4 or not (witnesses := _choose_witnesses(evidence, model, clock, epochs)):
        return
    clocks, time = [clock, *witnesses], (epochs - epochs[0]).astype(float)
    unwatched = _mask_since_last(evidence.unwatched, epochs, clocks)
    known = _find_known(evidence, epochs, clocks)
    if run.measurement.integrated:
        # Phase that is summed from frequencies is unknown across each gap.
        gaps = _mask_since_last(np.isnan(evidence.readings), epochs, clocks) & (time > 0)[:, None]
        known += [_Known(Term(i, k, Shape.PHASE), None) for k, i in np.argwhere(gaps).tolist()]

    lead = _find_leads(run, epochs, known)
    covariances = phase_covariances(model, run.dt, time, clocks)
    drifts = (np.asarray(or_zero(model.drift)) + np.zeros(len(model)))[clocks]
    readings = evidence.readings[epochs][:, clocks] - np.outer((run.dt * time) ** 2 / 2, drifts)
    regression = Regression(
        Stretch(time=time, readings=readings, covariances=covariances, lead=lead)
    )
    limit = find_settings(run, float(run.mjd[start]))["threshold"] ** 2
    terms = regression.explain(list(dict.fromkeys(term for term, _ in known)), unwatched, limit)
    terms, known = _join_restarts(regression, terms, known, run.dt)
    terms = regression.prune(terms, [term for term, _ in known], limit)

    solution = regression.solve(terms)
    shown = {entry.key: evidence.steps[entry][1] for _, entry in known if entry}
    for point in sorted({term.point for term in terms if term.clock == 0}):
        here = [e for term, e in known if term[:2] == (0, point) and term.shape != Shape.DRIFT]
        date, then = run.mjd[np.minimum(epochs[point] + np.arange(2), run.epochs - 1)].tolist()
        place = _Place(
            clock=run.names[clock],
            point=point,
            mjd=date,
            next_mjd=then,
            dt=run.dt,
            has_phase=None not in here,
        )
        for entry in _describe(solution, place, float(lead[point]), [e for e in here if e]):
            first = shown.get(entry.key, epochs[point])
            is_dismissed = entry.origin == "measured" and evidence.trusted[first, clock]
            if start <= first < start + _SEARCH.block and not is_dismissed:
                yield entry


def _choose_epochs(
    readings: Float[np.ndarray, " epochs"], start: int, reach: int
) -> Int[np.ndarray, " points"]:
    """Those of the block at which the clock is read, and ever sparser ones on both sides."""
    read = np.flatnonzero(np.isfinite(readings[: start + _SEARCH.block + reach]))
    first, after = np.searchsorted(read, [start, start + _SEARCH.block])
    sparse = _SEARCH.margin * _SEARCH.sparser ** np.arange(
        np.log(reach / _SEARCH.margin) / np.log(_SEARCH.sparser)
    )
    lags = np.r_[1 : _SEARCH.margin, sparse.astype(int), reach]
    chosen = np.r_[first - lags, first:after, after - 1 + lags]
    return read[np.unique(chosen.clip(0, len(read) - 1))]


def _choose_witnesses(
    evidence: _Evidence, model: Clocks, clock: int, epochs: Int[np.ndarray, " points"]
) -> list[int]:
    """The steadiest clocks that are read then; and the one that the guard has watched most, in
    case those have all failed together."""
    columns, dt = list(range(len(model))), evidence.run.dt
    read = np.isfinite(evidence.readings[epochs, : len(model)])
    watched = (read & ~evidence.unwatched[epochs, : len(model)]).sum(axis=0)
    covariances = phase_covariances(model, dt, SETTLE / 2 * np.arange(4.0), columns)
    third = np.array([1, -3, 3, -1])
    noise = third @ covariances @ third / np.maximum(watched, 1) ** 2
    others = [i for i in np.argsort(noise).tolist() if i != clock and read[:, i].sum() >= 4]
    others = [i for i in others if watched[i]] or others
    steadiest, rest = others[: _SEARCH.witnesses], others[_SEARCH.witnesses :]
    return steadiest + sorted(rest, key=lambda i: -watched[i])[:1]


def _mask_since_last(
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
    run: Run,
    epochs: Int[np.ndarray, " points"],
    known: Sequence[_Known],
) -> Float[np.ndarray, " points"]:
    """A new rate begins at the reading before, at the end of a gap, or when it was declared."""
    spans = np.diff(epochs, prepend=epochs[0])
    lead = np.where(spans > np.quantile(spans[1:], 0.25), 0.0, spans)
    for (clock, point, _), entry in known:
        if clock == 0 and entry is not None and not entry.found:
            lead[point] = max(run.mjd[epochs[point]] - entry.onset, 0) * DAY / run.dt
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
        rough = max((entry.known - entry.onset) * DAY / dt, _SEARCH.margin)
        if nearest is None or distances[nearest] > rough or not entry.found:
            continue
        moved = nearest.at(step.shape)
        joined = list(dict.fromkeys(moved if term == step else term for term in terms))
        if regression.fits_as_well(joined, terms):
            terms, known = joined, [_Known(moved if t == step else t, e) for t, e in known]
    return terms, known


class _Place(NamedTuple):
    """A point of a stretch, in its run."""

    clock: str
    point: int
    mjd: float
    # The next epoch, which is the first that can tell a step from an outlier.
    next_mjd: float
    dt: float
    # Whether a jump of the phase means anything here.
    has_phase: bool


class _Size(NamedTuple):
    value: float
    error: float | None


_NONE = _Size(0.0, None)


def _describe(
    solution: Solution, place: _Place, lead: float, entries: list[LedgerEntry]
) -> Iterator[LedgerEntry]:
    """The `entries` of this place with their sizes, or else new ones. A new rate has acted for
    `lead` steps by then."""
    outlier = _measure(solution, place, {Shape.OUTLIER: 1})
    if outlier != _NONE:
        yield LedgerEntry(place.clock, "outlier", place.mjd, place.mjd, *outlier, origin="measured")
    phase = _measure(solution, place, {Shape.PHASE: 1}) if place.has_phase else _NONE
    rate = _measure(solution, place, {Shape.RATE: 1 / place.dt})
    if phase == rate == _NONE or np.inf in (phase.error, rate.error):
        return
    kind = "frequency_step" if phase == _NONE else "phase_step"
    new = LedgerEntry(place.clock, kind, place.mjd, place.next_mjd, origin="measured")
    entries = sorted(entries, key=lambda entry: entry.found) or [new]

    if not entries[0].found:
        began = entries[0].onset
    elif _NONE in (phase, rate):
        began = place.mjd - (phase == _NONE) * lead * place.dt / DAY
    else:
        phase, began = _measure(solution, place, {Shape.PHASE: 1, Shape.RATE: lead}), place.mjd
        # If the new rate explains all the phase, it has only begun between two readings.
        seconds = phase.value / rate.value
        if 0 < seconds < lead * place.dt and all(e.kind == "frequency_step" for e in entries):
            phase, began = _NONE, place.mjd - seconds / DAY
    yield from _share([entry._replace(began=began) for entry in entries], phase, rate)


def _measure(solution: Solution, place: _Place, factors: dict[Shape, float]) -> _Size:
    """The sum of these terms of the first clock, each times its factor."""
    here = {Term(0, place.point, shape): factor for shape, factor in factors.items()}
    if not (rows := [k for k, term in enumerate(solution.terms) if term in here]):
        return _NONE
    weights, covariance = np.array([here[solution.terms[k]] for k in rows]), solution.covariance
    variance = weights @ covariance[rows][:, rows] @ weights
    return _Size(float(weights @ solution.sizes[rows]), float(np.sqrt(variance)))


def _share(entries: list[LedgerEntry], phase: _Size, rate: _Size) -> Iterator[LedgerEntry]:
    """Each part goes to the first entry of its own kind, or else to the first of all."""

    def find_holder(kind: str) -> LedgerEntry:
        return next((entry for entry in entries if entry.kind == kind), entries[0])

    for entry in entries:
        its_phase = phase if find_holder("phase_step") is entry else _NONE
        its_rate = rate if find_holder("frequency_step") is entry else _NONE
        size = phase if entry.kind == "phase_step" else rate
        yield entry._replace(
            size=size.value,
            error=size.error or 0.0,
            phase=its_phase.value,
            rate=its_rate.value,
            phase_error=its_phase.error,
            rate_error=its_rate.error,
        )


def list_steps(run: Run, record: Record) -> Ledger:
    """Those of phase and of rate, with the jumps that `record` declares. One of unknown size has
    not `began`."""
    steps = [e for e in add_file_jumps(_add_cleaned(run), record) if e.kind in STEPS[:2]]
    # A jump that both a file and the operator declare is the operator's.
    declared = {(e.clock, find_epoch(run.mjd, e.onset)) for e in steps if e.origin == "declared"}
    return [
        step
        for step in steps
        if step.origin != "file" or (step.clock, find_epoch(run.mjd, step.onset)) not in declared
    ]


def mask_kept_out(
    run: Run, record: Record, kind: str, least: float = 0.0
) -> Bool[np.ndarray, "epochs clocks"]:
    """The readings of `record` that the run found frozen, or outliers of this `least` size."""
    large = [e for e in _add_cleaned(run) if e.size is None or abs(e.size) >= least]
    out = mask_dropped(large, record, kind)
    if kind == "frozen":
        # The run gives a first repeat the benefit of the doubt, which the next ones have settled.
        repeats = np.diff(record.readings, axis=0, prepend=np.nan) == 0
        out[:-1] |= out[1:] & repeats[1:] & repeats[:-1]
    return out & np.isfinite(record.readings)


def _add_cleaned(run: Run) -> Ledger:
    """The ledger, and the faults that `clean` took out before the run saw them."""
    removed = run.measurement.removed
    cleaned = (LedgerEntry(clock, kind, mjd, mjd, size) for mjd, clock, kind, size in removed)
    return run.in_force + [fill_sizes(entry, run.dt) for entry in cleaned]
