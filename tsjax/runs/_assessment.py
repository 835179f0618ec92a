"""How good a run is, and what each clock has given to it."""

import collections
import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY
from tsjax.clocks import FAULTS, is_standard
from tsjax.engine import find_idle, get_long_term, warn_of_idle
from tsjax.runs._ledger import correct_readings, mask_idle, remove_faults
from tsjax.runs._own_stability import advise_minimax, measure_own_stability
from tsjax.runs._parts import Assessment, Contribution, Stability, Trend
from tsjax.runs._refitting import advise_refit, list_drifts
from tsjax.runs._run import Run, build_algorithm
from tsjax.runs._steps import measure_steps
from tsjax.stability import bridge, oadev, second_differences, with_interval

# What the summary gives as the reason why such a clock has no weight.
HOLDS_THE_RATE = "a standard, which holds the rate"
# A clock with less than this share of an equal weight counts as having none.
_NEGLIGIBLE = 0.01
# More faults than this, for each reading, are a sign of a wrong unit or model.
_SUSPECT = 0.05


class Share(NamedTuple):
    """Of one clock."""

    # Its mean weight in the last week.
    weight: float
    # How much of a lasting change in its rate the scale follows in the end, if that is known.
    long_term: float | None
    # The seconds by which it has pulled the scale in the last week, against the other clocks.
    added: float | None


def assess(run: Run, earlier: Run | None) -> Run:
    """With its steps measured, and its figures of merit. It is new, or has been made from an
    `earlier` run, whose findings are kept where they still hold."""
    run = replace(run, in_force=measure_steps(run, earlier))
    if (
        sum(event.event in FAULTS for event in run.events)
        > _SUSPECT * np.isfinite(run.offsets).sum()
    ):
        warn(
            f"Over {_SUSPECT:.0%} of the readings count as faults. Check their unit, and that the "
            "model does not understate their noise."
        )
    stability, own = _measure_against_reference(run), None
    if earlier is not None and run.stages == earlier.stages:
        own = earlier.assessment.own_stability
    own = None if stability is None else measure_own_stability(run, stability.tau, own)
    if own is not None and (discord := own.describe_discord()):
        warn(discord)
    _warn_of_new_idlers(run, earlier)
    advice, is_best = advise_refit(run), run.options.algorithm in ("minimax", "learned")
    if earlier is None and run.state is not None and not is_best:
        advice += advise_minimax(own, run.clocks, run.dt)
    assessment = Assessment(
        own_stability=own,
        stability=stability,
        clocks=_list_contributions(run, run.options.tv or run.dt),
        against_reference=_fit_trend(run),
        advice=tuple(advice),
    )
    return replace(run, assessment=assessment)


def _fit_trend(run: Run) -> Trend | None:
    if not len(known := np.flatnonzero(np.isfinite(run.phase))):
        return None
    offset = float(run.phase[known[-1]])
    if len(known) < 3:
        return Trend(offset=offset, rate=None, drift=None)
    phase = bridge(run.phase, run.measurement.find_breaks(run.mjd, run.phase))[known]
    powers = np.polynomial.Polynomial.fit(run.dt * (known - known.mean()), phase, 2).convert().coef
    rate, half_drift = np.pad(powers, (0, 3))[1:3].tolist()
    return Trend(offset=offset, rate=rate, drift=2 * half_drift)


def _measure_against_reference(run: Run) -> Stability | None:
    """`None` for a run that is too short."""
    breaks = run.measurement.find_breaks(run.mjd, run.phase)
    try:
        with warnings.catch_warnings(action="ignore"):
            taus = _choose_taus(run, breaks)
            deviation, interval = with_interval("oadev", run.phase, run.dt, taus, breaks=breaks)
    except InputError:
        return None
    assert interval is not None
    return Stability(
        kind="oadev",
        against=run.measurement.name_reference(),
        tau=np.asarray(deviation.tau),
        value=np.asarray(deviation.value),
        lower=np.asarray(interval.lower),
        upper=np.asarray(interval.upper),
        terms=deviation.terms.tolist(),
    )


def _choose_taus(run: Run, breaks: np.ndarray) -> list[float]:
    """The octaves, and Tv among them if the record can show it."""
    taus = oadev(run.phase, run.dt, breaks=breaks).tau.tolist()
    m = round((run.options.tv or 0) / run.dt)
    within = taus[0] < m * run.dt < taus[-1]
    shown = within and np.isfinite(second_differences(run.phase, m)).any()
    return sorted({*taus, m * run.dt}) if shown else taus


def _warn_of_new_idlers(run: Run, earlier: Run | None) -> None:
    known = {} if earlier is None else _find_idlers(earlier)
    warn_of_idle({name: cause for name, cause in _find_idlers(run).items() if name not in known})


def _find_idlers(run: Run) -> dict[str, str]:
    """Without the clocks that are declared out of service, or frozen."""
    record = run.record
    read = np.isfinite(correct_readings(run.in_force, record))
    read &= ~mask_idle(run.in_force, record)
    return find_idle(run.clocks.select(*record.names), read, run.weights != 0)


def _list_contributions(run: Run, tau: float) -> list[Contribution]:
    model, idlers = run.clocks, _find_idlers(run)
    standards = dict.fromkeys(itertools.compress(model.names, is_standard(model)), HOLDS_THE_RATE)
    faults = collections.Counter(entry.clock for entry in run.events if entry.event in FAULTS)
    weights = run.weights[np.isfinite(run.phase)].mean(axis=0)
    readings = np.isfinite(run.offsets).sum(axis=0)
    noise = np.sqrt(np.asarray(model.replace(drift=None).allan_variance(tau)))
    clocks = []
    for name, weight, read, ratio in zip(
        run.names, weights, readings, noise / noise[~is_standard(model)].min(), strict=True
    ):
        causes = {
            f"{ratio:,.0f} times the noise of the best clock": ratio >= 3,
            f"{faults[name]} faults": faults[name] > read / 50,
            f"only {read} readings": read < run.epochs / 10,
        }
        why = (
            ", ".join(cause for cause, holds in causes.items() if holds)
            or "the algorithm prefers others"
        )
        idle = abs(weight) < _NEGLIGIBLE / len(weights)
        cause = (standards | idlers).get(name, why if idle else None)
        clocks.append(
            Contribution(
                name=name,
                mean_weight=float(weight),
                readings=int(read),
                faults=faults[name],
                no_weight=cause,
                standard=name in standards,
            )
        )
    return clocks


def count_week(dt: float) -> int:
    """Its steps; and no fewer than seven."""
    return max(round(7 * DAY / dt), 7)


def list_shares(run: Run) -> dict[str, Share]:
    own, week = run.assessment.own_stability, count_week(run.dt)
    formed = np.flatnonzero(np.isfinite(run.phase))[-week:]
    long_term = {}
    if own is not None and own.model is not None and own.model.long_term is not None:
        long_term = dict(zip(own.clocks, own.model.long_term.tolist(), strict=True))
    kept = None if run.state is None else get_long_term(run.state, build_algorithm(run))
    if kept is not None:
        long_term = dict(zip(run.names, kept.tolist(), strict=False))
    columns = run.names, run.weights[formed].mean(axis=0).tolist(), _sum_pulls(run, week)
    return {
        name: Share(
            weight=weight,
            long_term=long_term.get(name),
            added=added if np.isfinite(added) else None,
        )
        for name, weight, added in zip(*columns, strict=True)
    }


def _sum_pulls(run: Run, week: int) -> Float[np.ndarray, " clocks"]:
    """The sum of each clock's weight times its step against the scale, less what its rate in the
    week before would have given. Steps and drifts that the scale takes out do not count."""
    if run.epochs <= 2 * week:
        return np.full(len(run.names), np.nan)
    ledger = [entry for entry in run.in_force if entry.kind != "drift_step"]
    offsets = remove_faults(ledger, run.against_scale)
    drifted = np.cumsum(list_drifts(run)[-2 * week :], axis=0) * run.dt**2
    steps = np.diff(offsets[-2 * week - 1 :], axis=0) - drifted
    # A step that had no weight may hold a fault that has no size yet.
    weights = np.where(np.isfinite(steps), run.weights[-2 * week :], 0)
    before = np.ma.masked_array(steps[:week], weights[:week] == 0).mean(axis=0).filled(np.nan)
    return np.sum(
        np.where(weights[week:] != 0, weights[week:] * (steps[week:] - before), 0), axis=0
    )
