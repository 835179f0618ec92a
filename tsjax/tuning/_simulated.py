"""Tuning on simulated clocks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from tsjax._base.checks import Numbers, count, is_traced, static_duration
from tsjax._base.cores import count_memory
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import Clocks, Faults
from tsjax.engine import AbstractAlgorithm, Row, check_algorithm
from tsjax.study import (
    Source,
    Trial,
    check_truth,
    ensemble_keys,
    expectation,
    own_simulator,
    require,
    settling,
    source,
)
from tsjax.tuning._descent import Optimizer
from tsjax.tuning._evidence import Runs, has_start_up, start_up
from tsjax.tuning._loss import as_runs, longest_tau, prepare, shares
from tsjax.tuning._result import Tuning
from tsjax.tuning._tuning import Search, optimise, the_tv, with_tv

# With these, the runs hold some 2000 degrees of freedom at τ, so that their best Tv is within
# a small fraction of a percent, in deviation, of the true one.
_TAUS_PER_RUN, _ENSEMBLES, _READINGS = 16, 128, 4_000_000
# The fewest epochs of a run; and the τ and the fewest epochs of one that must settle first.
_FEWEST, _TAUS_TO_SETTLE, _FEWEST_TO_SETTLE = 256, 20, 1024


@promoting
def tune(
    key: PRNGKeyArray,
    algorithm: AbstractAlgorithm,
    clocks: Clocks,
    tau: Numbers,
    *,
    dt: Numbers,
    where: Callable[[Any], Any],
    log: bool = True,
    ensembles: int | None = None,
    epochs: int | None = None,
    optimizer: Optimizer | None = None,
    steps: int = 100,
    weights: Numbers | None = None,
    kind: str = "oadev",
    calibration: Numbers | None = None,
    faults: Faults | None = None,
    dtype: Any = None,
    exact: bool = False,
    simulate: Callable[[PRNGKeyArray], Any] | None = None,
) -> Tuning:
    """Tune chosen leaves of an algorithm by gradient descent on `allan_loss`.

    A leaf that has no gradient, such as the guard's threshold, is searched for instead. An
    algorithm with a state settles in the first quarter of each run, which is not measured.

    Args:
        key: the random key.
        algorithm: where the descent starts.
        clocks: the truth that is simulated, which may differ from what the algorithm believes.
        tau: the averaging time in seconds, or several.
        dt: the sampling interval, in seconds.
        where: selects the leaves, as in `eqx.tree_at`: `lambda a: a.clocks.wfm`.
        log: descend on their logarithms, which suits durations and noise levels.
        ensembles: runs to descend on, and as many again to judge on. By default up to 128.
        epochs: the length of a run. By default 16 τ and the time to settle; a traced `tau`
            needs it given.
        optimizer: any optax optimiser. The default steps by the sign of the gradient.
        steps: the most steps to take.
        weights, kind, calibration: as in `allan_loss`.
        faults, dtype, simulate: as in `monte_carlo`.
        exact: descend on `expected_deviation`, with no simulation and no sampling error. The
            algorithm must be linear, and `epochs` is how long it may settle.

    Returns:
        The tuned algorithm, and its deviation on fresh runs. A warning says if the gain there is
        within chance.

    Raises:
        InputError: `where` picks no array, or the loss is not a number.
    """
    check_algorithm(algorithm)
    if exact and not all(option is None for option in (faults, ensembles, simulate)):
        raise InputError(
            "exact=True simulates nothing, so it takes no `faults`, `ensembles` or `simulate`."
        )
    dt = static_duration("dt", dt)
    own = None if simulate is None else own_simulator(key, simulate, clocks)
    if epochs is None:
        epochs = own[1] if own else _usual_epochs(algorithm, tau, calibration, dt, exact)
    origin = source(key, clocks, epochs, dt, faults, own)
    setup = prepare(algorithm, dt, tau, kind, calibration, epochs, dtype)
    check_truth(algorithm, clocks)
    search, parts = Search(where, log, optimizer, steps), shares(weights, len(setup.factors))
    if exact:
        truth = expectation(setup, clocks, epochs)
        return optimise(setup, truth, truth, parts, search)
    if ensembles is None:
        ensembles = int(np.clip(_READINGS // (epochs * len(clocks)), 8, _ENSEMBLES))
    # The gradient keeps a few dozen arrays of the size of the readings.
    size = 32 * count("ensembles", ensembles, 1) * epochs * len(clocks) * setup.dtype.itemsize
    require(size, count_memory(), "memory")
    training, held_out = (
        Runs(_rows(key, setup, origin, jnp.arange(ensembles) + first), start_up(setup, epochs))
        for first in (0, ensembles)
    )
    return optimise(setup, training, held_out, parts, search)


def _usual_epochs(
    algorithm: AbstractAlgorithm, tau: Numbers, calibration: Numbers | None, dt: float, exact: bool
) -> int:
    if is_traced(tau):
        raise InputError("With a traced `tau`, give `epochs`: some 16 times the longest τ/dt.")
    longest = round(longest_tau(tau, calibration) / dt)
    if exact:
        return settling(longest)
    if has_start_up(algorithm):
        return max(_TAUS_TO_SETTLE * longest, _FEWEST_TO_SETTLE)
    return max(_TAUS_PER_RUN * longest, _FEWEST)


def tune_tv(
    key: PRNGKeyArray,
    algorithm: AbstractAlgorithm,
    clocks: Clocks,
    tau: Numbers,
    *,
    dt: Numbers,
    **options: Any,
) -> Tuning:
    """Find the Tv that makes the scale steadiest at `tau`. The `options` are those of `tune`.

    Returns:
        The tuned algorithm, its Tv, and the range of Tv that is as good.

    Raises:
        InputError: the algorithm has no Tv.
    """
    algorithm = with_tv(algorithm, static_duration("dt", dt))
    return tune(key, algorithm, clocks, tau, dt=dt, where=the_tv, **options)


def _rows(key: PRNGKeyArray, setup: Trial, origin: Source, indices: Any) -> Row:
    rows = _simulate(key, setup, origin, indices)
    known = rows.present is not None and origin.gaps is None and not is_traced(rows)
    return rows._replace(present=None) if known and np.all(rows.present) else rows


@compiled
def _simulate(key: PRNGKeyArray, setup: Trial, origin: Source, indices: Any) -> Row:
    keys = ensemble_keys(key, indices)
    if origin.own is None:
        return setup.simulate(keys, origin.clocks, origin.epochs, origin.faults)
    truth = jax.vmap(origin.draw)(keys)
    rows = as_runs(setup, truth.readings, False, truth.inputs)
    return rows._replace(change=rows.change.astype(setup.dtype))
