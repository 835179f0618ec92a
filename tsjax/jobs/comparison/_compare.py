"""Forming every scale of a comparison, and judging it."""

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
from tsjax._base.words import NOT_INDEPENDENT, listed
from tsjax.clocks import Clocks
from tsjax.fitting import fit, fit_series
from tsjax.io import Record, breaks_of, check_clock_like, check_plausible
from tsjax.jobs.comparison._contenders import YARDSTICK, Contenders, contenders
from tsjax.jobs.comparison._figures import measured, over_splits
from tsjax.jobs.comparison._forecasts import Forecasts, misses
from tsjax.jobs.comparison._result import Comparison, Judged, Standing
from tsjax.jobs.comparison._splits import (
    FEWEST_CLOCKS,
    Split,
    best_fixed,
    half_of,
    random_splits,
    scale_of_half,
    split_of,
)
from tsjax.jobs.comparison._yardstick import yardstick
from tsjax.runs import ScaleOptions, as_operated, first_stretch
from tsjax.stability import factors, member_reference, octaves, without_polynomial

# The fewest epochs to fit on, and to judge on.
_FEWEST = 16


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
    chosen, epochs = contenders(record, algorithms, options), _first_epochs(record, first)
    dt, judged = record.dt, len(record.mjd) - epochs
    steps = octaves(judged // 4) if taus is None else factors(taus, dt, (judged - 1) // 2)
    ahead, start = _horizons(horizons, dt, judged), first_stretch(record, epochs)
    check_plausible(record)
    check_clock_like(record, record.names)
    model = fit(start.readings, dt, names=start.names, breaks=start.breaks)
    if isinstance(splits, Sequence):
        parted = [split_of(record, half) for half in splits]
    else:
        parted = random_splits(record, model.clocks, dt * np.median(steps), splits, seed)

    # The fits of each run and half would repeat their notes, and few terms show in the bounds.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for kind in (TsjaxWarning, RuntimeWarning):
            warnings.simplefilter("ignore", kind)
        formed = _form_all(record, epochs, chosen, parted)
        plain = formed[YARDSTICK]
        against = breaks_of(record.mjd, plain.whole, record.reference_changes, record.integrated)
        judge = _Judge(epochs, dt, steps, against, detrend, (plain, next(iter(formed.values()))))
        forecasts = _forecasts(formed, against, dt, epochs, ahead)
        scales = {label: judge.judged(one, forecasts.get(label)) for label, one in formed.items()}
        tau = dt * np.array(steps)
        best = best_fixed(record, epochs, parted, tau) if parted else np.empty((0, len(tau)))
        clocks = _median_clock(record, model.clocks, epochs, ahead) if ahead else None
    lacking = {
        f"There are no splits, which need {FEWEST_CLOCKS} clocks.": splits and not parted,
        "The first stretch has too few readings for a model of the scales, so they are not "
        "predicted.": ahead and not forecasts,
    }
    notes = (*_doubts(record, model.notes), *(note for note, holds in lacking.items() if holds))
    for note in notes:
        warn(note)
    return Comparison(
        scales, record.mjd, epochs, tau, dt * np.array(ahead), parted, best, clocks, notes
    )


def _first_epochs(record: Record, first: float | None) -> int:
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


def _horizons(horizons: Numbers | None, dt: float, judged: int) -> tuple[int, ...]:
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

    def plain(names: Sequence[str]) -> np.ndarray:
        some = half_of(record, names)
        return yardstick(some.readings, own_breaks(some.breaks, some.readings))

    def in_halves(scale: Callable[[tuple[str, ...]], np.ndarray]) -> list[np.ndarray]:
        return [(scale(one) - scale(other)) / 2 for one, other in splits]

    formed = {}
    for label, options in chosen.items():
        of_half = partial(scale_of_half, first=first, options=options)
        formed[label] = _Formed(run(as_operated, first, options), in_halves(partial(run, of_half)))
    return formed | {YARDSTICK: _Formed(plain(record.names), in_halves(plain))}


class _Judge(NamedTuple):
    first: int
    dt: float
    steps: tuple[int, ...]
    # Where the phase against the reference does not continue.
    breaks: np.ndarray
    detrend: bool
    # The yardstick and the first algorithm.
    bases: tuple[_Formed, _Formed]

    def judged(self, formed: _Formed, forecasts: Forecasts | None) -> Judged:
        # A change of reference cancels between halves, but a gap in summed frequencies stays.
        every, gaps = (formed, *self.bases), self.breaks & np.isnan(self.bases[0].whole)
        whole = self._standing([one.whole for one in every], self.breaks)
        splits = zip(*(one.apart for one in every), strict=True)
        each = [self._standing(phases, gaps) for phases in splits]
        by_split = np.reshape([one.deviation.value for one in each], (-1, len(self.steps)))
        halves = Standing(*map(over_splits, zip(*each, strict=True))) if each else None
        return Judged(formed.whole, whole, halves, by_split, forecasts)

    def _standing(self, phases: Sequence[np.ndarray], breaks: np.ndarray) -> Standing:
        own, *bases = (
            measured(self._rest(phase, breaks), breaks[self.first :], self.dt, self.steps)
            for phase in phases
        )
        return Standing(own.deviation, *(own.over(base) for base in bases))

    def _rest(self, phase: np.ndarray, breaks: np.ndarray) -> np.ndarray:
        rest = phase[self.first :]
        if not self.detrend:
            return rest
        stretches = np.split(rest, np.flatnonzero(breaks[self.first + 1 :]) + 1)
        return np.concatenate([without_polynomial(part[:, None], 2)[:, 0] for part in stretches])


def _forecasts(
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
    found = misses(phases, cuts, dt, model, first, ahead)
    return {label: found.of(i) for i, label in enumerate(formed)}


def _median_clock(
    record: Record, model: Clocks, first: int, ahead: Sequence[int]
) -> Forecasts | None:
    if len(model) < FEWEST_CLOCKS:
        return None
    some = half_of(record, model.names)
    found = misses(some.readings, some.breaks, record.dt, model, first, ahead)
    return found.less_the_common().of_the_median()


def _doubts(record: Record, of_fit: Sequence[str]) -> list[str]:
    notes = [note for note in of_fit if note.startswith(NOT_INDEPENDENT)]
    if members := member_reference(record.readings):
        notes.append(
            f"The reference is, or follows, {listed(record.names[i] for i in members)}. A scale "
            "that leans on that looks better against it than it is, so judge by the halves."
        )
    return notes
