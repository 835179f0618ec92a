"""Tuning on simulated clocks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import psutil
from jaxtyping import PRNGKeyArray

from tsjax._base.checks import Numbers, count, is_traced, positive, static_duration
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax.clocks import Clocks, Faults, check_simulation
from tsjax.engine import AbstractAlgorithm, Row
from tsjax.study import Trial, check_truth, ensemble_keys, expectation, require, settling
from tsjax.tuning._descent import Optimizer
from tsjax.tuning._loss import prepare, shares
from tsjax.tuning._tuning import Search, Tuning, optimise, the_tv, with_tv

# With these, the runs hold some 2000 degrees of freedom at τ, so that their best Tv is within
# a small fraction of a percent, in deviation, of the true one.
_TAUS_PER_RUN, _ENSEMBLES, _READINGS = 16, 128, 4_000_000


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
    faults: Faults | None = None,
    dtype: Any = None,
    exact: bool = False,
) -> Tuning:
    """Tune chosen leaves of an algorithm by gradient descent on `allan_loss`.

    Args:
        key: the random key.
        algorithm: where the descent starts.
        clocks: the truth that is simulated, which may differ from what the algorithm believes.
        tau: the averaging time in seconds, or several.
        dt: the sampling interval, in seconds.
        where: selects the leaves, as in `eqx.tree_at`: `lambda a: a.clocks.wfm`.
        log: descend on their logarithms, which suits durations and noise levels.
        ensembles: runs to descend on, and as many again to judge on. By default up to 128.
        epochs: the length of a run. By default 16 τ; a traced `tau` needs it given.
        optimizer: any optax optimiser. The default steps by the sign of the gradient.
        steps: the most steps to take.
        weights, kind: as in `allan_loss`.
        faults, dtype: as in `monte_carlo`.
        exact: descend on `expected_deviation`, with no simulation and no sampling error. The
            algorithm must be linear, and `epochs` is how long it may settle.

    Returns:
        The tuned algorithm, and its deviation on fresh runs.

    Raises:
        InputError: `where` picks no array, or the loss is not a number.
    """
    search = Search(where, log, optimizer, steps)
    if exact and (faults is not None or ensembles is not None):
        raise InputError("exact=True simulates nothing, so it takes no `faults` or `ensembles`.")
    if epochs is None:
        if is_traced(tau):
            raise InputError("With a traced `tau`, give `epochs`: some 16 times the longest τ/dt.")
        positive("tau", tau)
        longest = round(np.max(np.asarray(tau)) / static_duration("dt", dt))
        epochs = settling(longest) if exact else max(_TAUS_PER_RUN * longest, 256)
    setup = prepare(algorithm, dt, tau, kind, count("epochs", epochs, 1), dtype)
    check_simulation(key, clocks, faults)
    check_truth(algorithm, clocks)
    if exact:
        truth = expectation(setup, clocks, epochs)
        return optimise(setup, truth, truth, shares(weights, len(setup.factors)), search)
    if ensembles is None:
        ensembles = int(np.clip(_READINGS // (epochs * len(clocks)), 8, _ENSEMBLES))
    # The gradient keeps a few dozen arrays of the size of the readings.
    size = 32 * count("ensembles", ensembles, 1) * epochs * len(clocks) * setup.dtype.itemsize
    require(size, psutil.virtual_memory().total, "memory")
    training, held_out = (
        _simulate(key, setup, clocks, faults, jnp.arange(ensembles) + first, epochs)
        for first in (0, ensembles)
    )
    return optimise(setup, training, held_out, shares(weights, len(setup.factors)), search)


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


@compiled
def _simulate(
    key: PRNGKeyArray,
    setup: Trial,
    clocks: Clocks,
    faults: Faults | None,
    indices: Any,
    epochs: int,
) -> Row:
    return setup.simulate(ensemble_keys(key, indices), clocks, epochs, faults)
