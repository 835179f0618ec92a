"""The same studies on the default device and on the CPU: their agreement, and their times."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from tsjax._base.units import HOUR
from tsjax.algorithms import build
from tsjax.clocks import Faults, presets
from tsjax.engine import Guard
from tsjax.study._study import monte_carlo

_DT, _CHECKED = 4 * HOUR, 16
_TOLERANCES = {"float64": 1e-4, "float32": 1e-2}


def device_rows(ensembles: int, epochs: int) -> Iterator[dict[str, Any]]:
    clocks, faults = presets.paper(), Faults(dropouts=0.01, outliers=0.001)
    cases = [(name, None) for name in ("one-state", "kred", "minimax")] + [("one-state", faults)]
    for name, struck in cases:
        algorithm = build(name, clocks, None if struck is None else Guard())

        def study(count: int, dtype: str, algorithm: Any = algorithm, faults: Any = struck) -> Any:
            size: dict[str, Any] = {"ensembles": count, "epochs": epochs, "dt": _DT}
            return monte_carlo(
                jax.random.key(0), algorithm, clocks, faults=faults, dtype=dtype, **size
            )

        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            expected = np.asarray(study(min(_CHECKED, ensembles), "float64").deviations)
        for dtype, tolerance in _TOLERANCES.items():
            (first, _), (again, found) = (
                _timed(partial(study, ensembles, dtype)) for _ in range(2)
            )
            # A guard may decide otherwise on a last digit, in an ensemble or two.
            errors = np.abs(np.asarray(found.deviations)[:_CHECKED] / expected - 1).max(axis=1)
            difference = float(np.median(errors) if struck else errors.max())
            yield {
                "study": name + ", with faults and a guard" * bool(struck),
                "dtype": dtype,
                "first": first,
                "second": again,
                "difference": difference,
                "agrees": difference < tolerance,
            }


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result
