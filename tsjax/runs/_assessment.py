"""How good a run is, and what each clock has given to it."""

import collections
import itertools
import warnings

import numpy as np

from tsjax._base.errors import InputError, warn
from tsjax.clocks import is_standard
from tsjax.engine import find_idle, warn_of_idle
from tsjax.runs._declarations import corrected, out_of_service
from tsjax.runs._own_stability import own_stability
from tsjax.runs._scale import Scale
from tsjax.runs._standards import HOLDS_THE_RATE
from tsjax.runs._summary import (
    Assessment,
    Contribution,
    Measurement,
    OwnStability,
    Stability,
    Trend,
)
from tsjax.runs._tables import Tables, record_of
from tsjax.stability import bridged, oadev, second_differences, with_interval

_FAULTS = ("outlier", "phase_step", "frequency_step", "drift_step")
# A clock with less than this share of an equal weight counts as having none.
_NEGLIGIBLE = 0.01
_SUSPECT = 0.05


def assess(scale: Scale, earlier: OwnStability | None) -> Assessment:
    """`earlier` is of a shorter run with this model. What still holds of it is kept."""
    tables, setup = scale.tables, scale.setup
    counts, tv = collections.Counter(entry.event for entry in tables.events), setup.options.tv
    if sum(counts[kind] for kind in _FAULTS) > _SUSPECT * np.isfinite(tables.offsets).sum():
        warn(
            f"Over {_SUSPECT:.0%} of the readings count as faults. Check their unit, and that the "
            "model does not understate their noise."
        )
    stability = _stability(tables, tv, setup.measurement)
    own = None if stability is None else own_stability(scale, stability.tau, earlier)
    if own is not None and (discord := own.discord()):
        warn(discord)
    clocks, ends = _contributions(scale, tv or tables.dt), tables.mjd[[0, -1]].tolist()
    return Assessment(
        tables.dt,
        len(tables.mjd),
        ends,
        own,
        stability,
        clocks,
        counts,
        _trend(tables, setup.measurement),
    )


def _trend(tables: Tables, measurement: Measurement) -> Trend | None:
    if not len(known := np.flatnonzero(np.isfinite(tables.phase))):
        return None
    breaks = measurement.breaks_against_reference(tables.mjd, tables.phase)
    phase, time = bridged(tables.phase, breaks)[known], tables.dt * (known - known.mean())
    if len(known) < 3:
        return Trend(float(tables.phase[known[-1]]), None, None)
    powers = np.polynomial.Polynomial.fit(time, phase, 2).convert().coef
    rate, half_drift = np.pad(powers, (0, 3))[1:3].tolist()
    return Trend(float(tables.phase[known[-1]]), rate, 2 * half_drift)


def _stability(tables: Tables, tv: float | None, measurement: Measurement) -> Stability | None:
    """Against the reference, or `None` for a run that is too short."""
    try:
        with warnings.catch_warnings(action="ignore"):
            breaks = measurement.breaks_against_reference(tables.mjd, tables.phase)
            taus = _taus(tables, tv, breaks)
            scale, interval = with_interval("oadev", tables.phase, tables.dt, taus, breaks=breaks)
    except InputError:
        return None
    assert interval is not None
    tau, value, lower, upper = map(
        np.asarray, (scale.tau, scale.value, interval.lower, interval.upper)
    )
    return Stability(
        "oadev", measurement.in_words(), tau, value, lower, upper, scale.terms.tolist()
    )


def _taus(tables: Tables, tv: float | None, breaks: np.ndarray) -> list[float]:
    """The octaves, and Tv among them if the record can show it."""
    taus = oadev(tables.phase, tables.dt, breaks=breaks).tau.tolist()
    m = round((tv or 0) / tables.dt)
    within = taus[0] < m * tables.dt < taus[-1]
    shown = within and np.isfinite(second_differences(tables.phase[:, None], m)).any()
    return sorted({*taus, m * tables.dt}) if shown else taus


def warn_of_new_idlers(scale: Scale, earlier: Scale | None) -> None:
    known = {} if earlier is None else _find_idlers(earlier)
    warn_of_idle({name: cause for name, cause in _find_idlers(scale).items() if name not in known})


def _find_idlers(scale: Scale) -> dict[str, str]:
    """Without the clocks that are declared out of service, or frozen."""
    record = record_of(scale.tables)
    read = np.isfinite(corrected(scale.ledger, record))
    read &= ~out_of_service(scale.ledger, record, "standby", "retired")
    return find_idle(scale.model.select(*record.names), read, scale.tables.weights != 0)


def _contributions(scale: Scale, tau: float) -> list[Contribution]:
    tables, model, idlers = scale.tables, scale.model, _find_idlers(scale)
    standards = dict.fromkeys(itertools.compress(model.names, is_standard(model)), HOLDS_THE_RATE)
    faults = collections.Counter(entry.clock for entry in tables.events if entry.event in _FAULTS)
    weights = tables.weights[np.isfinite(tables.phase)].mean(axis=0)
    readings = np.isfinite(tables.offsets).sum(axis=0)
    noise = np.sqrt(np.asarray(model.replace(drift=None).allan_variance(tau)))
    clocks = []
    for name, weight, read, ratio in zip(
        tables.names, weights, readings, noise / noise[~is_standard(model)].min(), strict=True
    ):
        causes = {
            f"{ratio:,.0f} times the noise of the best clock": ratio >= 3,
            f"{faults[name]} faults": faults[name] > read / 50,
            f"only {read} readings": read < len(tables.mjd) / 10,
        }
        why = (
            ", ".join(cause for cause, holds in causes.items() if holds)
            or "the algorithm prefers others"
        )
        idle = abs(weight) < _NEGLIGIBLE / len(weights)
        cause = (standards | idlers).get(name, why if idle else None)
        clocks.append(Contribution(name, weight, int(read), faults[name], cause, name in standards))
    return clocks
