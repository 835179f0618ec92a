"""From a batch of series to the values of a statistic: on the host, or compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import integrate, namespace, power_of_two, resolves, rms, root
from tsjax._base.checks import constant, is_traced
from tsjax._base.jax.compiling import compiled, each, runs_on_cpu
from tsjax._base.jax.contexts import on_cpu
from tsjax._base.progress import report
from tsjax.stability._beyond_allan import further_variance
from tsjax.stability._estimators import host_variance, overlapping_variances, variances
from tsjax.stability._holdover import holdover_variance
from tsjax.stability._kinds import ALLAN_FAMILY, ESTIMATORS

# Compiling pays only for this many series, with this many values in all.
_MANY_SERIES, _MANY_VALUES = 64, 1_000_000
_GROUP = 16


class Task(NamedTuple):
    kind: str
    steps: tuple[int, ...]
    dt: float
    frequency: bool
    # Of holdover, in steps.
    calibration: int = 0


def measure(
    task: Task, values: Array, breaks: Any, gaps: bool | None
) -> tuple[Array, Array, Bool[Array, "..."]]:
    """The values, their counts of terms, and whether the precision is enough for them."""
    many = values.size >= max(_MANY_VALUES, _MANY_SERIES * len(values))
    here = not is_traced((values, breaks)) and values.dtype == np.float64 and runs_on_cpu(values)
    if not here or (many and task.kind in ALLAN_FAMILY):
        return _measure_compiled(task, values, breaks, gaps)
    columns = np.asarray(values).reshape(len(values), -1).T
    broken = [None] * len(columns) if breaks is None else breaks.reshape(len(values), -1).T
    found = np.empty((2, len(task.steps), len(columns)))
    for i, (series, cuts) in enumerate(zip(columns, broken, strict=True)):
        phase, segment = _phase(task, np.ascontiguousarray(series), cuts)
        for j, m in enumerate(task.steps):
            if task.kind in ALLAN_FAMILY:
                found[:, j, i] = host_variance(ESTIMATORS[task.kind], phase, m, segment)
            else:
                found[:, j, i] = _further(task, phase, m, segment)
            report("Measuring", (i + (j + 1) / len(task.steps)) / len(columns))
    shape = (len(task.steps), *values.shape[1:])
    value, terms = np.sqrt(found[0]) * _in_si(task), found[1].astype(int)
    return constant(value.reshape(shape)), constant(terms.reshape(shape)), constant(np.array(True))


@compiled
def _measure_compiled(
    task: Task, values: Array, breaks: Any, gaps: bool | None
) -> tuple[Array, Array, Bool[Array, "..."]]:
    estimator, single = ESTIMATORS[task.kind], values.dtype == jnp.float32
    columns = values.reshape(len(values), -1)
    unit = power_of_two(rms(columns)) if single else jnp.ones(columns.shape[1], values.dtype)

    def one(row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        phase, segment = _phase(task, *row)
        if task.kind not in ALLAN_FAMILY:
            found = (_further(task, phase, m, segment) for m in task.steps)
            squares, terms = zip(*found, strict=True)
            return jnp.stack(squares), jnp.stack(terms)
        if task.kind in ("oadev", "ohdev") and segment is None:
            return overlapping_variances(phase, task.steps, estimator.order, gaps is not False)
        return variances(estimator, phase, task.steps, segment)

    rows = (
        columns / unit if single else columns,
        None if breaks is None else breaks.reshape(columns.shape),
    )
    # Concrete values take no gradient, which groups would slow down.
    if on_cpu.value and gaps is not None:
        squares, terms = _in_groups(one, rows)
    else:
        squares, terms = each(one, jax.tree.map(jnp.transpose, rows))
    value = root(squares.T) * unit * _in_si(task).astype(values.dtype)
    shape = (len(task.steps), *values.shape[1:])
    enough = _precise(columns, task.frequency).reshape(shape[1:]) if single else jnp.array(True)
    return value.reshape(shape), terms.T.reshape(shape), enough


def _further(task: Task, phase: Any, m: int, segment: Any) -> tuple[Any, Any]:
    if task.calibration:
        return holdover_variance(phase, m, task.calibration, segment)
    return further_variance(task.kind, phase, m, segment)


def _in_groups(function: Callable[[Any], Any], rows: Any) -> Any:
    """Map over the columns, a few at a time: to transpose them all would miss the cache."""
    width = rows[0].shape[1]
    size = min(width, _GROUP)
    starts = np.minimum(np.arange(0, width, size), width - size)

    def group(start: Array) -> Any:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size, axis=1)
        return jax.lax.map(function, jax.tree.map(lambda x: cut(x).T, rows))

    column = np.arange(width)
    place = column // size, column - starts[column // size]
    return jax.tree.map(lambda x: x[place], jax.lax.map(group, starts))


def _phase(task: Task, series: Any, breaks: Any) -> tuple[Any, Any]:
    """The phase, and a number for each stretch within which it is continuous."""
    xp = namespace(series)
    if not task.frequency:
        return series, None if breaks is None else xp.cumsum(breaks)
    missing = xp.isnan(series)
    known = xp.where(missing, 0, series)
    # A mean frequency costs digits, and only a time interval error depends on it.
    mean = known.sum() / xp.maximum((~missing).sum(), 1) * (ESTIMATORS[task.kind].order > 1)
    steps = xp.where(missing, 0, series - mean.astype(series.dtype))
    phase = xp.pad(np.cumsum(steps) if xp is np else integrate(steps), (1, 0))
    if xp is np and breaks is None and not missing.any():
        return phase, None
    # Phase is unknown across a missing frequency.
    return phase, xp.pad(xp.cumsum(missing if breaks is None else missing | breaks), (1, 0))


def _in_si(task: Task) -> Float[np.ndarray, "taus 1"]:
    factor = np.array(task.steps, float)[:, None]
    factor = factor / 3**0.5 if task.kind == "tdev" else factor**0
    return factor * task.dt ** (ESTIMATORS[task.kind].in_seconds - (not task.frequency))


def _precise(columns: Float[Array, "epochs series"], frequency: bool) -> Bool[Array, " series"]:
    size, detail = rms(columns), rms(jnp.diff(columns, 1 if frequency else 2, axis=0))
    if frequency:
        size += rms(jnp.nancumsum(columns - jnp.nanmean(columns, axis=0), axis=0))
    return resolves(size, detail)
