"""Whether kernels work on this GPU. No test can know the card, its driver and Warp together."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import is_traced
from tsjax._base.errors import warn
from tsjax._base.jax.compiling import compiled
from tsjax._base.jax.loops import as_kernels
from tsjax.algorithms import OneState
from tsjax.clocks import Faults, presets
from tsjax.engine import Guard
from tsjax.study._ensemble import Trial, trial

_RUNS, _EPOCHS = 40, 100
_verdicts: dict[Any, bool] = {}


def passes_check(setup: Trial, has_inputs: bool) -> bool:
    """Whether the kernel of this algorithm gives what the scan gives, on a short record with
    faults. A guarded mean stands in for an algorithm that is traced, or needs inputs."""
    with jax.core.eval_context(), jax.set_mesh(None):
        if has_inputs or is_traced(setup):
            setup = trial(OneState(presets.paper(), guard=Guard()), 3600.0, (1,), "oadev", None)
        if (kind := (jax.tree.structure(setup.algorithm), setup.dtype)) not in _verdicts:
            if (fault := _fault_of(setup)) is not None:
                warn(f"A study's kernel fails on this GPU, so it takes the slower scan: {fault}")
            _verdicts[kind] = fault is None
    return _verdicts[kind]


def _fault_of(setup: Trial) -> str | None:
    expected = np.asarray(_advances(setup, False))
    try:
        found = np.asarray(_advances(setup, True))
    except Exception as error:  # Warp's compiler raises nothing more specific.
        return str(error)
    tolerance = np.finfo(found.dtype).eps ** 0.5 * np.nanmax(np.abs(expected), initial=0)
    same = np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True).all(axis=1)
    # A guard may decide otherwise on a last digit.
    wrong = np.count_nonzero(~same)
    return f"{wrong} of {_RUNS} short records differ from the scan's." if wrong > 1 else None


@compiled
def _advances(setup: Trial, kernel: bool) -> Float[Array, "runs epochs"]:
    keys, faults = jax.random.split(jax.random.key(0), _RUNS), Faults(dropouts=0.02, outliers=0.02)
    runs = setup.simulate(keys, setup.algorithm.clocks, _EPOCHS, faults)
    with as_kernels(kernel):
        return jnp.asarray(setup.advances(runs))
