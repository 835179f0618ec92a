"""Time stamps from a computer's clock: late, cut to seconds, or at a counter's own pace."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tsjax._base.errors import warn
from tsjax._base.units import format_duration
from tsjax.io._samples import Samples, describe_time
from tsjax.io.assembly._grid import SLACK, offsets_from_grid, usual_interval

# At most this share of the stamps may be off the grid and count as late.
_FEW, _FEWEST_ROWS = 0.05, 10
# Of uneven intervals, one of more than this many mean ones is a pause.
_GAP = 2.5


def even_stamps(
    files: Sequence[tuple[str, Samples]], dt: float | None
) -> list[tuple[str, Samples]]:
    """Files of the same clocks that follow each other are one log, with pauses."""
    parts, logs = [part for _, part in files], list[list[int]]()
    for i in sorted(range(len(parts)), key=lambda i: (parts[i].names, parts[i].time[0])):
        last = parts[logs[-1][-1]] if logs else None
        if not parts[i].stamped or _repeats_rows(parts[i]):
            continue
        if last and last.names == parts[i].names and last.time[-1] < parts[i].time[0]:
            logs[-1].append(i)
        else:
            logs.append([i])
    for log in logs:
        names = parts[log[0]].names
        stamps = [parts[i].time[: len(parts[i].time) // len(names)] for i in log]
        time, jumps = _even(np.concatenate(stamps), dt, parts[log[0]].frequency)
        for i, own in zip(log, np.split(time, np.cumsum(list(map(len, stamps)))), strict=False):
            breaks = tuple(itertools.product(jumps, names))
            parts[i] = dataclasses.replace(
                parts[i], time=np.tile(own, len(names)), discontinuities=breaks
            )
    return [(path, part) for (path, _), part in zip(files, parts, strict=True)]


def _repeats_rows(part: Samples) -> bool:
    """Whether the stamps that come twice are those of rows that do, and so were not cut."""
    again = np.flatnonzero(np.diff(part.time) == 0)
    return len(again) > 0 and np.array_equal(part.value[again], part.value[again + 1], True)


def _even(
    time: Float[np.ndarray, " rows"], dt: float | None, frequency: bool
) -> tuple[Float[np.ndarray, " rows"], list[float]]:
    """The times of rows that are in order, and those at which their phase does not continue."""
    steps = np.diff(time)
    if len(time) < _FEWEST_ROWS or steps.min() < 0 or not steps.any():
        return time, []
    step = dt or usual_interval(time, frequency)
    off = np.abs(offsets := offsets_from_grid(time, step)) > SLACK
    if not off.any() and steps.min() > step / 2:
        return time, []
    is_few = 0 < off.sum() <= max(_FEW * len(time), 1)
    if is_few and (moved := _move_late(time, off, step)) is not None:
        return moved, []
    # On a grid that is imposed, each phase goes to its nearest epoch, if that is free.
    if dt and not frequency and (np.diff(time / dt - offsets) > 0.5).all():
        return time, []
    return _follow_pace(time, dt, frequency) or (time, [])


def _move_late(time: np.ndarray, off: np.ndarray, step: float) -> np.ndarray | None:
    """Each stray stamp at the epoch that its neighbours leave free, if all have one."""
    rows, kept = np.arange(len(time)), np.flatnonzero(~off)
    free = np.rint(np.diff(time[kept]) / step)
    if np.any((np.diff(kept) > 1) & (free != np.diff(kept))) or free.min() < 1:
        return None
    anchor = kept[np.maximum(np.searchsorted(kept, rows, side="right") - 1, 0)]
    moved = time[anchor] + (rows - anchor) * step
    if np.abs(moved - time).max() > _GAP * step:
        return None
    warn(
        f"{off.sum()} time stamps are late or early, first {describe_time(time[off][0])}. They "
        "are moved to the epochs that their neighbours leave free."
    )
    return moved


def _follow_pace(
    time: Float[np.ndarray, " rows"], dt: float | None, frequency: bool
) -> tuple[Float[np.ndarray, " rows"], list[float]] | None:
    """Rows follow each other at one pace, in stretches between pauses. Each stretch goes to its
    nearest epochs. Phase must show that pace, or be given it."""
    steps, rows = np.diff(time), np.arange(len(time))
    usual = np.median(steps[steps > 0])
    # Stamps that repeat are cut to some resolution.
    resolution = steps[steps > 0].min() if np.mean(steps == 0) > 0.01 else 0.0
    regular = np.abs(steps / usual - 1) < 2 * SLACK
    is_steady = not resolution and regular.mean() > 1 - 2 * _FEW
    longest = steps[regular].max() if is_steady else _GAP * steps[steps < 2 * _GAP * usual].mean()
    pauses = steps > max(longest, 1.5 * resolution)
    pace, stretch = steps[regular if is_steady else ~pauses].mean(), np.r_[0, np.cumsum(pauses)]
    step = dt or float(f"{pace:.{max(4, len(str(len(time))))}g}")

    lengths, ahead = np.bincount(stretch), (time - time[0]) / step - rows
    lead = np.bincount(stretch, ahead) / lengths
    misfit, span = np.abs(ahead - lead[stretch]), lengths[stretch]
    if frequency:
        in_pace = (
            0.5 < pace / step < 2 if dt else (misfit < 2 + resolution / step + 0.1 * span).all()
        )
        fits = in_pace and (resolution or steps.min() > 0) and pauses.mean() <= 2 * _FEW
    elif dt:
        slack = 1.001 * max(1, resolution / step) + 1e-4 * span
        fits = (misfit <= slack).all() and pauses.mean() <= 2 * _FEW
    else:
        # Readings that are a round step apart keep their own times, on a finer grid.
        is_round = abs(usual_interval(time[stretch == lengths.argmax()], False) % 1) < 1e-9
        fits = is_steady and pauses.any() and not is_round and misfit.max() <= 2 * SLACK
    if not fits:
        return None
    skipped = np.maximum.accumulate(np.rint(lead - lead[0]))
    even = time[0] + step * (rows + skipped[stretch])
    warn(
        f"The time stamps are {steps.min():.4g} to {steps.max():.4g} s apart, on no even grid. The "
        f"rows are read in order, every {format_duration(step)}"
        + f", with {pauses.sum()} pauses" * bool(pauses.any())
        + ". Any dead time between them biases a deviation, but for white frequency noise."
    )
    moved = np.abs(np.diff(lead - skipped)) > SLACK
    return even, [] if frequency else even[1:][pauses][moved].tolist()
