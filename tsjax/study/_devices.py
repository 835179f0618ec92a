"""The same studies on the default device and by the scan on the CPU, checked and timed."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from tsjax._base.jax.contexts import kernel_limit
from tsjax._base.units import HOUR
from tsjax._kernel.batches import SMALL_KERNEL, failures
from tsjax.algorithms import build
from tsjax.clocks import Faults, presets
from tsjax.engine import Guard, Route
from tsjax.study._study import conduct, design
from tsjax.study._truth import source

_DT, _CHECKED = 4 * HOUR, 16
_TOLERANCES = {"float64": 1e-4, "float32": 1e-2}


def device_rows(ensembles: int, epochs: int) -> Iterator[dict[str, Any]]:
    clocks, faults = presets.paper(), Faults(dropouts=0.01, outliers=0.001)
    cases = [(name, None) for name in ("one-state", "kred", "minimax")] + [("one-state", faults)]
    for name, struck in cases:
        algorithm = build(name, clocks, None if struck is None else Guard())

        key = jax.random.key(0)
        origin = source(key, clocks, epochs, _DT, struck, None)
        designed = partial(design, key, algorithm, origin, taus=None, tile=None)
        with jax.default_device(jax.local_devices(backend="cpu")[0]), kernel_limit(0):
            few = designed(ensembles=min(_CHECKED, ensembles), dtype="float64")
            expected = np.asarray(conduct(few).deviations)
        for dtype, tolerance in _TOLERANCES.items():
            study = partial(_study, designed, ensembles, dtype)
            (first, (_, route)), (again, (found, _)) = _time(study), _time(study)
            # A guard may decide otherwise on a last digit, in an ensemble or two.
            errors = np.abs(np.asarray(found)[:_CHECKED] / expected - 1).max(axis=1)
            difference = float(np.median(errors) if struck else errors.max())
            yield {
                "study": name + ", with faults and a guard" * bool(struck),
                "dtype": dtype,
                "route": route.name,
                "why": route.why,
                "first": first,
                "second": again,
                "difference": difference,
                "agrees": difference < tolerance,
            }


def _study(designed: Callable[..., Any], ensembles: int, dtype: str) -> tuple[Any, Route]:
    """The deviations, and the route that was really taken. However small, it tries a kernel."""
    with kernel_limit(SMALL_KERNEL):
        experiment, known = designed(ensembles=ensembles, dtype=dtype), len(failures)
    deviations = conduct(experiment).deviations
    if len(failures) > known:
        return deviations, Route("scan", f"the kernel failed: {failures[-1]}")
    return deviations, experiment.route


def _time(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result
