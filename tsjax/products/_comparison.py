"""Algorithms on a real record, as operated: against its reference, in halves, and predicted."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tsjax._base.arrays import own_breaks
from tsjax._base.checks import Numbers, instance, static_duration
from tsjax._base.errors import InputError, TsjaxWarning, warn
from tsjax._base.progress import listener, report
from tsjax._base.units import format_duration
from tsjax._base.words import NOT_INDEPENDENT, recite
from tsjax.algorithms import form_yardstick
from tsjax.clocks import Clocks
from tsjax.control import Forecasts, backtest
from tsjax.fitting import fit, fit_series
from tsjax.io import Record, check_clock_like, check_plausible, find_breaks
from tsjax.products._contenders import (
    FEWEST_CLOCKS,
    YARDSTICK,
    Contenders,
    Split,
    draw_splits,
    find_best_fixed,
    read_contenders,
    replay_half,
    split_by_names,
    take_half,
)
from tsjax.runs import ScaleOptions, replay, take_first_stretch
from tsjax.stability import (
    Bounded,
    average_splits,
    factors,
    measure_series,
    member_reference,
    octaves,
    without_polynomial,
)

# The fewest epochs to fit on, and to judge on.
_FEWEST = 16


class Standing(NamedTuple):
    """At each τ. Each field has a `value`, and its `lower` and `upper` bounds of 68% confidence.

    Attributes:
        deviation: the Allan deviation.
        over_yardstick, over_first: that over the yardstick's, and over the first algorithm's.
    """

    deviation: Bounded
    over_yardstick: Bounded
    over_first: Bounded


class Judged(NamedTuple):
    """One scale of a `Comparison`.

    Attributes:
        phase: scale − reference over the whole record, in seconds.
        against_reference: the stability of that, which holds the reference's noise too.
        halves: that of half the difference between the scales of two halves, which is the whole
            scale's own if they are alike. It is the geometric mean over the splits.
        by_split: the deviation of `halves` in each split.
        forecasts: of `phase`, at each horizon.
    """

    phase: Float[np.ndarray, " epochs"]
    against_reference: Standing
    halves: Standing | None
    by_split: Float[np.ndarray, "splits taus"]
    forecasts: Forecasts | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Every figure is of the epochs after the first stretch.

    Attributes:
        scales: each by its label, and last the `"yardstick"`.
        mjd: the date of each epoch.
        first: the number of epochs in the first stretch.
        tau, horizon: the averaging times and the horizons of prediction, in seconds.
        splits: the names of the clocks in the two halves of each.
        best_fixed: for each split, what the best fixed weights at each τ would give for `by_split`,
            by a cornered hat and with no drift.
        median_clock: the forecasts of the clocks themselves, less the error that all share.
        notes: what limits these figures.
    """

    scales: dict[str, Judged]
    mjd: Float[np.ndarray, " epochs"]
    first: int
    tau: Float[np.ndarray, " taus"]
    horizon: Float[np.ndarray, " horizons"]
    splits: list[Split]
    best_fixed: Float[np.ndarray, "splits taus"]
    median_clock: Forecasts | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        judged = len(self.mjd) - self.first
        return (
            f"<Comparison of {recite(self.scales)} on {judged:,} epochs, {len(self.splits)} splits>"
        )


def compare(
    record: Record,
    algorithms: Contenders = ("one-state", "kred", "minimax", "learned"),
    *,
    first: float | None = None,
    taus: Numbers | None = None,
    splits: int | Sequence[Sequence[str]] = 4,
    horizons: Numbers | None = None,
    detrend: bool = False,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Judge algorithms on a real record as they are operated, beside a plain scale with no model.

    Each is started on the first stretch, as by `run_scale`, and extended over the rest. One that
    looks ahead takes the whole record at once, with the model of the first stretch.

    Args:
        record: the readings, from `read`.
        algorithms: a list, or a dict by labels. Each is a name such as `"kred"` or
            `"one-state:5d"`, your own algorithm or factory, or a dict of options of `run_scale`.
        first: the length of the first stretch, in seconds. By default a third of the record.
        taus: averaging times, in seconds. By default the octaves up to a quarter of the rest.
        splits: how many times the clocks are parted at random; or for each split, the names or
            globs of one half. Splits need four clocks.
        horizons: for the test of prediction, in seconds. An empty list leaves it out.
        detrend: take a parabola out of what is judged, which hides drift.
        seed: of the random splits.
        options: of `run_scale`, for all the algorithms that are given by name.

    Returns:
        Each scale's figures, with their intervals.

    Raises:
        InputError: the record is too short, or has under two clocks.
    """
    instance("record", record, Record)
    chosen, epochs = (
        read_contenders(record, algorithms, options),
        _count_first_epochs(record, first),
    )
    dt, judged = record.dt, len(record.mjd) - epochs
    steps = octaves(judged // 4) if taus is None else factors(taus, dt, (judged - 1) // 2)
    ahead, start = _choose_horizons(horizons, dt, judged), take_first_stretch(record, epochs)
    check_plausible(record)
    check_clock_like(record, record.names)
    model = fit(start.readings, dt, names=start.names, breaks=start.breaks)
    if isinstance(splits, Sequence):
        parted = [split_by_names(record, half) for half in splits]
    else:
        parted = draw_splits(record, model.clocks, dt * np.median(steps), splits, seed)

    # The fits of each run and half would repeat their notes, and few terms show in the bounds.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for kind in (TsjaxWarning, RuntimeWarning):
            warnings.simplefilter("ignore", kind)
        formed = _form_all(record, epochs, chosen, parted)
        plain = formed[YARDSTICK]
        against = find_breaks(record.mjd, plain.whole, record.reference_changes, record.integrated)
        judge = _Judge(
            first=epochs,
            dt=dt,
            steps=steps,
            breaks=against,
            detrend=detrend,
            bases=(plain, next(iter(formed.values()))),
        )
        forecasts = _test_forecasts(formed, against, dt, epochs, ahead)
        scales = {label: judge.rate(one, forecasts.get(label)) for label, one in formed.items()}
        tau = dt * np.array(steps)
        best = find_best_fixed(record, epochs, parted, tau) if parted else np.empty((0, len(tau)))
        clocks = _test_median_clock(record, model.clocks, epochs, ahead) if ahead else None
    lacking = {
        f"There are no splits, which need {FEWEST_CLOCKS} clocks.": splits and not parted,
        "The first stretch has too few readings for a model of the scales, so they are not "
        "predicted.": ahead and not forecasts,
    }
    notes = (
        *_list_doubts(record, model.notes),
        *(note for note, holds in lacking.items() if holds),
    )
    for note in notes:
        warn(note)
    return Comparison(
        scales=scales,
        mjd=record.mjd,
        first=epochs,
        tau=tau,
        horizon=dt * np.array(ahead),
        splits=parted,
        best_fixed=best,
        median_clock=clocks,
        notes=notes,
    )


def _count_first_epochs(record: Record, first: float | None) -> int:
    if len(record.names) < 2:
        raise InputError(f"A time scale needs two clocks or more, not only {record.names[0]}.")
    if (length := len(record.mjd)) < 2 * _FEWEST:
        raise InputError(f"A comparison needs {2 * _FEWEST} epochs or more, not {length}.")
    if first is None:
        return max(length // 3, _FEWEST)
    epochs = round(static_duration("first", first) / record.dt)
    if not _FEWEST <= epochs <= length - _FEWEST:
        least, most = (format_duration(n * record.dt) for n in (_FEWEST, length - _FEWEST))
        raise InputError(
            f"`first` must leave {_FEWEST} epochs to fit on and as many to judge on, so it lies "
            f"between {least} and {most}, not at {format_duration(first)}."
        )
    return epochs


def _choose_horizons(horizons: Numbers | None, dt: float, judged: int) -> tuple[int, ...]:
    """In steps. By default three, of which the longest still has eight forecasts."""
    if horizons is None:
        return octaves(judged // 8)[::-2][:3][::-1]
    return factors(horizons, dt, judged) if np.size(np.asarray(horizons)) else ()


class _Formed(NamedTuple):
    """Against the reference: a scale, and for each split half the difference of its halves."""

    whole: Float[np.ndarray, " epochs"]
    apart: list[Float[np.ndarray, " epochs"]]


def _form_all(
    record: Record, first: int, chosen: Mapping[str, ScaleOptions], splits: Sequence[Split]
) -> dict[str, _Formed]:
    done, total = 0, len(chosen) * (1 + 2 * len(splits))

    def run(function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        nonlocal done
        report("Operating the scales", done / total)
        done, quiet = done + 1, listener.set(None)
        try:
            return function(record, *arguments)
        finally:
            listener.reset(quiet)

    def form_plain(names: Sequence[str]) -> np.ndarray:
        some = take_half(record, names)
        return form_yardstick(some.readings, own_breaks(some.breaks, some.readings))

    def form_halves(scale: Callable[[tuple[str, ...]], np.ndarray]) -> list[np.ndarray]:
        return [(scale(one) - scale(other)) / 2 for one, other in splits]

    formed = {}
    for label, options in chosen.items():
        of_half = partial(replay_half, first=first, options=options)
        formed[label] = _Formed(run(replay, first, options), form_halves(partial(run, of_half)))
    return formed | {YARDSTICK: _Formed(form_plain(record.names), form_halves(form_plain))}


class _Judge(NamedTuple):
    first: int
    dt: float
    steps: tuple[int, ...]
    # Where the phase against the reference does not continue.
    breaks: np.ndarray
    detrend: bool
    # The yardstick and the first algorithm.
    bases: tuple[_Formed, _Formed]

    def rate(self, formed: _Formed, forecasts: Forecasts | None) -> Judged:
        # A change of reference cancels between halves, but a gap in summed frequencies stays.
        every, gaps = (formed, *self.bases), self.breaks & np.isnan(self.bases[0].whole)
        whole = self._rank([one.whole for one in every], self.breaks)
        splits = zip(*(one.apart for one in every), strict=True)
        each = [self._rank(phases, gaps) for phases in splits]
        by_split = np.reshape([one.deviation.value for one in each], (-1, len(self.steps)))
        halves = Standing(*map(average_splits, zip(*each, strict=True))) if each else None
        return Judged(
            phase=formed.whole,
            against_reference=whole,
            halves=halves,
            by_split=by_split,
            forecasts=forecasts,
        )

    def _rank(self, phases: Sequence[np.ndarray], breaks: np.ndarray) -> Standing:
        own, *bases = (
            measure_series(
                self._take_rest(phase, breaks), breaks[self.first :], self.dt, self.steps
            )
            for phase in phases
        )
        return Standing(own.deviation, *(own.over(base) for base in bases))

    def _take_rest(self, phase: np.ndarray, breaks: np.ndarray) -> np.ndarray:
        rest = phase[self.first :]
        if not self.detrend:
            return rest
        stretches = np.split(rest, np.flatnonzero(breaks[self.first + 1 :]) + 1)
        return np.concatenate([without_polynomial(part[:, None], 2)[:, 0] for part in stretches])


def _test_forecasts(
    formed: Mapping[str, _Formed], breaks: np.ndarray, dt: float, first: int, ahead: Sequence[int]
) -> dict[str, Forecasts]:
    if not ahead:
        return {}
    phases = np.column_stack([one.whole for one in formed.values()])
    cuts = np.broadcast_to(breaks[:, None], phases.shape)
    try:
        model = fit_series(phases[:first], dt, breaks=cuts[:first])
    except InputError:
        return {}
    found = backtest(phases, cuts, dt, model, first, ahead)
    return {label: found.score(i) for i, label in enumerate(formed)}


def _test_median_clock(
    record: Record, model: Clocks, first: int, ahead: Sequence[int]
) -> Forecasts | None:
    if len(model) < FEWEST_CLOCKS:
        return None
    some = take_half(record, model.names)
    found = backtest(some.readings, some.breaks, record.dt, model, first, ahead)
    return found.remove_common().score_median()


def _list_doubts(record: Record, of_fit: Sequence[str]) -> list[str]:
    notes = [note for note in of_fit if note.startswith(NOT_INDEPENDENT)]
    if members := member_reference(record.readings):
        notes.append(
            f"The reference is, or follows, {recite(record.names[i] for i in members)}. A scale "
            "that leans on that looks better against it than it is, so judge by the halves."
        )
    return notes
