"""An even grid of epochs for stamps that may be uneven."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from tsjax._base import limits
from tsjax._base.errors import InputError, warn
from tsjax._base.units import DAY, format_duration
from tsjax.io._samples import describe_time

# A stamp this close to an epoch, in steps, belongs to it.
SLACK = 0.125
_FINE, _FINEST = (16, 32, 64, 128, 256), 240
_COMMON = 0.05
_MANY_EPOCHS, _LONGEST_PAUSE = 100_000, 30 * DAY
# So many stamps show a median or a mean as well as all would.
_ENOUGH = 200_000


def find_grid(
    clock: Int[np.ndarray, " samples"],
    time: Float[np.ndarray, " samples"],
    dt: float | None,
    stated: float | None,
    refine: bool = True,
) -> tuple[float, float]:
    """The first epoch and the step of the coarsest grid that holds every stamp.

    `dt` imposes the step. `stated` is the file's own word, for when the stamps cannot tell.
    Without `refine`, the step is one that the stamps often have.
    """
    stamps = _distinct(time)
    if len(stamps) == 1:
        return float(stamps[0]), dt or stated or np.nan
    if dt is None:
        usual = stated or _round_step(_usual_step(clock, time, stamps), stamps)
        usual = usual if stated or refine else _bin(stamps, usual)
        steps = [usual / k for k in range(1, _FINEST + 1 if refine else 2)]
        exact = (step for step in steps if _holds(stamps, step))
        # Failing that, a grid so fine that no stamp moves far or shares its epoch. A power of
        # two keeps the usual step among the octaves.
        apart = (usual / k for k in _FINE if refine and _separates(stamps, usual / k))
        dt = next(itertools.chain(exact, apart), None)
        if dt is None:
            worst = stamps[np.abs(offsets_from_grid(stamps, usual)).argmax()]
            raise InputError(
                f"The readings come about every {format_duration(usual)}, but on no even grid: "
                f"see {describe_time(worst)}. Give `dt` to move each to the nearest epoch."
            )
        if dt < usual:
            warn(
                f"Most readings come every {format_duration(usual)}, but it takes a grid of "
                f"{format_duration(dt)} to hold them all. Give `dt` for a coarser one."
            )
    offsets = offsets_from_grid(stamps, dt)
    if (moved := np.abs(offsets).max()) > 0.01:
        warn(
            f"Time stamps are moved by up to {format_duration(moved * dt)}, onto a grid of "
            f"{format_duration(dt)}. The readings stay as they are."
        )
    return float(stamps[0] - offsets[0] * dt), dt


def check_size(time: Float[np.ndarray, " samples"], dt: float, clocks: int) -> None:
    """Refuse a grid that is too large, or that a mistyped date has stretched."""
    stamps = _distinct(time)
    if len(stamps) < 2:
        return
    widest = int(np.diff(stamps).argmax())
    gap, span = stamps[widest + 1] - stamps[widest], stamps[-1] - stamps[0]
    jump = f"from {describe_time(stamps[widest])} to {describe_time(stamps[widest + 1])}"
    epochs, lone = span / dt + 1, min(widest + 1, len(stamps) - widest - 1) <= 2
    if gap > max(span / 2, 100 * dt):
        if epochs > _MANY_EPOCHS and (lone or gap > max(0.98 * span, _LONGEST_PAUSE)):
            raise InputError(
                f"The dates jump {jump}, which would take {epochs:,.0f} epochs. "
                "Correct the date, or read the two parts separately."
            )
        warn(f"The dates jump {jump}. Is one mistyped?")
    if epochs * clocks > limits.CELLS:
        raise InputError(
            f"{epochs:,.0f} epochs of {clocks} clocks pass the limit of {limits.CELLS:,} "
            f"readings. The widest gap is {jump}. Read less at once, or give a longer `dt`."
        )


def usual_interval(time: Float[np.ndarray, " rows"], in_bins: bool) -> float:
    stamps = _distinct(time)
    usual = _round_step(_usual_step(np.zeros(len(stamps), np.int8), stamps, stamps), stamps)
    return _bin(stamps, usual) if in_bins else usual


def _bin(stamps: np.ndarray, usual: float) -> float:
    """The shortest step, where that is common and all stamps lie on its grid. Most bins of
    frequencies may be empty, and the `usual` step is then several."""
    steps = np.diff(stamps)
    shortest = steps[steps < (1 + 2 * SLACK) * steps.min()]
    if shortest.max() > (1 - 2 * SLACK) * usual or len(shortest) < max(_COMMON * len(steps), 2):
        return usual
    step = _round_step(float(shortest.mean()), stamps)
    # A counter that is polled every 1.7 s has steps of one and two, if its stamps are cut.
    cut = step == 1 and steps.max() < 2.5
    return step if not cut and _holds(stamps, step) else usual


def _distinct(time: np.ndarray) -> np.ndarray:
    return time if np.all(time[1:] > time[:-1]) else np.unique(time)


def _usual_step(clock: np.ndarray, time: np.ndarray, stamps: np.ndarray) -> float:
    """The typical spacing of the clock that is read most often."""
    ordered = np.all((np.diff(clock) > 0) | ((np.diff(clock) == 0) & (np.diff(time) >= 0)))
    order = slice(None) if ordered else np.lexsort((time, clock))
    steps, owner = np.diff(time[order]), clock[order][1:]
    within = (np.diff(clock[order]) == 0) & (steps > 0)
    groups = np.split(steps[within], np.flatnonzero(np.diff(owner[within])) + 1)
    groups = groups if within.any() else [np.diff(stamps)]
    typical = min(
        np.quantile(group[:: 1 + len(group) // _ENOUGH | 1], 0.5, method="lower")
        for group in groups
    )
    steps = np.concatenate(groups)
    return float(steps[np.abs(steps / typical - 1) <= 2 * SLACK].mean())


def _round_step(step: float, stamps: np.ndarray) -> float:
    """The roundest number near `step` that suits the stamps about as well as any."""
    candidates = [float(f"{step:.{digits}g}") for digits in range(1, 13)]
    candidates += [round(step / unit) * unit for unit in (86400.0, 3600.0, 60.0)]
    candidates = [c for c in candidates[-3:] + candidates[:-3] if abs(c / step - 1) < SLACK / 2]
    some = stamps[:: 1 + len(stamps) // _ENOUGH]
    misfit = [np.abs(offsets_from_grid(some, c)).mean() for c in candidates]
    return next(
        c for c, m in zip(candidates, misfit, strict=True) if m <= 1.5 * min(misfit) + 0.005
    )


def offsets_from_grid(stamps: np.ndarray, dt: float) -> np.ndarray:
    """How far each stamp is from the grid that most of them lie on, in steps."""
    turns = (stamps - stamps[0]) / dt
    centre = np.angle(np.exp(2j * np.pi * (turns[:: 1 + len(turns) // 2000] % 1)).mean()) / (
        2 * np.pi
    )
    raw = turns - np.rint(turns - centre)
    return raw - np.quantile(raw[:: 1 + len(raw) // _ENOUGH], 0.5, method="lower")


def _holds(stamps: np.ndarray, dt: float) -> bool:
    return all(
        np.abs(offsets_from_grid(some, dt)).max() <= SLACK for some in (stamps[:200], stamps)
    )


def _separates(stamps: np.ndarray, dt: float) -> bool:
    return bool(np.diff(stamps).min() > dt)
